"""Tail probabilities, quantiles and expectations of univariate extended skew-t laws.

None may rely on a mean or a variance. They work in ``v = asinh((x - centre) / width)``, in which a power tail is
exponential.
"""

import math
from collections.abc import Callable

import numpy as np

from ..gaussian.box import Rows, shared_or
from ..runtime.jit import Array, Ints
from .choice import mean_and_cov
from .expectations import over_panels, unfolded_limits
from .mixture import FoldedMixture, Mixture, Student, unfolded
from .mixture_moments import laws_at
from .scales import log_widening
from .tables import WORTHWHILE, tabulated
from .truncation import Estimate, Point, keep_inside, owners_of
from .univariate import from_complement

_FARTHEST = 600.0  # in v; the scale variable underflows soon after
_TABLE_ERROR = 2e-11


def _bulk(engine: Student) -> tuple[Point, Array]:
    """The mean and standard deviation of each ESN law at a typical W, in the law's own scale."""
    nu, distance = engine.nu, unfolded(engine).region.distance
    roots = np.exp(-log_widening(distance, nu, 1))[:, None]
    moments = mean_and_cov(laws_at(engine, roots)[0], "auto")
    return Point(moments.mean.base, moments.mean.offset / roots), np.sqrt(moments.variance()) / roots


def _centre_and_width(engine: Student) -> tuple[Array, Array]:
    centre, width = _bulk(engine)
    return centre.to_data(0.0, engine.law.scale)[:, 0], (width * engine.law.scale)[:, 0]


def _log_probability(engine: Student, rows: Rows, lower: Array, upper: Array) -> Estimate:
    """One that is nearly certain is one less its complement, so that its log is accurate."""
    value, error = engine.log_probability(rows, lower, upper)
    from_complement(engine, rows, lower, upper, value, value > -0.1)
    return Estimate(value, error)


def log_probability(engine: Student, rows: Rows, lower: Array, upper: Array) -> Estimate:
    """Of intervals. Many tails of one law come from a table of the log odds, which serves both ends."""
    below = (lower == -np.inf).all()
    if engine.n > 1 or len(lower) < WORTHWHILE or not (below or (upper == np.inf).all()):
        return _log_probability(engine, rows, lower, upper)
    (centre,), (width,) = _centre_and_width(engine)

    def log_odds(v: Array) -> tuple[Array, Array]:
        value = _log_probability(
            engine, rows, np.full((len(v), 1), -np.inf), centre + width * np.sinh(v[:, None])
        ).value
        odds = value - np.log(-np.expm1(value))
        return odds, _TABLE_ERROR * (1 + 0 * odds)

    start, stop = np.clip(np.arcsinh((np.append(engine.a, engine.b) - centre) / width), -5.0, 5.0)
    odds = tabulated(log_odds, start, stop, np.arcsinh(((upper if below else lower)[:, 0] - centre) / width))
    value, error = -np.logaddexp(0.0, -odds if below else odds), np.zeros(len(odds))
    if len(rest := np.flatnonzero(np.isnan(value))):
        value[rest], error[rest] = _log_probability(engine, rows, lower[rest], upper[rest])
    return Estimate(value, error)


def _tail_quantiles(engine: Student, laws: Ints, tail: Array, side: Array) -> Estimate:
    """The points with these probabilities, none over one half, below them (side -1) or above them (side 1)."""
    from scipy.optimize.elementwise import bracket_root, find_root

    centre, width = (part[laws] for part in _centre_and_width(engine))
    end = np.where(side < 0, engine.a[laws, 0], engine.b[laws, 0])
    near = np.abs(end - centre) < 1e3 * width  # then v is minus the log of the distance from that end

    def point(v: Array, i: Ints) -> Array:
        from_end = end[i] - (end[i] - centre[i]) * np.exp(-v)
        return np.where(near[i], from_end, centre[i] + side[i] * width[i] * np.sinh(v))

    def miss(v: Array, index: Array) -> Array:
        """It rises with v, in a straight line for a normal tail."""
        shape, i = v.shape, np.broadcast_to(index, v.shape).astype(np.int64).ravel()
        x, up = point(v.ravel(), i)[:, None], side[i, None] > 0
        value = engine.log_probability(laws[i], np.where(up, x, -np.inf), np.where(up, np.inf, x)).value
        return np.log((0.1 - np.clip(value, -1e300, 0.0)) / (0.1 - np.log(tail[i]))).reshape(shape)

    index = np.arange(len(tail))
    start = bracket_root(miss, -0.5, 2.0, xmin=-_FARTHEST, xmax=np.where(near, 1500.0, _FARTHEST), args=(index,))
    found = find_root(miss, start.bracket, args=(index,), tolerances={"xatol": 1e-15, "fatol": 2e-15})
    beyond = ~start.success & (start.f_bracket[1] < 0)  # the quantile may overflow; if not, it is out of reach
    x = np.where(beyond, side * np.inf, point(found.x, index))
    return Estimate(x, np.where(found.success, 0.0, np.inf))


