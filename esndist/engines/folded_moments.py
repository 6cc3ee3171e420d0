"""Moments of |X|, from truncated moments of the pieces of X that fold together (paper, section 6)."""

import numpy as np

from ..gaussian.box import table_size
from ..runtime.jit import Array, Ints, Mask
from ..runtime.threads import slices
from . import moments as truncated
from .estimates import Estimate, Moments, Point
from .folding import MOST_INTEGRAL_SIGNS, Folding, refuse_beyond, sign_rows
from .parameters import Parameters
from .truncation import Truncation

_NUMBERS_A_PIECE = 2**18
_NEGLIGIBLE = -100.0  # the log mass of a piece that cannot change a mean or a covariance
_PIECE_TOLERANCE = 2e-11


def _orthant(params: Parameters, signs: Array, split: Mask | bool, tol: float) -> Truncation:
    """The laws with each coordinate in ``split`` kept on the side of its sign."""
    lower, upper = np.where((signs > 0) & split, 0.0, -np.inf), np.where((signs < 0) & split, 0.0, np.inf)
    return Truncation(params, lower, upper, tol)


def _wrong_side(params: Parameters, signs: Array, split: Mask | bool, method: str) -> tuple[Array, Moments]:
    """The mass on the other side from ``signs``, and the moments there of ``signs * X``. Zero if negligible.

    The error is weighted by the mass.
    """
    (n, p), piece = signs.shape, _orthant(params, -signs, split, _PIECE_TOLERANCE)
    log_peak = piece.centred.log_peak - piece.selection.moments()[0]  # the log mass is at most this
    (base, offset), (mass, error), cov = np.zeros((2, n, p)), np.zeros((2, n)), np.zeros((n, p, p))
    if len(rows := np.flatnonzero(~(log_peak < _NEGLIGIBLE))):
        piece = piece if len(rows) == n else piece.take(rows)
        if method in ("auto", "integration"):
            log_total, moments = truncated.integrated(piece)
        else:
            (log_total, mass_error), moments = piece.log_total, truncated.mean_and_cov(piece, method)
            moments = moments._replace(error=moments.error + mass_error)
        mass[rows], ((base[rows], offset[rows]), cov[rows], error[rows]) = np.exp(log_peak[rows] + log_total), moments
    return mass, _turned(Moments(Point(base, offset), cov, mass * error), signs)


def _turned(moments: Moments, signs: Array) -> Moments:
    (base, offset), cov, error = moments
    return Moments(Point(signs * base, signs * offset), cov * (signs[:, :, None] * signs[:, None, :]), error)


def mean_and_cov(folding: Folding, method: str) -> Moments:
    """Section 6.1, rearranged so that nothing large cancels.

    Let Y be X with each coordinate turned to have a positive mean, and N its negative part. Then |X| = Y + 2 N,
    and each term of the covariance needs one or two coordinates only.
    """
    params, p, whole = folding.params, folding.p, truncated.mean_and_cov(folding.whole, method)
    signs = np.where(whole.mean.standardised(params.scale) < 0, -1.0, 1.0)
    (base, offset), cov, error = whole = _turned(whole, signs)
    mean, singles = whole.mean.standardised(params.scale), params.singles()

    mass, inner = _wrong_side(singles, signs.reshape(-1, 1), True, method)
    negative = -(mass * inner.mean.standardised(singles.scale)[:, 0]).reshape(-1, p)  # E[N]
    error = 4 * error + 32 * inner.error.reshape(-1, p).max(axis=1)

    cross, live = np.zeros_like(cov), negative > 0  # Cov(Y_i, N_j), plus 2 Cov(N_i, N_j) above the diagonal
    for both, wanted in (False, ~np.eye(p, dtype=bool)), (True, ~np.tri(p, dtype=bool) & live[:, :, None]):
        pairs = np.argwhere(wanted & live[:, None, :])
        for some in slices(len(pairs), _NUMBERS_A_PIECE // (p + 16)):
            (rows, i, j), index = pairs[some].T, pairs[some, 1:]
            pair = params.pairs(rows, index)
            mass, inner = _wrong_side(pair, signs[rows[:, None], index], np.array([both, True]), method)
            if both:
                product = inner.cov[:, 0, 1] + inner.mean.standardised(pair.scale).prod(axis=1)
                cross[rows, i, j] += 2 * (mass * product - negative[rows, i] * negative[rows, j])
            else:
                moved = (inner.mean.base[:, 0] - base[rows, i]) / pair.scale[:, 0] + inner.mean.offset[:, 0]
                term = (moved - offset[rows, i]) * negative[rows, j] - mass * inner.cov[:, 0, 1]
                cross[rows, i, j] += np.where(mass == 0, 0.0, term)
            np.maximum.at(error, rows, 16 * inner.error)
    cov = cov + 2 * (cross + cross.swapaxes(1, 2))
    cov[:, range(p), range(p)] -= 4 * negative * (mean + negative)
    return Moments(Point(base, offset + 2 * negative), cov, error)


def scaled_moments(folding: Folding, origin: Point, unit: Array, powers: Ints, method: str) -> Estimate:
    """As `moments.scaled_moments`, summed over orthants. Only odd or centred powers need their signs."""
    n, centred = folding.n, origin.base.any() or origin.offset.any()
    split = (powers[1] > 0) & (centred | (powers[0] < powers[1]) | (powers[0] % 2 == 1))
    count, kept = np.count_nonzero(split), np.flatnonzero(powers[1])
    refuse_beyond(int(count), MOST_INTEGRAL_SIGNS, "kappa")
    if not count:
        return truncated.scaled_moments(folding.whole, origin, unit, powers, method)
    params = folding.params if len(kept) == folding.p else folding.params.marginal(kept)
    base, offset, unit = (np.broadcast_to(part, (n, folding.p))[:, kept] for part in (*origin, unit))
    split, powers = split[kept], powers[:, kept]
    total, error = np.zeros((n, table_size(powers))), np.zeros(n)
    for signs in sign_rows(np.arange(2**count), np.flatnonzero(split), len(kept)):
        turned = params._replace(
            loc=signs * params.loc, chol=signs[:, None] * params.chol * signs, lam_chol=signs * params.lam_chol
        )
        piece = _orthant(turned, np.ones((n, len(kept))), split, folding.tol)
        log_mass, mass_error = piece.log_mass()
        if len(rows := np.flatnonzero(~(log_mass < -745))):
            mass, about = np.exp(log_mass[rows]), Point(base[rows], offset[rows])
            value, slip = truncated.scaled_moments(piece.take(rows), about, unit[rows], powers, method)
            total[rows] += mass[:, None] * value
            error[rows] += mass * (slip + mass_error[rows]) * np.maximum(np.abs(value).max(axis=1), 1.0)
    return Estimate(total, error / np.maximum(np.abs(total).max(axis=1), 1.0))
