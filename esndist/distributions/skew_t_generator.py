"""The univariate skew-t as a scipy generator, for rows that differ in scale or skew, which no `EST` holds."""

from typing import Any

import numpy as np

from ..mixing.variable import ScaleVariable
from ..runtime.jit import Array
from .est import EST
from .generators import WithExpect, esn


def _hook(method: Any) -> Any:
    return lambda self, x, lam, tau, nu: self._by_distribution(method, x, lam, tau, nu)


class SkewT(WithExpect):
    """``EST(loc, scale^2, lam, tau, nu=nu)``, with every parameter broadcasting."""

    _pdf, _logpdf, _cdf, _logcdf = map(_hook, (EST.pdf, EST.logpdf, EST.cdf, EST.logcdf))
    _sf, _logsf, _ppf, _isf = map(_hook, (EST.sf, EST.logsf, EST.ppf, EST.isf))

    _tails: Any = float  # makes the `nu` of an `EST` from a number; for another family it is that family's class

    def _by_distribution(self, method: Any, x: Any, *shapes: Any) -> Array:
        """``method(X, points)`` for the standard `EST` X of each distinct set of shapes, at its own points of `x`."""
        x, *wide = np.broadcast_arrays(x, *shapes)
        distinct, codes = np.unique(np.column_stack([shape.ravel() for shape in wide]), axis=0, return_inverse=True)
        out = np.empty(x.size)
        for code, (lam, tau, nu) in enumerate(distinct):
            own = codes.ravel() == code
            out[own] = method(EST(0.0, 1.0, lam, tau, nu=self._tails(nu)), x.ravel()[own])
        return out.reshape(x.shape)

    def _argcheck(self, lam: Any, tau: Any, nu: Any) -> Array:
        return np.asarray(np.isfinite(lam + tau) & (nu > 0))

    def _rvs(self, lam: Array, tau: Array, nu: Array, size: Any = None, random_state: Any = None) -> Array:
        return self._by_distribution(lambda X, x: X.rvs(len(x), random_state), np.empty(size or ()), lam, tau, nu)

    def _munp(self, n: int, lam: Array, tau: Array, nu: Array) -> Array:
        return self._by_distribution(lambda X, _: X.moment(int(n)), 0.0, lam, tau, nu)

    def _entropy(self, lam: Array, tau: Array, nu: Array) -> Array:
        return self._by_distribution(lambda X, _: X.entropy(), 0.0, lam, tau, nu)

    def moment(self, order: int, *args: Any, **kwds: Any) -> Any:
        """A raw moment. scipy would build it from central ones, which loses the sign of one that is infinite."""
        shapes, loc, scale = self._parse_args(*args, **kwds)

        def one(loc: float, scale: float, lam: float, tau: float, nu: float) -> float:
            if not (scale > 0 and np.isfinite(loc + scale) and self._argcheck(lam, tau, nu)):
                return np.nan
            return float(EST(loc / scale, 1.0, lam, tau, nu=self._tails(nu)).moment(order) * scale**order)

        return np.vectorize(one, otypes=[float])(loc, scale, *shapes)[()]

    def _expect(self, func: Any, args: Any, loc: Any, scale: Any, lb: Any, ub: Any, conditional: bool) -> Any:
        lam, tau, nu, loc, scale = (np.asarray(value).item() for value in (*args, loc, scale))
        return EST(loc, scale**2, lam, tau, nu=self._tails(nu)).expect(func, lb, ub, conditional)

    def _stats(self, lam: Array, tau: Array, nu: Array, moments: str = "mv") -> tuple[Array | None, ...]:
        def one(kind: str) -> Array:
            return self._by_distribution(lambda X, _: X.stats(kind), 0.0, lam, tau, nu)

        return tuple(one(kind) if kind in moments else None for kind in "mvsk")


skew_t = SkewT(name="skew_t", shapes="lam, tau, nu")


def distribution_by_row(mixing: ScaleVariable, lam: Any, tau: float, loc: Array, scale: Array) -> Any:
    """A frozen scipy distribution with this scale variable, in which the other parameters may differ by row."""
    if mixing.is_constant:
        return esn(lam, tau, loc, scale)
    family = SkewT if isinstance(mixing.argument, float) else type("SkewT", (SkewT,), {"_tails": type(mixing)})
    generator = skew_t if family is SkewT else family(name=mixing.NAME, shapes=skew_t.shapes)
    return generator(lam, tau, mixing.nu, loc, scale)