def _quantiles(engine: Student, laws: Ints, q: Array, above: bool) -> Estimate:
    side, tail = np.where((q > 0.5) != above, 1.0, -1.0), np.minimum(q, 1 - q)
    a, b, error = engine.a[laws, 0], engine.b[laws, 0], np.zeros(len(q))
    x = np.where(tail == 0, np.where(side > 0, b, a), np.nan)
    if len(index := np.flatnonzero(tail > 0)):
        x[index], error[index] = _tail_quantiles(engine, laws[index], tail[index], side[index])
    return Estimate(x, error + keep_inside(x, a, b, shared_or(engine.law.scale, laws)[:, 0]))


def quantiles(engine: Student, rows: Rows, q: Array, above: bool) -> Estimate:
    """The points with probability ``q`` below them, or above them. Many of one law come from a table."""
    laws = owners_of(engine.n, rows, len(q))
    if engine.n > 1 or len(q) < WORTHWHILE:
        return _quantiles(engine, laws, q, above)
    (centre,), (width,) = _centre_and_width(engine)

    def positions(odds: Array) -> tuple[Array, Array]:
        x = _tail_quantiles(engine, np.zeros(len(odds), int), 1 / (1 + np.exp(np.abs(odds))), np.copysign(1.0, odds))[0]
        room = np.minimum(np.minimum(x - engine.a[0], engine.b[0] - x) / width, 1.0)
        return np.arcsinh((x - centre) / width), _TABLE_ERROR * room

    x = centre + width * np.sinh(tabulated(positions, -12.0, 12.0, np.log(q / (1 - q)) * (-1 if above else 1)))
    error = np.zeros(len(q))
    if len(rest := np.flatnonzero(np.isnan(x))):
        x[rest], error[rest] = _quantiles(engine, laws[rest], q[rest], above)
    return Estimate(x, error)


def _integral(law: Mixture, function: Callable[[float, float], float]) -> Array:
    """The expectation of ``function(x, log density)`` under the only law, its error, and the sum of its sizes."""
    (centre, spread), loc, scale = _bulk(law), law.law.loc, law.law.scale
    shift, width = ((centre.base - loc) / scale + centre.offset).item(), spread.item()
    lam, tau = law.law.slant.item(), law.law.tau.item()
    (base, offset), unit, log_total = (part.item() for part in centre), scale.item(), law.log_total.value.item()

    def integrand(v: float) -> float:
        y = width * math.sinh(v)
        with np.errstate(all="ignore"):
            log_density = law.log_density_at(slice(None), np.array([[shift + y]])).item() - log_total
        weight = math.exp(log_density + math.log(width * math.cosh(v)))
        return (
            weight * function(np.float64(base + unit * (offset + y)), log_density - math.log(unit)) if weight else 0.0
        )

    limits = ((np.append(law.a, law.b) - base) / unit - offset) / width
    low, high = np.clip(np.arcsinh(limits), -160.0, 160.0)  # as far as a fourth power is finite
    edge = (-tau / lam - shift + np.array([-30.0, -3.0, 0.0, 3.0, 30.0]) / lam) / width if abs(lam) > 3 else []
    cuts = np.unique(np.clip([low, high, 0, -2, 2, -5, 5, -15, 15, -50, 50, *np.arcsinh(edge)], low, high))
    value, error, size = over_panels(integrand, cuts, cuts[1:-1], most_panels=400)
    for end in [end for end in (low, high) if abs(end) == 160.0 and integrand(end)]:  # a power tail, which is summed
        last, before, earlier = (integrand(end * share) for share in (1.0, 0.95, 0.9))
        rate, other = (
            math.log(abs(inner / outer) + 1e-300) / 8 for inner, outer in ((before, last), (earlier, before))
        )
        rest = last / rate if rate > 1e-9 else math.copysign(np.inf, last)
        value, error, size = (
            value + rest,
            error + (abs(rest * (other / rate - 1)) if rate > 1e-9 else 0.0),
            size + abs(rest),
        )
    return np.array([value, error, size])


def expectation(
    engine: Student, function: Callable[[float], float], lower: float, upper: float, conditional: bool
) -> tuple[float, float]:
    """As `expectations.expectation`, for an interval inside the support."""
    folded = isinstance(engine, FoldedMixture)
    a, b = unfolded_limits(lower, upper, folded)
    parts = Mixture(engine.law.take(np.zeros(len(a), np.int64)), engine.nu, a, b, engine.tol)
    with np.errstate(all="ignore"):
        logs = parts.log_total.value
        shares = np.exp(logs - (np.logaddexp.reduce(logs) if conditional else unfolded(engine).log_total.value))
        own = lambda x, _: function(abs(x) if folded else x)  # noqa: E731
        sums = sum(shares[row] * _integral(parts.take(slice(row, row + 1)), own) for row in np.flatnonzero(shares))
    value, error, size = sums + np.zeros(3)
    return value, error / size if error else 0.0


def entropy(engine: Student) -> float:
    """Of the only law."""
    if isinstance(engine, Mixture):
        return float(_integral(engine, lambda _, log_density: -log_density)[0])
    surprise = lambda x: -engine.log_density(slice(None), np.array([[x]])).value.item()  # noqa: E731
    return expectation(engine, surprise, 0.0, np.inf, False)[0]
