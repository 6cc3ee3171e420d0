"""Means, covariances and product moments of truncated ESN distributions, and the choice of method.

`selection` defines Delta, Gamma and the selection variable T. A *flat table* has a row for each distribution, with its
product moments ``E[prod(X**kappa)]`` for every vector kappa from ``powers[0]`` to ``powers[1]``.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..gaussian.box import shared_or, table_size
from ..gaussian.formulas import MOST_FACES, FaceIntegrator, Recurrence
from ..gaussian.integrate import ROUNDING, BoxMoments, nests, product_moments, summarise
from ..gaussian.points import MOST_DIMENSIONS
from ..gaussian.special import EPS
from ..runtime.arrays import Array, Ints
from .estimates import Estimate, Moments, Point
from .fast_path import fast_or_general
from .frames import rounding_errors
from .parameters import Parameters
from .recurrence import normal_face, normal_summary, skew_face, untilted_box
from .truncation import Truncation


def _working_tolerance(tol: float, count: int) -> float:
    """The tolerance for an integral over ``count`` coordinates: tighter than ``tol`` where that is nearly free."""
    return min(tol, 1e-12 if count <= 2 else 1e-9 if count == 3 else 1.0)


def _closed_form(truncation: Truncation) -> Moments:
    """The moments with no truncation (section 2.2), as ``Gamma + Var(T) Delta Delta'``, in which nothing cancels."""
    selection, gamma_root = truncation.selection, truncation.params.gamma_root()
    _, mean, variance = selection.moments()
    delta, (base, offset) = selection.delta, truncation.mode
    cov = gamma_root @ gamma_root.swapaxes(1, 2) + variance[:, None, None] * (delta[:, :, None] * delta[:, None, :])
    error = 8 * EPS * (1 + selection.mode) / np.sqrt(np.diagonal(cov, 0, 1, 2).min(axis=1))
    return Moments(Point(base, offset + mean[:, None] * delta), cov, error)


def one_pass(truncation: Truncation, with_selection: bool = False) -> tuple[Array, Moments]:
    """The log integral of the centred box (or NaN) and the moments, by quadrature, with no allowance for rounding.

    ``with_selection`` adds a last coordinate: the selection variable T, measured from its lower limit.
    """
    (base, offset), tol = truncation.mode, truncation.tol
    tol = tol if with_selection else _working_tolerance(tol, truncation.truncated)  # an E-step asks for what it needs
    log_total, (mean, cov, error) = summarise(truncation.centred.box, truncation.p + with_selection, tol)
    if with_selection:
        base = np.column_stack([base, np.zeros(truncation.n)])
        offset = np.column_stack([offset, truncation.centred.mode[:, -1] - truncation.selection.lower])
    return log_total, Moments(Point(base, offset + mean), cov, error)


def observed_rounding(truncation: Truncation, change: Callable[[Truncation], Array]) -> Array:
    """Twice the largest ``change`` in a result when the parameters move by their own rounding errors."""
    params, p, random, worst = truncation.params, truncation.p, np.random.RandomState(0), np.zeros(truncation.n)
    for _ in range(4):  # four random directions, the same at every call
        nudge = EPS * random.uniform(-2, 2, (p + 3, p))  # p rows for chol, then lam_chol, scale and tau
        lam_chol = params.lam_chol + nudge[p] * np.linalg.norm(params.lam_chol, axis=1, keepdims=True)
        scale, tau = params.scale * (1 + nudge[p + 1]), params.tau * (1 + nudge[-1, 0])
        nudged = Parameters(params.loc, scale, params.chol + np.tril(nudge[:p]), lam_chol, tau)
        worst = np.maximum(worst, change(Truncation(nudged, truncation.a, truncation.b, truncation.tol)))
    return 2 * worst


def _change_in_moments(moments: Moments, scale: Array, nudged: Truncation) -> Array:
    """How far the mean and covariance of ``nudged`` lie from ``moments``, in standard deviations."""
    sd, other = np.sqrt(moments.variance()), one_pass(nudged)[1]
    unavoidable = 2 * np.abs(np.spacing(moments.mean.to_data(0.0, scale))) / scale  # the mean's own rounding
    moved = np.abs(moments.mean.from_data(other.mean.base, scale) + other.mean.offset) - unavoidable
    changed = np.abs(other.cov - moments.cov) / sd[:, :, None] / sd[:, None, :]
    return np.asarray(np.maximum((moved / sd).max(axis=1), changed.max(axis=(1, 2))))


def change_in_central_table(table: Array, unit: Array, powers: Ints, method: str, nudged: Truncation) -> Array:
    """How far the central moments of ``nudged`` lie from ``table``, relative to its size."""
    moments = one_pass(nudged)[1] if nudged.truncated else _closed_form(nudged)
    other = scaled_moments(nudged, moments.mean, unit, powers, method).value
    return np.asarray((np.abs(other - table) / np.maximum(np.abs(table), 1.0)).max(axis=1))


def integrated(truncation: Truncation) -> tuple[Array, Moments]:
    """The log integral of the centred box (or NaN) and the moments, by quadrature, with an allowance for rounding.

    Where a bound on the rounding errors would spoil the tolerance, they are measured instead.
    """
    log_total, (mean, cov, error) = one_pass(truncation)
    rounding = rounding_errors(truncation.selection, truncation.centred, cov)
    if np.count_nonzero(inaccurate := error + rounding > truncation.tol):
        rows = np.flatnonzero(inaccurate & (error < truncation.tol) & (rounding < np.inf))
        if len(rows):
            part, moments = truncation.take(rows), Moments(mean, cov, error).take(rows)
            observed = observed_rounding(part, partial(_change_in_moments, moments, part.params.scale))
            rounding[rows] = np.minimum(rounding[rows], observed)
    return log_total, Moments(mean, cov, error + rounding)


