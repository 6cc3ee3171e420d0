"""The univariate ESN, and its truncated and folded forms, as scipy.stats generators."""

import math
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any, ClassVar, NoReturn

import numpy as np
from scipy.stats import rv_continuous

from ..engines.choice import Engine, default_tolerance
from ..engines.fast_path import MOST_SKEW
from ..engines.folding import Folding
from ..engines.parameters import Parameters
from ..engines.truncation import Truncation
from ..runtime.arrays import Array
from ..runtime.blas import one_thread
from .base import Distribution
from .esn import ESN
from .fesn import FESN
from .fit_coordinates import SampleCoordinates
from .fitting import first_guess, maximum_likelihood
from .frozen import FORMAT, quietly
from .inputs import as_floats
from .moment_fit import match_moments, mismatch
from .tesn import TESN


def _params(mu: Array, lam: Array, tau: Array) -> Parameters:  # of univariate ESNs with Sigma = 1
    return Parameters(mu[:, None], np.ones((1, 1)), np.ones((1, 1, 1)), lam[:, None], tau)


class _Checked(Exception):
    """Leaves scipy's `fit` once it has checked its arguments, and carries the sample out."""


def _hook(method: str) -> Callable[..., Any]:
    return lambda self, x, *args, **named: self._call(method, [x], args, named)


class FrozenBacked(rv_continuous):
    """A generator whose hooks for scipy are answered by frozen distributions: `_pdf` by `pdf`, and so on.

    A subclass supplies `_call` and `_expect`. `args` and `named` are the shapes, such as `lam` and `tau`, which come
    by position from `rv_continuous`, and by name, unchecked, from `make_distribution`.
    """

    _pdf, _logpdf, _cdf, _logcdf = map(_hook, ("pdf", "logpdf", "cdf", "logcdf"))
    _sf, _logsf, _ppf, _isf = map(_hook, ("sf", "logsf", "ppf", "isf"))

    def _entropy(self, *args: Any, **named: Any) -> Any:
        return self._call("entropy", [], args, named)

    def _munp(self, n: int, *args: Any, **named: Any) -> Any:
        return self._call("moment", [], args, named, n)

    def _stats(self, *args: Any, moments: str = "mv", **named: Any) -> tuple[Any, ...]:
        return tuple(self._call("stats", [], args, named, letter) if letter in moments else None for letter in "mvsk")

    def expect(
        self,
        func: Callable[[float], float] | None = None,
        args: tuple[float, ...] = (),
        loc: float = 0,
        scale: float = 1,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **kwds: Any,
    ) -> Any:
        """The expectation of ``func(X)``, as in scipy.stats, and accurate in the tails too.

        Further keywords are for `scipy.integrate.quad`, and select scipy's own routine.

        Examples
        --------
        >>> from esndist import esn
        >>> print(esn.expect(args=(3.0, 0.0), lb=40, conditional=True).round(4))
        40.025
        """
        if any(np.size(value) != 1 for value in (*args, loc, scale)):
            raise ValueError("expect takes one distribution: args, loc and scale must be scalars")
        if kwds:
            return super().expect(func, args, loc, scale, lb, ub, conditional, **kwds)
        return self._expect(func, args, np.ravel(loc)[0], np.ravel(scale)[0], lb, ub, conditional)


