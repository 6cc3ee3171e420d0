"""Profile likelihoods."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq
from scipy.special import ndtri

from .arguments import check_alpha
from .ascent import Path, quasi_newton
from .charts import Direct, PullBack
from .likelihood import Parameters
from .objective import Objective, Point
from .search import Search

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOL = 1e-4  # standard errors; the likelihood is then off by the square of this
_REACH = 3.5  # of the root of the deviance, which covers a 99.9% interval
_STRIDE = 0.35
_MOST_POINTS = 40


class Profile:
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
            signed = PchipInterpolator(values, np.sign(values - self.estimate) * root)
            for end, (inner, outer) in enumerate([(accepted[0], accepted[0] - 1), (accepted[-1], accepted[-1] + 1)]):
                if 0 <= outer < len(values):
                    a, b = values[inner], values[outer]
                    crosses = root[inner] <= cut
                    ends[end] = brentq(lambda v: abs(signed(v)) - cut, a, b, xtol=1e-9 * abs(b - a)) if crosses else b
                elif root[inner] > _REACH:
                    ends[end] = np.nan
        return ends

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the profile on `ax`, or on new axes, and return them. Needs matplotlib."""
        from .plots import profile

        return profile(self, ax=ax)

    def __repr__(self) -> str:
        low, high = self.conf_int()
        return f"<Profile of {self.name}: estimate {self.estimate:.4g}, 95% interval [{low:.4g}, {high:.4g}]>"


class _Held:
    """Direct coordinates, less the one that follows from holding ``params[index]`` at `value`."""

    def __init__(self, direct: Direct, index: int, value: float) -> None:
        offset, matrix, _ = direct.units
        self.direct, self.base = direct, direct.base
        self.pivot = int(np.abs(matrix[index]).argmax())
        self.row = np.delete(matrix[index], self.pivot) / matrix[index, self.pivot]
        self.target = (value - offset[index]) / matrix[index, self.pivot]

    def _whole(self, theta: np.ndarray) -> np.ndarray:
        return np.insert(theta, self.pivot, self.target - self.row @ theta)

    def locate(self, theta: np.ndarray) -> tuple[Parameters, PullBack] | None:
        located = self.direct.locate(self._whole(theta))
        if located is None:
            return None

        def pull_back(gradient: Any) -> np.ndarray:
            whole = located[1](gradient)
            return np.delete(whole, self.pivot, axis=-1) - whole[..., self.pivot, None] * self.row

        return located[0], pull_back

    def coordinates(self, par: Parameters) -> np.ndarray:
        return np.delete(self.direct.coordinates(par), self.pivot)

    def scales(self, theta: np.ndarray) -> np.ndarray:
        return np.delete(self.direct.scales(self._whole(theta)), self.pivot)


class Profiler:
    """Fits with one parameter held, each started from its neighbour."""

    def __init__(self, search: Search, params: np.ndarray, index: int, se: float) -> None:
        self.search, self.index = replace(search, options=replace(search.options, maxiter=1000)), index
        self.direct = direct = Direct(search.sample, search.shape)
        offset, matrix, inverse = direct.units
        theta, layout = inverse @ (params - offset), direct.layout
        best = Objective(search.sample, direct, search.options.penalty is not None).at(theta)
        assert best is not None
        self.best, self.estimate = best, float(params[index])
        self.is_shape = index >= layout.lam.start
        self.range = (-math.inf, math.inf)
        if layout.sigma.start <= index < layout.rho.stop:
            self.range = (0.0, math.inf) if index < layout.sigma.stop else (-1.0, 1.0)
        scale = np.linalg.norm(matrix[index] * direct.scales(theta))
        self.first_step = _STRIDE * (se if se > 0 else scale / math.sqrt(search.sample.n))
        self.furthest = search.shape.lam_limit if self.is_shape else 1e3 * scale

    def held_at(self, value: float, near: Point) -> Point | None:
        search, layout = self.search, self.direct.layout
        if self.index == layout.lam.stop:
            path = replace(search, shape=search.shape._replace(tau=value)).best(near.par, also_from_scratch=True)
        elif self.is_shape and layout.p == 1:
            shape = search.shape._replace(lam=np.array([value]), tau=search.shape.tau if value else 0.0)
            path = replace(search, shape=shape).best(near.par, also_from_scratch=shape.tau is None)
        else:
            chart = _Held(self.direct, self.index, value)
            objective = Objective(search.sample, chart, search.options.penalty is not None)
            start = objective.at(chart.coordinates(near.par))
            if start is None:
                return None
            path = Path(objective, start, search.options.maxiter)
            quasi_newton(path, _TOL)
            return path.point
        search.refine(path, _TOL)
        return path.point

    def _row(self, value: float, point: Point) -> tuple[float, float, float]:
        return value, point.stats.loglike, 2 * (self.best.value - point.value)

    def walk(self, direction: int) -> Iterator[tuple[float, float, float]]:
        """Rows outward, evenly spaced in the root of the deviance, until it is large or level."""
        value, near, height, step = self.estimate, self.best, 0.0, self.first_step
        edge = self.range[direction > 0]
        for _ in range(_MOST_POINTS):
            step = min(step, abs(edge - value) / 2, 0.4 * math.hypot(1, value) if self.is_shape else math.inf)
            point = self.held_at(value + direction * step, near)
            if point is None:
                step /= 2
                continue
            value, near = value + direction * step, point
            row = self._row(value, point)
            yield row
            rise, height = math.sqrt(abs(row[2])) - height, math.sqrt(abs(row[2]))
            if (row[2] > 0 and height > _REACH) or direction * (
                value - self.estimate * (not self.is_shape)
            ) > self.furthest:
                return
            step *= min(2.0, max(0.5, _STRIDE / max(abs(rise), 1e-3)))

    def default(self, name: str) -> Profile:
        rows = [self._row(self.estimate, self.best), *self.walk(-1), *self.walk(1)]
        return Profile(name, self.estimate, np.array(rows), self.range)

    def at(self, name: str, values: np.ndarray) -> Profile:
        if not ((self.range[0] < values) & (values < self.range[1])).all():
            raise ValueError(f"values of {name} must lie strictly between {self.range[0]} and {self.range[1]}.")
        rows = []
        for side in (np.sort(values[values >= self.estimate]), np.sort(values[values < self.estimate])[::-1]):
            near, reached = self.best, self.estimate
            for value in side:
                target = value
                for _ in range(60):  # a correlation may have to be led there, with the others following
                    point = self.held_at(target, near)
                    if point is not None and target == value:
                        break
                    near, reached, target = (point, target, value) if point else (near, reached, (reached + target) / 2)
                else:
                    raise ValueError(f"the likelihood is zero with {name} held at {value}.")
                near, reached = point, value
                rows.append(self._row(value, point))
        return Profile(name, self.estimate, np.array(rows))
