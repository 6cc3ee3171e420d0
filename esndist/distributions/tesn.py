"""The truncated extended skew-normal distribution."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..engines.choice import default_tolerance
from ..engines.direct import MOST_DIMENSIONS, Direct
from ..engines.parameters import Parameters
from ..engines.truncation import Estimate, Truncation, lazy
from ..gaussian.box import Rows
from ..runtime.jit import Array
from . import inputs, plain
from .frozen import WithMass, computes
from .univariate import WithUnivariate


class TESN(WithUnivariate, WithMass):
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
    _packed: Direct  # of plain arguments, from which they and `_engine` are made when they are needed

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
        tol = inputs.as_tolerance(tol)
        if found := plain.packed(Sigma, (lam, mu, a, b), tau):
            numbers, event = found
            p = event[0] if event else 1
            if (direct := Direct(numbers, 1, p, tol or default_tolerance(p))).faces:
                own = self.__dict__
                own["tol"], own["dim"], own["_event"], own["_batch"], own["_labels"] = tol, p, event, (), None
                own["_cache"], own["_packed"], own["_direct"] = {}, direct, direct if event and direct.faces > 2 else None
                return
        law, (lower, upper) = self._freeze(mu, Sigma, lam, tau, a=a, b=b)
        inputs.require_ordered({"a": lower, "b": upper}, "coordinate" * bool(self._event))
        self.__dict__["tol"] = tol
        self.__dict__["_engine"] = self._truncation(law, lower, upper)

    if not TYPE_CHECKING:  # hidden, so that type checkers still report a misspelt name

        def __getattr__(self, name: str) -> Any:
            if name not in self._FIELDS or "_packed" not in self.__dict__:
                raise AttributeError(f"'TESN' object has no attribute {name!r}")
            self.__dict__.update(plain.unpacked(self._packed.numbers, self.dim, self._event))
            return self.__dict__[name]

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._FIELDS})

    def _truncation(self, law: Parameters, a: Array, b: Array) -> Truncation:
        direct = self.dim <= MOST_DIMENSIONS and (self.dim > 1 or len(a) == 1)  # univariate batches are faster without
        tol = self.tol or default_tolerance(self.dim)
        return Truncation(law, a, b, tol, (self.Sigma, self.lam) if direct else None)

    @lazy
    def _engine(self) -> Truncation:  # type: ignore[override]
        mu, a, b = (np.reshape(x, (1, self.dim)) for x in (self.mu, self.a, self.b))
        law = Parameters.of(mu, np.atleast_2d(self.Sigma), np.atleast_1d(self.lam), np.atleast_1d(self.tau))
        engine = self._truncation(law, a, b)
        engine.direct = self._packed
        return engine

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
