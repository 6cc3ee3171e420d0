"""Maximum likelihood for the scipy generators, with any parameters fixed and any censoring.

scipy's simplex stalls at ``lam = 0``, on the ridge along ``tau``, and where a limit meets the data. Here
several starts climb in coordinates that have none of these: the mean and the spread stand in for location
and scale, and no coordinate can move the support off the data.
"""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.stats import CensoredData

from ..engines.selection import selection_moments
from ..gaussian.special import EPS
from ..runtime.jit import Array
from ..runtime.threads import slices
from .base import quietly
from .inputs import as_floats

_FEW = 300  # cells on which the starts compete
_NUMBERS_A_PIECE = 2**15
_STEP, _FLAT = 1e-5, 1e-6  # of the differences, and the gradient of the mean log-likelihood at a maximum
_MOST_LAM, _MOST_TT, _MOST_LOG_SCALE = 1e6, 100.0, 50.0
_GRID: dict[str, Any] = {
    "lam": np.arcsinh([1.5, 5.0, 20.0, -1.5, -5.0, -20.0]),
    "tau": [0.0, -1.5, 1.0],
    "scale": [0.05, 0.5, 1.2],
    "loc": [0.1, -1.0, 1.0],
    "c": [0.0, -0.8, -1.6],
    "a": [0.3],
    "b": [0.3],
}


class Cells(NamedTuple):
    """Distinct observations as intervals, with their shares of the sample."""

    lower: Array
    upper: Array
    share: Array

    @classmethod
    def of(cls, lower: Array, upper: Array) -> "Cells":
        order = np.lexsort([upper, lower])
        lower, upper = lower[order], upper[order]
        first = np.flatnonzero(np.append(True, (lower[1:] != lower[:-1]) | (upper[1:] != upper[:-1])))
        return cls(lower[first], upper[first], np.diff(first, append=len(lower)) / len(lower))

    def thinned(self) -> "Cells":
        if len(self.share) <= _FEW:
            return self
        kept = np.searchsorted(self.share.cumsum(), (np.arange(_FEW) + 0.5) / _FEW)
        return Cells.of(self.lower[kept], self.upper[kept])


def _intervals(data: Any) -> tuple[Array, Array]:
    if not isinstance(data, CensoredData):
        return (as_floats("data", data).ravel(),) * 2
    exact, left, right, (low, high) = data._uncensored, data._left, data._right, data._interval.T
    lower = np.concatenate([exact, np.full(len(left), -np.inf), right, low])
    return lower, np.concatenate([exact, left, np.full(len(right), np.inf), high])


def _within(u: Array, low: Any, high: Any, unbounded: Array) -> Array:
    """A smooth map onto ``[low, high]``, under which a maximum at an end is an ordinary one."""
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    one_sided = np.where(has_low, low + u * u, np.where(has_high, high - u * u, unbounded))
    return np.where(has_low & has_high, low + (high - low) * np.sin(u) ** 2, one_sided)


def _squashed(u: Array, most: float) -> Array:
    return most * np.tanh(u / most)


