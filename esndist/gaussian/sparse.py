"""A sparse precision matrix Q: its factors ``Q = L D L'``, solves with them, and the entries of its inverse.

All three are stored alike, by columns of the lower triangle of L's pattern, each beginning with its diagonal entry.
The factors share one array: D on the diagonal, and the unit triangular L below it. The variables are eliminated in the
order given, so the caller chooses one that keeps L sparse. SciPy has no sparse Cholesky factor, and no such inverse.

References
----------
Davis (2006), Direct Methods for Sparse Linear Systems, chapter 4.
Takahashi, Fagan and Chen (1973), 8th Power Industry Computer Applications Conference, 63-69.
"""

import numpy as np

from ..runtime.arrays import Array, Ints
from ..runtime.kernels import In1, In2, Index1, Index2, Out1, Out2, helper, kernel


class TooDense(ValueError):
    """A factorisation would take more work than its caller allows."""


@kernel
def _walk_rows(
    row_starts: Index1, columns: Index1, parents: Index1, visited: Index1, ends: Index1, rows: Index1, most: int
) -> bool:
    """Find each row of L: the paths from that row's entries of Q up the elimination tree. Returns whether it finished.

    Each entry advances its column's `ends`, and is recorded in `rows` unless that is empty. It stops after `most`.
    """
    for row in range(len(parents)):
        parents[row], visited[row] = -1, row
        for entry in range(row_starts[row], row_starts[row + 1]):
            column = columns[entry]
            while visited[column] != row:
                if parents[column] < 0:
                    parents[column] = row
                if len(rows):
                    rows[ends[column]] = row
                ends[column], visited[column], most = ends[column] + 1, row, most - 1
                column = parents[column]
        if most < 0:
            return False
    return True


@helper
def factorise(starts: Ints, rows: Ints, matrix: Array) -> bool:
    """Replace Q by its factors. Returns whether Q is positive definite."""
    for j in range(len(starts) - 1):
        pivot, stop = matrix[starts[j]], starts[j + 1]
        if not pivot > 0.0:
            return False
        for own in range(starts[j] + 1, stop):  # Q[i, k] -= Q[i, j] Q[k, j] / Q[j, j], for k = rows[own] and i >= k
            ratio, target = matrix[own] / pivot, starts[rows[own]]
            for entry in range(own, stop):
                while rows[target] != rows[entry]:  # column k has every later row of column j
                    target += 1
                matrix[target] -= ratio * matrix[entry]
            matrix[own] = ratio
    return True


@helper
def solve(starts: Ints, rows: Ints, factors: Array, x: Array) -> None:
    """Replace x by ``Q^-1 x``."""
    for j in range(len(x)):
        for entry in range(starts[j] + 1, starts[j + 1]):
            x[rows[entry]] -= factors[entry] * x[j]
    for j in range(len(x) - 1, -1, -1):
        total = x[j] / factors[starts[j]]
        for entry in range(starts[j] + 1, starts[j + 1]):
            total -= factors[entry] * x[rows[entry]]
        x[j] = total


@helper
def invert(starts: Ints, rows: Ints, factors: Array, inverse: Array) -> None:
    """The entries of ``S = Q^-1`` on the pattern, by Takahashi's equations ``S = D^-1 L^-1 + (I - L') S``."""
    for j in range(len(starts) - 2, -1, -1):
        first, stop = starts[j] + 1, starts[j + 1]
        for entry in range(first, stop):
            inverse[entry] = 0.0
        variance = 1.0 / factors[starts[j]]
        for own in range(first, stop):  # S[i, j] = -sum_k S[i, k] L[k, j]; each S[i, k] serves for (i, k) and (k, i)
            known = starts[rows[own]]
            total = inverse[own] - inverse[known] * factors[own]
            for entry in range(own + 1, stop):
                while rows[known] != rows[entry]:
                    known += 1
                inverse[entry] -= inverse[known] * factors[own]
                total -= inverse[known] * factors[entry]
            inverse[own] = total
            variance -= total * factors[own]
        inverse[starts[j]] = variance


@kernel
def _factorise(starts: Index1, rows: Index1, matrix: Out1) -> bool:
    return factorise(starts, rows, matrix)


