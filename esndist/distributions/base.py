"""What a frozen distribution has when its support is a box: probabilities of rectangles, and product moments."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..engines.choice import Engine
from ..engines.estimates import Estimate, as_log_probability
from ..engines.quantities import quantities_of
from ..gaussian.box import Rows
from ..gaussian.points import MOST_DIMENSIONS
from ..runtime.jit import Array
from . import inputs
from .frozen import Frozen, computes, warn_unless


class Distribution(Frozen):
    _engine: Engine

    def _log_probability(self, rows: Rows, lower: Array, upper: Array) -> Estimate:
        if self.dim == 1:
            return quantities_of(self._engine).log_probability(self._moments, rows, lower, upper)
        if np.count_nonzero(np.isfinite([lower, upper]).any(axis=(0, 1))) >= MOST_DIMENSIONS:
            raise ValueError(f"x: a probability may have limits on at most {MOST_DIMENSIONS - 1} coordinates")
        return as_log_probability(*self._engine.log_probability(rows, lower, upper))

    def logcdf(self, x: ArrayLike, *, lower_limit: ArrayLike | None = None) -> Any:
        """Log of `cdf`, accurate however small the probability is.

        Examples
        --------
        >>> from esndist import ESN
        >>> print(ESN(0.0, 1.0, lam=3.0).logcdf(-20.0).round(3))
        -2010.538
        """

        def evaluate(rows: Rows, upper: Array, lower: Array) -> Estimate:
            if lower_limit is not None and (lower > upper).any():
                raise ValueError("lower_limit must not exceed x")
            return self._log_probability(rows, lower, upper)

        lower = -np.inf if lower_limit is None else lower_limit
        return self._at_points(evaluate, "a log probability", self._event, x=x, lower_limit=lower)

    @computes
    def cdf(self, x: ArrayLike, *, lower_limit: ArrayLike | None = None) -> Any:
        """``P(X <= x)`` in every coordinate or, with ``lower_limit``, the probability of that rectangle.

        Examples
        --------
        >>> from esndist import ESN
        >>> X = ESN([0, 0], [[1, 0.5], [0.5, 1]], lam=[2, -1])
        >>> print(X.cdf([1, 1], lower_limit=[-1, -1]).round(6))
        0.497972
        """
        return np.exp(self.logcdf(x, lower_limit=lower_limit))

    def logsf(self, x: ArrayLike) -> Any:
        """Log of `sf`, accurate however small the probability is.

        Examples
        --------
        >>> from esndist import ESN
        >>> print(ESN(0.0, 1.0, lam=3.0).logsf(100.0).round(3))
        -5004.831
        """
        evaluate = lambda rows, x: self._log_probability(rows, x, np.full(x.shape, np.inf))  # noqa: E731
        return self._at_points(evaluate, "a log probability", self._event, x=x)

    @computes
    def sf(self, x: ArrayLike) -> Any:
        """``P(X > x)`` in every coordinate. Above one dimension this is not ``1 - cdf(x)``.

        Examples
        --------
        >>> from esndist import ESN
        >>> print(ESN([0, 0], [[1, 0.5], [0.5, 1]]).sf([0, 0]).round(6))
        0.333333
        """
        return np.exp(self.logsf(x))

    def support(self) -> tuple[Any, Any]:
        """Lower and upper limits of each coordinate.

        Examples
        --------
        >>> from esndist import FESN
        >>> FESN([0, 0], [[1, 0], [0, 1]]).support()
        (array([0., 0.]), array([inf, inf]))
        """
        return self._shaped(self._engine.a.copy(), 1), self._shaped(self._engine.b.copy(), 1)

    @computes
    def _table(self, kappa: ArrayLike, whole: bool, central: bool, method: str) -> Array:
        top = inputs.as_kappa(kappa, self.dim, inputs.Labelling(self._labels), table=whole)
        if method not in self._METHODS:
            self._moments(method)
        key = top.tobytes(), whole, bool(central), method
        if key not in self._cache:
            powers = np.stack([top * (not whole), top])
            self._cache[key] = quantities_of(self._engine).product_table(self._moments, powers, central, method)
        table, error = self._cache[key]
        warn_unless(error, 10 * self._engine.tol, "a product moment, relative to its size,")
        return np.array(table).reshape(self._batch + (tuple(top + 1) if whole else ()))

    def moment(self, kappa: ArrayLike, *, central: bool = False, method: str = "auto") -> Any:
        """The product moment ``E[prod(X**kappa)]``, about the mean if ``central``. See `mean` for ``method``.

        Examples
        --------
        >>> from esndist import ESN
        >>> print(ESN([0, 0], [[1, 0.5], [0.5, 1]]).moment([2, 2]).round(6))
        1.5
        """
        return self._table(kappa, False, central, method)[()]

    def moments(self, kappa: ArrayLike, *, method: str = "auto") -> Array:
        """All raw product moments up to ``kappa``, of shape ``batch + (kappa + 1)``. See `mean` for ``method``.

        Examples
        --------
        >>> from esndist import FESN
        >>> FESN(0.0, 1.0).moments(4).round(4)
        array([1.    , 0.7979, 1.    , 1.5958, 3.    ])
        """
        return self._table(kappa, True, False, method)

    def plot(self, ax: Any = None) -> Any:
        """Draw the density of one distribution in one or two dimensions, with its box and its mean.

        Needs matplotlib. Draws on ``ax``, or on a new figure, and returns the axes.

        Examples
        --------
        >>> from esndist import TESN
        >>> ax = TESN([0, 0], [[1, 0.5], [0.5, 1]], lam=[3, -1], a=[0, -1], b=[2, 2]).plot()
        """
        from .plots import density

        return density(self, ax)
