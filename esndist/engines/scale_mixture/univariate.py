"""Probabilities and quantiles of univariate scale mixtures, which may have no mean or variance.

They are found in ``v = asinh((x - centre) / width)``, in which a power tail is exponential. W is the scale variable.
"""

import numpy as np

from ...runtime.arrays import Array, Ints, Mask
from ..choice import mean_and_cov
from ..estimates import Estimate, Point
from ..folding import unfolded
from ..truncation import lazy
from ..univariate import Univariate, tabulated
from .engine import AnyMixture, folded_like

_TABLE_ERROR = 2e-11  # the error that a table may add, in the log odds or in v


def centre_and_width(engine: AnyMixture) -> tuple[Point, Array]:
    """The mean and standard deviation of each ESN given a typical W. The mean's offset is in units of the latter."""
    mixture = unfolded(engine)
    normal, halvings = mixture.given(mixture.region.likeliest(1), engine.tol)
    moments = mean_and_cov(folded_like(engine, normal), "auto")
    sd = np.sqrt(moments.variance())
    centre = Point(np.ldexp(moments.mean.base, halvings), moments.mean.offset / sd)
    return centre, np.ldexp(sd * normal.params.scale, halvings)


class MixtureUnivariate(Univariate):
    """Probabilities and quantiles of a scale mixture, by the steps of `Univariate` but without moments."""

    @lazy
    def _centre_and_width(self) -> tuple[Array, Array]:
        centre, width = centre_and_width(self.engine)
        return centre.to_data(0.0, width)[:, 0], width[:, 0]

    def _integrated(self, lower: Array, upper: Array) -> Estimate:  # log probabilities of intervals, with no table
        logs = self.engine.log_probability(self.rows, lower, upper)
        return self._from_complement(lower, upper, logs, logs.value > -0.1)  # above 0.9, as 1 less the tails

    def _mass_error(self) -> float:
        return 0.0  # the error of the total mass is already in that of each tail

    def _allowed(self, error: Array) -> Array:
        """The error that a table may add to values that have this one."""
        return np.where(error <= self.engine.tol / 2, min(_TABLE_ERROR, self.engine.tol / 2), 0.0)

    def _tabulated_log_odds(self, x: Array) -> Array:  # of the cdf, interpolated for |v| <= 5; else NaN
        (centre,), (width,) = self._centre_and_width

        def log_odds(v: Array) -> tuple[Array, Array]:
            value, error = self._integrated(np.full((len(v), 1), -np.inf), centre + width * np.sinh(v[:, None]))
            return value - np.log(-np.expm1(value)), self._allowed(error)

        start, stop = np.clip(np.arcsinh((np.append(self.engine.a, self.engine.b) - centre) / width), -5.0, 5.0)
        return tabulated(log_odds, start, stop, np.arcsinh((x - centre) / width))

    def _tabulated_quantiles(self, log_odds: Array) -> Array:  # interpolated for |log odds| <= 12; else NaN
        (centre,), (width,) = self._centre_and_width

        def positions(odds: Array) -> tuple[Array, Array]:
            x, error = self._invert_tails(np.zeros(len(odds), int), 1 / (1 + np.exp(np.abs(odds))), odds >= 0)
            room = np.minimum(np.minimum(x - self.engine.a[0], self.engine.b[0] - x) / width, 1.0)
            return np.arcsinh((x - centre) / width), self._allowed(error) * room

        return centre + width * np.sinh(tabulated(positions, -12.0, 12.0, log_odds))

    def _invert_tails(self, owners: Ints, tail: Array, in_upper: Mask) -> Estimate:
        """The points that cut off these tails, by bracketing, and the log tails' errors (inf beyond the floats)."""
        from scipy.optimize.elementwise import bracket_root, find_root

        engine, side = self.engine, np.where(in_upper, 1.0, -1.0)
        centre, width = (part[owners] for part in self._centre_and_width)
        end = np.where(side < 0, engine.a[owners, 0], engine.b[owners, 0])  # the truncation limit on that side
        index, errors = np.arange(len(tail)), np.zeros(len(tail))

        def log_tail(x: Array, i: Ints) -> Array:
            x, up = x[:, None], side[i, None] > 0
            value, errors[i] = engine.log_probability(owners[i], np.where(up, x, -np.inf), np.where(up, np.inf, x))
            return value

        near = np.abs(end - centre) < 1e3 * width  # then v is minus the log of the distance from that end
        if len(far := np.flatnonzero(~near & np.isfinite(end))):  # near too if the point is past halfway to the end
            near[far] = np.log(tail[far]) < log_tail(end[far] / 2 + centre[far] / 2, far)
        unit = np.where(near, np.abs(end - centre), width)

        def point(v: Array, i: Ints) -> Array:
            half = np.exp(-0.5 * v)  # exp(v) itself may overflow where x does not
            from_centre = unit[i] * np.sinh(0.5 * v) * (half + 1 / half)  # unit sinh(v)
            return np.where(near[i], end[i] - side[i] * (unit[i] * half * half), centre[i] + side[i] * from_centre)

        def residual(v: Array, index: Array) -> Array:
            """The equation to solve, on a scale on which it rises with v, in a straight line for a normal tail."""
            shape, i = v.shape, np.broadcast_to(index, v.shape).astype(np.int64).ravel()
            value = log_tail(point(v.ravel(), i), i)
            return np.log((0.1 - np.clip(value, -1e300, 0.0)) / (0.1 - np.log(tail[i]))).reshape(shape)

        headroom = np.finfo(float).max - np.abs(np.where(near, end, centre)) - np.abs(engine.params.loc[owners, 0])
        most = np.log(headroom) - np.log(np.where(near, unit, unit / 2)) - 1e-9  # the v of the largest float
        start = bracket_root(residual, -0.5, 2.0, xmin=-most, xmax=np.where(near, 1500.0, most), args=(index,))
        found = find_root(residual, start.bracket, args=(index,), tolerances={"xatol": 1e-15, "fatol": 2e-15})
        x = np.where(start.success, point(found.x, index), -np.sign(start.f_bracket[1]) * side * np.inf)
        return Estimate(x, np.where(start.success & found.success, errors, np.inf))
