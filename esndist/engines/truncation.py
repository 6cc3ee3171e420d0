"""A batch of ESN distributions truncated to boxes: densities, probabilities and draws.

Each is a normal integral over a box of the p coordinates and the selection variable T (Theorem 2 of Galarza et
al.). The box is *centred*: measured from the mode of its integrand, so that nothing large cancels in a far tail.
"""

from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..gaussian.box import LOWER, TILT, UPPER, WIDTH, Box, Centred, Rows, centre, shared_or
from ..gaussian.density import log_density
from ..gaussian.draws import Random, draw
from ..gaussian.integrate import log_integral
from ..runtime.arrays import Array, Ints, Mask
from ..runtime.threads import each, slices
from .estimates import Estimate, Point, as_log_probability, keep_inside
from .fast_path import FastPath, fast_or_general
from .frames import Selection, mode_rows, selection_box
from .parameters import Parameters

Value = TypeVar("Value")
SigmaLam = tuple[Array, Array] | None  # Sigma and lam as the user gave them
NUMBERS_A_PIECE = 2**16  # the size of the work arrays for one piece of a batch
_SLAB_WIDTH = 1e-40  # a width over which no density changes, in standard deviations


class lazy(cached_property[Value]):
    """A cached property without the lock that all instances share in Python 3.11."""

    def __get__(self, instance: Any, owner: type | None = None) -> Value:  # type: ignore[override]
        if instance is None:
            return self  # type: ignore[return-value]
        return instance.__dict__.setdefault(self.attrname, self.func(instance))


