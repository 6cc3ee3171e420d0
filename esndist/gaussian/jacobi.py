"""Eigenvalues of small symmetric matrices, for use inside compiled loops."""

import math

from ..runtime.arrays import Array
from ..runtime.kernels import helper


@helper
def diagonalise(matrix: Array, size: int, rows: int) -> None:
    """Rotate the positive definite ``matrix[:size, :size]`` to diagonal form, by Jacobi's method.

    The rows after it, up to ``rows``, are multiplied by the eigenvectors. Small eigenvalues keep their digits
    however the coordinates are scaled (Demmel and Veselic 1992).
    """
    for _ in range(30):  # sweeps; convergence is quadratic, so few are used
        rotated = False
        for i in range(size):
            for j in range(i):
                first, second, entry = matrix[i, i], matrix[j, j], matrix[i, j]
                if entry * entry > 1e-33 * abs(first * second):  # the correlation of i and j is above rounding
                    half = 0.5 * (second - first)  # tan is the smaller root of tan^2 + 2 tan half / entry = 1
                    tan = entry / (half + math.copysign(math.sqrt(half * half + entry * entry), half))
                    cos, rotated = 1.0 / math.sqrt(1.0 + tan * tan), True
                    for k in range(rows):
                        left, right = matrix[k, i], matrix[k, j]
                        matrix[k, i], matrix[k, j] = cos * (left - tan * right), cos * (right + tan * left)
                    for k in range(size):
                        matrix[i, k], matrix[j, k] = matrix[k, i], matrix[k, j]
                    matrix[i, i], matrix[j, j] = first - tan * entry, second + tan * entry
                    matrix[i, j] = matrix[j, i] = 0.0
        if not rotated:
            break
