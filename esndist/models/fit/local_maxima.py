"""The local maxima that a search met besides its fit, and the highest of them."""

from typing import NamedTuple

from ...optimize.path import Path
from .local_search import FINE, Climber, Findings
from .problem import Collapse


class Rival(NamedTuple):
    gain: float  # over the fit, in what it maximised
    path: Path


def other_maxima(climber: Climber, findings: Findings) -> list[Rival]:
    """The other starts that reached a maximum. Ask before the fit's own integrals are refined beyond theirs."""
    return [
        Rival(path.value - findings.path.value, path)
        for path in findings.others
        if (path.distance <= FINE and not climber.is_stationary_only(path)) or climber.diverged(path)
    ]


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
