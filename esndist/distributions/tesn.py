"""The truncated extended skew-normal distribution."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..engines.choice import default_tolerance
from ..engines.direct import Direct
from ..engines.parameters import Parameters
from ..engines.truncation import Truncation, lazy
from . import inputs, plain
from .truncated import Truncated


class TESN(Truncated):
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

    _FIELDS = (*Truncated._FIELDS, "a", "b", "tol")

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
                own["_cache"], own["_packed"], own["_direct"] = (
                    {},
                    direct,
                    direct if event and direct.faces > 2 else None,
                )
                return
        self.__dict__["_engine"] = self._freeze_in_box(mu, Sigma, lam, tau, a, b, tol)

    if not TYPE_CHECKING:  # hidden, so that type checkers still report a misspelt name

        def __getattr__(self, name: str) -> Any:
            if name not in self._FIELDS or "_packed" not in self.__dict__:
                raise AttributeError(f"'TESN' object has no attribute {name!r}")
            self.__dict__.update(plain.unpacked(self._packed.numbers, self.dim, self._event))
            return self.__dict__[name]

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._FIELDS})

    @lazy
    def _engine(self) -> Truncation:  # type: ignore[override]
        mu, a, b = (np.reshape(x, (1, self.dim)) for x in (self.mu, self.a, self.b))
        law = Parameters.of(mu, np.atleast_2d(self.Sigma), np.atleast_1d(self.lam), np.atleast_1d(self.tau))
        engine = self._truncation(law, a, b)
        engine.direct = self._packed
        return engine
