"""The base of every frozen distribution: its parameters, density, draws, mean and covariance.

As in `ESN`, `mu` is the location, `Sigma` the dispersion, `lam` the skewness and `tau` the extension. The event shape
is that of one point: (p,), or () if Sigma is a scalar. An engine computes for a batch, with one row a distribution.
"""

import functools
import math
import sys
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..engines.choice import METHODS, AnyEngine, default_tolerance, measured_errors
from ..engines.estimates import Estimate, Moments
from ..engines.fast_path import MOST_SKEW, FastPath
from ..engines.linear_truncation import LinearTruncation
from ..engines.parameters import Parameters
from ..engines.quantities import quantities_of
from ..engines.truncation import NUMBERS_A_PIECE, Truncation
from ..exceptions import AccuracyWarning
from ..mixing.variable import CONSTANT, ScaleVariable
from ..runtime.arrays import Array
from ..runtime.blas import reproducible
from ..runtime.threads import slices
from . import inputs

FORMAT = 1  # the version of the pickled state
quietly = np.errstate(all="ignore")
Method = TypeVar("Method", bound=Callable[..., Any])


def computes(method: Method) -> Method:
    """Run a method reproducibly and without NumPy's warnings. A failure shows in the error estimate instead."""

    @functools.wraps(method)
    def call(self: "Frozen", *arguments: Any, **options: Any) -> Any:
        with reproducible(self.dim):
            return method(self, *arguments, **options)

    return quietly(call)  # type: ignore[return-value]


def warn_unless(error: Array | float, tol: float, what: str) -> None:
    """Warn, at the user's own line, if some error is over its tolerance or unknown."""
    error = np.asarray(error)
    worst = error.item() if error.size == 1 else error.max(initial=0.0)
    if worst <= tol:
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("esndist.", "numpy.")):
        frame, level = frame.f_back, level + 1
    size = f"may be off by {worst:.1e}" if worst < np.inf else "may be wholly wrong"
    warnings.warn(f"{what} {size}; the tolerance is {tol:g}", AccuracyWarning, stacklevel=level)