class _Generator(FrozenBacked):
    """The base of `esn`, `tesn` and `fesn`, which evaluate many sets of shapes as one batch of distributions."""

    _NAMES: ClassVar[tuple[str, ...]]  # the shape parameters, in scipy's order
    _FROZEN: ClassVar[type[Distribution]]
    _engine: Callable[..., Engine]  # makes the numerical engine of `_FROZEN` from an array for each shape

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "arguments": self._updated_ctor_param() | {"seed": self.random_state}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise ValueError(f"this generator was stored by a later esndist (format {state['format']})")
        self.__init__(**state["arguments"])  # type: ignore[misc]

    def _attach_methods(self) -> None:
        super()._attach_methods()
        self.vecentropy = self._entropy  # scipy's own is a Python loop

    def _argcheck(self, lam: Any, tau: Any) -> Any:
        return np.logical_and(np.abs(lam) <= MOST_SKEW, np.abs(tau) <= MOST_SKEW)

    def _shape_info(self) -> list[Any]:
        """The shapes' ranges, in a private class of scipy's. Only `scipy.stats.fit` and `make_distribution` ask."""
        try:
            from scipy.stats._distn_infrastructure import _ShapeInfo
        except ImportError:
            raise NotImplementedError(f"this SciPy cannot be told {self.name}'s ranges; use {self.name}.fit") from None
        return [_ShapeInfo(name, False, (-np.inf, np.inf), (name == "a", name == "b")) for name in self._NAMES]

    @classmethod
    @lru_cache(maxsize=32)
    def _cached_distribution(cls, *shapes: float) -> Distribution:
        return cls._FROZEN._of_engine(cls._engine(*np.array(shapes)[:, None]))

    def _shapes(self, args: tuple[Any, ...], named: dict[str, Any]) -> list[Array]:
        values = self._parse_args(*args, **named)[0]
        return [as_floats(name, value, copy=False) for name, value in zip(self._NAMES, values, strict=True)]

    def _common_distribution(self, shapes: list[Array]) -> Distribution | None:
        """The one valid distribution that all entries share, if any; scipy repeats the shapes for each point."""
        if not all(value.size and value.min() == value.max() for value in shapes):
            return None
        first = [float(value.flat[0]) for value in shapes]
        return self._cached_distribution(*first) if self._argcheck(*first) else None

    def _batch_of_valid(self, shapes: list[Array], shape: tuple[int, ...]) -> tuple[Distribution, Any]:
        """A batch with a distribution for each valid entry, and a mask of those entries."""
        valid = np.broadcast_to(self._argcheck(*shapes), shape)
        rows = (np.broadcast_to(value, shape)[valid] for value in shapes)
        return self._FROZEN._of_engine(self._engine(*rows)), valid

    def _call(self, method: str, points: list[Any], args: tuple[Any, ...], named: dict[str, Any], *extra: Any) -> Any:
        """Call a method of the frozen class, broadcast over its points and the shapes; NaN for invalid shapes."""
        shapes = self._shapes(args, named)
        shape = np.broadcast_shapes(*map(np.shape, [*points, *shapes]))
        out = np.full(shape, np.nan)
        if (distribution := self._common_distribution(shapes)) is not None:
            values = getattr(distribution, method)(*map(np.ravel, points), *extra)
            out[...] = values.reshape(np.shape(points[0]) if points else ())
        elif out.size and np.any(self._argcheck(*shapes)):
            distributions, valid = self._batch_of_valid(shapes, shape)
            out[valid] = getattr(distributions, method)(*(np.broadcast_to(x, shape)[valid] for x in points), *extra)
        return out[()]

    def _rvs(self, *args: Any, size: tuple[int, ...], random_state: Any, **named: Any) -> Any:
        shapes = self._shapes(args, named)
        if (distribution := self._common_distribution(shapes)) is not None:
            return distribution.rvs(math.prod(size), random_state).reshape(size)
        n_draw_axes, out = len(size) - max(value.ndim for value in shapes), np.full(size, np.nan)
        if out.size and np.any(self._argcheck(*shapes)):
            distributions, valid = self._batch_of_valid(shapes, size[n_draw_axes:])
            out[..., valid] = distributions.rvs(size[:n_draw_axes], random_state)
        return out

    def _expect(self, func: Any, args: Any, loc: Any, scale: Any, lb: Any, ub: Any, conditional: bool) -> Any:
        distribution = self._common_distribution(self._shapes(args, {}))
        if distribution is None or not (np.isfinite(loc) and scale > 0):
            return np.float64(self.badvalue)
        lb, ub = (None if limit is None else (limit - loc) / scale for limit in (lb, ub))
        return distribution.expect(lambda z: (func or float)(loc + scale * z), lb, ub, conditional)[0]

    def _fitstart(self, data: Any) -> tuple[float, ...]:
        return tuple(first_guess(SampleCoordinates(self, data, {}, {})).values())

    def _known_limits(self, kwds: dict[str, Any], fixed: dict[str, Any]) -> dict[str, float]:
        """`fit`'s ``lower`` and ``upper``, popped from `kwds`, as "a" and "b". Only `tesn` has such limits."""
        return {}

    @quietly
    def fit(self, data: Any, *args: float, **kwds: Any) -> tuple[float, ...]:
        """Estimate the shapes, ``loc`` and ``scale``, as `scipy.stats.rv_continuous.fit` does.

        The likelihood has several maxima, so the search has several starts, among them any starting values
        that are given. ``method="MM"`` matches as many moments as there are free parameters. An ``optimizer`` goes on
        from the result, or from the values given.

        Parameters
        ----------
        lower, upper : float, optional
            For `tesn` only: known truncation points, in the data's own units. The ``a`` and ``b`` that are returned
            follow from them. If one is given, the other is infinite unless it is given too, or ``fa`` or ``fb`` is.

        Warns
        -----
        statsmodels.tools.sm_exceptions.ConvergenceWarning
            If the likelihood is highest where a parameter is infinite, the fit does not converge, or no
            parameters have the sample's moments.

        Examples
        --------
        >>> import numpy as np
        >>> from esndist import esn
        >>> x = esn.ppf(np.linspace(0.001, 0.999, 500), 3.0, 0.0, loc=10, scale=2)
        >>> np.round(esn.fit(x, ftau=0), 1)
        array([ 3.,  0., 10.,  2.])
        """
        keys = {"floc": "loc", "fscale": "scale"}  # from each keyword that fixes a parameter to its name
        keys |= {key: name for i, name in enumerate(self._NAMES) for key in (f"f{i}", f"f{name}", f"fix_{name}")}
        kwds = {key: value for key, value in kwds.items() if not (key in keys and value is None)}
        fixed = {keys[key]: value for key, value in kwds.items() if key in keys}
        known, by_moments = self._known_limits(kwds, fixed), str(kwds.get("method")).lower() == "mm"
        guess = dict(zip(self._NAMES, args, strict=False)) | {key: kwds[key] for key in ("loc", "scale") if key in kwds}

        def capture(func: Any, x0: Any, args: tuple[Any], disp: int) -> NoReturn:
            raise _Checked(SampleCoordinates(self, args[0], fixed, known, by_moments))

        try:  # scipy checks the arguments, then calls `capture` as its optimiser; given a full start, it makes none
            starts = (*args, *[0.0] * len(self._NAMES))[: max(len(args), len(self._NAMES))]
            super().fit(data, *starts, **({"loc": 0.0, "scale": 1.0} | kwds | {"optimizer": capture}))
        except _Checked as checked:
            (sample,) = checked.args
        if sample.is_constant and "scale" in sample.free and "loc" in sample.free:
            raise ValueError("data has only one distinct value, which determines no scale; fix it with fscale")
        by_moments = by_moments and bool(sample.free)
        with one_thread:
            guess = {} if "optimizer" in kwds else guess  # the user's values then start the user's optimiser
            best, messages = (match_moments(sample, guess), []) if by_moments else maximum_likelihood(sample, guess)
        found = tuple(best.values())  # the shapes, then loc and scale
        if "optimizer" in kwds:
            found = super().fit(data, *args, *found[len(args) : -2], **({"loc": found[-2], "scale": found[-1]} | kwds))
            best, messages = dict(zip(best, found, strict=True)), []
        for message in mismatch(sample, best) if by_moments else messages:
            from statsmodels.tools.sm_exceptions import ConvergenceWarning  # slow to import

            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return tuple(map(float, found))


