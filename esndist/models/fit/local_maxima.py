"""The local maxima that a search met besides its fit, and the highest of them."""

from typing import NamedTuple

from ...optimize.path import Path
from .local_search import FINE, Findings, LocalSearch
from .problem import UnboundedLikelihood


class LocalMaximum(NamedTuple):
    gain: float  # over the fit, in what it maximised
    path: Path


def other_maxima(search: LocalSearch, findings: Findings) -> list[LocalMaximum]:
    """The other starts that reached a maximum. Ask before the fit's own integrals are refined beyond theirs."""
    return [
        LocalMaximum(path.value - findings.path.value, path)
        for path in findings.others
        if (path.distance <= FINE and not search.is_stationary_only(path)) or search.diverged(path)
    ]


def strongest(search: LocalSearch, fit: Path, maxima: list[LocalMaximum]) -> LocalMaximum | None:
    """One that seems to beat the fit is measured again, since the fit may have risen in its last steps.

    On coarse integrals a shoulder can pass for a maximum, so there it is first refined.
    """
    confirmed = []
    for gain, path in maxima:
        try:
            if gain > 0 and not search.diverged(path):
                if not search.is_exact:
                    search.refine(path, FINE)
                    search.problem.check_regular(path.iterate.parameters)
                gain = search.measure(path.iterate).value - search.measure(fit.iterate).value
        except UnboundedLikelihood:
            continue
        if search.diverged(path) or not search.same_maximum(path, fit) or abs(gain) > 0.1:
            confirmed.append(LocalMaximum(gain, path))
    return max(confirmed, key=lambda maximum: maximum.gain, default=None)
