"""The univariate skew-t as a scipy generator, for a model's rows, whose scale or skew may differ as no `EST`'s can."""

from typing import Any

import numpy as np

from ..mixing.variable import ScaleVariable
from ..runtime.arrays import Array
from .est import EST
from .generators import FrozenBacked, esn


class SkewT(FrozenBacked):
    """``EST(loc, scale^2, lam, tau, nu=nu)``, with every parameter broadcasting."""

    _tails: Any = float  # makes the `nu` of an `EST` from a number; for another family it is that family's class

    def _by_distribution(self, method: Any, x: Any, *shapes: Any) -> Array:
        """``method(X, points)`` for the standard `EST` X of each distinct set of shapes, at its own points of `x`."""
        x, *wide = np.broadcast_arrays(x, *shapes)
        distinct, codes = np.unique(np.column_stack([shape.ravel() for shape in wide]), axis=0, return_inverse=True)
        out = np.empty(x.size)
        for code, (lam, tau, nu) in enumerate(distinct):
            selected = codes.ravel() == code
            out[selected] = method(EST(0.0, 1.0, lam, tau, nu=self._tails(nu)), x.ravel()[selected])
        return out.reshape(x.shape)

    def _call(self, method: str, points: list[Any], args: tuple[Any, ...], named: dict[str, Any], *extra: Any) -> Array:
        """Call a method of `EST` at the one array in `points`, if any, broadcast with the shapes in `args`."""
        if points:
            return self._by_distribution(getattr(EST, method), *points, *args)
        return self._by_distribution(lambda X, _: getattr(X, method)(*extra), 0.0, *args)

    def _argcheck(self, lam: Any, tau: Any, nu: Any) -> Array:
        return np.asarray(np.isfinite(lam + tau) & (nu > 0))

    def _rvs(self, lam: Array, tau: Array, nu: Array, size: Any = None, random_state: Any = None) -> Array:
        return self._by_distribution(lambda X, x: X.rvs(len(x), random_state), np.empty(size or ()), lam, tau, nu)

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


skew_t = SkewT(name="skew_t", shapes="lam, tau, nu")


def distribution_by_row(mixing: ScaleVariable, lam: Any, tau: float, loc: Array, scale: Array) -> Any:
    """A frozen scipy distribution with the tails of `mixing`, in which the other parameters may differ by row."""
    if mixing.is_constant:
        return esn(lam, tau, loc, scale)
    if isinstance(mixing.argument, float):  # Student's t
        return skew_t(lam, tau, mixing.nu, loc, scale)
    family = type("SkewT", (SkewT,), {"_tails": type(mixing)})  # a subclass, as scipy rebuilds a generator to freeze it
    return family(name=mixing.NAME, shapes=skew_t.shapes)(lam, tau, mixing.nu, loc, scale)
