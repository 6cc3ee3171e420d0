"""What the truncated distributions share."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..engines.choice import default_tolerance
from ..engines.estimates import Estimate
from ..engines.fast_path import MOST_DIMENSIONS, FastPath
from ..engines.parameters import Parameters
from ..engines.scale_mixture.engine import with_tails
from ..engines.scale_mixture.fast_path import MixtureFastPath
from ..engines.truncation import Truncation, lazy
from ..gaussian.box import Rows
from ..runtime.jit import Array
from . import fast_arguments, inputs
from .frozen import WithMass, computes
from .univariate import WithUnivariate


class Truncated(WithUnivariate, WithMass):
    _MOST_DIMENSIONS = 500

    a: Array
    b: Array
    tol: float | None
    _packed: FastPath  # of plain arguments, from which they and `_engine` are made when they are needed

    def _freeze_plainly(self, mu: Any, Sigma: Any, lam: Any, tau: Any, a: Any, b: Any, tol: float | None) -> bool:
        """Whether the arguments are plainly those of one valid law. If so, they are stored as `FastPath` takes them."""
        if not (found := fast_arguments.packed(Sigma, (lam, mu, a, b), tau)):
            return False
        numbers, event = found
        p = event[0] if event else 1
        working, mixing = tol or default_tolerance(p), self._mixing
        fast_path = (
            FastPath(numbers, 1, p, working) if mixing.is_constant else MixtureFastPath(numbers, p, working, mixing)
        )
        if fast_path.faces:
            own = self.__dict__
            own["tol"], own["dim"], own["_event"], own["_batch"], own["_labels"] = tol, p, event, (), None
            own["_cache"], own["_packed"], own["_fast_path"] = (
                {},
                fast_path,
                fast_path if event and fast_path.faces > 2 else None,
            )
        return fast_path.faces > 0

    if not TYPE_CHECKING:  # hidden, so that type checkers still report a misspelt name

        def __getattr__(self, name: str) -> Any:
            if name not in self._FIELDS or "_packed" not in self.__dict__:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            self.__dict__.update(fast_arguments.unpacked(self._packed.numbers, self.dim, self._event))
            return self.__dict__[name]

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._FIELDS})

    @lazy
    def _engine(self) -> Any:  # type: ignore[override]
        mu, a, b = (np.reshape(x, (1, self.dim)) for x in (self.mu, self.a, self.b))
        params = Parameters.of(mu, np.atleast_2d(self.Sigma), np.atleast_1d(self.lam), np.atleast_1d(self.tau))
        engine = self._truncation(params, a, b)
        engine.fast_path = self._packed if self._packed.faces > 2 else None  # with two faces, nothing is truncated
        return engine

    def _freeze_in_box(
        self,
        mu: ArrayLike,
        Sigma: ArrayLike,
        lam: ArrayLike,
        tau: ArrayLike,
        a: ArrayLike,
        b: ArrayLike,
        tol: float | None,
    ) -> Any:
        params, (lower, upper) = self._freeze(mu, Sigma, lam, tau, a=a, b=b)
        inputs.require_ordered({"a": lower, "b": upper}, "coordinate" * bool(self._event))
        self.__dict__["tol"] = tol
        return self._truncation(params, lower, upper)

    def _truncation(self, params: Parameters, a: Array, b: Array) -> Any:
        fast_path = self.dim <= MOST_DIMENSIONS and (
            self.dim > 1 or len(a) == 1
        )  # univariate batches are faster without
        tol = self.tol or default_tolerance(self.dim)
        return with_tails(Truncation(params, a, b, tol, (self.Sigma, self.lam) if fast_path else None), self._mixing)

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
