"""The search for the global maximum: the normal fit first, then a race between several skewed starts.

``lam = 0`` is a stationary point, and a start of the wrong sign stalls there.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..engines.selection import selection_cumulants, slant_of
from .ascent import Path, quasi_newton
from .charts import SINGULAR, Centred, Direct, centred_moments, independence
from .em import accelerated_em
from .layout import Shape
from .likelihood import COARSE, FINE, Parameters, row_moments
from .objective import Objective, Point
from .sample import Sample

_RACE_TOL = 3e-3  # standard errors: enough to rank the maxima
_STALLED = 0.3  # of a typical lam
_SLIGHT = (0.25, 0.12, 0.06)  # of a typical lam
_MOST_STARTS = 8
_PATIENCE = 30  # steps before a climb is checked for a collapse of Sigma
_TT_STARTS = (-4.0, 1.5)


@dataclass(frozen=True)
class Options:
    method: str
    maxiter: int
    tol: float
    penalty: str | None


@dataclass(frozen=True)
class Search:
    """The fits of one sample under one choice of fixed parameters."""

    sample: Sample
    shape: Shape
    options: Options

    def best(self, start: Parameters | None = None, also_from_scratch: bool = False) -> Path:
        """The highest path, climbed far enough to be sure of which maximum it leads to."""
        if start is None:
            return self._from_scratch()
        path = self._climb(self._path(start))
        stalled = self.shape.lam is None and path.budget > 0 and self._length(path) < _STALLED
        if stalled or self.diverged(path) or also_from_scratch:
            return max(path, self._from_scratch(), key=_value)
        return path

    def refine(self, path: Path, tol: float) -> None:
        """Go on to within `tol` standard errors, with the integrals at full accuracy."""
        if FINE[: self.sample.n_bounded + 1] != COARSE[: self.sample.n_bounded + 1]:
            path.objective = replace(path.objective, accuracy=FINE)
            path.replace(_required(path.objective.at(path.point.theta)))
        quasi_newton(path, tol)

    def diverged(self, path: Path) -> bool:
        return self.shape.lam is None and bool(np.linalg.norm(path.point.par.slant) > 0.8 * self.shape.lam_limit)

    def check_regular(self, path: Path) -> None:
        factor = centred_moments(self.sample, path.point.par)[1]
        if independence(factor) < 100 * SINGULAR or factor.diagonal().min() < 1e-11:
            raise ValueError(
                "the likelihood has no maximum, because Sigma becomes singular: exog and the other responses "
                "fit the exact values of a response perfectly. Use fewer covariates or responses."
            )

    def _objective(self, base: np.ndarray) -> Objective:
        tied = self.shape.lam is not None and self.sample.p > 1 and not self.shape.is_normal
        chart = Direct(self.sample, self.shape) if tied else Centred(self.sample, self.shape, base)
        return Objective(self.sample, chart, self.options.penalty is not None, COARSE)

    def _path(self, start: Parameters) -> Path:
        objective = self._objective(centred_moments(self.sample, start)[1])
        return Path(objective, _required(objective.at(objective.chart.coordinates(start))), self.options.maxiter)

    def _length(self, path: Path) -> float:
        return float(np.linalg.norm(path.point.par.slant)) / self.shape.typical_lam

    def _climb(self, path: Path, leader: Path | None = None, normal: float = math.inf) -> Path:
        def hopeless(path: Path) -> bool:
            if len(path.history) > _PATIENCE:
                self.check_regular(path)
            if leader is None or _value(path) > _value(leader):
                return False
            if _value(path) < normal < _value(leader) and self._length(path) < _STALLED:
                return True
            ahead = leader.point.par
            near = np.linalg.norm(path.point.par.slant - ahead.slant) < 0.3 * np.linalg.norm(ahead.slant)
            return bool(near and abs(path.point.par.tt - ahead.tt) < 0.1)

        if self.options.method == "em" and not hopeless(path):
            accelerated_em(path, self.shape)
        while True:
            quasi_newton(path, _RACE_TOL, lambda path: _drifted(path) or hopeless(path))
            if not _drifted(path):
                return path
            self.check_regular(path)
            rescaled = self._path(path.point.par)
            path.objective, path.point, path.inverse = rescaled.objective, rescaled.point, None

    def _race(self, paths: list[Path], leader: Path | None = None, normal: float = math.inf) -> Path:
        for path in paths:
            self._climb(path, leader, normal)
            if leader is None or _value(path) > _value(leader):
                leader = path
        assert leader is not None
        return leader

    def _normal(self) -> Path:
        """The Tobit fit."""
        k, p = self.sample.k, self.sample.p
        search = Search(self.sample, Shape(np.zeros(p), 0.0), self.options)
        return search._climb(search._path(Parameters(np.zeros((k, p)), np.eye(p), np.zeros(p), 0.0)))

    def _from_scratch(self) -> Path:
        shape = self.shape
        if shape.is_normal:
            return self._normal()
        if shape.tau is None:
            return self._with_free_tau()
        normal = self._normal().point
        coef, factor = normal.par.coef, normal.par.root
        if shape.lam is not None:
            slant = slant_of(self.sample.scale[:, None] * factor, shape.lam)
            return self._climb(self._path(self._matched(coef, factor, slant, shape.tau)))

        objective = self._objective(factor)
        chart = objective.chart
        assert isinstance(chart, Centred)

        def path_from(slant: np.ndarray) -> Path:
            point = objective.at(chart.assemble(coef, factor, slant, 0.0))
            return Path(objective, _required(point), self.options.maxiter)

        slants = shape.typical_lam * self._directions(normal.par)
        paths = sorted(map(path_from, slants), key=_value, reverse=True)
        leader = self._race(paths[:_MOST_STARTS], normal=normal.value if self.sample.has_constant else math.inf)
        if _value(leader) > normal.value + 1e-3:
            return leader
        # Every start may have overshot a slight skew. Under the penalty, lam = 0 is itself a local maximum.
        sizes = () if self.options.penalty else _SLIGHT
        slight = [np.zeros(self.sample.p), *(size * slant for size in sizes for slant in slants)]
        return max(self._climb(max(map(path_from, slight), key=_value)), leader, key=_value)

    def _with_free_tau(self) -> Path:
        """From the best fit at ``tau = 0``, and from that skew with a longer and with a shorter tail."""
        par = Search(self.sample, self.shape._replace(tau=0.0), self.options).best().point.par
        coef, factor, slant = centred_moments(self.sample, par)
        paths = [self._path(par)]
        for tt in _TT_STARTS:
            length = np.linalg.norm(slant)
            if self.shape.lam is None and length:
                slant = slant * (self.shape.typical_lam / length)
            stretch = (
                math.sqrt(selection_cumulants(0.0)[1] / selection_cumulants(tt)[1]) if self.shape.lam is None else 1.0
            )
            tau = tt * math.hypot(1, stretch * np.linalg.norm(slant))
            paths.append(self._path(self._matched(coef, factor, stretch * slant, tau)))
        return self._race(paths)

    def _matched(self, coef: np.ndarray, factor: np.ndarray, slant: np.ndarray, tau: float) -> Parameters:
        """The model of this shape with the given mean and covariance."""
        chart = Centred(self.sample, Shape(slant, tau), factor)
        located = chart.locate(chart.assemble(coef, factor, slant, 0.0))
        assert located is not None
        return located[0]

    def _directions(self, normal: Parameters) -> np.ndarray:
        """Directions of skew to try, in whitened axes. They do not depend on the responses' units."""
        p = self.sample.p
        if p == 1:
            return np.array([[1.0], [-1.0]])
        whiten, third = np.linalg.inv(normal.root), np.zeros((p, p, p))
        for _, rows in row_moments(self.sample, normal, COARSE):
            z = whiten @ rows.mean[:p]
            third += np.array([z * row @ z.T for row in z])
        # Each response alone, each given the others, and the principal axes of the third moments.
        axes = np.vstack([normal.root, whiten.T, np.linalg.svd(third.reshape(p, -1), full_matrices=False)[0].T])
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        distinct = ~(np.triu(np.abs(axes @ axes.T), 1) > 0.9).any(axis=1)
        return np.vstack([axes[distinct], -axes[distinct]])


def _value(path: Path) -> float:
    return path.point.value


def _drifted(path: Path) -> bool:
    """Whether the covariance is far from the one that the coordinates were scaled by."""
    chart = path.objective.chart
    return isinstance(chart, Centred) and bool(np.abs(path.point.theta[chart.factor]).max() > 2)


def _required(point: Point | None) -> Point:
    if point is None:
        raise ValueError(
            "the likelihood is zero or Sigma is singular at the starting values. Check start_params, and "
            "that no response is a linear function of the others."
        )
    return point
