"""Frozen distributions whose support is a box: rectangle probabilities, product moments and univariate summaries.

frozen.py defines the batch, the event shape and the engine. `rows` picks a distribution of the batch for each point.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..engines.choice import Engine
from ..engines.estimates import Estimate, as_log_probability
from ..engines.quantities import quantities_of
from ..gaussian.box import Rows
from ..gaussian.points import MOST_DIMENSIONS
from ..mixing.student import StudentScale
from ..mixing.variable import CONSTANT, ScaleVariable
from ..runtime.arrays import Array
from . import inputs
from .frozen import Frozen, computes, warn_unless

Func = Callable[[float], float]


class Distribution(Frozen):
    _engine: Engine

    def _log_probability(self, rows: Rows, lower: Array, upper: Array) -> Estimate:
        if self.dim == 1:
            return (
                quantities_of(self._engine).univariate(self._engine, self._moments, rows).log_probability(lower, upper)
            )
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
        """Lower and upper ends of the support of each coordinate.

        Examples
        --------
        >>> from esndist import FESN
        >>> FESN([0, 0], [[1, 0], [0, 1]]).support()
        (array([0., 0.]), array([inf, inf]))
        """
        return self._shaped(self._engine.a.copy(), 1), self._shaped(self._engine.b.copy(), 1)

    @computes
    def _table(self, kappa: ArrayLike, whole: bool, central: bool, method: str) -> Array:
        """The product moment of order `kappa` or, if `whole`, the table of all orders up to it."""
        top = inputs.as_kappa(kappa, self.dim, inputs.Labelling(self._labels), table=whole)
        if method not in self._METHODS:
            self._moments(method)  # raises the error that lists the methods
        key = top.tobytes(), whole, bool(central), method
        if key not in self._cache:
            powers = np.stack([top * (not whole), top])  # the least and the greatest exponents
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

    def _require_univariate(self, name: str) -> None:
        if self.dim != 1:
            raise ValueError(f"{name} is univariate only, and this distribution has {self.dim} dimensions")

    def _quantiles(self, name: str, q: ArrayLike, above: bool) -> Any:  # `above`: q is an upper tail
        self._require_univariate(name)

        def evaluate(rows: Rows, q: Array) -> Estimate:
            return quantities_of(self._engine).univariate(self._engine, self._moments, rows).quantiles(q[:, 0], above)

        x = self._at_points(evaluate, "a quantile", (), q=q)
        return np.asarray(x)[..., None] if self._event else x

    def ppf(self, q: ArrayLike) -> Any:
        """The quantile function, the inverse of `cdf`; NaN where ``q`` is outside [0, 1]. Univariate only.

        Examples
        --------
        >>> from esndist import ESN
        >>> ESN(0.0, 1.0, lam=3.0).ppf([1e-100, 0.5]).round(4)
        array([-6.662,  0.672])
        """
        return self._quantiles("ppf", q, False)

    def isf(self, q: ArrayLike) -> Any:
        """The inverse of `sf`. Univariate only.

        Examples
        --------
        >>> from esndist import ESN
        >>> print(ESN(0.0, 1.0, lam=3.0).isf(1e-100).round(4))
        21.3059
        """
        return self._quantiles("isf", q, True)

    def median(self) -> Any:
        """The median. Univariate only.

        Examples
        --------
        >>> from esndist import FESN
        >>> print(FESN(0.0, 1.0).median().round(4))
        0.6745
        """
        return self._quantiles("median", 0.5, False)

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """The interval with this probability and equal tails. Univariate only.

        Examples
        --------
        >>> from esndist import ESN
        >>> np.round(ESN(0.0, 1.0).interval(0.95), 2)
        array([-1.96,  1.96])
        """
        level = inputs.as_floats("confidence", confidence)
        if ((level < 0) | (level > 1)).any():
            raise ValueError("confidence must be between 0 and 1")
        return self._quantiles("interval", (1 - level) / 2, False), self._quantiles("interval", (1 - level) / 2, True)

    def stats(self, moments: str = "mv") -> Any:
        """Mean ("m"), variance ("v"), skewness ("s") and excess kurtosis ("k"), in that order. Univariate only.

        Examples
        --------
        >>> from esndist import ESN
        >>> np.round(ESN(0.0, 1.0, lam=3.0).stats("mvsk"), 4)
        array([0.7569, 0.427 , 0.667 , 0.5098])
        """
        self._require_univariate("stats")
        if not isinstance(moments, str) or not moments or set(moments) - set("mvsk"):
            raise ValueError(f"moments must be made of the letters m, v, s and k, got {moments!r}")
        values = {"m": self.mean(), "v": self.var()}
        if set(moments) & set("sk"):
            with np.errstate(all="ignore"):
                table, error = quantities_of(self._engine).skewness_and_kurtosis(self._moments)
            warn_unless(error, 10 * self._engine.tol, "the skewness or kurtosis")
            values |= {"s": self._shaped(table[:, 0], 1), "k": self._shaped(table[:, 1], 1)}
        chosen = tuple(value for letter, value in values.items() if letter in moments)
        return chosen if len(chosen) > 1 else chosen[0]

    @computes
    def entropy(self) -> Any:
        """Differential entropy, in nats. Univariate only.

        Examples
        --------
        >>> from esndist import TESN
        >>> print(TESN(0.0, 1.0, lam=2.0, a=0.0, b=1.0).entropy().round(6))
        -0.004705
        """
        self._require_univariate("entropy")
        value, error = quantities_of(self._engine).entropies(self._checked_moments)
        warn_unless(error, 10 * self._engine.tol, "the entropy")
        return self._shaped(value, 0)

    def expect(
        self, func: Func | None = None, lb: float | None = None, ub: float | None = None, conditional: bool = False
    ) -> Any:
        """The expectation of ``func(X)``, by adaptive quadrature. Univariate only.

        Parameters
        ----------
        func : callable, optional
            Takes and returns one number. The default is the identity.
        lb, ub : float, optional
            Count only ``lb <= X <= ub``.
        conditional : bool
            Divide by the probability of that interval.

        Examples
        --------
        >>> from esndist import ESN
        >>> print(ESN(0.0, 1.0).expect(np.exp).round(6))
        1.648721
        """
        self._require_univariate("expect")
        lower = -np.inf if lb is None else inputs.as_floats("lb", lb).item()
        upper = np.inf if ub is None else inputs.as_floats("ub", ub).item()
        if not lower <= upper:
            raise ValueError(f"lb must not exceed ub, got {lb} and {ub}")
        values, errors = np.zeros((2, self._engine.n))
        expectation = quantities_of(self._engine).expectation
        for row in range(self._engine.n):
            engine = self._engine.take(slice(row, row + 1))
            start, stop = max(lower, engine.a[0, 0]), min(upper, engine.b[0, 0])
            if start < stop:
                values[row], errors[row] = expectation(engine, func or float, start, stop, conditional)
            elif conditional:
                raise ValueError("lb, ub: the interval has no probability to condition on")
        warn_unless(errors, 10 * self._engine.tol, "the expectation, relative to that of abs(func),")
        return self._shaped(values, 0)


class WithNu(Distribution):
    """A scale mixture of ESNs: Sigma is divided by the scale variable W, ``chi-square(nu) / nu``, or 1 at nu = inf."""

    _METHODS = ("auto", "integration")
    nu: float

    def _freeze_nu(self, nu: Any) -> None:
        """Check and store `nu`. Inside the package it may also be the `ScaleVariable` of any family."""
        if not isinstance(nu, ScaleVariable):
            value = nu if type(nu) in (float, int) and nu < 1e308 else inputs.as_floats("nu", nu)  # a shortcut
            if getattr(value, "ndim", 0) or not value > 0:
                raise ValueError(f"nu must be one positive number, or inf, got {nu!r}")
            nu = CONSTANT if value == math.inf else StudentScale(float(value))
        self.__dict__.update(nu=nu.argument, _mixing=nu)
