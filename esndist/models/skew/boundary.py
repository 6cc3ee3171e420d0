"""The profile likelihood towards an infinite `lam`, which may be higher than every regular maximum."""

import math

import numpy as np

from ...optimize.boundary import boundary_profile
from ...optimize.multistart import CLOSE
from ...optimize.path import Path
from ..fit.local_maxima import LocalMaximum
from ..fit.local_search import FINE, Findings
from ..fit.problem import UnboundedLikelihood
from ..likelihood.objective import Objective
from .local_search import STALLED, SkewLocalSearch

_MOST_LOOKS = 4


def maxima_towards_infinity(search: SkewLocalSearch, findings: Findings) -> list[LocalMaximum]:
    """The highest point found where `lam` is infinite, if it is higher than the fit or close, and maxima on the way.

    The look goes along the fit's own skew, and then in other directions until one is out of reach.
    """
    path, problem, there = findings.path, search.problem, search.diverged(findings.path)
    if search.shape.lam is not None or search.options.penalty or (there and problem.likelihood.n_skews > 1):
        return []
    edge, best, passed = problem.likelihood.lam_coordinates(), None, list[Path]()
    own, typical = problem.centred_lam_chol(path.iterate.parameters), search.shape.typical_lam
    length, first = float(np.linalg.norm(own)), search.shape.steep_lam
    looks = [(path.iterate.parameters, own / length, max(first, 2.5 * length))] if length > STALLED * typical else []
    looked = [looks.pop()[1]] if there else []
    for parameters, direction, start in looks + [
        (normal, direction, first) for normal, direction in findings.boundary_starts
    ]:
        if any(direction @ other > 0.5 for other in looked):
            continue
        tau = parameters.tau_tilde * math.hypot(1, first) if search.shape.tau is None else search.shape.tau
        parameters = problem.matched(parameters, first * direction, tau)
        objective = Objective.near(problem.likelihood, parameters, search.first_level or min(path.objective.level, 1))
        floor = best.value if best else path.value - CLOSE * (not there)
        found, inward = boundary_profile(objective, objective.home, edge, start, floor)
        if not looked and start < 4 * length:  # just inside the first stage lies the fit itself
            inward = [other for other in inward if search.skew(other) * typical > 2 * start]
        looked, best, passed = [*looked, direction], found or best, passed + inward
        if len(looked) == _MOST_LOOKS or (len(looked) > 1 and not found):
            break
    ends = [other for other in passed if _is_new_maximum(search, other, path)]
    if best:  # a maximum that is no higher may only be a point of its plateau
        ends = [best, *(other for other in ends if other.value > best.value + 0.05)]
    own_height = search.measure(path.iterate).value if ends else math.nan
    return [LocalMaximum(search.measure(end.iterate).value - own_height, end) for end in ends]


def _is_new_maximum(search: SkewLocalSearch, path: Path, fit: Path) -> bool:
    def is_old(path: Path) -> bool:
        return search.skew(path) < STALLED or (search.same_maximum(path, fit) and path.value < fit.value + 0.1)

    path.budget = search.options.maxiter
    try:
        search.maximise(path, FINE, is_old)
    except UnboundedLikelihood:
        return False
    return path.distance <= FINE and not is_old(path)
