"""What else is as high as a fit: another maximum that the search met, or the boundary where `lam` is infinite."""

import math
from typing import NamedTuple

import numpy as np

from ...optimize.boundary import at_boundary
from ...optimize.path import Path
from ...optimize.race import CLOSE
from ..likelihood.objective import Objective
from .climber import FINE, STALLED, Climber
from .contest import Findings

_FIRST_LOOK = 4.0  # typical lengths of lam
_MOST_LOOKS = 4
_THIS_ONLY = "The standard errors describe this maximum only."


class Rival(NamedTuple):
    gain: float  # over the fit, in what it maximised
    path: Path


def other_maxima(climber: Climber, findings: Findings) -> list[Rival]:
    """Those that were climbed to the top. Ask before the fit's own integrals are refined beyond theirs."""

    def is_maximum(path: Path) -> bool:
        flat = climber.shape.lam is None and not climber.options.penalty and climber.skew(path) < STALLED
        return (path.distance <= FINE and not flat) or climber.diverged(path)

    return [Rival(path.value - findings.path.value, path) for path in filter(is_maximum, findings.others)]


def boundary(climber: Climber, findings: Findings) -> list[Rival]:
    """The highest point found where `lam` is infinite, if it is higher than the fit or close.

    The look goes along the fit's own skew, and then in other directions until one is out of reach.
    """
    path, problem, there = findings.path, climber.problem, climber.diverged(findings.path)
    if climber.shape.lam is not None or climber.options.penalty or (there and problem.likelihood.n_skews > 1):
        return []
    objective, edge, best = path.objective, problem.likelihood.edge(), None
    if objective.level > 1:
        objective = Objective.near(problem.likelihood, path.iterate.law, 1, False, objective.coordinates)
    own = problem.centred_slant(path.iterate.law)
    length, first = float(np.linalg.norm(own)), _FIRST_LOOK * climber.shape.typical_lam
    looks = [(own / length, max(first, 2.5 * length))] if climber.skew(path) > STALLED else []
    looked = [looks.pop()[0]] if there else []
    for direction, start in looks + [(direction, first) for direction in findings.directions]:
        if any(direction @ other > 0.5 for other in looked):
            continue
        theta = path.iterate.theta.copy()
        theta[edge.where] = direction
        found = at_boundary(objective, theta, edge, start, best.value if best else path.value - CLOSE * (not there))
        looked, best = [*looked, direction], found or best
        if len(looked) == _MOST_LOOKS or (len(looked) > 1 and not found):
            break
    return [Rival(climber.measure(best.iterate).value - climber.measure(path.iterate).value, best)] if best else []


def described(climber: Climber, rival: Rival) -> str:
    law, gain = rival.path.iterate.law, rival.gain
    single, advice = len(law.slant) == 1, "Fit without start_params to reach it." if gain > 0 else _THIS_ONLY
    if climber.diverged(rival.path):
        where = f"as lam goes to {'-' * bool(single and law.slant[0] < 0)}infinity"
        advice = f'{_THIS_ONLY} See results.profile, or use fit(penalty="azzalini").'
    else:
        where = "at another maximum, with " + (
            f"lam = {law.slant[0]:.3g}" if single else f"|lam| = {math.hypot(*law.slant):.3g}"
        )
        where += f" and tau = {law.tt * math.hypot(1, *law.slant):.3g}" * (climber.shape.tau is None)
    what = "penalised " * bool(climber.options.penalty) + "log-likelihood"
    if gain > 0:
        return f"The fit is a local maximum: the {what} is higher, by {gain:.3g}, {where}. {advice}"
    return f"The {what} is nearly as high, only {-gain:.2g} lower, {where}. {advice}"
