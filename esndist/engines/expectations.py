"""The entropy of univariate ESN distributions, and expectations under them, by quadrature on panels."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from ..gaussian.box import LOWER, TILT, UPPER
from ..gaussian.density import scalar_log_density
from ..gaussian.legendre import NODES, WEIGHTS
from ..runtime.arrays import Array
from .choice import Engine, mean_and_cov
from .estimates import Estimate
from .folding import Folding, unfolded
from .truncation import Truncation

Function = Callable[[float], float]
_STEPS = np.array([0.0, 1.0, 2.0, 3.5, 5.5, 8.0, 12.0, 18.0, 28.0, 45.0])  # panel ends, in standard deviations


class Panels:
    """Each distribution's ``y = (x - mode) / scale``, cut into intervals (panels) on which its density is smooth."""

    def __init__(self, engine: Engine, variance: Array) -> None:
        self.folded = isinstance(engine, Folding)
        self.truncation = truncation = unfolded(engine)
        factor, limits = truncation.centred.box  # of y and, second, the selection variable
        steps, sd = np.concatenate([-_STEPS[:0:-1], _STEPS]), np.sqrt(variance)
        delta, lower, upper = factor[:, 1, :1], limits[:, LOWER, :1], limits[:, UPPER, :1]
        edge = limits[:, LOWER, 1:] + factor[:, 1, 1:] * (limits[:, TILT, 1:] * factor[:, 1, 1:] + steps[3:-3])
        # The last cuts are about y = edge / delta, where the density's factor Phi(tau + lam z) rises from 0 to 1.
        cuts = np.concatenate([steps * sd, 2 * steps * sd, np.nan_to_num(edge / delta)], axis=1)
        self.zero = truncation.mode.from_data(0.0, engine.params.scale)  # the y at which x = 0
        if self.folded:  # only the side of zero on which the mode lies, with the other mirrored onto it
            cuts = np.concatenate([cuts, 2 * self.zero - cuts, self.zero], axis=1)
            lower, upper = (np.where(self.zero > 0, lower, self.zero), np.where(self.zero > 0, self.zero, upper))
        self.cuts = np.sort(np.clip(cuts, np.maximum(lower, -90 * sd), np.minimum(upper, 90 * sd)), axis=1)

    def entropy(self, count: int = 24) -> Estimate:
        """The entropy by `count` Gauss-Legendre nodes a panel. Its error is their error in the total mass."""
        half = 0.5 * np.diff(self.cuts)[:, :, None]
        y = self.cuts[:, :-1, None] + half * (1 + NODES[count, :count])
        rows, points = np.repeat(np.arange(len(y)), y[0].size), y.reshape(len(y), -1)
        images = [points, 2 * self.zero - points] if self.folded else [points]  # folding adds the mirror image
        logs = np.logaddexp.reduce([self.truncation.log_density_at(rows, x.reshape(-1, 1)) for x in images])
        logs = logs.reshape(y.shape)
        masses = half * WEIGHTS[count, :count] * np.exp(logs)
        value = -np.where(logs > -700, masses * logs, 0.0).sum(axis=(1, 2))  # below -700, exp underflows
        error = np.abs(masses.sum(axis=(1, 2)) - 1) + self.truncation.log_total.error
        return Estimate(value + np.log(self.truncation.params.scale[:, 0]), 2 * error)


def over_panels(integrand: Function, cuts: Array, breaks: Array, most_panels: int) -> Array:
    """The integral from the first cut to the last, its error, and the sum of its absolute values on the panels."""
    from scipy.integrate import quad

    size = sum(abs(integrand((start + stop) / 2)) * (stop - start) for start, stop in pairwise(cuts.tolist()))
    value, error, details, *_ = quad(
        integrand, cuts[0], cuts[-1], points=breaks if len(breaks) else None, full_output=True,
        epsabs=1e-12 * size if size < np.inf else 0.0, epsrel=1e-11, limit=most_panels,
    )  # fmt: skip
    return np.array([value, error, np.abs(details["rlist"][: details["last"]]).sum()])


def unfolded_parts(engine: Any, function: Function, lower: float, upper: float) -> tuple[Truncation, Function]:
    """One distribution of X, truncated to [lower, upper] and, for |X|, its mirror image; and the function of X."""
    folded = isinstance(engine, Folding)
    a, b = np.array([[lower, upper], [-upper, -lower]] if folded else [[lower, upper]]).T[:, :, None]
    parts = Truncation(engine.params.take(np.zeros(len(a), np.int64)), a, b, engine.tol)
    return parts, (lambda x: function(abs(x))) if folded else function


def _integral(part: Truncation, function: Function) -> Array:
    """The expectation under a batch of one, its error, and the sum of its absolute values on the panels."""
    with np.errstate(all="ignore"):
        cuts = np.unique(Panels(part, mean_and_cov(part, "auto").variance()).cuts)
        log_density, log_total = scalar_log_density(part.centred.box), part.log_total.value.item()
        (base, offset), scale = (value.item() for value in part.mode), part.params.scale.item()

    def integrand(y: float) -> float:
        density = math.exp(log_density(y) - log_total)
        return density * function(np.float64(base + scale * (offset + y))) if density else 0.0

    sums = over_panels(integrand, cuts, cuts[2:-1:2], most_panels=1000)  # `quad` starts from every second cut
    for end, limit in zip(cuts[[0, -1]], part.centred.box.limits[0, [LOWER, UPPER], 0], strict=True):
        if end != limit:  # a function that grows nearly as fast as the density falls has mass beyond the panels
            sums[1] += abs(integrand(end) * end)
    return sums


def expectation(engine: Any, function: Function, lower: float, upper: float, conditional: bool) -> tuple[float, float]:
    """The expectation of a function on an interval inside the support of a batch of one, and its relative error.

    Each part of the interval is a truncated distribution of its own, so it is as accurate in a tail as at the centre.
    """
    parts, function = unfolded_parts(engine, function, lower, upper)
    with np.errstate(all="ignore"):
        logs, errors = parts.log_mass()
        shares = np.exp(logs - np.logaddexp.reduce(logs))
        if not conditional:
            log_probability, error = engine.log_probability(slice(None), parts.a[:1], parts.b[:1])
            shares, errors = shares * np.exp(log_probability), errors + error
    sums = np.zeros(3)  # the integral, its error, and the size of its parts
    for row in np.flatnonzero(shares):
        value, error, size = _integral(parts.take(slice(row, row + 1)), function)
        sums += shares[row] * np.array([value, error + errors[row] * size, size])
    return sums[0], sums[1] / sums[2] if sums[1] else 0.0
