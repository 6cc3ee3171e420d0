"""From the end of a search to an estimate: Newton's polish, what went wrong, and the valid covariances."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .ascent import FLAT, Path, newton
from .charts import TT_LIMIT, Direct
from .layout import Shape
from .likelihood import Parameters
from .robust import Sandwich
from .search import Search

_FINEST, _ENOUGH = 1e-10, 1e-7  # standard errors: the most that is sought, and that is demanded
_NO_ERRORS = "No standard errors are given."
_SLOPES_ONLY = "Standard errors are given for the slopes alone."

Verdict = tuple[str, list[str]]  # a status, and the warnings to give


@dataclass
class Estimate:
    """All that a fit found, in plain values."""

    params: np.ndarray
    cov: np.ndarray
    llf: float
    error: float  # of the integrals in `llf`
    history: np.ndarray
    iterations: int
    distance: float  # from the maximum, in standard errors
    status: str  # "converged", "unfinished", or what is at fault: "lam", "tau" or "flat"
    messages: list[str]
    cov_type: str = "nonrobust"
    cov_kwds: dict[str, Any] = field(default_factory=dict)


def estimate(search: Search, start: Parameters | None, names: Sequence[str], sandwich: Sandwich | None) -> Estimate:
    sample, options = search.sample, search.options
    path = search.best(start)
    tol = max(options.tol, _FINEST)
    search.refine(path, 1e-3 if search.diverged(path) else 10 * max(tol, _ENOUGH))
    tol = max(tol, path.point.stats.error / math.sqrt(sample.n))
    information = None if search.diverged(path) else newton(path, tol)
    search.check_regular(path)

    direct = Direct(sample, search.shape)
    offset, matrix, _ = direct.units
    if information is None or search.diverged(path):
        verdict, cov = _diverged(search, path), np.full((len(names), len(names)), np.nan)
    else:
        verdict, cov = _assess(search, path, information, tol, matrix @ _jacobian(path, direct), names, sandwich)
    return Estimate(
        params=offset + matrix @ direct.coordinates(path.point.par),
        cov=cov,
        llf=path.point.stats.loglike,
        error=path.point.stats.error,
        history=np.array(path.history),
        iterations=options.maxiter - path.budget,
        distance=path.distance,
        status=verdict[0],
        messages=verdict[1],
        cov_type="nonrobust" if sandwich is None else sandwich.cov_type,
        cov_kwds={} if sandwich is None else sandwich.report,
    )


def _diverged(search: Search, path: Path) -> Verdict:
    shape, par = search.shape, path.point.par
    if path.budget == 0 and path.distance > 0.1:
        return _unfinished(search, path, "lam")
    messages = [f"{_diverging_lam('still rises', par)} {_NO_ERRORS}"]
    if shape.tau is None:
        messages.append(_unidentified_tau("it grows with lam"))
    return "lam", messages


def _diverging_lam(how: str, par: Parameters) -> str:
    return (
        f"lam diverges: the likelihood {how} at |lam| = {np.linalg.norm(par.slant):.0f}, where the density "
        'has a sharp edge. Use fit(penalty="azzalini") for a finite estimate, fix lam, or see '
        "results.profile."
    )


def _unidentified_tau(reason: str) -> str:
    return f'tau is not identified: {reason}. Fix tau (tau=0 is the skew-normal), or see results.profile("tau").'


def _jacobian(path: Path, direct: Direct) -> np.ndarray:
    """Derivatives of the direct coordinates in those of the climb."""
    chart, theta, sample = path.objective.chart, path.point.theta, direct.sample
    jacobian, n_coef = np.eye(len(theta)), sample.k * sample.p
    if isinstance(chart, Direct):
        return jacobian
    for j in range(n_coef, len(theta)):
        up, down = chart.locate(theta + 1e-5 * jacobian[:, j]), chart.locate(theta - 1e-5 * jacobian[:, j])
        assert up is not None and down is not None  # the point is well inside the parameter space
        jacobian[:, j] = (direct.coordinates(up[0]) - direct.coordinates(down[0])) / 2e-5
    jacobian[:n_coef, :n_coef] = np.kron(chart.base, np.eye(sample.k))
    return jacobian


def _assess(
    search: Search,
    path: Path,
    information: np.ndarray,
    tol: float,
    jacobian: np.ndarray,
    names: Sequence[str],
    sandwich: Sandwich | None,
) -> tuple[Verdict, np.ndarray]:
    """The verdict on an interior fit, and the covariance of `params`, NaN where none is valid."""
    sample, shape, point = search.sample, search.shape, path.point
    scales, nothing = path.objective.chart.scales(point.theta), np.full(information.shape, np.nan)
    steepest = names[np.abs(point.score @ np.linalg.pinv(_unit_rows(jacobian))).argmax()]
    if not np.isfinite(information).all():
        return _unfinished(search, path, steepest), nothing
    values, vectors = np.linalg.eigh(information * np.outer(scales, scales))
    floor = max(FLAT, 1e-8 * sample.n)
    flat = values < floor
    tau_ran_off = shape.tau is None and abs(point.par.tt) > 0.8 * TT_LIMIT
    is_saddle = values[0] < -floor - 1e-9 * values[-1]
    if is_saddle or path.distance > max(tol, 1e-3 if tau_ran_off or flat.any() else _ENOUGH):
        return _unfinished(search, path, steepest), nothing

    root = scales[:, None] * vectors[:, ~flat] / np.sqrt(values[~flat])
    if sandwich is None:
        cov = (jacobian @ root) @ (jacobian @ root).T
    else:
        cov = jacobian @ sandwich.covariance(path.objective.row_scores(point), root @ root.T) @ jacobian.T

    first_shape = len(names) - (shape.tau is None) - sample.p * (shape.lam is None)
    in_shape = flat & (np.abs(vectors[first_shape:]) > 0.1).any(axis=0)
    weights = np.abs(_unit_rows(jacobian * scales) @ vectors)
    invalid = (weights[:, flat & ~in_shape] > 1e-2).any(axis=1)
    undetermined = np.array(names)[invalid]
    status = "converged"
    messages: list[str] = []
    if tau_ran_off or in_shape.any():
        status, messages = _flat_shape(shape, point.par, tau_ran_off)
        is_slope = np.abs(_unit_rows(sample.to_beta) @ sample.constant) < 1e-8
        invalid |= (weights[:, in_shape] > 0.1).any(axis=1)
        invalid |= ~np.pad(np.tile(is_slope, sample.p), (0, len(names) - sample.k * sample.p))
    elif shape.tau is None and root[-1] @ root[-1] > scales[-1] ** 2:
        messages = [_unidentified_tau("the likelihood is so flat that its standard error says little")]
    if undetermined.size:
        status = "flat"
        messages.append(
            f"The data do not determine {', '.join(undetermined)}: the likelihood is flat or rises without "
            "end. The usual cause is a group whose values are all censored or missing; merge or drop it. "
            "These parameters have no standard errors."
        )
    cov[invalid] = cov[:, invalid] = np.nan
    return (status, messages), cov


def _flat_shape(shape: Shape, par: Parameters, tau_ran_off: bool) -> Verdict:
    if shape.tau is None:
        reason = "the likelihood keeps rising as tau runs off" if tau_ran_off else "the likelihood is flat in it"
        return "tau", [f"{_unidentified_tau(reason)} {_SLOPES_ONLY}"]
    if np.linalg.norm(par.slant) > shape.typical_lam:
        return "lam", [f"{_diverging_lam('is flat or rising', par)} {_SLOPES_ONLY}"]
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
