"""Chebyshev interpolation of the E-step of one response, where integrating over heavy tails makes each row costly.

An exact, left-censored or right-censored row's results are smooth functions of one number r: its value or censoring
limit, less its location. They are interpolated in ``asinh(r / width)`` if the series' last terms are small enough.
Other rows are computed one by one.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ....mixing.variable import ScaleVariable
from ....runtime.arrays import Array
from .rows import RowInputs, RowIntegrals

_TOL = 2e-9  # the error allowed in a row's results; relative to their size if that is above 1
_NODE_COUNTS = (32, 48, 72, 108, 162, 243)  # the numbers of Chebyshev nodes to choose from
_ROWS_PER_NODE = 1.3  # the number of rows for each node above which interpolation pays

# Takes residuals and the bounds a and b about them, each (rows,). Gives a column of results a row, and the total error.
Tabulate = Callable[[Array, Array, Array], tuple[Array, float]]


@cache
def _chebyshev_rule(count: int) -> tuple[Array, Array]:
    """The Chebyshev nodes, and the matrix that takes the values there to the coefficients of a series."""
    nodes = chebyshev.chebpts2(count)
    return nodes, np.asarray(np.linalg.inv(chebyshev.chebvander(nodes, count - 1)).T, float)


def _series_values(series: Array, t: Array) -> Array:
    """Each row's Chebyshev series at t. A pass doubles the polynomials known: ``T(k + j) = 2 T(k) T(j) - T(k - j)``."""
    basis, k = np.empty((series.shape[1], len(t))), 1
    basis[0], basis[1] = 1.0, t
    while (more := min(k, len(basis) - 1 - k)) > 0:
        np.multiply(2 * basis[k], basis[1 : more + 1], out=basis[k + 1 : k + more + 1])
        basis[k + 1 : k + more + 1] -= basis[k - more : k][::-1]
        k += more
    return series @ basis


def interpolated_table(tabulate: Tabulate, residuals: Array, a: Array, b: Array, width: float) -> tuple[Array, float]:
    """The results of `tabulate`, interpolated where that pays. Near r = 0 they vary on the scale of `width`."""
    r = residuals + np.where(a == -np.inf, b, a)
    is_left, is_right = (a == -np.inf) & (b < np.inf), (b == np.inf) & (a > -np.inf)
    singly, curves, node_rows = np.ones(len(a), dtype=bool), [], []  # a curve serves one kind of censoring
    for mask, low, high in (a == b, 0.0, 0.0), (is_left, -np.inf, 0.0), (is_right, 0.0, np.inf):
        if len(rows := np.flatnonzero(mask)) < _ROWS_PER_NODE * _NODE_COUNTS[0]:
            continue
        v = np.arcsinh(r[rows] / width)
        middle, half = (v.max() + v.min()) / 2, (v.max() - v.min()) / 2 + 0.01  # the margin keeps half above 0
        count = next((count for count in _NODE_COUNTS if count > 16 + 14 * half), len(rows))  # more for a wide range
        if len(rows) > _ROWS_PER_NODE * count:
            singly[rows] = False
            curves.append((rows, (v - middle) / half, count))
            node_rows.append(np.broadcast_arrays(width * np.sinh(middle + half * _chebyshev_rule(count)[0]), low, high))
    if not curves:
        return tabulate(residuals, a, b)
    values, error = tabulate(*np.hstack([*node_rows, [residuals[singly], a[singly], b[singly]]]))
    out, start, failed = np.empty((len(values), len(a))), 0, np.zeros(len(a), dtype=bool)
    for rows, t, count in curves:
        nodal, start = values[:, start : start + count], start + count  # the results at this curve's nodes
        series = nodal @ _chebyshev_rule(count)[1]
        if (np.abs(series[:, -3:]).sum(axis=1) < _TOL * np.maximum(np.abs(nodal).min(axis=1), 1.0)).all():
            out[:, rows] = _series_values(series, t)
        else:
            failed[rows] = True  # the series' last three terms are too large
    out[:, singly], error = values[:, start:], error / values.shape[1] * len(a)
    if failed.any():
        out[:, failed] = tabulate(residuals[failed], a[failed], b[failed])[0]
    return out, error + _TOL * (~singly & ~failed).sum()


def interpolated(integrate: Callable[..., RowIntegrals], inputs: RowInputs, mixing: ScaleVariable) -> RowIntegrals:
    """The integrals that `integrate` gives for rows of one response, by interpolation where the rows are many."""
    # `ratio` brings the score in nu to order 1: it is then in log(nu) if nu is small, and 1 / sqrt(nu) if large.
    ratio = mixing.nu * math.sqrt(1 + min(mixing.nu, mixing.MOST_NU))

    def as_table(residuals: Array, a: Array, b: Array) -> tuple[Array, float]:
        found = integrate(inputs._replace(residuals=residuals[None], a=a[:, None], b=b[:, None]), mixing)
        assert found.nu_scores is not None
        return np.vstack([found.loglikes, found.nu_scores * ratio, found.mean, found.cov.T.reshape(4, -1)]), found.error

    width = abs(inputs.sigma_root.item()) * min(math.sqrt(mixing.nu), 3.0) / math.hypot(1, inputs.lam_chol[0])
    table, error = interpolated_table(as_table, inputs.residuals[0], inputs.a[:, 0], inputs.b[:, 0], width)
    loglikes, nu_scores, mean, cov = table[0], table[1] / ratio, table[2:5], table[5:]  # as `as_table` stacks them
    return RowIntegrals(loglikes, mean, np.arange(2), cov.T.reshape(-1, 2, 2), error, nu_scores)
