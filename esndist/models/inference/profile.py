"""Profile likelihoods."""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq
from scipy.special import ndtri

from ..data.checks.choices import check_alpha
from .delta import binary_units
from .plots import profile_plot
from .stored import Stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

REACH = 3.5  # of the root of the deviance, which covers a 99.9% interval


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

    def __init__(
        self, name: str, estimate: float, table: np.ndarray, ends: tuple[float, float] = (math.nan, math.nan)
    ) -> None:
        self.name, self.estimate, self._ends = name, estimate, ends
        self.values, self.llf, self.deviance = table[np.argsort(table[:, 0])].T

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """The smallest interval that holds every value which a likelihood-ratio test of size `alpha` accepts.

        An end is infinite, or the edge of the parameter's range, if the likelihood levels off first. It is
        NaN if `values` do not reach it.
        """
        check_alpha(alpha)
        cut = -ndtri(alpha / 2)
        values, first = np.unique(np.append(self.estimate, self.values), return_index=True)
        root = np.sqrt(np.abs(np.append(0.0, self.deviance)))[first]
        accepted = np.flatnonzero((root <= cut) | (np.append(0.0, self.deviance)[first] < 0))
        ends = np.array(self._ends)
        if len(values) > 1:
            unit = binary_units(values)
            values = values / unit
            signed = PchipInterpolator(values, np.sign(values - self.estimate / unit) * root)
            for end, (inner, outer) in enumerate([(accepted[0], accepted[0] - 1), (accepted[-1], accepted[-1] + 1)]):
                if 0 <= outer < len(values):
                    a, b = values[inner], values[outer]
                    crosses = root[inner] <= cut
                    at = brentq(lambda v: abs(signed(v)) - cut, a, b, xtol=1e-9 * abs(b - a)) if crosses else b
                    ends[end] = at * unit
                elif root[inner] > REACH:
                    ends[end] = np.nan
        return ends

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the profile on `ax`, or on new axes, and return them. Needs matplotlib."""
        return profile_plot(self, ax=ax)

    def __repr__(self) -> str:
        low, high = self.conf_int()
        return f"<Profile of {self.name}: estimate {self.estimate:.4g}, 95% interval [{low:.4g}, {high:.4g}]>"