class esn_gen(_Generator):
    """The extended skew-normal distribution, as a scipy.stats generator: ``esn(lam, tau, loc=0, scale=1)``.

    The standard density is ``phi(x) * Phi(tau + lam * x) / Phi(tau / sqrt(1 + lam**2))``, so this is
    ``ESN(loc, scale**2, lam, tau)``, and `scipy.stats.skewnorm` where ``tau=0``. It has every method of
    `scipy.stats.rv_continuous`, and every parameter broadcasts.

    Parameters
    ----------
    lam, tau : array_like
        Skewness and extension, each at most 1e12 in size.
    loc, scale : array_like, optional

    Examples
    --------
    >>> from esndist import esn
    >>> esn.cdf(0.0, lam=[0, 1, 3], tau=0).round(4)
    array([0.5   , 0.25  , 0.1024])
    >>> print(esn(1.5, -0.8, loc=10, scale=2).var().round(4))
    2.0
    """

    _NAMES, _FROZEN = ("lam", "tau"), ESN

    @staticmethod
    def _engine(lam: Array, tau: Array) -> Engine:
        return Truncation.untruncated(_params(np.zeros(len(tau)), lam, tau), default_tolerance(1))


class tesn_gen(_Generator):
    """The truncated extended skew-normal distribution: ``tesn(lam, tau, a, b, loc=0, scale=1)``.

    It is `esn` kept between ``loc + a * scale`` and ``loc + b * scale``, and `scipy.stats.truncnorm` where
    ``lam=0``. It has every method of `scipy.stats.rv_continuous`, and every parameter broadcasts.

    Parameters
    ----------
    lam, tau : array_like
        Skewness and extension, each at most 1e12 in size.
    a, b : array_like
        The truncation limits in standard units, with ``a < b``. They may be infinite. `TESN` takes the data's units.
    loc, scale : array_like, optional

    Examples
    --------
    >>> from esndist import tesn
    >>> X = tesn(2.0, 0.5, a=-1, b=1, loc=10, scale=2)
    >>> X.ppf([0, 1])
    array([ 8., 12.])
    """

    _NAMES, _FROZEN = ("lam", "tau", "a", "b"), TESN

    def _argcheck(self, lam: Array, tau: Array, a: Array, b: Array) -> Array:  # type: ignore[override]
        return super()._argcheck(lam, tau) & np.less(a, b)

    def _get_support(self, lam: Array, tau: Array, a: Array, b: Array) -> tuple[Array, Array]:
        return a, b

    def _known_limits(self, kwds: dict[str, Any], fixed: dict[str, Any]) -> dict[str, float]:
        known = {}
        for name, key in ("a", "lower"), ("b", "upper"):
            if (value := kwds.pop(key, None)) is None:
                continue
            if (limit := as_floats(key, value)).size != 1 or np.isnan(limit).any():
                raise ValueError(f"{key} must be one number, got {value!r}")
            if name in fixed:
                raise ValueError(f"{key} and f{name} both fix the same limit; {key} is in the data's own units")
            known[name] = limit.item()
        if known and "optimizer" in kwds:
            raise ValueError("optimizer cannot be combined with lower or upper")
        if not known.get("a", -np.inf) < known.get("b", np.inf):
            raise ValueError(f"lower must be below upper, got {known.get('a', -np.inf)} and {known.get('b', np.inf)}")
        open_ends = {name: end for name, end in (("a", -np.inf), ("b", np.inf)) if name not in fixed}
        return open_ends | known if known else {}  # one known limit makes the other infinite, unless it is fixed

    @staticmethod
    def _engine(lam: Array, tau: Array, a: Array, b: Array) -> Engine:
        return Truncation(_params(np.zeros(len(tau)), lam, tau), a[:, None], b[:, None], default_tolerance(1))