class Frozen:
    """A batch of frozen distributions that share ``Sigma`` and ``lam``."""

    _MOST_DIMENSIONS: ClassVar[int]
    _FIELDS: ClassVar[tuple[str, ...]] = ("mu", "Sigma", "lam", "tau")  # the constructor's arguments
    _METHODS: ClassVar[tuple[str, ...]] = METHODS

    mu: Array
    Sigma: Array
    lam: Array
    tau: Array
    dim: int
    _event: inputs.Event
    _batch: tuple[int, ...]
    _labels: inputs.Labels  # the pandas labels of the coordinates
    _engine: AnyEngine
    _cache: dict[Any, Any]
    _mixing: ScaleVariable = CONSTANT  # the random divisor of the variance that gives heavy tails
    _fast_path: FastPath | None = None  # gives the moments of one distribution without building `_engine`

    def _freeze(
        self, mu: ArrayLike, Sigma: ArrayLike, lam: ArrayLike, tau: ArrayLike, **limits: ArrayLike
    ) -> tuple[Parameters, list[Array]]:
        """Check and store the arguments. Returns the parameters and the truncation limits, one row a distribution."""
        labelling = inputs.Labelling()
        matrix = inputs.as_dispersion(Sigma, self._MOST_DIMENSIONS, labelling)
        event, p = matrix.shape[:1], len(matrix) if matrix.ndim else 1
        points = {"mu": inputs.require_finite("mu", inputs.as_points("mu", mu, event, labelling))}
        skewness = inputs.as_vector("lam", lam, event, labelling)
        tau_array = inputs.as_floats("tau", tau)
        labelling.add("tau", tau, "batch" if tau_array.ndim == 1 else None)
        for name, limit in limits.items():
            points[name] = inputs.as_points(name, limit, event, labelling)
        if not math.hypot(*skewness.tolist()) <= MOST_SKEW:
            raise ValueError(f"lam must be at most {MOST_SKEW:g} in length")
        if not (np.abs(tau_array).max(initial=0.0) if tau_array.ndim else abs(float(tau_array))) <= MOST_SKEW:
            inputs.require_finite("tau", tau_array)
            raise ValueError(f"tau must be at most {MOST_SKEW:g} in size")
        batch: tuple[int, ...] = ()
        if tau_array.ndim or max([x.ndim for x in points.values()]) > 1:
            batch = inputs.broadcast(**{name: x.shape[:-1] for name, x in points.items()}, tau=tau_array.shape)
            rows = [np.broadcast_to(x, (*batch, p)).reshape(-1, p) for x in points.values()]
            tau_rows = np.broadcast_to(tau_array, batch).reshape(-1)
        else:
            rows, tau_rows = [x[None] for x in points.values()], tau_array[None]
        try:
            params = Parameters.of(rows[0], matrix.reshape(p, p), skewness, tau_rows)
        except np.linalg.LinAlgError:
            raise ValueError("Sigma must be positive definite, but is singular or has a negative eigenvalue") from None
        points["lam"] = skewness
        public = points if event else {name: x[..., 0] for name, x in points.items()}
        self._store(**public, Sigma=matrix, tau=tau_array)
        self.__dict__.update(dim=p, _event=event, _batch=batch, _labels=labelling.coordinates, _cache={})
        return params, rows[1:]

    def _store(self, **arrays: Array) -> None:
        for name, value in arrays.items():
            value.setflags(write=False)
            self.__dict__[name] = value if value.ndim else value[()]

    @classmethod
    def _of_engine(cls, engine: AnyEngine) -> Self:
        """A one-dimensional batch of univariate distributions, unchecked, in which ``lam`` may differ by row too."""
        self = cls.__new__(cls)
        self.__dict__.update(dim=1, _event=(), _batch=(engine.n,), _labels=None, _cache={}, _engine=engine)
        return self

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable; make a new one to change {name}")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __getstate__(self) -> dict[str, Any]:
        arguments = {name: getattr(self, name) for name in self._FIELDS}
        return {"format": FORMAT, "arguments": arguments, "labels": self._labels}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise ValueError(f"this {type(self).__name__} was stored by a later esndist (format {state['format']})")
        self.__init__(**state["arguments"])  # type: ignore[misc]
        self.__dict__["_labels"] = state["labels"]

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            text = np.array2string(np.asarray(value), separator=", ", threshold=36, formatter={"float": "{:g}".format})
            return " ".join(text.split())

        shown = (name for name in self._FIELDS if getattr(self, name) is not None)
        return f"{type(self).__name__}({', '.join(f'{name}={show(getattr(self, name))}' for name in shown)})"

    def _shaped(self, rows: Array, event_axes: int) -> Any:  # 0 axes for a number, 1 a mean, 2 a covariance
        return rows.reshape(self._batch + self._event * event_axes)[()]

    @computes
    def _at_points(self, evaluate: Callable[..., Estimate], what: str, event: inputs.Event, **points: ArrayLike) -> Any:
        """``evaluate(rows, *points)`` in chunks, with the points broadcast to the batch. Warnings call it `what`."""
        labelling, p = inputs.Labelling(self._labels), self.dim
        arrays = {name: inputs.as_points(name, value, event, labelling, copy=False) for name, value in points.items()}
        shape = inputs.broadcast(**{name: x.shape[:-1] for name, x in arrays.items()}, parameters=self._batch)
        out, worst = np.empty(math.prod(shape)), 0.0
        members = np.arange(self._engine.n).reshape(*self._batch, 1)  # each distribution's row in the engine
        for piece in slices(len(out), NUMBERS_A_PIECE // p):
            rows, *values = (_rows_of(array, shape, piece) for array in (members, *arrays.values()))
            known = ~np.isnan(values).any(axis=(0, 2))
            if not known.all():
                out[piece], rows, values = np.nan, rows[known], [value[known] for value in values]
            if len(rows):
                value, error = evaluate(rows[:, 0] if self._engine.n > 1 else slice(None), *values)
                out[piece][known], worst = value, np.maximum(worst, np.max(error))
        warn_unless(worst, self._engine.tol, what)
        return out.reshape(shape)[()]

    def logpdf(self, x: ArrayLike) -> Any:
        """Log of the density: ``-inf`` outside the support, and NaN where ``x`` is.

        Examples
        --------
        >>> from esndist import ESN
        >>> print(ESN(0.0, 1.0, lam=3.0).logpdf(-20.0).round(3))
        -2005.239
        """
        return self._at_points(self._engine.log_density, "a log density", self._event, x=x)

    @computes
    def pdf(self, x: ArrayLike) -> Any:
        """Density at ``x``, whose last axis holds the coordinates unless ``Sigma`` is a scalar.

        Examples
        --------
        >>> from esndist import TESN
        >>> TESN(0.0, 1.0, a=0.0).pdf([-1.0, 0.0]).round(4)
        array([0.    , 0.7979])
        """
        return np.exp(self.logpdf(x))

    @computes
    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Exact, independent draws, of shape ``size + batch + (p,)``.

        ``random_state`` is a seed, a ``Generator`` or a ``RandomState``; None uses NumPy's global state.

        Examples
        --------
        >>> from esndist import TESN
        >>> x = TESN([0, 0], [[1, 0.5], [0.5, 1]], lam=[2, -1], a=[40, 0]).rvs(1000, random_state=1)
        >>> x.shape, bool((x[:, 0] >= 40).all())
        ((1000, 2), True)
        """
        shape, random = inputs.as_size(size), inputs.as_random(random_state)
        if not math.prod(shape + self._batch):
            return np.empty(shape + self._batch + self._event)
        x, excess = self._engine.draw(math.prod(shape), random)  # how far a rejection weight exceeded its bound
        warn_unless(excess, 1e-6, "the density of the draws")
        return x.reshape(shape + self._batch + self._event)[()]

    def _moments(self, method: str, full_cov: bool = False) -> Moments:  # without `full_cov`, variances suffice
        if not isinstance(method, str) or method not in self._METHODS:
            raise ValueError(f"method must be one of {', '.join(map(repr, self._METHODS))}, got {method!r}")
        moments = self._cache.get(method)
        if moments is None or (full_cov and moments.cov.ndim == 2):  # only the variances are cached
            with np.errstate(all="ignore"), reproducible(self.dim):
                moments = self._cache[method] = quantities_of(self._engine).mean_and_cov(method, full_cov)
        return moments

    def _checked_moments(self, method: str, full_cov: bool = False) -> Moments:
        moments = self._moments(method, full_cov)
        tol = self._engine.tol if "tol" in self._FIELDS else default_tolerance(1)
        warn_unless(moments.error, tol, "the mean or covariance, in standard deviations,")
        return moments

    def mean(self, *, method: str = "auto") -> Any:
        """Mean, of shape ``batch + (p,)``.

        Parameters
        ----------
        method : {"auto", "recurrence", "normal", "integration"}
            Theorem 1 (of Galarza, Matos, Dey and Lachos) on the ESN itself; the ESN as a truncated normal in one more
            dimension, with Theorem 3; or that normal with one pass of quadrature.
            ``"auto"`` takes the fastest. A named method warns where it loses accuracy.

        Examples
        --------
        >>> from esndist import TESN
        >>> TESN([0, 0], [[1, -0.5], [-0.5, 1]], a=[-20, -10], b=[-9, 10]).mean().round(6)
        array([-9.108523,  4.554262])
        """
        if (fast_path := self._fast_path) and type(method) is str and method == "auto" and fast_path.is_solved():
            return fast_path.mean()
        return self._shaped(self._checked_moments(method).mean.to_data(0.0, self._engine.params.scale), 1)

    def cov(self, *, method: str = "auto") -> Any:
        """Covariance, of shape ``batch + (p, p)``. See `mean` for ``method``.

        Examples
        --------
        >>> from esndist import TESN
        >>> TESN([0, 0], [[1, -0.5], [-0.5, 1]], a=[-20, -10], b=[-9, 10]).cov().round(6)
        array([[ 0.011515, -0.005757],
               [-0.005757,  0.752879]])
        """
        if (fast_path := self._fast_path) and type(method) is str and method == "auto" and fast_path.is_solved():
            return fast_path.cov()
        scale = self._engine.params.scale[0]
        return self._shaped(self._checked_moments(method, True).cov * (scale[:, None] * scale), 2)

    def var(self) -> Any:
        """Variance of each coordinate.

        Examples
        --------
        >>> from esndist import ESN
        >>> print(ESN(0.0, 1.0, lam=1.5, tau=-0.8).var().round(6))
        0.500008
        """
        return self._shaped(self._checked_moments("auto").variance() * self._engine.params.scale**2, 1)

    def std(self) -> Any:
        """Standard deviation of each coordinate.

        Examples
        --------
        >>> from esndist import FESN
        >>> print(FESN(0.0, 1.0).std().round(6))
        0.60281
        """
        return np.sqrt(self.var())

    @computes
    def error_estimate(self) -> Any:
        """Estimated largest error of `mean` and `cov` for each distribution in the batch.

        The unit is that of ``tol``: standard deviations for a mean, and products of two for a covariance.

        Examples
        --------
        >>> from esndist import TESN
        >>> bool(TESN([0, 0], [[1, 0.5], [0.5, 1]], lam=2, a=0).error_estimate() < 1e-9)
        True
        """
        if "errors" not in self._cache:
            self._cache["errors"] = measured_errors(self._engine, self._moments("auto"))
        return self._shaped(np.nan_to_num(self._cache["errors"], nan=np.inf, posinf=np.inf), 0)


class WithMass(Frozen):
    """A distribution conditioned on a region, whose probability before conditioning is the mass."""

    _engine: Truncation | LinearTruncation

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
        """The probability of the region, before X was confined to it.

        Examples
        --------
        >>> from esndist import TESN
        >>> print(TESN(0.0, 1.0, lam=1.5, tau=-0.8, a=-1.0, b=2.0).mass().round(6))
        0.92969
        """
        return np.exp(self.log_mass())


def _rows_of(array: NDArray[Any], shape: tuple[int, ...], piece: slice) -> Any:
    """The rows in `piece` of ``array``, once its leading axes are broadcast to ``shape`` and flattened."""
    if array.shape[:-1] == shape:
        return array.reshape(-1, array.shape[-1])[piece]
    if array.size == array.shape[-1]:
        return np.broadcast_to(array.reshape(-1), (piece.stop - piece.start, array.size))
    index = np.unravel_index(np.arange(piece.start, piece.stop), shape)
    return np.broadcast_to(array, (*shape, array.shape[-1]))[index]
