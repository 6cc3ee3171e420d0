"""Many rows of one response, from a few: each result is a smooth function of the row's only limit, or its value.

That function is found at Chebyshev points in ``asinh(limit / width)``, and used only if its series ends below the
error allowed. Other rows are computed one by one.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ....mixing.variable import ScaleVariable
from ....runtime.jit import Array
from .rows import RowInputs, RowIntegrals

ERROR = 2e-9  # of a row's results, or of their size if that is above 1
_COUNTS = (32, 48, 72, 108, 162, 243)
_WORTH = 1.3  # rows for each point

# From residuals and the bounds about them, each (rows,): the results (m, rows), and the sum of their errors.
Tabulate = Callable[[Array, Array, Array], tuple[Array, float]]


@cache
def _rule(count: int) -> tuple[Array, Array]:
    """The points, and the matrix that takes the values there to a series."""
    points = chebyshev.chebpts2(count)
    return points, np.asarray(np.linalg.inv(chebyshev.chebvander(points, count - 1)).T, float)


def _evaluated(series: Array, t: Array) -> Array:
    """Chebyshev series, as rows. Each pass doubles the polynomials known, by ``T(k + j) = 2 T(k) T(j) - T(k - j)``."""
    basis, k = np.empty((series.shape[1], len(t))), 1
    basis[0], basis[1] = 1.0, t
    while (more := min(k, len(basis) - 1 - k)) > 0:
        np.multiply(2 * basis[k], basis[1 : more + 1], out=basis[k + 1 : k + more + 1])
        basis[k + 1 : k + more + 1] -= basis[k - more : k][::-1]
        k += more
    return series @ basis


def by_curves(tabulate: Tabulate, residuals: Array, a: Array, b: Array, width: float) -> tuple[Array, float]:
    """What `tabulate` gives. The functions are analytic within about `width` of zero."""
    limits = residuals + np.where(a == -np.inf, b, a)
    kinds = [
        (a == b, 0.0, 0.0),
        ((a == -np.inf) & (b < np.inf), -np.inf, 0.0),
        ((b == np.inf) & (a > -np.inf), 0.0, np.inf),
    ]
    rest, curves, questions = np.ones(len(a), dtype=bool), [], []
    for mask, low, high in kinds:
        if len(rows := np.flatnonzero(mask)) < _WORTH * _COUNTS[0]:
            continue
        v = np.arcsinh(limits[rows] / width)
        middle, half = (v.max() + v.min()) / 2, (v.max() - v.min()) / 2 + 0.01
        count = next((count for count in _COUNTS if count > 16 + 14 * half), len(rows))
        if len(rows) > _WORTH * count:
            rest[rows] = False
            curves.append((rows, (v - middle) / half, count))
            questions.append(np.broadcast_arrays(width * np.sinh(middle + half * _rule(count)[0]), low, high))
    if not curves:
        return tabulate(residuals, a, b)
    values, error = tabulate(*np.hstack([*questions, [residuals[rest], a[rest], b[rest]]]))
    out, start, failed = np.empty((len(values), len(a))), 0, np.zeros(len(a), dtype=bool)
    for rows, t, count in curves:
        own, start = values[:, start : start + count], start + count
        series = own @ _rule(count)[1]
        if (np.abs(series[:, -3:]).sum(axis=1) < ERROR * np.maximum(np.abs(own).min(axis=1), 1.0)).all():
            out[:, rows] = _evaluated(series, t)
        else:
            failed[rows] = True
    out[:, rest], error = values[:, start:], error / values.shape[1] * len(a)
    if failed.any():
        out[:, failed] = tabulate(residuals[failed], a[failed], b[failed])[0]
    return out, error + ERROR * (~rest & ~failed).sum()


def interpolated(
    integrate: Callable[[RowInputs, ScaleVariable], RowIntegrals], inputs: RowInputs, mixing: ScaleVariable
) -> RowIntegrals:
    """What `integrate` gives for rows of one response, by interpolation where they are many."""
    # The score in nu is taken in log(nu) where that is small, and in 1 / sqrt(nu) where it is large, to be of order 1.
    unit = mixing.nu * math.sqrt(1 + min(mixing.nu, mixing.MOST_NU))

    def as_table(residuals: Array, a: Array, b: Array) -> tuple[Array, float]:
        found = integrate(inputs._replace(residuals=residuals[None], a=a[:, None], b=b[:, None]), mixing)
        assert found.nu_scores is not None
        return np.vstack([found.loglikes, found.nu_scores * unit, found.mean, found.cov.T.reshape(4, -1)]), found.error

    width = abs(inputs.sigma_root.item()) * min(math.sqrt(mixing.nu), 3.0) / math.hypot(1, inputs.lam_chol[0])
    table, error = by_curves(as_table, inputs.residuals[0], inputs.a[:, 0], inputs.b[:, 0], width)
    return RowIntegrals(table[0], table[2:5], np.arange(2), table[5:].T.reshape(-1, 2, 2), error, table[1] / unit)
