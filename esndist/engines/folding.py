"""Densities, probabilities and draws of |X|, as sums over the pieces that fold together (paper, section 6)."""

from collections.abc import Callable

import numpy as np

from ..gaussian.box import Rows
from ..gaussian.draws import Random
from ..runtime.jit import Array, Ints
from ..runtime.threads import slices
from .estimates import Estimate
from .parameters import Parameters
from .truncation import Truncation, owners_of

MOST_DENSITY_SIGNS, MOST_INTEGRAL_SIGNS = 24, 12  # each sign doubles the number of densities, or of integrals
_NUMBERS_A_PIECE = 2**18


def sign_rows(codes: Ints, index: Ints, p: int) -> Array:
    """Rows of +-1, whose entries at ``index`` spell the codes in binary."""
    signs = np.ones((len(codes), p))
    signs[:, index] = 1 - 2 * (codes[:, None] >> np.arange(len(index)) & 1)
    return signs


def refuse_beyond(count: int, most: int, argument: str) -> None:
    if count > most:
        raise ValueError(f"{argument}: this folded result is a sum of 2^{count} terms, and the limit is 2^{most}")


class Folding:
    """Offers what a `Truncation` does, for the absolute values of untruncated laws."""

    def __init__(self, params: Parameters, tol: float) -> None:
        self.params, self.tol, self.whole = params, tol, Truncation.whole(params, tol)
        self.n, self.p = params.loc.shape
        self.a, self.b = np.zeros((self.n, self.p)), self.whole.b

    def take(self, rows: Rows) -> "Folding":
        return Folding(self.params.take(rows), self.tol)

    def _sum_over_signs(
        self, rows: Rows, count: int, index: Ints, term: Callable[[Ints, Ints, Array], Estimate]
    ) -> Estimate:
        """The log of the sum, for each of ``count`` points, of ``exp(term(rows, points, signs))``."""
        members = owners_of(self.n, rows, count)
        total, error = np.full(count, -np.inf), np.zeros(count)
        for codes in slices(2 ** len(index), _NUMBERS_A_PIECE // self.p):
            signs = sign_rows(np.arange(codes.start, codes.stop), index, self.p)
            for some in slices(count, _NUMBERS_A_PIECE // signs.size):
                points = np.repeat(np.arange(some.start, some.stop), len(signs))
                value, relative = term(members[points], points, np.tile(signs, (some.stop - some.start, 1)))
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
        refuse_beyond(self.p, MOST_DENSITY_SIGNS, "x")
        term = lambda members, points, signs: self.whole.log_density(members, signs * x[points])  # noqa: E731
        value, error = self._sum_over_signs(rows, len(x), np.arange(self.p), term)
        return Estimate(np.where((x >= 0).all(axis=1), value, -np.inf), error)

    def log_probability(self, rows: Rows, lower: Array, upper: Array) -> Estimate:
        """An interval that starts at zero unfolds into one interval, and any other into two."""
        lower = np.maximum(lower, 0.0)
        index = np.flatnonzero((lower > 0).any(axis=0))
        refuse_beyond(len(index), MOST_INTEGRAL_SIGNS, "x")

        def term(members: Ints, points: Ints, signs: Array) -> Estimate:
            low, high = lower[points], upper[points]
            joined, mirrored = low == 0, signs < 0
            low, high = np.where(joined | mirrored, -high, low), np.where(mirrored, -low, high)
            return self.whole.log_probability(members, np.where(joined & mirrored, np.inf, low), high)

        return self._sum_over_signs(rows, len(lower), index, term)

    def draw(self, count: int, random: Random) -> tuple[Array, float]:
        x, excess = self.whole.draw(count, random)
        return np.abs(x, out=x), excess