class Truncation:
    """The distributions ``params``, truncated to lie between ``a`` and ``b``, each of shape (n, p).

    Methods that take ``rows`` evaluate one point for each, or all points for the only distribution. ``sigma_lam`` is
    the Sigma and lam that ``params`` was made from, up to a scale for each row. The fast path needs it.
    """

    def __init__(self, params: Parameters, a: Array, b: Array, tol: float, sigma_lam: SigmaLam = None) -> None:
        self.params, self.a, self.b, self.tol, self.sigma_lam = params, a, b, tol, sigma_lam
        self.n, self.p = params.loc.shape

    @classmethod
    def untruncated(cls, params: Parameters, tol: float) -> "Truncation":
        """The distributions with no truncation limits."""
        return cls(params, np.full(params.loc.shape, -np.inf), np.full(params.loc.shape, np.inf), tol)

    def take(self, rows: Rows) -> "Truncation":
        return Truncation(self.params.take(rows), self.a[rows], self.b[rows], self.tol, self.sigma_lam)

    def marginal(self, index: Ints | list[int]) -> "Truncation":
        """The marginal distributions of these coordinates, which must include all the bounded ones."""
        return Truncation(self.params.marginal(index), self.a[:, index], self.b[:, index], self.tol)

    @lazy
    def fast_path(self) -> FastPath | None:  # a quicker integral for ordinary problems, if it can be set up
        if not (self.sigma_lam and self.truncated):
            return None
        loc, ratio = self.params.loc, np.sqrt(np.diagonal(np.atleast_2d(self.sigma_lam[0]))) / self.params.scale
        rows = np.column_stack([np.zeros_like(loc), (self.a - loc) * ratio, (self.b - loc) * ratio, self.params.tau])
        return FastPath(np.concatenate([*self.sigma_lam, rows], axis=None), self.n, self.p, self.tol)

    @lazy
    def bounded(self) -> Mask:
        """For each coordinate, whether any row has a finite truncation limit on it."""
        finite = np.isfinite(self.a) | np.isfinite(self.b)
        return np.asarray(finite[0] if self.n == 1 else finite.any(axis=0))

    @lazy
    def truncated(self) -> int:
        """How many coordinates are bounded."""
        return int(np.count_nonzero(self.bounded))

    @lazy
    def selection(self) -> Selection:
        return self.params.selection()

    def box(self) -> Box:  # the normal box of the standardised coordinates and T, not yet centred
        return selection_box(self.selection, self.params.loc, self.params.scale, self.a, self.b, self.b - self.a)

    @lazy
    def centred(self) -> Centred:
        box = self.box()
        if self.truncated:
            return centre(box)
        return Centred(box, np.zeros((self.n, self.p + 1)), np.zeros(self.n), np.zeros((self.n, 2, self.p + 1)))

    @lazy
    def mode(self) -> Point:
        """The origin of the centred box, in the data's units."""
        params, t, centred, out = self.params, self.selection, self.centred, np.empty((2, self.n, self.p))
        mode_rows(params.loc, params.scale, self.a, self.b, t.delta, t.mode, centred.mode, centred.box.limits, out)
        return Point(*out)

    @lazy
    def log_total(self) -> Estimate:
        """The log integral of the centred box, by which every density and probability is divided."""
        if not self.truncated:
            return Estimate(self.selection.moments()[0], np.zeros(self.n))
        return Estimate(*log_integral(self.centred.box, 0.5 * self.tol))

    def log_mass(self) -> Estimate:  # the log probability of each box before truncation
        if self.sigma_lam and len(pieces := slices(self.n, NUMBERS_A_PIECE // (self.p + 1) ** 2)) > 1:
            return Estimate(*np.hstack(each(lambda rows: self.take(rows).log_mass(), pieces)))
        return as_log_probability(*fast_or_general(self, FastPath.log_mass, Truncation._integrated_log_mass))

    def joint_log_mass(self) -> Estimate:
        """The log probability of the box and the selection together."""
        value, error = self.log_mass() if self.truncated else np.zeros((2, self.n))
        value = value + self.selection.moments()[0] - 0.5 * self.selection.mode**2
        return Estimate(value, error + np.spacing(np.abs(value)))

    def _integrated_log_mass(self) -> Estimate:
        """The log probability of the box given the selection, by quadrature (Theorem 2 for the moment of order 0)."""
        value = self.centred.log_peak + self.log_total.value - self.selection.moments()[0]
        return Estimate(value, np.where(np.isnan(value), np.inf, self.log_total.error))

    def log_density(self, rows: Rows, x: Array) -> Estimate:
        y = self.mode.take(rows).from_data(x, scale := shared_or(self.params.scale, rows))
        inside = ((x >= shared_or(self.a, rows)) & (x <= shared_or(self.b, rows)) & np.isfinite(y)).all(axis=1)
        value = self.log_density_at(rows, y) - np.log(scale).sum(axis=1)
        value = np.where(inside, value, -np.inf)
        return Estimate(value, np.where(np.isnan(value), np.inf, shared_or(self.log_total.error, rows)))

    def log_density_at(self, rows: Rows, y: Array) -> Array:
        """The log density of the centred, standardised coordinates y, as if y were inside the box."""
        box = Box(*(shared_or(part, rows) for part in self.centred.box))
        return log_density(box, y) - shared_or(self.log_total.value, rows)

    def log_probability(self, rows: Rows, lower: Array, upper: Array, widths: Array | None = None) -> Estimate:
        """The log probabilities of rectangles. Standardised ``widths`` serve where ``upper - lower`` rounds to 0."""
        a, b, scale = (shared_or(part, rows) for part in (self.a, self.b, self.params.scale))
        lower, upper, mode = np.maximum(lower, a), np.minimum(upper, b), self.mode.take(rows)
        factor, whole = (shared_or(part, rows) for part in self.centred.box)
        limits = np.empty((len(lower), 4, self.p + 1))
        limits[:, :, -1], limits[:, TILT] = whole[:, :, -1], whole[:, TILT]  # T's limits, and all tilts, stay
        low = limits[:, LOWER, :-1] = np.where(lower == a, whole[:, LOWER, :-1], mode.from_data(lower, scale))
        high = limits[:, UPPER, :-1] = np.where(upper == b, whole[:, UPPER, :-1], mode.from_data(upper, scale))
        widths = (upper - lower) / scale if widths is None else widths
        limits[:, WIDTH, :-1] = np.where(high - low == np.inf, np.inf, widths)
        nonempty = ((widths > 0) & (lower <= upper) & (low < np.inf) & (high > -np.inf)).all(axis=1)
        everything = ((lower == a) & (upper == b)).all(axis=1)
        value, error = np.where(everything, 0.0, -np.inf), np.zeros(len(lower))
        wanted = nonempty & ~everything
        if wanted.any():
            index = slice(None) if wanted.all() else np.flatnonzero(wanted)
            value[index], error[index] = log_integral(Box(factor, limits).take(index), 0.5 * self.tol)
            total = Estimate(*(shared_or(shared_or(part, rows), index) for part in self.log_total))
            value[index] -= total.value
            error[index] += total.error
        return Estimate(value, np.where(np.isnan(value), np.inf, error))

    def log_marginal_density(self, rows: Rows, x: Array, index: int) -> Estimate:
        """The log density of one coordinate, as the probability of a very thin slab at x over its width."""
        lower, upper = np.full((len(x), self.p), -np.inf), np.full((len(x), self.p), np.inf)
        lower[:, index] = upper[:, index] = x
        widths = np.array(np.broadcast_to(shared_or((self.b - self.a) / self.params.scale, rows), lower.shape))
        widths[:, index] = _SLAB_WIDTH
        value, error = self.log_probability(rows, lower, upper, widths)
        return Estimate(value - np.log(_SLAB_WIDTH * shared_or(self.params.scale, rows)[:, index]), error)

    def draw(self, count: int, random: Random) -> tuple[Array, float]:
        """Draws of shape (count, n, p), and how far a rejection weight exceeded its bound: 0 if they are exact."""
        if self.truncated:
            y, excess = draw(self.centred.box, count, random)
            x = self.mode.to_data(y[:, :, :-1].swapaxes(0, 1), self.params.scale)
            return x, max(excess, keep_inside(x, self.a, self.b, self.params.scale).max())
        box = Box(np.ones((1, 1, 1)), self.centred.box.limits[:, :, -1:])  # T alone
        t, excess = draw(box, count, random)  # Proposition 3: Delta T plus an independent normal
        noise, factor = random.standard_normal((count, self.n, self.p)), self.params.gamma_root()
        y = np.einsum("nij,cnj->cni", factor, noise) if len(factor) > 1 else noise.reshape(-1, self.p) @ factor[0].T
        y = y.reshape(noise.shape) + t.swapaxes(0, 1) * self.selection.delta
        return self.mode.to_data(y, self.params.scale), excess


def owners_of(n: int, rows: Rows, count: int) -> Ints:
    """The distribution, of a batch of n, to which each of ``count`` points belongs."""
    return np.zeros(count, np.int64) if n == 1 else np.broadcast_to(np.arange(n)[rows], count)
