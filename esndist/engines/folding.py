"""The law of |X|, from the laws of X on the pieces that fold together (paper, section 6)."""

from collections.abc import Callable

import numpy as np

from ..gaussian.box import Rows, shared_or
from ..gaussian.draws import Random
from ..gaussian.jit import Array, Ints
from ..gaussian.threads import slices
from .moments import Moments, mean_and_cov, scaled_moments
from .parameters import Parameters
from .truncation import Estimate, Point, Truncation

MOST_DENSITY_SIGNS, MOST_INTEGRAL_SIGNS = 24, 12  # each sign doubles the number of densities, or of integrals
_NUMBERS_A_PIECE = 2**18
_NEGLIGIBLE = -100.0  # the log mass of a piece that cannot change a mean or a covariance


def _signs(codes: Ints, index: Ints, p: int) -> Array:
    """Rows of +-1, whose entries at ``index`` spell the codes in binary."""
    signs = np.ones((len(codes), p))
    signs[:, index] = 1 - 2 * (codes[:, None] >> np.arange(len(index)) & 1)
    return signs


def _refuse_beyond(count: int, most: int, argument: str) -> None:
    if count > most:
        raise ValueError(
            f"{argument}: this folded result is a sum of 2^{count} terms, and the limit is 2^{most}"
        )


def _half_lines(signs: Array, split: Array | bool = True) -> tuple[Array, Array]:
    """Limits that keep each coordinate in ``split`` on the side of its sign."""
    return np.where((signs > 0) & split, 0.0, -np.inf), np.where((signs < 0) & split, 0.0, np.inf)