class SampleFit:
    """The likelihood of a sample, standardised, under a generator with the parameters ``fixed``."""

    def __init__(self, generator: Any, data: Any, fixed: dict[str, Any]) -> None:
        self.generator, self.names = generator, (*generator._NAMES, "loc", "scale")
        lower, upper = _intervals(data)
        if not len(lower):
            raise ValueError("data must not be empty")
        values = np.where(np.isinf(lower), upper, np.where(np.isinf(upper), lower, lower / 2 + upper / 2))
        mean, width, self.given = values.mean(), np.ptp(values), self._checked(fixed)
        self.centre, self.unit = mean, width * ((values - mean) / width).std() if width else 1.0
        if "loc" in fixed and "scale" in fixed:  # round as scipy does, for a value may lie on a fixed limit
            self.centre, self.unit = self.given["loc"], self.given["scale"]
        self.mean, self.is_constant = (mean - self.centre) / self.unit, not width
        self.cells = Cells.of((lower - self.centre) / self.unit, (upper - self.centre) / self.unit)
        self.fixed = self.given | ({} if "a" in self.names else {"a": generator.a, "b": generator.b})
        if "loc" in fixed:
            self.fixed["loc"] = (self.fixed["loc"] - self.centre) / self.unit
        if "scale" in fixed:
            self.fixed["scale"] /= self.unit
        # The support must reach these two, with room for the rounding of (x - loc) / scale.
        self.margin = (1e-11 * (width or self.unit) + 8 * EPS * abs(mean)) / self.unit
        self.least, self.most = self.cells.upper.min(), self.cells.lower.max()
        at_data = ("a", "b") if (lower == upper).all() else ()  # tighter limits only raise the density
        self.free = [name for name in self.names if name not in (*fixed, *at_data)]

    def _checked(self, fixed: dict[str, Any]) -> dict[str, float]:
        given = {}
        for name, value in fixed.items():
            if (number := as_floats(f"f{name}", value)).size != 1:
                raise ValueError(f"f{name} must be one number, got {value!r}")
            given[name] = number.item()
        trial = dict.fromkeys(self.names, 1.0) | {"a": -np.inf, "b": np.inf} | given
        *shapes, loc, scale = (trial[name] for name in self.names)
        if not (self.generator._argcheck(*shapes) and math.isfinite(loc) and 0 < scale < np.inf):
            raise ValueError(f"the fixed values {given} are outside the range of {self.generator.name}'s parameters")
        return given

    def _scale_range(self) -> tuple[float, float]:
        """The scales at which the limits that are fixed, in standard units, can hold the data."""
        a, b = self.fixed.get("a", -np.inf), self.fixed.get("b", np.inf)
        least, most = self.least - 2 * self.margin, self.most + 2 * self.margin
        if "loc" not in self.fixed:
            return max((most - least) / (b - a), 0.0) if b - a < np.inf else 0.0, np.inf
        low, high = 0.0, np.inf
        for reach, needed in (-a, self.fixed["loc"] - least), (b, most - self.fixed["loc"]):
            if 0 < reach < np.inf:
                low = max(low, needed / reach)
            elif reach < 0:
                high = min(high, needed / reach)
        return low, high

    def _parameters(self, coordinates: Array) -> dict[str, Array]:
        """For each row of coordinates."""
        u = dict(zip(self.free, coordinates.T, strict=True))
        p = {name: np.full(len(coordinates), value) for name, value in self.fixed.items()}
        if "lam" in u:
            p["lam"] = np.sinh(_squashed(u["lam"], math.asinh(_MOST_LAM)))
        stretch = np.hypot(1.0, p["lam"])
        if "tau" in u:
            p["tau"] = stretch * np.sinh(_squashed(u["tau"], math.asinh(_MOST_TT)))
        delta, (_, mean, variance) = p["lam"] / stretch, selection_moments(p["tau"] / stretch)
        mean, sd = delta * (mean - p["tau"] / stretch), np.sqrt(stretch**-2 + delta**2 * variance)
        if "scale" in u:
            natural = _squashed(u["scale"], _MOST_LOG_SCALE) - np.log(sd)
            low, high = np.log(self._scale_range())
            p["scale"] = np.exp(_within(u["scale"], low, high, natural))
        least, most = self.least - self.margin, self.most + self.margin
        if "loc" in u:
            below, above = p.get("a", -np.inf) * p["scale"], p.get("b", np.inf) * p["scale"]
            low, high = (most - above * (1 - 8 * EPS * np.sign(above)), least - below * (1 + 8 * EPS * np.sign(below)))
            p["loc"] = _within(u["loc"], low, high, np.sinh(u["loc"]) - mean * p["scale"])
        if "c" in u:
            p["c"] = (self.mean + u["c"] - p["loc"]) / p["scale"] - mean
        rounding = 8 * EPS * np.abs(p["loc"])
        p.setdefault("a", (least - u.get("a", 0.0) ** 2 - rounding - p["loc"]) / p["scale"])
        p.setdefault("b", (most + u.get("b", 0.0) ** 2 + rounding - p["loc"]) / p["scale"])
        return p

    def _losses(self, coordinates: Array, cells: Cells) -> Array:
        """Minus the mean log-likelihood at each row of coordinates, in a few calls of the engine."""
        p, losses = self._parameters(coordinates), np.full(len(coordinates), np.inf)
        shapes, exact = [p[name] for name in self.generator._NAMES], cells.lower == cells.upper
        near = (np.abs(p["loc"]) < 1e100 * p["scale"]) & (p["a"] < 1e100) & (p["b"] > -1e100)
        valid = np.flatnonzero(self.generator._argcheck(*shapes) & near)
        for piece in slices(len(valid), _NUMBERS_A_PIECE // len(exact)):
            laws = valid[piece]
            engine, total = self.generator._engine(*(value[laws] for value in shapes)), np.zeros(len(laws))
            loc, scale = p["loc"][laws, None], p["scale"][laws, None]
            for kind, evaluate, ends in (exact, engine.log_density, 1), (~exact, engine.log_probability, 2):
                if kind.any():
                    rows = np.arange(len(laws)).repeat(kind.sum()) if len(laws) > 1 else slice(None)
                    points = (((end[kind] - loc) / scale).reshape(-1, 1) for end in (cells.lower, cells.upper)[:ends])
                    total += np.einsum(
                        "ij,j->i", evaluate(rows, *points).value.reshape(len(laws), -1), cells.share[kind]
                    )
            losses[laws] = np.log(scale[:, 0]) * cells.share[exact].sum() - total
        return np.where(np.isfinite(losses), losses, np.inf)

    def _climb(self, start: Array, cells: Cells, flat: float, steps: int) -> Any:
        moves = _STEP * np.concatenate([np.zeros((1, len(start))), np.eye(len(start)), -np.eye(len(start))])

        def loss_and_gradient(u: Array) -> tuple[float, Array]:
            losses = self._losses(u + moves, cells)
            if not np.isfinite(losses).all():
                return 1e100, np.zeros(len(u))
            return losses[0], np.subtract(*losses[1:].reshape(2, -1)) / (2 * _STEP)

        return minimize(loss_and_gradient, start, jac=True, method="BFGS", options={"gtol": flat, "maxiter": steps})

    def _starts(self, cells: Cells) -> list[Array]:
        """The best point of each part of a grid, best first.

        A mild skew is a part of its own: censoring can hide a sharp edge, and leave a plateau there.
        """
        axes = dict(_GRID)
        if self.fixed.get("lam") == 0:
            axes["tau"] = [0.0]
        elif "lam" in self.fixed:  # its sign then tells the two sides of a fold apart
            fold = self.fixed.get("loc", self.least) - self.mean
            axes["c"] = [*axes["c"], *(2 * fold - c for c in axes["c"])]
        grid = np.array(list(product(*(axes[name] for name in self.free))))
        losses = self._losses(grid, cells)
        starts: dict[tuple[Any, ...], Array] = {}
        for row in np.argsort(losses, kind="stable")[: np.isfinite(losses).sum()]:
            u = dict(zip(self.free, grid[row], strict=True))
            lam, tau, c = (u.get(name, 0.0) for name in ("lam", "tau", "c"))
            starts.setdefault((lam > 0, abs(lam) < 2 and tau == 0, tau, c < 0 if lam else c), grid[row])
        if not starts:
            raise ValueError(f"data has values outside every support that the fixed values {self.given} allow")
        return list(starts.values())

    def _public(self, coordinates: Array) -> dict[str, float]:
        p = {name: value.item() for name, value in self._parameters(coordinates[None]).items()}
        p |= {"loc": self.centre + self.unit * p["loc"], "scale": self.unit * p["scale"]}
        if "c" in self.free and p["c"] < 0 and ("lam" in self.free or p["lam"] == 0):
            p |= {"c": -p["c"], "lam": -p["lam"]}  # the same law, with the sign that foldnorm has
        return {name: p[name] for name in self.names}

    @quietly
    def start(self) -> dict[str, float]:
        """Parameters near a maximum, whose support holds the data."""
        return self._public(self._starts(self.cells.thinned())[0])

    @quietly
    def best(self) -> tuple[dict[str, float], bool]:
        """The parameters at the highest point found, and whether the likelihood is level there."""
        if self.is_constant and "scale" in self.free and "loc" in self.free:
            raise ValueError("data has only one distinct value, which determines no scale; fix it with fscale")
        few = self.cells.thinned()
        starts = self._starts(few)
        if not self.free:
            return self._public(starts[0]), True
        ends = np.array([self._climb(start, few, 100 * _FLAT, 40).x for start in starts])
        end = self._climb(ends[self._losses(ends, self.cells).argmin()], self.cells, _FLAT, 300)
        return self._public(end.x), bool(np.abs(end.jac).max() < 100 * _FLAT)
