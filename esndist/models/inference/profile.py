"""The profile likelihood of one parameter, and its likelihood-ratio confidence interval."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq
from scipy.special import chdtri, ndtri

from ...distributions.plots import axes_or_new
from ..data.checks.choices import check_alpha
from .delta import binary_units
from .plots import GUIDE_LINE
from .stored import Stored
from .text import plot_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_SIGNED_ROOT = 3.5  # the square root of the deviance out to which a profile is traced; it covers a 99.9% interval


class Profile(Stored):
    """A profile likelihood, as ``results.profile`` returns it.

    Attributes
    ----------
    name : str
        The parameter.
    estimate : float
        Its value in the fit.
    values : ndarray
        The values at which it was held, in increasing order.
    llf : ndarray
        The log-likelihood at each, maximised over the other parameters.
    deviance : ndarray
        Twice the fall from the fit's maximum, counting the penalty if the fit had one.

    Examples
    --------
    >>> from esndist import CensoredESN
    >>> profile = CensoredESN([1, 2, 3, 6], lam=0).fit().profile("sigma")
    >>> profile.conf_int().round(1)
    array([1.1, 4.6])
    """

    _FORMAT, _KEPT = 2, ("name", "estimate", "_ends", "values", "llf", "deviance")

    def __init__(self, name: str, estimate: float, table: np.ndarray, ends: tuple = (np.nan, np.nan)) -> None:
        """`table` has rows of value, llf and deviance. `ends` are the confidence limits if the profile levels off."""
        self.name, self.estimate, self._ends = name, estimate, ends
        self.values, self.llf, self.deviance = table[np.argsort(table[:, 0])].T

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """The smallest interval that holds every value which a likelihood-ratio test of size `alpha` accepts.

        An end is infinite, or the edge of the parameter's range, if the likelihood levels off first. It is
        NaN if `values` do not reach it.
        """
        check_alpha(alpha)
        z = -ndtri(alpha / 2)
        values, first = np.unique(np.append(self.estimate, self.values), return_index=True)
        deviance = np.append(0.0, self.deviance)[first]
        abs_root = np.sqrt(np.abs(deviance))
        accepted = np.flatnonzero((abs_root <= z) | (deviance < 0))
        ends = np.array(self._ends)
        if len(values) > 1:
            unit = binary_units(values)  # a power of two, which keeps the interpolation in range
            values = values / unit
            signed_root = PchipInterpolator(values, np.sign(values - self.estimate / unit) * abs_root)
            for end, (inner, outer) in enumerate([(accepted[0], accepted[0] - 1), (accepted[-1], accepted[-1] + 1)]):
                if 0 <= outer < len(values):  # the limit lies between the last accepted value and the next
                    a, b = values[inner], values[outer]
                    if abs_root[inner] <= z:
                        b = brentq(lambda v: abs(signed_root(v)) - z, a, b, xtol=1e-9 * abs(b - a))
                    ends[end] = b * unit
                elif abs_root[inner] > MOST_SIGNED_ROOT:  # the profile was not traced far enough for this alpha
                    ends[end] = np.nan
        return ends

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the profile on `ax`, or on new axes, and return them. Needs matplotlib."""
        ax, values = axes_or_new(ax), self.values
        (line,) = ax.plot(values, -self.deviance / 2, marker=".")
        ax.axhline(-chdtri(1, 0.05) / 2, linestyle="--", **GUIDE_LINE)
        ax.plot(self.estimate, 0.0, "o", color="C1", label=f"estimate {self.estimate:.4g}")
        low, high = self.conf_int()
        ends = np.fmin(np.fmax(low, values[0]), values[-1]), np.fmax(np.fmin(high, values[-1]), values[0])  # clipped
        shown = ", ".join("?" if np.isnan(end) else f"{end:.4g}" for end in (low, high))
        ax.axvspan(*ends, color=line.get_color(), alpha=0.12, linewidth=0, label=f"95% interval [{shown}]")
        steps = np.diff(values)
        if len(steps) > 8 and np.abs(values).max() > 50 and steps.max() > 50 * steps.min() > 0:
            ax.set_xscale("symlog", linthresh=1.0)  # the steps grew as the likelihood levelled off
            ax.xaxis.set_major_formatter("{x:g}")
        ax.set(xlabel=plot_label(self.name), ylabel="relative log-likelihood")
        ax.legend()
        return ax

    def __repr__(self) -> str:
        low, high = self.conf_int()
        return f"<Profile of {self.name}: estimate {self.estimate:.4g}, 95% interval [{low:.4g}, {high:.4g}]>"
