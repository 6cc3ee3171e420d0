"""The folded ESN, |X|: densities, probabilities and moments as sums over the signs of X (Galarza et al., section 6)."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..gaussian.box import Rows, table_size
from ..gaussian.draws import Random
from ..runtime.arrays import Array, Ints, Mask
from ..runtime.threads import slices
from . import moments as truncated
from .estimates import Estimate, Moments, Point
from .parameters import Parameters
from .truncation import Truncation, owners_of

Unfolded = TypeVar("Unfolded")
Term = Callable[[Ints, Ints, Array], Estimate]  # a log term, from indices of distributions and points, and signs
_MOST_DENSITY_SIGNS, _MOST_INTEGRAL_SIGNS = 24, 12  # each sign doubles the number of densities, or of integrals
_NUMBERS_A_PIECE = 2**18  # the size of the work arrays
_NEGLIGIBLE = -100.0  # the log mass of an orthant that cannot change a mean or a covariance
_ORTHANT_TOLERANCE = 2e-11  # of the moments in an orthant, in standard deviations


def _sign_rows(codes: Ints, index: Ints, p: int) -> Array:
    """Rows of +-1, whose entries at ``index`` spell the codes in binary."""
    signs = np.ones((len(codes), p))
    signs[:, index] = 1 - 2 * (codes[:, None] >> np.arange(len(index)) & 1)
    return signs


def _refuse_beyond(count: int, most: int, argument: str) -> None:
    if count > most:
        raise ValueError(f"{argument}: this folded result is a sum of 2^{count} terms, and the limit is 2^{most}")


class Folding:
    """The absolute values of a batch of untruncated ESN distributions, with the methods of a `Truncation`."""

    def __init__(self, params: Parameters, tol: float) -> None:
        self.params, self.tol, self.unfolded = params, tol, Truncation.untruncated(params, tol)
        self.n, self.p = params.loc.shape
        self.a, self.b = np.zeros((self.n, self.p)), self.unfolded.b

    def take(self, rows: Rows) -> "Folding":
        return Folding(self.params.take(rows), self.tol)

    def _sum_over_signs(self, rows: Rows, count: int, index: Ints, term: Term) -> Estimate:
        """For each of ``count`` points, the log sum of ``exp(term)`` over all signs of the coordinates ``index``."""
        owners = owners_of(self.n, rows, count)
        total, error = np.full(count, -np.inf), np.zeros(count)
        for codes in slices(2 ** len(index), _NUMBERS_A_PIECE // self.p):
            signs = _sign_rows(np.arange(codes.start, codes.stop), index, self.p)
            for some in slices(count, _NUMBERS_A_PIECE // signs.size):
                points = np.repeat(np.arange(some.start, some.stop), len(signs))
                value, relative = term(owners[points], points, np.tile(signs, (some.stop - some.start, 1)))
                logs = np.column_stack([total[some], value.reshape(-1, len(signs))])
                errors = np.column_stack([error[some], relative.reshape(-1, len(signs))])
                top = logs.max(axis=1, keepdims=True)
                shares = np.where(logs == -np.inf, 0.0, np.exp(logs - top))
                sums = shares.sum(axis=1)
                total[some] = top[:, 0] + np.log(sums)
                error[some] = np.where(shares == 0, 0.0, shares * errors).sum(axis=1) / np.maximum(sums, 1)
        return Estimate(total, error)

    def log_density(self, rows: Rows, x: Array) -> Estimate:
        _refuse_beyond(self.p, _MOST_DENSITY_SIGNS, "x")
        term = lambda owners, points, signs: self.unfolded.log_density(owners, signs * x[points])  # noqa: E731
        value, error = self._sum_over_signs(rows, len(x), np.arange(self.p), term)
        return Estimate(np.where((x >= 0).all(axis=1), value, -np.inf), error)

    def log_probability(self, rows: Rows, lower: Array, upper: Array) -> Estimate:
        """The log probabilities of rectangles. An interval from zero unfolds into one interval, any other into two."""
        lower = np.maximum(lower, 0.0)
        index = np.flatnonzero((lower > 0).any(axis=0))
        _refuse_beyond(len(index), _MOST_INTEGRAL_SIGNS, "x")

        def term(owners: Ints, points: Ints, signs: Array) -> Estimate:
            low, high = lower[points], upper[points]
            joined, mirrored = low == 0, signs < 0  # a joined interval is (-high, high), and counts once
            low, high = np.where(joined | mirrored, -high, low), np.where(mirrored, -low, high)
            return self.unfolded.log_probability(owners, np.where(joined & mirrored, np.inf, low), high)

        return self._sum_over_signs(rows, len(lower), index, term)

    def draw(self, count: int, random: Random) -> tuple[Array, float]:
        x, excess = self.unfolded.draw(count, random)
        return np.abs(x, out=x), excess


def unfolded(engine: Unfolded | Folding) -> Unfolded:
    """The batch of distributions of X, given that of X or of |X|."""
    return getattr(engine, "unfolded", engine)  # type: ignore[return-value, arg-type]


def _orthant(params: Parameters, signs: Array, split: Mask | bool, tol: float) -> Truncation:
    """The distributions with each coordinate in ``split`` truncated to the side of zero that its sign gives."""
    lower, upper = np.where((signs > 0) & split, 0.0, -np.inf), np.where((signs < 0) & split, 0.0, np.inf)
    return Truncation(params, lower, upper, tol)


def _opposite_side(params: Parameters, signs: Array, split: Mask | bool, method: str) -> tuple[Array, Moments]:
    """The mass where ``signs * X < 0`` in `split`, and the moments of ``signs * X`` there, with error times mass."""
    (n, p), piece = signs.shape, _orthant(params, -signs, split, _ORTHANT_TOLERANCE)
    log_peak = piece.centred.log_peak - piece.selection.moments()[0]  # the log mass is at most this
    (base, offset), (mass, error), cov = np.zeros((2, n, p)), np.zeros((2, n)), np.zeros((n, p, p))
    if len(rows := np.flatnonzero(~(log_peak < _NEGLIGIBLE))):  # the other rows keep their zeros
        piece = piece if len(rows) == n else piece.take(rows)
        if method in ("auto", "integration"):
            log_total, moments = truncated.integrated(piece)
        else:
            (log_total, mass_error), moments = piece.log_total, truncated.mean_and_cov(piece, method)
            moments = moments._replace(error=moments.error + mass_error)
        mass[rows], ((base[rows], offset[rows]), cov[rows], error[rows]) = np.exp(log_peak[rows] + log_total), moments
    return mass, _reflected(Moments(Point(base, offset), cov, mass * error), signs)


def _reflected(moments: Moments, signs: Array) -> Moments:
    (base, offset), cov, error = moments
    return Moments(Point(signs * base, signs * offset), cov * (signs[:, :, None] * signs[:, None, :]), error)


def mean_and_cov(folding: Folding, method: str) -> Moments:
    """The mean and covariance of |X| by section 6.1, rearranged so that nothing large cancels.

    Let Y be X with each coordinate reflected to have a positive mean, and ``N = max(-Y, 0)``. Then ``|X| = Y + 2 N``,
    and each term of the covariance needs one or two coordinates only.
    """
    params, p = folding.params, folding.p
    of_x = truncated.mean_and_cov(folding.unfolded, method)
    signs = np.where(of_x.mean.standardised(params.scale) < 0, -1.0, 1.0)
    (base, offset), cov, error = of_y = _reflected(of_x, signs)
    mean, singles = of_y.mean.standardised(params.scale), params.singles()

    mass, inner = _opposite_side(singles, signs.reshape(-1, 1), True, method)
    negative = -(mass * inner.mean.standardised(singles.scale)[:, 0]).reshape(-1, p)  # E[N]
    error = 4 * error + 32 * inner.error.reshape(-1, p).max(axis=1)  # these factors, and 16 below, allow for sums

    cross, crosses = np.zeros_like(cov), negative > 0  # Cov(Y_i, N_j), plus 2 Cov(N_i, N_j) above the diagonal
    for both, wanted in (False, ~np.eye(p, dtype=bool)), (True, ~np.tri(p, dtype=bool) & crosses[:, :, None]):
        pairs = np.argwhere(wanted & crosses[:, None, :])
        for some in slices(len(pairs), _NUMBERS_A_PIECE // (p + 16)):
            (rows, i, j), index = pairs[some].T, pairs[some, 1:]
            pair = params.pairs(rows, index)
            mass, inner = _opposite_side(pair, signs[rows[:, None], index], np.array([both, True]), method)
            if both:  # on Y_i < 0 and Y_j < 0, for Cov(N_i, N_j)
                product = inner.cov[:, 0, 1] + inner.mean.standardised(pair.scale).prod(axis=1)
                cross[rows, i, j] += 2 * (mass * product - negative[rows, i] * negative[rows, j])
            else:  # on Y_j < 0, for Cov(Y_i, N_j)
                moved = (inner.mean.base[:, 0] - base[rows, i]) / pair.scale[:, 0] + inner.mean.offset[:, 0]
                term = (moved - offset[rows, i]) * negative[rows, j] - mass * inner.cov[:, 0, 1]
                cross[rows, i, j] += np.where(mass == 0, 0.0, term)
            np.maximum.at(error, rows, 16 * inner.error)
    cov = cov + 2 * (cross + cross.swapaxes(1, 2))
    cov[:, range(p), range(p)] -= 4 * negative * (mean + negative)  # Var|X| = Var(Y) - 4 E[N] (E[Y] + E[N])
    return Moments(Point(base, offset + 2 * negative), cov, error)


def scaled_moments(folding: Folding, origin: Point, unit: Array, powers: Ints, method: str) -> Estimate:
    """Product moments of ``(|X| - origin) / (scale * unit)``, for exponents between the two rows of `powers`."""
    n, centred = folding.n, origin.base.any() or origin.offset.any()
    # Only an even power about zero is the same for both signs. Any other coordinate is split at zero.
    split = (powers[1] > 0) & (centred | (powers[0] < powers[1]) | (powers[0] % 2 == 1))
    count, kept = np.count_nonzero(split), np.flatnonzero(powers[1])
    _refuse_beyond(int(count), _MOST_INTEGRAL_SIGNS, "kappa")
    if not count:
        return truncated.scaled_moments(folding.unfolded, origin, unit, powers, method)
    params = folding.params if len(kept) == folding.p else folding.params.marginal(kept)
    base, offset, unit = (np.broadcast_to(part, (n, folding.p))[:, kept] for part in (*origin, unit))
    split, powers = split[kept], powers[:, kept]
    total, error = np.zeros((n, table_size(powers))), np.zeros(n)
    for signs in _sign_rows(np.arange(2**count), np.flatnonzero(split), len(kept)):
        chol = signs[:, None] * params.chol * signs
        reflected = params._replace(loc=signs * params.loc, chol=chol, lam_chol=signs * params.lam_chol)
        piece = _orthant(reflected, np.ones((n, len(kept))), split, folding.tol)
        log_mass, mass_error = piece.log_mass()
        if len(rows := np.flatnonzero(~(log_mass < -745))):  # below that, the mass underflows
            mass, about = np.exp(log_mass[rows]), Point(base[rows], offset[rows])
            value, piece_error = truncated.scaled_moments(piece.take(rows), about, unit[rows], powers, method)
            total[rows] += mass[:, None] * value
            error[rows] += mass * (piece_error + mass_error[rows]) * np.maximum(np.abs(value).max(axis=1), 1.0)
    return Estimate(total, error / np.maximum(np.abs(total).max(axis=1), 1.0))
