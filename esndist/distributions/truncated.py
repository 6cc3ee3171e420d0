"""The base of `TESN` and `TEST`: a distribution conditioned on the box ``a <= X <= b``.

frozen.py defines the parameters and the event shape. The fast path gives the mean and covariance of one distribution in
a few dimensions without the general engine, which costs more to set up than the integrals do.
"""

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
from ..runtime.arrays import Array
from . import inputs
from .base import Distribution
from .frozen import WithMass, computes

_SCALARS, _SEQUENCES = {float, int, np.float64, np.int64}, {list, tuple}
_DOUBLE = np.dtype(float)


def _pack(Sigma: Any, points: tuple[Any, ...], tau: Any) -> tuple[Array, inputs.Event] | None:
    """Sigma, the `points` (lam, mu, a and b) and tau in one vector, as `FastPath` takes them, and the event shape.

    Anything but the numbers, lists and arrays of one distribution gives None, and is left to the slower `inputs`.
    """
    try:
        if type(Sigma) is not np.ndarray:
            if type(Sigma) not in _SCALARS and type(Sigma) not in _SEQUENCES:
                return None
            Sigma = np.array(Sigma)
        event = Sigma.shape[:1]
        p, parts = event[0] if event else 1, [Sigma]
        if Sigma.shape != event * 2 or not 0 < p <= MOST_DIMENSIONS:
            return None
        for value in points:
            if type(value) in _SEQUENCES:
                value = np.array(value)
            if type(value) is np.ndarray and value.shape == event:
                parts.append(value)
            elif type(value) in _SCALARS:
                parts.append((value,) * p)
            else:
                return None
        if type(tau) not in _SCALARS and (type(tau) is not np.ndarray or tau.shape):
            return None
        numbers = np.concatenate((*parts, tau), axis=None)
    except (TypeError, ValueError, OverflowError):
        return None
    if numbers.dtype is _DOUBLE:
        return numbers, event
    return (numbers.astype(float), event) if numbers.dtype.kind in "fiu" else None


class Truncated(Distribution, WithMass):
    _MOST_DIMENSIONS = 500

    a: Array
    b: Array
    tol: float | None
    _packed: FastPath  # holds the packed arguments, from which the attributes and `_engine` are made on demand

    def _freeze_in_box(self, mu: Any, Sigma: Any, lam: Any, tau: Any, a: Any, b: Any, tol: Any) -> None:
        """Store the arguments: packed for the fast path if they clearly give one valid distribution, else checked."""
        tol = inputs.as_tolerance(tol)
        if found := _pack(Sigma, (lam, mu, a, b), tau):
            numbers, event = found
            p = event[0] if event else 1
            goal, mixing = tol or default_tolerance(p), self._mixing
            fast = FastPath(numbers, 1, p, goal) if mixing.is_constant else MixtureFastPath(numbers, p, goal, mixing)
            if fast.faces:  # 2 prod(1 + a coordinate's finite limits), or zero if an argument may be invalid
                own = self.__dict__
                own["tol"], own["dim"], own["_event"], own["_batch"], own["_labels"] = tol, p, event, (), None
                own["_cache"], own["_packed"] = {}, fast
                own["_fast_path"] = fast if event and fast.faces > 2 else None  # with two faces, nothing is truncated
                return
        params, (lower, upper) = self._freeze(mu, Sigma, lam, tau, a=a, b=b)
        inputs.require_ordered({"a": lower, "b": upper}, "coordinate" * bool(self._event))
        self.__dict__["tol"] = tol
        self.__dict__["_engine"] = self._truncation(params, lower, upper)

    if not TYPE_CHECKING:  # hidden, so that type checkers still report a misspelt name

        def __getattr__(self, name: str) -> Any:  # unpacks the arguments when one is first read
            if name not in self._FIELDS or "_packed" not in self.__dict__:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            numbers, p = self._packed.numbers, self.dim
            numbers.setflags(write=False)
            lam, mu, a, b = numbers[p * p : -1].reshape(4, *self._event)
            Sigma = numbers[: p * p].reshape(p, p) if self._event else numbers[0]
            self.__dict__.update(Sigma=Sigma, lam=lam, mu=mu, a=a, b=b, tau=numbers[-1])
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

    def _truncation(self, params: Parameters, a: Array, b: Array) -> Any:
        fast = self.dim <= MOST_DIMENSIONS and (self.dim > 1 or len(a) == 1)  # univariate batches are faster without
        tol = self.tol or default_tolerance(self.dim)
        return with_tails(Truncation(params, a, b, tol, (self.Sigma, self.lam) if fast else None), self._mixing)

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