class Folding:
    """Offers what a `Truncation` does, for the absolute values of untruncated laws."""

    def __init__(self, law: Parameters, tol: float) -> None:
        self.law, self.tol, self.whole = law, tol, Truncation.whole(law, tol)
        self.n, self.p = law.loc.shape
        self.a, self.b = np.zeros((self.n, self.p)), self.whole.b

    def take(self, rows: Rows) -> "Folding":
        return Folding(self.law.take(rows), self.tol)

    def _sum_over_signs(
        self, rows: Rows, count: int, index: Ints, term: Callable[[Ints, Ints, Array], Estimate]
    ) -> Estimate:
        """The log of the sum, for each of ``count`` points, of ``exp(term(rows, points, signs))``."""
        laws = np.broadcast_to(shared_or(np.arange(self.n), rows), count)
        total, error = np.full(count, -np.inf), np.zeros(count)
        for codes in slices(2 ** len(index), _NUMBERS_A_PIECE // self.p):
            signs = _signs(np.arange(codes.start, codes.stop), index, self.p)
            for some in slices(count, _NUMBERS_A_PIECE // signs.size):
                points = np.repeat(np.arange(some.start, some.stop), len(signs))
                value, relative = term(laws[points], points, np.tile(signs, (some.stop - some.start, 1)))
                logs = np.column_stack([total[some], value.reshape(-1, len(signs))])
                errors = np.column_stack([error[some], relative.reshape(-1, len(signs))])
                top = logs.max(axis=1, keepdims=True)
                shares = np.where(logs == -np.inf, 0.0, np.exp(logs - top))
                total[some] = top[:, 0] + np.log(shares.sum(axis=1))
                error[some] = np.where(shares == 0, 0.0, shares * errors).sum(axis=1) / np.maximum(
                    shares.sum(axis=1), 1
                )
        return Estimate(total, error)

    def log_density(self, rows: Rows, x: Array) -> Estimate:
        _refuse_beyond(self.p, MOST_DENSITY_SIGNS, "x")
        term = lambda laws, points, signs: self.whole.log_density(laws, signs * x[points])  # noqa: E731
        value, error = self._sum_over_signs(rows, len(x), np.arange(self.p), term)
        return Estimate(np.where((x >= 0).all(axis=1), value, -np.inf), error)

    def log_probability(self, rows: Rows, lower: Array, upper: Array) -> Estimate:
        """An interval that starts at zero unfolds into one interval, and any other into two."""
        lower = np.maximum(lower, 0.0)
        index = np.flatnonzero((lower > 0).any(axis=0))
        _refuse_beyond(len(index), MOST_INTEGRAL_SIGNS, "x")

        def term(laws: Ints, points: Ints, signs: Array) -> Estimate:
            low, high = lower[points], upper[points]
            joined, mirrored = low == 0, signs < 0
            low, high = np.where(joined | mirrored, -high, low), np.where(mirrored, -low, high)
            return self.whole.log_probability(laws, np.where(joined & mirrored, np.inf, low), high)

        return self._sum_over_signs(rows, len(lower), index, term)

    def draw(self, count: int, random: Random) -> tuple[Array, float]:
        x, excess = self.whole.draw(count, random)
        return np.abs(x, out=x), excess

    def _pieces(
        self, rows: Ints, first: Ints, second: Ints, signs: Array, both: bool, method: str
    ) -> tuple[Array, Moments]:
        """Mass and moments of bivariate marginals, where the second coordinate, or both, has the wrong sign."""
        wrong = -np.stack([signs[rows, first], signs[rows, second]], axis=1)
        piece = Truncation(
            self.law.pairs(rows, first, second), *_half_lines(wrong, np.array([both, True])), 1e-12
        )
        return np.exp(piece.log_mass().value), mean_and_cov(piece, method)

    def mean_and_cov(self, method: str) -> Moments:
        """Section 6.1, rearranged so that nothing large cancels.

        Let Y be X with each coordinate turned to have a positive mean, and N its negative part. Then
        |X| = Y + 2 N, and each term of the covariance needs one or two coordinates only.
        """
        (base, offset), cov, error = mean_and_cov(self.whole, method)
        scale, p = self.law.scale, self.p
        signs = np.where(base / scale + offset < 0, -1.0, 1.0)
        mean, cov = signs * (base / scale + offset), cov * (signs[:, :, None] * signs[:, None, :])
        sd = np.sqrt(np.diagonal(cov, 0, 1, 2))

        singles = self.law.singles()
        piece = Truncation(singles, *_half_lines(-signs.reshape(-1, 1)), 1e-12)
        live = np.flatnonzero(
            mean.ravel() < -2 * _NEGLIGIBLE * sd.ravel()
        )  # a log-concave tail is no heavier
        log_mass, inner, slack = np.full(self.n * p, -np.inf), np.zeros(self.n * p), np.zeros(self.n * p)
        if len(live):
            log_mass[live] = piece.take(live).log_mass().value
        if len(live := np.flatnonzero(log_mass > _NEGLIGIBLE)):
            moments = mean_and_cov(piece.take(live), method)
            inner[live] = np.abs(moments.mean.base / singles.scale[live] + moments.mean.offset)[:, 0]
            slack[live] = moments.error * np.exp(log_mass[live])
        mass, inner, slack = np.exp(log_mass).reshape(-1, p), inner.reshape(-1, p), slack.reshape(-1, p)
        negative, live = mass * inner, log_mass.reshape(-1, p) > _NEGLIGIBLE  # E[N], and where it counts
        error = 4 * error + 8 * (slack * (1 + mean / sd)).max(axis=1)

        with_negative, rest = (
            np.zeros_like(cov),
            ~np.eye(p, dtype=bool),
        )  # Cov(Y_i, N_j) + Cov(N_i, N_j), i != j
        for both in False, True:
            pairs = np.argwhere(live[:, None, :] & (np.triu(rest) & live[:, :, None] if both else rest))
            for some in slices(len(pairs), _NUMBERS_A_PIECE // (p + 16)):
                rows, i, j = pairs[some].T
                share, ((at, away), part, slip) = self._pieces(rows, i, j, signs, both, method)
                turned = signs[rows, i] * signs[rows, j]
                if both:
                    means = at / np.stack([scale[0, i], scale[0, j]], axis=1) + away
                    term = share * turned * (part[:, 0, 1] + means[:, 0] * means[:, 1])
                    term = 2 * (term - negative[rows, i] * negative[rows, j])
                else:
                    moved = (at[:, 0] - base[rows, i]) / scale[0, i] + away[:, 0] - offset[rows, i]
                    term = signs[rows, i] * moved * negative[rows, j] - share * turned * part[:, 0, 1]
                counts = share > np.exp(_NEGLIGIBLE)
                with_negative[rows, i, j] += np.where(
                    counts, term, -2 * both * negative[rows, i] * negative[rows, j]
                )
                np.maximum.at(error, rows, np.where(counts, 16 * share * slip, 0.0))
        cov = cov + 2 * (with_negative + with_negative.swapaxes(1, 2))
        cov[:, range(p), range(p)] -= 4 * negative * (mean + negative)
        return Moments(Point(signs * base, signs * offset + 2 * negative), cov, error)

    def scaled_moments(self, origin: Point, unit: Array, powers: Ints, method: str) -> Estimate:
        """As `moments.scaled_moments`, by Proposition 6. Only odd or centred powers need their signs."""
        centred = origin.base.any() or origin.offset.any()
        split = (powers[1] > 0) & (centred | (powers[0] < powers[1]) | (powers[0] % 2 == 1))
        index, kept = np.flatnonzero(split), np.flatnonzero(powers[1])
        _refuse_beyond(len(index), MOST_INTEGRAL_SIGNS, "kappa")
        if not len(index):
            return scaled_moments(self.whole, origin, unit, powers, method)
        law, split, powers = (
            self.law if len(kept) == self.p else self.law.marginal(kept),
            split[kept],
            powers[:, kept],
        )
        base, offset, unit = (np.broadcast_to(part, (self.n, self.p))[:, kept] for part in (*origin, unit))
        size = int(np.prod(powers[1] - powers[0] + 1))
        total, error = np.zeros((self.n, size)), np.zeros(self.n)
        for signs in _signs(np.arange(2 ** len(index)), np.flatnonzero(split), len(kept)):
            # Reflected, the piece lies in the positive orthant.
            turned = law._replace(
                loc=signs * law.loc, root=signs[:, None] * law.root * signs, slant=signs * law.slant
            )
            piece = Truncation(turned, *_half_lines(np.ones((self.n, len(kept))), split), self.tol)
            log_mass, mass_error = piece.log_mass()
            if len(rows := np.flatnonzero(log_mass > -745)):
                share = np.exp(log_mass[rows])
                value, slip = scaled_moments(
                    piece.take(rows), Point(base[rows], offset[rows]), unit[rows], powers, method
                )
                total[rows] += share[:, None] * value
                error[rows] += share * (slip + mass_error[rows]) * np.maximum(np.abs(value).max(axis=1), 1.0)
        return Estimate(total, error / np.maximum(np.abs(total).max(axis=1), 1.0))