class fesn_gen(_Generator):
    """The folded extended skew-normal distribution: ``fesn(c, lam, tau, loc=0, scale=1)``.

    It is ``loc + scale * abs(c + Z)`` for a standard `esn` Z, and `scipy.stats.foldnorm` where ``lam=0``. It
    has every method of `scipy.stats.rv_continuous`, and every parameter broadcasts.

    Parameters
    ----------
    c : array_like
        ``mu / sigma`` before folding. Negating both ``c`` and ``lam`` gives the same distribution.
    lam, tau : array_like
        Skewness and extension, each at most 1e12 in size.
    loc, scale : array_like, optional

    Examples
    --------
    >>> from esndist import fesn
    >>> print(fesn.median(0.0, 0.0, 0.0).round(4))
    0.6745
    """

    _NAMES, _FROZEN = ("c", "lam", "tau"), FESN

    def _argcheck(self, c: Array, lam: Array, tau: Array) -> Array:  # type: ignore[override]
        return super()._argcheck(lam, tau) & np.isfinite(c)

    @staticmethod
    def _engine(c: Array, lam: Array, tau: Array) -> Engine:
        return Folding(_params(c, lam, tau), default_tolerance(1))


esn = esn_gen(name="esn", shapes="lam, tau")
tesn = tesn_gen(name="tesn", shapes="lam, tau, a, b")
fesn = fesn_gen(a=0.0, name="fesn", shapes="c, lam, tau")
