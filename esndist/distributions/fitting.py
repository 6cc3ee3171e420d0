"""Maximum likelihood for the scipy generators, with any parameters fixed and any censoring.

scipy's simplex stalls at ``lam = 0``, on the ridge along ``tau``, and where a truncation limit meets the data. So, as
in the regression, a multistart search is followed by boundary profiles towards infinite `lam` and `tau`.
The optimiser's vector `theta` holds the coordinates of fit_coordinates.py, which also defines the parameters.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ..engines.selection import univariate_moments
from ..optimize.ascent import quasi_newton
from ..optimize.boundary import DivergingParameter, boundary_profile
from ..optimize.multistart import CLOSE, Stop, multistart
from ..optimize.path import Path
from ..runtime.arrays import Array
from ..runtime.threads import slices
from .fit_coordinates import SampleCoordinates
from .frozen import quietly
from .shape import DIVERGED, MOST_TAU_TILDE, diverging_lam, unidentified_tau

_NUMBERS_A_PIECE = 2**15  # the most log-likelihood terms in one call of the engine
_STEP = 1e-5  # the step of a central difference
_ROUGH, _FINE, _ENOUGH = 1e-2, 1e-5, 3e-2  # standard errors: to rank the starts; to end; and to end without a warning
_ROUGH_STEPS, _STEPS, _FINALISTS = 60, 1000, 3  # the steps of a rough search and of a full one; the full searches
_WIDE = 5.0  # a larger scale is tried if the untruncated standard deviation is this many times the data's
_FLAT, _PLATEAU = 1e-3, 1e-6  # negligible losses of log-likelihood: at that larger scale, and at the boundary
_DEEP = 10.0  # the -tau / sqrt(1 + lam^2) from which the distribution is within a hundredth of that at tau = -inf
_GRID: dict[str, Any] = {  # starting values, in the coordinates of `SampleCoordinates`
    "lam": np.arcsinh([1.5, 5.0, 20.0, -1.5, -5.0, -20.0]),
    "tau": [0.0, -1.5, 1.0],
    "scale": [0.05, 0.5, 1.2],
    "loc": [0.1, -1.0, 1.0],
    "c": [0.0, -0.8, -1.6],
    "a": [0.3],
    "b": [0.3],
}
_WIDER_GRID = {"scale": [0.05, 0.5, 1.2, 2.0], "loc": [0.1, -1.0, 1.0, -2.0, 2.0]}  # for a mode beyond a known limit


@dataclass
class _Iterate:
    theta: Array
    value: float
    noise: float
    score: Array
    term_scores: Array  # a column for each observation; all scores are central differences


class _Likelihood:
    """The log-likelihood as a `Function`. With `thinned_to`, a few quantiles stand for that many observations."""

    def __init__(self, sample: SampleCoordinates, thinned_to: int | None = None) -> None:
        self.sample = sample
        self.observations = sample.observations.thinned() if thinned_to else sample.observations
        self.counts = (thinned_to or sample.n) * self.observations.share

    def terms(self, coordinates: Array) -> Array:
        """The log-likelihood of each observation at each row of coordinates, in a few calls of the engine."""
        lower, upper, _ = self.observations
        p = self.sample.parameters(coordinates)
        exact, valid = lower == upper, self.sample.valid(p)
        out = np.full((len(coordinates), len(exact)), -np.inf)
        for piece in slices(len(valid), _NUMBERS_A_PIECE // len(exact)):
            members = valid[piece]
            engine, loc, scale = self.sample.engine(p, members), p["loc"][members, None], p["scale"][members, None]
            for chosen, evaluate, n_ends in (exact, engine.log_density, 1), (~exact, engine.log_probability, 2):
                if chosen.any():
                    rows = np.arange(len(members)).repeat(chosen.sum()) if len(members) > 1 else slice(None)
                    points = (((end[chosen] - loc) / scale).reshape(-1, 1) for end in (lower, upper)[:n_ends])
                    out[np.ix_(members, chosen)] = evaluate(rows, *points).value.reshape(len(members), -1)
            out[members] -= np.log(scale) * exact
        return out

    def total(self, coordinates: Array) -> Array:
        return self.terms(coordinates) @ self.counts

    def at(self, theta: Array) -> _Iterate | None:
        sharpness = abs(self.sample.lam(theta[None]).item())
        step, size = _STEP / max(1.0, sharpness / 30), len(theta)  # well inside the width of the density's edge
        values = self.terms(theta + step * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)]))
        if not np.isfinite(values).all():
            return None
        noise = 1e-13 * float(np.abs(values[0]) @ self.counts)
        scores = (values[1 : 1 + size] - values[1 + size :]) / (2 * step)
        return _Iterate(theta, float(values[0] @ self.counts), noise, scores @ self.counts, scores)

    def scales(self, theta: Array) -> Array:
        return np.ones(len(theta))

    def rough_information(self, iterate: _Iterate) -> Array:
        """The outer product of the scores, plus one: it misses the curvature where the support ends at a value."""
        return np.asarray(iterate.term_scores * self.counts @ iterate.term_scores.T + np.eye(len(iterate.theta)))

    def renewed(self, iterate: _Iterate) -> None:
        return None

    def paths(self, starts: Iterable[Array], budget: int) -> list[Path]:
        return [Path(self, iterate, budget) for iterate in map(self.at, starts) if iterate]


def grid_starts(sample: SampleCoordinates, loss: Callable[[Array], Array], changes: dict[str, Any]) -> list[Array]:
    """The best point of each part of a grid, best first. ``changes`` replace some of its axes.

    The parts differ in the sign of lam, in tau and in c. A mild skew at tau = 0 is a part of its own: censoring can
    hide the sharp edge of a strong skew, and leave a plateau there.
    """
    axes = _GRID | changes
    if sample.fixed.get("lam") == 0:
        axes["tau"] = [0.0]  # tau has no effect without skew
    elif "lam" in sample.fixed:  # its sign then tells the two sides of a fold apart
        fold = sample.fixed.get("loc", sample.least) - sample.mean
        axes["c"] = [*axes["c"], *(2 * fold - c for c in axes["c"])]
    grid = np.array(list(product(*(axes[name] for name in sample.free))))
    losses = loss(grid)
    starts: dict[tuple[Any, ...], Array] = {}
    for row in np.argsort(losses, kind="stable")[: np.isfinite(losses).sum()]:
        u = dict(zip(sample.free, grid[row], strict=True))
        lam, tau, c = (u.get(name, 0.0) for name in ("lam", "tau", "c"))
        is_mild = abs(lam) < 2 and tau == 0  # `lam` is its coordinate here, roughly asinh(lam)
        starts.setdefault((lam > 0, is_mild, tau, c < 0 if lam else c), grid[row])
    if not starts:
        raise ValueError(f"data has values outside every support that the fixed values {sample.given} allow")
    return list(starts.values())


def guessed_start(sample: SampleCoordinates, start: Array, guess: dict[str, float]) -> list[Array]:
    """A list of `start` with the parameters in `guess` put in; empty if there are none, or they are invalid."""
    return [theta] if guess and np.isfinite(theta := sample.theta_of(sample.public(start) | guess)).all() else []


def _starts(likelihood: _Likelihood) -> list[Array]:
    changes = _WIDER_GRID if likelihood.sample.known else {}
    return grid_starts(likelihood.sample, lambda grid: -likelihood.total(grid), changes)


def _edges_at_the_data(sample: SampleCoordinates, start: Array) -> list[Array]:
    """Starts whose steep skew cuts the density off just beyond the least value, and the greatest.

    From the other starts such an edge lies beyond a known truncation limit, where it does not affect the score.
    """
    if not (sample.known and {"lam", "loc"} <= set(sample.free)):
        return []
    found, starts = sample.public(start), []
    for side, width in product((1.0, -1.0), (1.0, 4.0) if "scale" in sample.free else (1.0,)):
        edge = sample.centre + sample.unit * (sample.least if side > 0 else sample.most)
        lam, tau = side * 10 * width * sample.shape.steep_lam, sample.given.get("tau", 0.0)
        scale = sample.given.get("scale", width * math.hypot(edge - sample.middle, sample.spread))
        loc = edge + scale * (tau - 1.5) / lam  # tau + lam z = 1.5 at the edge, so the density falls just beyond
        starts.append(sample.theta_of(found | {"lam": lam, "tau": tau, "loc": loc, "scale": scale}))
    return [theta for theta in starts if np.isfinite(theta).all()]


def _same(one: Path, other: Path) -> bool:
    return bool(np.abs(one.iterate.theta - other.iterate.theta).max() < 0.1)


def _local_search(tol: float, path: Path, joins: Stop | None = None) -> bool:  # True: `multistart` keeps it
    quasi_newton(path, tol, joins)
    return True


def _best_with_boundary(whole: _Likelihood, best: Path, others: list[Path]) -> Path:
    """The local maximum `best`, or one at least as high that a boundary profile in `lam` or `tau` leads to."""
    sample = whole.sample
    lengths = {"lam": (sample.shape.steep_lam, sample.shape.lam_limit), "tau": (8.0, MOST_TAU_TILDE)}  # first, bound
    for name, (first, bound) in lengths.items():
        if name not in sample.free or (name == "tau" and sample.fixed.get("lam") == 0):
            continue
        at = sample.free.index(name)
        parameter = DivergingParameter(slice(at, at + 1), bound)
        thetas = [path.iterate.theta for path in reversed([best, *others])]
        by_side = {math.copysign(1.0, theta[at]): theta for theta in thetas}  # keeps the highest of each sign
        for side in (1.0, -1.0) if name == "lam" else (-1.0,):  # a large tau only gives the normal distribution
            theta = by_side.get(side, best.iterate.theta).copy()
            length = parameter.length(theta) if side in by_side else 0.0
            if length > DIVERGED * bound:
                continue
            theta[at] = side  # only its sign matters: the profile sets the length
            boundary, inward = boundary_profile(whole, theta, parameter, max(first, 2.5 * length), best.value - 0.1)
            for path in [*inward, boundary] if boundary else inward:
                quasi_newton(path, _FINE, lambda path, best=best: path.value <= best.value and _same(path, best))  # type: ignore[misc]
                margin = -_PLATEAU if path is boundary else _PLATEAU  # the boundary wins a tie
                best = path if path.value > best.value + margin else best
    return best


@quietly
def first_guess(sample: SampleCoordinates) -> dict[str, float]:
    """Parameters near a maximum, whose support holds the data."""
    return sample.public(_starts(_Likelihood(sample, thinned_to=sample.n))[0])


def _best(sample: SampleCoordinates, guess: dict[str, float]) -> Path | Array:
    """The local search that ends highest, or a start if none can begin."""
    thinned, whole = _Likelihood(sample, thinned_to=min(sample.n, 1000)), _Likelihood(sample)
    starts = _starts(thinned)  # rough searches on a thinned sample choose the starts of the full ones
    if not sample.free:
        return starts[0]
    starts += _edges_at_the_data(sample, starts[0]) + guessed_start(sample, starts[0], guess)
    maxima = multistart(thinned.paths(starts, _ROUGH_STEPS), partial(_local_search, _ROUGH), _same)
    ends = [path.iterate.theta for path in maxima] or starts
    ranked = sorted(whole.paths(ends, _STEPS), key=lambda path: -path.value)
    if not ranked:
        return starts[0]
    near = [path for path in ranked[:_FINALISTS] if path.value > ranked[0].value - CLOSE * max(1.0, sample.n / 300)]
    best, *others = multistart(near, partial(_local_search, _FINE), _same)
    return _best_with_boundary(whole, best, others + ranked[len(near) :])


def _scale_diverges(sample: SampleCoordinates, found: dict[str, float], value: float) -> bool:
    """Whether truncation keeps so thin a slice of the distribution that four times the scale fits as well."""
    spread = found["scale"] * univariate_moments(np.array([found["lam"]]), np.array([found["tau"]]))[1].item()
    can_grow = "scale" in sample.free and 4 * found["scale"] / sample.unit < sample.scale_range()[1]
    if not can_grow or spread < _WIDE * sample.spread:
        return False
    wider = SampleCoordinates(sample.generator, sample.data, sample.given | {"scale": 4 * found["scale"]}, sample.known)
    loc = sample.middle + 16 * (found["loc"] - sample.middle)  # which keeps the slope of the log density there
    best = _best(wider, {"loc": loc, "lam": found["lam"], "tau": found["tau"]})
    reached = best.value if isinstance(best, Path) else _Likelihood(wider).total(best[None])[0]
    return bool(reached - sample.n_exact * math.log(wider.unit / sample.unit) > value - _FLAT)


@quietly
def maximum_likelihood(sample: SampleCoordinates, guess: dict[str, float]) -> tuple[dict[str, float], list[str]]:
    """The parameters at the highest point found, and the warnings to give. A `guess` of some is one more start."""
    if not isinstance(best := _best(sample, guess), Path):
        stuck = ["The fit did not converge: the likelihood is zero beside every start."]
        return sample.public(best), stuck if sample.free else []
    found = sample.public(best.iterate.theta)
    lam, messages = abs(found["lam"]), []
    if sample.shape.lam_diverges(lam):
        advice = " Fix it with flam, or use CensoredESN with a penalty."
        messages.append(diverging_lam("still rises, or is flat,", lam) + advice)
    if sample.shape.tau_diverges(found["tau"] / math.hypot(1, lam)):
        messages.append(unidentified_tau("the likelihood keeps rising as tau diverges") + " Fix it with ftau.")
    if _scale_diverges(sample, found, best.value):
        messages.append(
            "scale is not identified: the likelihood does not fall as it grows, so between the limits the data look "
            "exponential or uniform. The fitted density holds, but not loc and scale. Fix one with floc or fscale."
        )
    if not messages and "tau" in sample.free and found["tau"] < -_DEEP * math.hypot(1, lam):
        reason = "it lies so far out that the likelihood is nearly flat"
        messages.append(unidentified_tau(reason) + " Fix it with ftau.")
    if not messages and best.distance > _ENOUGH:
        messages.append("The fit did not converge: the likelihood still rises along a ridge. Fix some parameters.")
    return found, messages
