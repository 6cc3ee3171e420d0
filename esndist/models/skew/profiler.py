"""The profile likelihoods of `lam`, `tau` and `nu`. As a rule, each point is a whole search with that one fixed."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...distributions.shape import Shape
from ..fit.problem import UnboundedLikelihood
from ..inference.profile import MOST_SIGNED_ROOT
from ..inference.profiler import MOST_POINTS, PROFILE_TOL, SIGNED_ROOT_STEP, Profiler, next_step
from ..likelihood.objective import Evaluation
from .search import SkewSearch


class SkewProfiler(Profiler):
    """Profiles ``params[index]``. `is_shape` says whether that is `tau` or a component of `lam`."""

    search: SkewSearch

    def __init__(self, search: SkewSearch, params: np.ndarray, index: int, se: float) -> None:
        super().__init__(search, params, index, se)
        self.is_shape, self.is_tau, self.is_nu = (mask[index] for mask in search.problem.likelihood.layout.masks())
        if self.is_shape:
            self.origin, self.furthest = 0.0, search.shape.lam_limit  # a profile ends this far from 0

    def held_at(self, value: float, near: Evaluation) -> Evaluation | None:
        """The fit with the parameter held at `value`, started from the neighbouring fit `near`."""
        shape = self.search.shape
        if self.is_nu:
            return self._refitted(shape._replace(nu=value), self.search.with_nu(near.parameters, value))
        if self.is_tau:
            return self._refitted(shape._replace(tau=value), near.parameters)
        if self.is_shape and self.search.problem.likelihood.n_skews == 1:
            tau = shape.tau if value or shape.is_scale_mixture else 0.0  # it has no effect at lam = 0 and nu = inf
            return self._refitted(shape._replace(lam=np.array([value]), tau=tau), near.parameters)
        return super().held_at(value, near)

    def _refitted(self, shape: Shape, start: Any) -> Evaluation:
        """The highest maximum that a search finds under this shape, from `start` and from the default starts."""
        search = self.search.with_shape(shape)
        findings = search.run(start)
        path = max([findings.path, *findings.others], key=lambda path: path.value)
        search.refine(path, PROFILE_TOL)
        return path.iterate  # type: ignore[no-any-return]

    def _starts(self, value: float, near: Any) -> list[Any]:  # used where a point is only a local search
        if self.is_shape and (before := self.likelihood.reported.theta_of(near)[self.index]) * value > 0:
            return [near, near._replace(lam_chol=near.lam_chol * (value / before))]  # a large lam keeps its direction
        return [near]

    def _longest_step(self, value: float) -> float:  # between two points of the profile
        return 0.4 * math.hypot(1, value) if self.is_shape else math.inf

    def walk(self, direction: int) -> Iterator[tuple[float, float, float]]:
        return self._walk_nu(direction) if self.is_nu else super().walk(direction)

    def _walk_nu(self, direction: int) -> Iterator[tuple[float, float, float]]:
        """Yield (nu, log-likelihood, deviance), stepping in ``log(1 + 10 / nu)``, where the curve is near quadratic."""
        position, near, root_deviance = math.log1p(10 / self.estimate), self.best, 0.0
        step = 2 * SIGNED_ROOT_STEP / math.sqrt(self.likelihood.n)
        family = self.search.shape.family
        least = math.log1p(10 / family.MOST_NU)
        for _ in range(MOST_POINTS):
            if direction > 0 and position < 2 * least:  # nu is as good as infinite
                return
            position = max(position - direction * step, least)
            if (value := 10 / math.expm1(position)) < self.range[0] + 2 * family.LEAST_NU:
                return
            try:
                near = self.held_at(value, near) or near
            except UnboundedLikelihood:  # with tails this heavy the likelihood has no bound
                return
            _, loglike, deviance = self._row(value, near)
            yield value, loglike, deviance
            previous, root_deviance = root_deviance, math.sqrt(abs(deviance))
            if deviance > 0 and root_deviance > MOST_SIGNED_ROOT:
                return
            step = next_step(step, root_deviance - previous)