@kernel
def _correlate(starts: Index1, rows: Index1, factors: In1, first: int, draws: Out2) -> None:
    for j in range(len(starts) - 2, first - 1, -1):  # solve L' x = D^(-1/2) z, from the last variable back
        own, unit = draws[j - first], 1.0 / np.sqrt(factors[starts[j]])
        for s in range(len(own)):
            own[s] *= unit
        for entry in range(starts[j] + 1, starts[j + 1]):
            later = draws[rows[entry] - first]
            for s in range(len(own)):
                own[s] -= factors[entry] * later[s]


@kernel
def _variances(
    starts: Index1, rows: Index1, factors: In1, variables: Index2, coefs: In2, work: Out1, out: Out1
) -> None:
    """``|D^(-1/2) L^-1 a|^2`` for each a. Only the paths from its variables up the elimination tree are visited."""
    size = len(work)
    for i in range(len(out)):
        cursors, total = variables[i], 0.0
        for k in range(len(cursors)):
            work[cursors[k]] += coefs[i, k]
        while True:
            j = size
            for k in range(len(cursors)):
                j = min(j, cursors[k])
            if j == size:
                break
            total += work[j] * work[j] / factors[starts[j]]
            for entry in range(starts[j] + 1, starts[j + 1]):
                work[rows[entry]] -= factors[entry] * work[j]
            work[j], parent = 0.0, rows[starts[j] + 1] if starts[j + 1] > starts[j] + 1 else size
            for k in range(len(cursors)):
                cursors[k] = parent if cursors[k] == j else cursors[k]
        out[i] = total


class SparsePattern:
    """The pattern of L for ``Q = diagonal + sum_t w[t] w[t]'``, where w[t] is zero but at ``variables[t]``.

    A variable may occur twice in a row of `variables`. `positions` has the place of each pair of each row, and
    `diagonal` that of each variable. Raises `TooDense` if a factorisation would take more than `most_work` steps.
    """

    def __init__(self, variables: Ints, size: int, most_work: float = np.inf) -> None:
        self.variables, self.size = variables, size
        left, right = variables[:, :, None], variables[:, None, :]
        earlier, later = np.minimum(left, right), np.maximum(left, right)
        pairs, inverse = np.unique(later * size + earlier, return_inverse=True)  # the entries of Q, row by row
        pair_rows, pair_columns = np.divmod(pairs, size)
        graph = np.searchsorted(pair_rows, np.arange(size + 1)), pair_columns, *np.empty((2, size), np.int64)
        lengths, most = np.ones(size, np.int64), int(min(most_work / 4, 2**62))
        if not _walk_rows(*graph, lengths, np.empty(0, np.int64), most) or lengths @ (lengths / 2) > most_work:
            raise TooDense
        self.starts = np.append(0, np.cumsum(lengths))
        self.diagonal, self.rows = self.starts[:-1], np.repeat(np.arange(size), lengths)
        keys = self.rows * size  # for now `rows` holds each entry's column, which is also right for the diagonal
        _walk_rows(*graph, self.diagonal + 1, self.rows, most)
        places = np.searchsorted(keys + self.rows, pair_columns * size + pair_rows)
        self.positions = places[inverse].reshape(later.shape)
        self._shares = np.where(left == right, 1.0, 0.5)  # an entry off the diagonal occurs as (i, j) and as (j, i)

    def gram(self, coefs: Array) -> Array:
        """``sum_t w[t] w[t]'``, where w[t] has the entries ``coefs[t]``."""
        products = coefs[:, :, None] * coefs[:, None, :] * self._shares
        return np.asarray(np.bincount(self.positions.ravel(), products.ravel(), len(self.rows)), float)

    def factors(self, matrix: Array) -> Array:
        if not _factorise(self.starts, self.rows, factors := matrix.copy()):
            raise np.linalg.LinAlgError("the precision is not positive definite")
        return factors

    def correlated(self, factors: Array, normals: Array) -> Array:
        """Draws of the last variables, with mean 0 and covariance ``Q^-1``, from a row of standard normals for each."""
        _correlate(self.starts, self.rows, factors, self.size - len(normals), draws := normals.copy())
        return draws

    def variances(self, factors: Array, variables: Ints, coefs: Array) -> Array:
        """``a' Q^-1 a`` for each row's a, which has the entries `coefs` at `variables`. Any variables may be paired."""
        out = np.empty(len(coefs))
        _variances(self.starts, self.rows, factors, np.array(variables, order="C"), coefs, np.zeros(self.size), out)
        return out
