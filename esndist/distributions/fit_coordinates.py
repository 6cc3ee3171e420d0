"""A sample for a scipy generator to fit, and coordinates for the parameters that are not fixed.

The parameters are the skewness `lam`, the extension `tau`, `loc`, `scale`, `tesn`'s truncation limits `a` and `b`, and
`fesn`'s shift `c`. The last three are in standard units, ``(x - loc) / scale``. `p` holds parameters by name, and `u`
their coordinates: the mean and the spread stand in for location and scale, and none can move the support off the data.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import CensoredData

from ..engines.choice import Engine, mean_and_cov
from ..engines.selection import univariate_moments
from ..gaussian.special import EPS
from ..optimize.transforms import stretch, unstretch, unwithin, within
from ..runtime.arrays import Array, Ints
from .inputs import as_floats
from .shape import MOST_TAU_TILDE, Shape

_FEW = 300  # the number of observations on which the starts are compared
_FAR = 100.0  # standard units: a truncation limit further out than this has no probability near it


class Observations(NamedTuple):
    """Distinct observations as intervals, with their shares of the sample."""

    lower: Array
    upper: Array
    share: Array

    @classmethod
    def of(cls, lower: Array, upper: Array) -> "Observations":
        order = np.lexsort([upper, lower])
        lower, upper = lower[order], upper[order]
        first = np.flatnonzero(np.append(True, (lower[1:] != lower[:-1]) | (upper[1:] != upper[:-1])))
        return cls(lower[first], upper[first], np.diff(first, append=len(lower)) / len(lower))

    def thinned(self) -> "Observations":
        """At most `_FEW` of the observations, at evenly spaced quantiles."""
        if len(self.share) <= _FEW:
            return self
        kept = np.searchsorted(self.share.cumsum(), (np.arange(_FEW) + 0.5) / _FEW)
        return Observations.of(self.lower[kept], self.upper[kept])


def _intervals(data: Any) -> tuple[Array, Array]:  # each observation's two ends, equal if it is exact
    if not isinstance(data, CensoredData):
        return (as_floats("data", data).ravel(),) * 2
    try:  # scipy gives no public access to these
        exact, left, right, (low, high) = data._uncensored, data._left, data._right, data._interval.T
    except AttributeError:
        raise TypeError("data: this SciPy's CensoredData cannot be read; use CensoredESN.from_intervals") from None
    lower = np.concatenate([exact, np.full(len(left), -np.inf), right, low])
    return lower, np.concatenate([exact, left, np.full(len(right), np.inf), high])


def _stretched(u: Array, limit: float) -> Array:
    return np.array([stretch(value, limit)[0] for value in u.tolist()])


class SampleCoordinates:
    """A sample, standardised as ``(x - centre) / unit``, and the free parameters of a generator for it.

    ``known`` holds truncation limits "a" and "b" in the data's own units. With ``by_moments`` the support need hold
    only the mean. ``given`` are the fixed parameters in the data's units, and ``fixed`` the same for standardised data.
    """

    def __init__(
        self, generator: Any, data: Any, fixed: dict[str, Any], known: dict[str, float], by_moments: bool = False
    ) -> None:
        self.generator, self.names, self.data, self.known = generator, (*generator._NAMES, "loc", "scale"), data, known
        lower, upper = _intervals(data)
        if not len(lower):
            raise ValueError("data must not be empty")
        values = np.where(np.isinf(lower), upper, np.where(np.isinf(upper), lower, lower / 2 + upper / 2))
        mean, width, self.given = values.mean(), np.ptp(values), self._checked(fixed)
        a, b = known.get("a", -np.inf), known.get("b", np.inf)  # a censored value needs some room between these
        for name, end, outside in ("lower", a, (upper <= a) & (lower < a)), ("upper", b, (lower >= b) & (upper > b)):
            if outside.any():
                raise ValueError(f"{name} = {end:g} leaves {outside.sum()} of the {len(lower)} values in data outside")
        self.middle, self.spread = mean, width * ((values - mean) / width).std() if width else 1.0  # mean and sd
        self.centre, self.unit = float(self.middle), float(self.spread)
        self.n_exact = np.count_nonzero(lower == upper)
        if "loc" in fixed and "scale" in fixed:  # round as scipy does, for a value may lie on a fixed limit
            self.centre, self.unit = self.given["loc"], self.given["scale"]
        self.mean, self.is_constant = (mean - self.centre) / self.unit, not width
        self.observations = Observations.of((lower - self.centre) / self.unit, (upper - self.centre) / self.unit)
        self.fixed = self.given | ({} if "a" in self.names else {"a": generator.a, "b": generator.b})
        if "loc" in fixed:
            self.fixed["loc"] = (self.fixed["loc"] - self.centre) / self.unit
        if "scale" in fixed:
            self.fixed["scale"] /= self.unit
        # The support must reach `least` and `most`, with room for the rounding of (x - loc) / scale.
        self.margin = (1e-11 * (width or self.unit) + 8 * EPS * abs(mean)) / self.unit
        self.least = self.mean if by_moments else self.observations.upper.min()
        self.most = self.mean if by_moments else self.observations.lower.max()
        self.n, lam = len(lower), self.given.get("lam")
        self.shape = Shape(None if lam is None else np.array([lam]), self.given.get("tau"))
        at_data = ("a", "b") if self.n_exact == self.n and not by_moments else ()  # tighter limits raise the density
        self.free = [name for name in self.names if name not in (*fixed, *known, *at_data)]
        # The method of moments needs no bounds from fixed limits: a distribution's support holds its own mean.
        limits = self.fixed.get("a", -np.inf), self.fixed.get("b", np.inf)
        self.moment_limits = limits if by_moments and "a" in self.names and np.isfinite(limits).any() else None
        self.binding_limits = (-np.inf, np.inf) if self.moment_limits else self._binding(*limits)

    def _binding(self, a: float, b: float) -> tuple[float, float]:
        """The fixed limits, with infinity for one so far out that it would only drag the starts off the data."""
        width = max(self.most - self.least, 0.0) / min(self.fixed.get("scale", 1.0), 1.0)
        far = np.inf if "loc" in self.fixed else _FAR + abs(self.fixed.get("tau", 0.0)) + 10 * width
        return -np.inf if a < min(b, 0.0) - far else a, np.inf if b > max(a, 0.0) + far else b

    def _standard_moments(self, lam: Array, tau: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of the ESN at loc 0 and scale 1, truncated to any `moment_limits`."""
        if not self.moment_limits:
            return univariate_moments(lam, tau)
        engine = self.generator._engine(lam, tau, *np.outer(self.moment_limits, np.ones_like(lam)))
        moments = mean_and_cov(engine, "auto")
        return moments.mean.to_data(0.0, engine.params.scale)[:, 0], np.sqrt(moments.cov[:, 0, 0])

    def _checked(self, fixed: dict[str, Any]) -> dict[str, float]:  # tried with valid stand-ins for the free ones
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

    def scale_range(self) -> tuple[float, float]:
        """The scales at which the limits that are fixed, in standard units, can hold the data."""
        a, b = self.binding_limits
        least, most = self.least - 2 * self.margin, self.most + 2 * self.margin
        if "loc" not in self.fixed:
            return max((most - least) / (b - a), 0.0) if b - a < np.inf else 0.0, np.inf
        low, high = 0.0, np.inf
        for reach, needed in (-a, self.fixed["loc"] - least), (b, most - self.fixed["loc"]):  # scale * reach >= needed
            if 0 < reach < np.inf:
                low = max(low, needed / reach)
            elif reach < 0:
                high = min(high, needed / reach)
        return low, high

    def _loc_range(self, scale: Any) -> tuple[Array, Array]:  # the locs at which the fixed limits hold the data
        below, above = (limit * scale for limit in self.binding_limits)
        low = self.most + self.margin - above * (1 - 8 * EPS * np.sign(above))
        return low, self.least - self.margin - below * (1 + 8 * EPS * np.sign(below))

    def lam(self, coordinates: Array) -> Array:
        if "lam" in self.fixed:
            return np.full(len(coordinates), self.fixed["lam"])
        return _stretched(coordinates[:, self.free.index("lam")], self.shape.lam_limit)

    def parameters(self, coordinates: Array) -> dict[str, Array]:
        """The generator's parameters for the standardised data, with an entry for each row of coordinates."""
        u = dict(zip(self.free, coordinates.T, strict=True))
        p = {name: np.full(len(coordinates), value) for name, value in self.fixed.items()}
        p["lam"] = self.lam(coordinates)
        if "tau" in u:
            p["tau"] = np.hypot(1.0, p["lam"]) * _stretched(u["tau"], MOST_TAU_TILDE)
        mean, sd = self._standard_moments(p["lam"], p["tau"])
        if "scale" in u:
            low, high = np.log(self.scale_range())
            p["scale"] = np.exp(within(u["scale"], low, high, u["scale"] - np.log(sd)))
        if "loc" in u:
            p["loc"] = within(u["loc"], *self._loc_range(p["scale"]), np.sinh(u["loc"]) - mean * p["scale"])
        if "c" in u:
            p["c"] = (self.mean + u["c"] - p["loc"]) / p["scale"] - mean
        room = self.margin + 8 * EPS * np.abs(p["loc"])  # free limits lie this much, and u^2, beyond the data
        p |= {name: ((limit - self.centre) / self.unit - p["loc"]) / p["scale"] for name, limit in self.known.items()}
        p.setdefault("a", (self.least - room - u.get("a", 0.0) ** 2 - p["loc"]) / p["scale"])
        p.setdefault("b", (self.most + room + u.get("b", 0.0) ** 2 - p["loc"]) / p["scale"])
        return p

    def valid(self, p: dict[str, Array]) -> Ints:
        """The rows of `parameters` that give a valid distribution, far from overflow."""
        near = (np.abs(p["loc"]) < 1e100 * p["scale"]) & (p.get("a", 0.0) < 1e100) & (p.get("b", 0.0) > -1e100)
        return np.flatnonzero(self.generator._argcheck(*(p[name] for name in self.generator._NAMES)) & near)

    def engine(self, p: dict[str, Array], rows: Ints) -> Engine:
        return self.generator._engine(*(p[name][rows] for name in self.generator._NAMES))

    def standardised(self, public: dict[str, float]) -> dict[str, Any]:
        return public | {"loc": (public["loc"] - self.centre) / self.unit, "scale": public["scale"] / self.unit}

    def theta_of(self, public: dict[str, float]) -> Array:
        """The coordinates of parameters in the data's units, with the support moved onto the data if it misses them."""
        p: dict[str, Any] = self.standardised(public) | self.fixed
        mean, sd = (moment.item() for moment in self._standard_moments(np.array([p["lam"]]), np.array([p["tau"]])))
        low, high = np.log(self.scale_range())
        u = {
            "lam": unstretch(p["lam"], self.shape.lam_limit),
            "tau": unstretch(p["tau"] / math.hypot(1, p["lam"]), MOST_TAU_TILDE),
            "scale": unwithin(np.log(p["scale"]), low, high, np.log(p["scale"] * sd)),
            "loc": unwithin(p["loc"], *self._loc_range(p["scale"]), np.arcsinh(p["loc"] + mean * p["scale"])),
            "c": (p.get("c", 0.0) + mean) * p["scale"] + p["loc"] - self.mean,
            "a": np.sqrt(np.clip(self.least - p["loc"] - p["a"] * p["scale"], 0.0, 100.0)),
            "b": np.sqrt(np.clip(p["loc"] + p["b"] * p["scale"] - self.most, 0.0, 100.0)),
        }
        return np.array([u[name] for name in self.free], dtype=float)

    def public(self, coordinates: Array) -> dict[str, float]:
        """The generator's parameters in the data's own units."""
        p = {name: value.item() for name, value in self.parameters(coordinates[None]).items()}
        p |= {"loc": self.centre + self.unit * p["loc"], "scale": self.unit * p["scale"]} | self.given
        p |= {name: (limit - p["loc"]) / p["scale"] for name, limit in self.known.items()}  # as scipy rounds the data
        if "c" in self.free and p["c"] < 0 and ("lam" in self.free or p["lam"] == 0):
            p |= {"c": -p["c"], "lam": -p["lam"]}  # the same distribution, with the sign that foldnorm has
        return {name: p[name] for name in self.names}
