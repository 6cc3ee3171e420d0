"""A batch of ESN distributions under linear constraints on ``A X``.

``A X`` is an ESN truncated to a box, and X is a normal regression on it and on the selection variable T. A row of A
that depends on others gets a little normal noise, its *jitter*, which makes its constraint *soft*.
"""

import numpy as np

from ..gaussian.box import LOWER, UPPER, WIDTH, Box, Rows, centre, shared_or, triangular
from ..gaussian.draws import Random, draw
from ..gaussian.integrate import summarise_part
from ..gaussian.plackett import MOST_BOUNDED
from ..gaussian.reduction import Regression, reduce
from ..gaussian.special import EPS
from ..runtime.arrays import Array, Mask
from .estimates import Estimate, Moments, Point, as_log_probability
from .fast_path import FastPath, fast_or_general
from .linear_constraints import LinearConstraints
from .parameters import Parameters
from .truncation import Truncation, lazy

_MARGIN = 9.0  # standard deviations of its jitter, beyond which a soft constraint has no effect
_MOST_ROUNDS = 100  # of replacing the draws that miss the region


class LinearTruncation:
    """Densities, masses, moments and draws of constrained distributions that share Sigma and lam."""

    def __init__(self, params: Parameters, constraints: LinearConstraints, tol: float) -> None:
        self.params, self.constraints, self.tol = params, constraints, tol
        self.n, self.p = params.loc.shape

    def take(self, rows: Rows) -> "LinearTruncation":
        constraints = self.constraints._replace(lower=self.constraints.lower[rows], upper=self.constraints.upper[rows])
        return LinearTruncation(self.params.take(rows), constraints, self.tol)

    @lazy
    def _loadings(self) -> tuple[Array, Array]:
        """The loadings of the standardised X, A X and T on independent standard normals; and the scales of A X."""
        params, p, jitter = self.params, self.p, self.constraints.jitter
        rows = np.zeros((p + len(jitter) + 1, p + 1 + np.count_nonzero(jitter)))  # columns: X's, T's own noise, jitters
        rows[:p, :p], rows[p:-1, :p] = params.chol[0], (self.constraints.matrix * params.scale) @ params.chol[0]
        rows[p:-1, p + 1 :] = np.diag(jitter * np.linalg.norm(rows[p:-1], axis=1))[:, jitter > 0]
        rows[-1, :p], rows[-1, p] = params.lam_chol[0], 1.0
        lengths = np.linalg.norm(rows, axis=1)
        return rows / lengths[:, None], lengths[p:-1]

    @lazy
    def of_ax(self) -> Truncation:  # the distributions of A X, jitters included
        (rows, scale), params, constraints = self._loadings, self.params, self.constraints
        factor = triangular(rows[None, self.p :])
        factor[:, -1] *= params.selection_sd()
        params = Parameters.of_factor(params.loc @ constraints.matrix.T, scale[None], factor, params.tau)
        return Truncation(params, constraints.lower, constraints.upper, self.tol)

    def _with_x(self, box: Box) -> Box:
        """A box of A X and T, with the coordinates of X put before them, unbounded."""
        free = np.broadcast_to(np.array([-np.inf, np.inf, np.inf, 0.0])[:, None], (len(box.limits), 4, self.p))
        return Box(self._loadings[0][None], np.concatenate([free, box.limits], axis=2))

    @lazy
    def _regression(self) -> Regression:
        """The regression of the standardised X on A X and T."""
        joint = self._with_x(self.of_ax.box())
        slope, noise = reduce(joint, np.arange(self.p, joint.limits.shape[2]), innovations=False)[1]
        return Regression(slope[:, : self.p], noise[:, : self.p])

    def _origin(self, mode: Array) -> Array:
        """The mean of the standardised X, given that A X and T are at the mode of their box."""
        rows = self._loadings[0]
        return self.of_ax.selection.mode[:, None] * (rows[: self.p] @ rows[-1]) + mode @ self._regression.slope[0].T

    @lazy
    def fast_path(self) -> FastPath:
        (rows, _), params, p = self._loadings, self.of_ax.params, self.p
        d = len(rows)
        if d - p > MOST_BOUNDED or self.n * d * d > 2**24:  # too many constraints, or too much memory: 0 faces decline
            return FastPath.of_boxes(np.zeros((self.n, 2, 1)), p, 0, self.tol)
        boxes = np.empty((self.n, d + 2, d))  # the correlations of X, A X and T, then lower and upper limits
        boxes[:, :d], boxes[:, d], boxes[:, d + 1] = rows @ rows.T, -np.inf, np.inf
        limits = np.stack([self.constraints.lower, self.constraints.upper], axis=1)
        boxes[:, d:, p:-1] = (limits - params.loc[:, None]) / params.scale
        boxes[:, d, -1] = -self.params.tau / self.params.selection_sd() if self.params.lam_chol.any() else -np.inf
        faces = int(np.prod(1 + np.isfinite(boxes[:, d:]).sum(axis=1), axis=1).max(initial=1))
        return FastPath.of_boxes(boxes, p, faces, self.tol)

    def _integrated(self) -> Moments:  # the moments of X by quadrature over A X and T
        centred, p = self.of_ax.centred, self.p
        box = self._with_x(centred.box)
        mean, cov, error = summarise_part(box, np.arange(p, box.limits.shape[2]), p, self.tol)
        far = np.abs(centred.mode).max(axis=1) + self.of_ax.selection.mode
        rounding = 4 * EPS * far / self.constraints.pivot / np.sqrt(np.diagonal(cov, 0, 1, 2).min(axis=1))
        return Moments(Point(self.params.loc, self._origin(centred.mode) + mean), cov, error + rounding)

    def mean_and_cov(self, method: str) -> Moments:
        loc = self.params.loc
        if method == "integration" and self.n:
            point, cov, error = self._integrated()
        else:
            point, cov, error = fast_or_general(self, lambda fast: fast.moments(loc), LinearTruncation._integrated)
        least = np.sqrt(np.diagonal(cov, 0, 1, 2).min(axis=1))
        distance = (np.abs(loc) @ np.abs(self.constraints.matrix).T / self._loadings[1]).max(axis=1)
        rounding = EPS * (4 + distance) / self.constraints.pivot  # how far it may move a constraint, in sds
        return Moments(point, cov, error + self.constraints.bias + rounding / least)

    @lazy
    def _log_mass(self) -> Estimate:
        value, error = fast_or_general(self, FastPath.log_mass, lambda part: part.of_ax.log_mass())
        return as_log_probability(value, error + self.constraints.bias)

    def log_mass(self) -> Estimate:
        return Estimate(self._log_mass.value.copy(), self._log_mass.error)

    def _inside(self, rows: Rows, x: Array) -> Mask:
        ax = x @ self.constraints.matrix.T
        lower, upper = shared_or(self.constraints.lower, rows), shared_or(self.constraints.upper, rows)
        return np.asarray(((ax >= lower) & (ax <= upper)).all(axis=-1))

    def log_density(self, rows: Rows, x: Array) -> Estimate:
        value, mass = Truncation.untruncated(self.params, self.tol).log_density(rows, x).value, self._log_mass
        value = np.where(self._inside(rows, x), value - shared_or(mass.value, rows), -np.inf)
        return Estimate(value, np.where(np.isnan(value), np.inf, shared_or(mass.error, rows)))

    def draw(self, count: int, random: Random) -> tuple[Array, float]:
        """Exact draws: the soft constraints are moved outwards, and the few draws that miss the region are redrawn."""
        box, (slope, noise) = self.of_ax.box(), self._regression
        margin = _MARGIN * np.append(self.constraints.jitter, 0.0)
        box.limits[:, [LOWER, UPPER, WIDTH]] += np.outer([-1, 1, 2], margin)
        centred = centre(box)
        origin = Point(self.params.loc, self._origin(centred.mode))
        out, wanted, excess = np.empty((count, self.n, self.p)), np.ones((count, self.n), bool), 0.0
        for _ in range(_MOST_ROUNDS):
            y, over = draw(centred.box, size := int(wanted.sum(axis=0).max()), random)
            y = y.swapaxes(0, 1) @ slope[0].T + random.standard_normal((size, self.n, noise.shape[2])) @ noise[0].T
            where = np.nonzero(wanted)  # the slots still empty, which each distribution's new draws fill in order
            out[where] = origin.to_data(y, self.params.scale)[(wanted.cumsum(axis=0) - 1)[where], where[1]]
            wanted, excess = ~self._inside(slice(None), out), max(excess, over)
            if not wanted.any():
                return out, excess
        return out, np.inf