def _general(truncation: Truncation) -> Moments:
    """The moments without the fast path. At every size measured, this is faster than the paper's formulas."""
    return integrated(truncation)[1] if truncation.truncated else _closed_form(truncation)


def mean_and_cov(truncation: Truncation, method: str) -> Moments:
    if method == "auto":
        return fast_or_general(truncation, lambda fast: fast.moments(truncation.params.loc), _general)
    if method == "integration":
        return integrated(truncation)[1]
    if method == "normal":
        summary: BoxMoments = normal_summary(truncation, FaceIntegrator(truncation.tol))
    else:
        summary = Recurrence(skew_face(truncation)).summary()
    return Moments(Point(truncation.params.loc, summary.mean), summary.cov, summary.error)


def measured_errors(truncation: Truncation, moments: Moments) -> Array:
    """The errors of ``"auto"``. Those that are only a nested rule's bound are measured against a finer rule."""
    errors, counts = moments.error.copy(), (np.isfinite(truncation.a) | np.isfinite(truncation.b)).sum(axis=1)
    tol = _working_tolerance(truncation.tol, truncation.truncated)
    bounds = (errors <= truncation.tol) & (counts > 1) & np.array([nests(count, tol) for count in counts.tolist()])
    if truncation.fast_path:  # the errors of its results are not such bounds
        bounds &= truncation.fast_path.errors() == np.inf
    if len(rows := np.flatnonzero(bounds)) and moments.cov.ndim == 3:
        part = truncation if len(rows) == truncation.n else truncation.take(rows)
        coarse, finer = moments.take(rows), part.take(slice(None))  # a copy, with nothing cached
        finer.tol = tol / 100
        rounding = ROUNDING + rounding_errors(part.selection, part.centred, coarse.cov)
        errors[rows] = np.fmin(coarse.error, 2 * _change_in_moments(coarse, part.params.scale, finer) + rounding)
    return errors


def exponents(powers: Ints) -> Ints:
    """The kappa of each entry of a flat table, as rows."""
    counts, entries = powers[1] - powers[0] + 1, np.arange(table_size(powers))
    return powers[0] + entries[:, None] // (len(entries) // np.cumprod(counts)) % counts


def times_powers(table: Array, units: Array, powers: Ints) -> Array:
    """Each entry of flat tables times ``prod(units**kappa)``, with no overflow on the way."""
    kappa, (mantissa, exponent) = exponents(powers).T, np.frexp(units)
    return np.ldexp(table * np.exp(np.log(mantissa) @ kappa), exponent @ kappa)


def _by_formulas(truncation: Truncation, origin: Point, unit: Array, powers: Ints, method: str) -> Estimate:
    """Scaled product moments and their relative errors, by the recurrence on the ESN or on the normal box."""
    shift, with_t = origin.from_data(truncation.params.loc, truncation.params.scale), ((0, 0), (0, 1))
    if method == "normal":
        face = normal_face(untilted_box(truncation), FaceIntegrator(truncation.tol))
        value, error = Recurrence(face, np.pad(shift, with_t)).table(np.pad(powers, with_t))
    else:
        value, error = Recurrence(skew_face(truncation), shift).table(powers)
    value, error = times_powers(value, 1 / unit, powers), times_powers(error, 1 / unit, powers)
    relative = (error / np.maximum(np.abs(value) - error, 1.0)).max(axis=1)
    return Estimate(value, np.nan_to_num(relative, nan=np.inf))


def _by_integration(truncation: Truncation, origin: Point, unit: Array, powers: Ints) -> Estimate:
    shift = origin.from_data(truncation.mode.base, truncation.params.scale) + truncation.mode.offset
    scalings = np.stack(np.broadcast_arrays(shift, unit), axis=1)
    tol = 5 * _working_tolerance(truncation.tol, truncation.p)  # half of what a product moment is allowed
    return Estimate(*product_moments(truncation.centred.box, scalings, powers, tol))


def scaled_moments(truncation: Truncation, origin: Point, unit: Array, powers: Ints, method: str) -> Estimate:
    """Flat tables of the product moments of ``(X - origin) / (scale * unit)``, and their relative errors.

    ``unit`` should be near the root mean square. Coordinates with no power and no limit are integrated out first.
    """
    index = np.flatnonzero((powers[1] > 0) | truncation.bounded)
    if not powers.any():
        return Estimate(np.ones((truncation.n, 1)), np.zeros(truncation.n))
    if len(index) < truncation.p:
        truncation = truncation.marginal(index)
        origin = Point(*(part if part.shape[1] == 1 else part[:, index] for part in origin))
        unit, powers = unit[:, index], powers[:, index]
    if method in ("recurrence", "normal"):
        return _by_formulas(truncation, origin, unit, powers, method)
    steps = math.prod(int(power) + 1 for power in powers[1])  # the moments that the recurrence needs
    if method == "integration" or truncation.truncated or (steps > MOST_FACES and len(index) < MOST_DIMENSIONS):
        return _by_integration(truncation, origin, unit, powers)
    value, error = _by_formulas(truncation, origin, unit, powers, "recurrence")  # needs no integral here
    if len(rows := np.flatnonzero(error > 1e-11)):  # the recurrence cancelled, so quadrature may do better
        part = truncation.take(rows)
        other = _by_integration(part, origin.take(rows), shared_or(unit, rows), powers)
        better = other.error < error[rows]
        value[rows[better]], error[rows[better]] = other.value[better], other.error[better]
    return Estimate(value, error)
