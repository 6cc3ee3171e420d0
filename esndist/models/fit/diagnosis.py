"""Newton's polish at the end of a search, what went wrong, and which standard errors are valid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...optimize.ascent import FLAT, newton
from ...optimize.path import Path
from ...runtime.jit import Array, Mask
from ..likelihood.base import Reported, Skewed
from ..likelihood.shape import TT_LIMIT, Shape
from .search import Search

_FINEST, _ENOUGH = 1e-10, 1e-7  # standard errors: the most that is sought, and that is demanded
_NO_ERRORS = "No standard errors are given."
_SLOPES_ONLY = "Standard errors are given for the slopes alone."

Verdict = tuple[str, list[str]]  # a status, and the warnings to give


class Diagnosis(NamedTuple):
    status: str
    messages: list[str]
    root: Array | None = None  # of the inverse information in the directions that are identified; None if none is
    jacobian: Array | None = None  # of `params` in the path's coordinates
    invalid: Mask | None = None  # the `params` that have no standard error


def finish(search: Search, path: Path, names: Sequence[str]) -> Diagnosis:
    tol = max(search.options.tol, _FINEST)
    search.refine(path, 1e-3 if search.diverged(path) else 10 * max(tol, _ENOUGH))
    tol = max(tol, path.iterate.expectation.error / math.sqrt(search.problem.likelihood.n))
    information = None if search.diverged(path) else newton(path, tol)
    search.problem.check_regular(path.iterate.law)
    if information is None or search.diverged(path):
        return Diagnosis(*_diverged(search, path))
    return _assess(search, path, information, tol, names)


def _diverged(search: Search, path: Path) -> Verdict:
    shape, law = search.shape, path.iterate.law
    if path.budget == 0 and path.distance > 0.1:
        return _unfinished(search, path, "lam")
    messages = [f"{_diverging_lam('still rises', law)} {_NO_ERRORS}"]
    if shape.tau is None:
        messages.append(_unidentified_tau("it grows with lam"))
    return "lam", messages


def _diverging_lam(how: str, law: Skewed) -> str:
    return (
        f"lam diverges: the likelihood {how} at |lam| = {np.linalg.norm(law.slant):.0f}, where the density "
        'has a sharp edge. Use fit(penalty="azzalini") for a finite estimate, fix lam, or see '
        "results.profile."
    )


def _unidentified_tau(reason: str) -> str:
    return f'tau is not identified: {reason}. Fix tau (tau=0 is the skew-normal), or see results.profile("tau").'


def _jacobian(path: Path, direct: Reported) -> np.ndarray:
    """Derivatives of `params` in the coordinates of the climb."""
    coordinates, theta = path.objective.coordinates, path.iterate.theta
    jacobian = np.eye(len(theta))
    if coordinates is direct:
        return direct.units[1]
    jacobian[: direct.n_coef, : direct.n_coef] = np.kron(
        coordinates.base, np.eye(direct.n_coef // len(coordinates.base))
    )
    for j in range(direct.n_coef, len(theta)):
        up, down = coordinates.locate(theta + 1e-5 * jacobian[:, j]), coordinates.locate(theta - 1e-5 * jacobian[:, j])
        assert up is not None and down is not None  # the point is well inside the parameter space
        jacobian[:, j] = (direct.theta_of(up[0]) - direct.theta_of(down[0])) / 2e-5
    return np.asarray(direct.units[1] @ jacobian)


def _assess(
    search: Search,
    path: Path,
    information: np.ndarray,
    tol: float,
    names: Sequence[str],
) -> Diagnosis:
    """The verdict on an interior fit."""
    likelihood, shape, iterate = search.problem.likelihood, search.shape, path.iterate
    scales, jacobian = path.objective.scales(iterate.theta), _jacobian(path, likelihood.direct)
    steepest = names[np.abs(iterate.score @ np.linalg.pinv(_unit_rows(jacobian))).argmax()]
    if not np.isfinite(information).all():
        return Diagnosis(*_unfinished(search, path, steepest))
    values, vectors = np.linalg.eigh(information * np.outer(scales, scales))
    floor = max(FLAT, 1e-8 * likelihood.n)
    flat = values < floor
    tau_ran_off = shape.tau is None and abs(iterate.law.tt) > 0.8 * TT_LIMIT
    is_saddle = values[0] < -floor - 1e-9 * values[-1]
    if is_saddle or path.distance > max(tol, 1e-3 if tau_ran_off or flat.any() else _ENOUGH):
        return Diagnosis(*_unfinished(search, path, steepest))

    root = scales[:, None] * vectors[:, ~flat] / np.sqrt(values[~flat])
    first_shape = len(names) - shape.n_free(likelihood.n_skews)
    in_shape = flat & (np.abs(vectors[first_shape:]) > 0.1).any(axis=0)
    weights = np.abs(_unit_rows(jacobian * scales) @ vectors)
    invalid = (weights[:, flat & ~in_shape] > 1e-2).any(axis=1)
    undetermined = np.array(names)[invalid]
    status = "converged"
    messages: list[str] = []
    if tau_ran_off or in_shape.any():
        status, messages = _flat_shape(shape, iterate.law, tau_ran_off)
        invalid |= (weights[:, in_shape] > 0.1).any(axis=1)
        invalid |= ~search.problem.slopes()
    elif shape.tau is None and root[-1] @ root[-1] > scales[-1] ** 2:
        messages = [_unidentified_tau("the likelihood is so flat that its standard error says little")]
    if undetermined.size:
        status = "flat"
        messages.append(
            f"The data do not determine {', '.join(undetermined)}: the likelihood is flat or rises without "
            "end. The usual cause is a group whose values are all censored or missing; merge or drop it. "
            "These parameters have no standard errors."
        )
    return Diagnosis(status, messages, root, jacobian, invalid)


def _flat_shape(shape: Shape, law: Skewed, tau_ran_off: bool) -> Verdict:
    if shape.tau is None:
        reason = "the likelihood keeps rising as tau runs off" if tau_ran_off else "the likelihood is flat in it"
        return "tau", [f"{_unidentified_tau(reason)} {_SLOPES_ONLY}"]
    if np.linalg.norm(law.slant) > shape.typical_lam:
        return "lam", [f"{_diverging_lam('is flat or rising', law)} {_SLOPES_ONLY}"]
    problem = "lam is estimated where the law is normal and the information is singular."
    return "converged", [f"{problem} Fit with lam=0, or see results.profile. {_SLOPES_ONLY}"]


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    largest = np.abs(matrix).max(axis=1, keepdims=True)
    return matrix / np.where(largest > 0, largest, 1.0)


def _unfinished(search: Search, path: Path, steepest: str) -> Verdict:
    if path.budget == 0:
        cause, remedy = f"within maxiter={search.options.maxiter}", "Raise maxiter"
    else:
        cause, remedy = ("because no step raises the likelihood further", "Try other start_params or a looser tol")
    if search.shape.tau is None:
        remedy += ", or fix tau"
    if search.shape.lam is None and search.options.penalty is None:
        remedy += ', or use penalty="azzalini" if lam is large'
    return "unfinished", [
        f"The fit did not converge {cause}; the score is largest for {steepest}. {remedy}. {_NO_ERRORS}"
    ]
