"""Square roots of a scale matrix Sigma that stay accurate when it is nearly singular or its units differ widely."""

import math

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack

from ..gaussian.special import EPS
from ..runtime.arrays import Array
from ..runtime.threads import abandoned


def correlation_chol(Sigma: Array) -> tuple[Array, Array]:
    """Standard deviations, and the Cholesky factor of the correlation matrix.

    Raises ``LinAlgError`` unless Sigma is positive definite by more than rounding.
    """
    scale = np.sqrt(Sigma.diagonal())
    chol, failed = lapack.dpotrf(Sigma, lower=True)
    chol /= scale[:, None]
    smallest = min(chol.diagonal().tolist())
    if failed or not smallest**2 > 4 * EPS * len(Sigma):
        raise np.linalg.LinAlgError("not positive definite to working precision")
    if smallest < (0.2 if len(Sigma) <= 10 else 0.01):  # a small pivot is a difference of nearly equal numbers
        unit = np.ldexp(1.0, np.frexp(scale)[1])  # powers of two, so that scaling by them is exact
        ratio = (scale / unit)[:, None]
        chol = _refined(_refined(chol * ratio, Sigma / unit / unit[:, None]), Sigma / unit / unit[:, None]) / ratio
    return scale, chol


def _refined(chol: Array, matrix: Array) -> Array:
    """One Newton step for a Cholesky factor with rows of length at most one, from a nearly exact residual."""
    head = np.round(chol * 2.0**25) / 2.0**25  # short enough for `head @ head.T` to be exact
    tail = chol - head
    residual = (matrix - head @ head.T) - (head @ tail.T + tail @ chol.T)
    inverse = np.tril(np.linalg.inv(chol))
    change = inverse @ residual @ inverse.T
    return chol + chol @ (np.tril(change) - 0.5 * np.diag(change.diagonal()))


def _polar_by_newton(matrix: Array) -> Array:
    """The orthogonal polar factor by the scaled Newton iteration (Higham 1986), which row scales do not harm."""
    for _ in range(60):
        inverse = np.linalg.inv(matrix.T)
        balance = np.sqrt(np.linalg.norm(inverse) / np.linalg.norm(matrix))
        matrix, previous = 0.5 * (balance * matrix + inverse / balance), matrix
        if np.linalg.norm(matrix - previous) < 1e-8 or abandoned():  # the error is about that squared; or Ctrl-C
            return matrix
    raise np.linalg.LinAlgError("the square root of Sigma did not converge")


def polar_rotation(root: Array) -> Array:
    """The orthogonal Q with ``root = Sigma^(1/2) @ Q``, for the symmetric square root of ``Sigma = root @ root.T``."""
    if len(root) == 1:
        return np.sign(root)
    if len(root) > 100:
        return _polar_by_newton(root)
    lengths = [math.hypot(*row) for row in root.tolist()]
    if max(lengths) > 100 * min(lengths):  # Jacobi's SVD is slower, but accurate whatever the scale of each row
        _, right, left, _, _, info = lapack.dgejsv(root.T, joba=0, jobr=0, jobp=0)
        right = right.T
    else:
        left, _, right, info = lapack.dgesdd(root)
    if info:
        raise np.linalg.LinAlgError("the square root of Sigma did not converge")
    return np.asarray(left.dot(right))


def sylvester(root: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`Y` with ``root @ Y + Y @ root = right``, for derivatives of a symmetric root whose rows may differ in size."""
    size, eye = root.diagonal(), np.eye(len(root))
    root = np.where(size[:, None] <= size, root, root.T)  # an entry is accurate in the smaller of its two rows
    operator = cho_factor(np.kron(root, eye) + np.kron(eye, root))
    return cho_solve(operator, right.reshape(-1, root.size).T, check_finite=False).T.reshape(right.shape)
