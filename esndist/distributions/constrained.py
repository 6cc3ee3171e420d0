"""The extended skew-normal distribution under linear constraints."""

from typing import Any

import numpy as np

from ..engines.choice import default_tolerance
from ..engines.linear_constraints import linear_constraints
from ..engines.linear_truncation import LinearTruncation
from ..runtime.arrays import Array
from ..runtime.blas import reproducible
from . import inputs
from .frozen import WithMass, quietly

_MOST_ROWS = 500  # the largest number of constraints


class ConstrainedESN(WithMass):
    """What `ESN.constrain` returns: the distribution of X given ``lower <= A @ X <= upper``."""

    _MOST_DIMENSIONS = 5000
    _FIELDS = (*WithMass._FIELDS, "A", "lower", "upper", "tol")
    _METHODS = ("auto", "integration")

    A: Array
    lower: Array
    upper: Array
    tol: float | None

    @quietly
    def __init__(self, mu: Any, Sigma: Any, lam: Any, tau: Any, A: Any, lower: Any, upper: Any, tol: Any) -> None:
        params, _ = self._freeze(mu, Sigma, lam, tau)
        tol = inputs.as_tolerance(tol)
        matrix = inputs.require_finite("A", inputs.as_floats("A", A))
        rows, p = np.atleast_2d(matrix), self.dim
        if rows.ndim > 2 or rows.shape[1] != p or not 0 < len(rows) <= _MOST_ROWS:
            raise ValueError(f"A has shape {matrix.shape}, but must have {p} columns and 1 to {_MOST_ROWS} rows")
        m, labelling, event = len(rows), inputs.Labelling(), matrix.shape[:-1]  # `event` is () for a vector A
        labelling.add("A", A, "coordinates", None)  # here the limits' coordinates are the rows of A
        limits = {
            name: inputs.as_points(name, value, event, labelling, source="the number of rows of A")
            for name, value in (("lower", lower), ("upper", upper))
        }
        batch = inputs.broadcast(**{name: x.shape[:-1] for name, x in limits.items()}, parameters=self._batch)
        low, high = (np.broadcast_to(x, (*batch, m)).reshape(-1, m) for x in limits.values())
        inputs.require_ordered({"lower": low, "upper": high}, "row" * bool(event))
        params = params.take(np.broadcast_to(np.arange(len(params.loc)).reshape(self._batch), batch).ravel())
        tolerance = tol or max(default_tolerance(max(m, p)), 1e-6 * (m > p))  # as `ESN.constrain` documents
        with reproducible(max(m, p)):
            engine = LinearTruncation(params, linear_constraints(params, rows, low, high, tolerance), tolerance)
        self._store(A=matrix, **{name: x if event else x[..., 0] for name, x in limits.items()})
        self.__dict__.update(tol=tol, _batch=batch, _engine=engine)
