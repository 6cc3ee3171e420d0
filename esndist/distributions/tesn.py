"""The truncated extended skew-normal distribution."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..engines.choice import default_tolerance
from ..engines.truncation import Estimate, Truncation
from ..gaussian.box import Rows
from ..runtime.jit import Array
from . import inputs
from .base import computes, warn_unless
from .univariate import WithUnivariate


class TESN(WithUnivariate):
    """The extended skew-normal distribution given ``a <= X <= b``, frozen.

    Parameters
    ----------
    mu, Sigma, lam, tau
        The parameters of the `ESN` before truncation.
    a, b : array_like, shape ``batch + (p,)``
        Lower and upper limits, in the data's own units. They may be infinite.
    tol : float, optional
        The largest error of a mean, in standard deviations, and of a covariance, in products of two. It is also
        the absolute error of a log probability; a product moment gets ten times it, relative to its size. A
        result that misses it comes with `AccuracyWarning`. The default is 1e-9 up to p = 3, 1e-5 up to 5, 2e-4
        up to 10, 1e-3 up to 20, 3e-3 up to 50 and 1e-2 above.

    Examples
    --------
    >>> from esndist import TESN
    >>> X = TESN([0, 1], [[1, 0.5], [0.5, 2]], lam=[3, -1], tau=0.5, a=[0, -np.inf], b=[2, 1])
    >>> X.cov().round(4)
    array([[0.2188, 0.0384],
           [0.0384, 0.5599]])
    """

    _MOST_DIMENSIONS = 500
    _FIELDS = (*WithUnivariate._FIELDS, "a", "b", "tol")

    a: Array
    b: Array
    tol: float | None
    _engine: Truncation

    def __init__(
        self,
        mu: ArrayLike,
        Sigma: ArrayLike,
        lam: ArrayLike = 0.0,
        tau: ArrayLike = 0.0,
        a: ArrayLike = -np.inf,
        b: ArrayLike = np.inf,
        *,
        tol: float | None = None,
    ) -> None:
        if tol is not None:
            value = inputs.as_floats("tol", tol)
            if value.ndim or not 0 < value < np.inf:
                raise ValueError(f"tol must be one positive number, got {tol!r}")
            tol = float(value)
        law, (lower, upper) = self._freeze(mu, Sigma, lam, tau, a=a, b=b)
        if np.count_nonzero(ordered := lower < upper) < ordered.size:
            row, i = np.argwhere(~ordered)[0]
            for name, limit in ("a", lower), ("b", upper):
                if np.isnan(limit[row, i]):
                    raise ValueError(f"{name} must not hold NaN; use an infinity for no limit")
            where = f" in coordinate {i}" * bool(self._event)
            raise ValueError(f"a must be below b, but a = {lower[row, i]} and b = {upper[row, i]}{where}")
        self.__dict__.update(tol=tol, _engine=Truncation(law, lower, upper, tol or default_tolerance(self.dim)))

    @computes
    def log_mass(self) -> Any:
        """Log of `mass`, accurate however small it is.

        Examples
        --------
        >>> from esndist import TESN
        >>> print(TESN(0.0, 1.0, lam=2.0, tau=0.5, a=40.0).log_mass().round(6))
        -804.07821
        """
        value, error = self._engine.log_mass() if self._engine.n else np.empty((2, 0))
        warn_unless(error, self._engine.tol, "the log mass")
        return self._shaped(value, 0)

    @computes
    def mass(self) -> Any:
        """``P(a <= X <= b)`` before truncation.

        Examples
        --------
        >>> from esndist import TESN
        >>> print(TESN(0.0, 1.0, lam=1.5, tau=-0.8, a=-1.0, b=2.0).mass().round(6))
        0.92969
        """
        return np.exp(self.log_mass())

    @computes
    def marginal_pdf(self, x: ArrayLike, index: int) -> Any:
        """The density of coordinate ``index`` at the numbers ``x``. It is not that of a univariate `TESN`.

        Examples
        --------
        >>> from esndist import TESN
        >>> TESN([0, 0], [[1, 0.5], [0.5, 1]], a=[-np.inf, 0]).marginal_pdf([-1.0, 0.0, 1.0], 0).round(4)
        array([0.1364, 0.3989, 0.3475])
        """
        (coordinate, *others) = inputs.as_index(index, self.dim)
        if others:
            raise ValueError(f"index must name one coordinate, got {index!r}")

        def evaluate(rows: Rows, x: Array) -> Estimate:
            return self._engine.log_marginal_density(rows, x[:, 0], coordinate)

        return np.exp(self._at_points(evaluate, "a log density", (), x=x))
