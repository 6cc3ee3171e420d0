"""The methods that a distribution has only in one dimension."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..engines.estimates import Estimate
from ..engines.quantities import quantities_of
from ..gaussian.box import Rows
from ..runtime.jit import Array
from . import inputs
from .base import Distribution
from .frozen import computes, warn_unless


class WithUnivariate(Distribution):
    def _require_univariate(self, name: str) -> None:
        if self.dim != 1:
            raise ValueError(f"{name} is univariate only, and this distribution has {self.dim} dimensions")

    def _quantiles(self, name: str, q: ArrayLike, above: bool) -> Any:
        self._require_univariate(name)

        def evaluate(rows: Rows, q: Array) -> Estimate:
            return quantities_of(self._engine).quantiles(self._moments, rows, q[:, 0], above)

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
        self,
        func: Callable[[float], float] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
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
        lower, upper = (
            default if value is None else float(inputs.as_floats(name, value).item())
            for name, value, default in (("lb", lb, -np.inf), ("ub", ub, np.inf))
        )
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
