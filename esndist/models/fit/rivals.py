"""What else is as high as a fit: another maximum that the search met, or the boundary where `lam` is infinite."""

import math
from typing import NamedTuple

import numpy as np

from ...optimize.boundary import look_outward
from ...optimize.multistart import CLOSE
from ...optimize.path import Path
from ..likelihood.objective import Objective
from .contest import Findings
from .local_search import FINE, STALLED, Climber
from .problem import Collapse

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


def strongest(climber: Climber, fit: Path, rivals: list[Rival]) -> Rival | None:
    """One that seems to beat the fit is measured again, since the fit may have risen in its last steps.

    On coarse integrals a shoulder can pass for a maximum, so there it is first refined.
    """
    confirmed = []
    for gain, path in rivals:
        try:
            if gain > 0 and not climber.diverged(path):
                if not climber.is_exact:
                    climber.refine(path, FINE)
                    climber.problem.check_regular(path.iterate.law)
                gain = climber.measure(path.iterate).value - climber.measure(fit.iterate).value
        except Collapse:
            continue
        if climber.diverged(path) or not climber.same_maximum(path, fit) or abs(gain) > 0.1:
            confirmed.append(Rival(gain, path))
    return max(confirmed, key=lambda rival: rival.gain, default=None)


def boundary(climber: Climber, findings: Findings) -> list[Rival]:
    """The highest point found where `lam` is infinite, if it is higher than the fit or close, and maxima on the way.

    The look goes along the fit's own skew, and then in other directions until one is out of reach.
    """
    path, problem, there = findings.path, climber.problem, climber.diverged(findings.path)
    if climber.shape.lam is not None or climber.options.penalty or (there and problem.likelihood.n_skews > 1):
        return []
    edge, best, passed = problem.likelihood.edge(), None, list[Path]()
    own, typical = problem.centred_slant(path.iterate.law), climber.shape.typical_lam
    length, first = float(np.linalg.norm(own)), climber.shape.steep_lam
    looks = [(path.iterate.law, own / length, max(first, 2.5 * length))] if length > STALLED * typical else []
    looked = [looks.pop()[1]] if there else []
    for law, direction, start in looks + [(findings.normal, direction, first) for direction in findings.directions]:
        if any(direction @ other > 0.5 for other in looked):
            continue
        tau = law.tt * math.hypot(1, first) if climber.shape.tau is None else climber.shape.tau
        law = problem.matched(law, first * direction, tau)
        objective = Objective.near(problem.likelihood, law, climber.first_level or min(path.objective.level, 1))
        floor = best.value if best else path.value - CLOSE * (not there)
        found, inward = look_outward(objective, objective.home, edge, start, floor)
        if not looked and start < 4 * length:  # just inside the first stage lies the fit itself
            inward = [other for other in inward if climber.skew(other) * typical > 2 * start]
        looked, best, passed = [*looked, direction], found or best, passed + inward
        if len(looked) == _MOST_LOOKS or (len(looked) > 1 and not found):
            break
    ends = [other for other in passed if _is_new_maximum(climber, other, path)]
    if best:  # a maximum that is no higher may only be a point of its plateau
        ends = [best, *(other for other in ends if other.value > best.value + 0.05)]
    own_height = climber.measure(path.iterate).value if ends else math.nan
    return [Rival(climber.measure(end.iterate).value - own_height, end) for end in ends]


def _is_new_maximum(climber: Climber, path: Path, fit: Path) -> bool:
    def is_old(path: Path) -> bool:
        return climber.skew(path) < STALLED or (climber.same_maximum(path, fit) and path.value < fit.value + 0.1)

    path.budget = climber.options.maxiter
    try:
        climber.climb(path, FINE, is_old)
    except Collapse:
        return False
    return path.distance <= FINE and not is_old(path)


def described(climber: Climber, rival: Rival) -> str:
    law, gain = rival.path.iterate.law, rival.gain
    single, advice = len(law.slant) == 1, "Other start_params, or none, may reach it." if gain > 0 else _THIS_ONLY
    if climber.diverged(rival.path):
        where = f"as lam goes to {'-' * bool(single and law.slant[0] < 0)}infinity"
        advice = f"{_THIS_ONLY} See results.profile"
        penalty = climber.problem.finite_lam_penalty if gain > 0 else "azzalini"  # "auto" would keep this fit
        advice += "." if climber.options.penalty else f', or use fit(penalty="{penalty}").'
    elif not (climber.shape.n_free(1) or climber.shape.nu is None) or climber.skew(rival.path) < 1e-3:
        where = "at another maximum, with other variances"
    else:
        where = "at another maximum, with " + (
            f"lam = {law.slant[0]:.3g}" if single else f"|lam| = {math.hypot(*law.slant):.3g}"
        )
        where += f" and tau = {law.tt * math.hypot(1, *law.slant):.3g}" * (climber.shape.tau is None)
        where += f" and nu = {climber.shape.reported_nu(law.nu):.3g}" if climber.shape.nu is None else ""
    what = "penalised " * bool(climber.options.penalty) + "log-likelihood"
    if gain > 0:
        return f"The fit is a local maximum: the {what} is higher, by {gain:.3g}, {where}. {advice}"
    return f"The {what} is nearly as high, only {abs(gain):.2g} lower, {where}. {advice}"
