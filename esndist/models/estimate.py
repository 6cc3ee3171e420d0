"""From the end of a search to an estimate: Newton's polish, what went wrong, and the valid covariances."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .ascent import Path, newton
from .charts import SINGULAR, TT_LIMIT, Direct, centred_moments, independence
from .likelihood import Parameters
from .robust import Sandwich
from .search import Search

_FLAT = 1e-6  # information below which a direction is not identified: a standard error of 1,000 scales
_NO_ERRORS = "No standard errors are given."
_SLOPES_ONLY = "Standard errors are given for the slopes alone."


@dataclass
class Estimate:
    """All that a fit found, in plain values."""

    params: np.ndarray
    cov: np.ndarray
    llf: float
    history: np.ndarray
    iterations: int
    distance: float  # from the maximum, in standard errors
    status: str  # "converged", "unfinished", or what is at fault: "lam", "tau", "Sigma" or "flat"
    messages: list[str]
    cov_type: str = "nonrobust"
    cov_kwds: dict[str, Any] = field(default_factory=dict)


def estimate(
    search: Search, start: Parameters | None, names: Sequence[str], sandwich: Sandwich | None
) -> Estimate:
    sample, options = search.sample, search.options
    path = search.best(start)
    tol = options.tol
    if not _at_boundary(search, path):
        search.refine(path, 10 * tol)
        tol = max(tol, path.point.stats.error / math.sqrt(sample.n))
    else:
        search.refine(path, 1e-3)
    information = None if _at_boundary(search, path) else newton(path, tol)

    direct = Direct(sample, search.shape)
    offset, matrix, _ = direct.units
    cov = np.full((len(names), len(names)), np.nan)
    verdict = _at_boundary(search, path)
    if verdict is None:
        assert information is not None
        verdict, cov = _assess(
            search, path, information, tol, matrix @ _jacobian(path, direct), names, sandwich
        )
    return Estimate(
        params=offset + matrix @ direct.coordinates(path.point.par),
        cov=cov,
        llf=path.point.stats.loglike,
        history=np.array(path.history),
        iterations=options.maxiter - path.budget,
        distance=path.distance,
        status=verdict[0],
        messages=verdict[1],
        cov_type="nonrobust" if sandwich is None else sandwich.cov_type,
        cov_kwds={} if sandwich is None else sandwich.report,
    )


def _at_boundary(search: Search, path: Path) -> tuple[str, list[str]] | None:
    """The status and messages of a fit that has run to the edge of the parameter space."""
    par, shape = path.point.par, search.shape
    factor = centred_moments(search.sample, par)[1]
    if independence(factor) < 100 * SINGULAR or factor.diagonal().min() < 1e-11:
        return "Sigma", [
            "Sigma is becoming singular, and the likelihood has no maximum: exog and the other responses fit "
            f"the exact values of a response perfectly. Use fewer covariates or responses. {_NO_ERRORS}"
        ]
    length = np.linalg.norm(par.slant)
    if shape.lam is not None or length < 0.8 * shape.lam_limit:
        return None
    messages = [f"{_diverging_lam('still rises', par)} {_NO_ERRORS}"]
    if shape.tau is None:
        messages.append(_unidentified_tau("it grows with lam"))
    return "lam", messages


def _diverging_lam(how: str, par: Parameters) -> str:
    return (
        f"lam diverges: the likelihood {how} at |lam| = {np.linalg.norm(par.slant):.0f}, where the density has "
        'a sharp edge. Use fit(penalty="azzalini") for a finite estimate, fix lam, or see results.profile.'
    )


def _unidentified_tau(reason: str) -> str:
    return (
        f'tau is not identified: {reason}. Fix tau (tau=0 is the skew-normal), or see results.profile("tau").'
    )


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
) -> tuple[tuple[str, list[str]], np.ndarray]:
    """The status and messages of an interior fit, and the covariance of `params`, NaN where none is valid."""
    sample, shape, point = search.sample, search.shape, path.point
    scales, nothing = path.objective.chart.scales(point.theta), np.full(information.shape, np.nan)
    if not np.isfinite(information).all():
        return _unfinished(search, path, names[-1]), nothing
    values, vectors = np.linalg.eigh(information * np.outer(scales, scales))
    floor = max(_FLAT, 1e-10 * sample.n)
    flat = values < floor
    tau_ran_off = shape.tau is None and abs(point.par.tt) > 0.8 * TT_LIMIT
    if path.distance > (max(tol, 1e-3) if tau_ran_off or flat.any() else tol) or values[0] < -100 * floor:
        steepest = np.abs(point.score @ np.linalg.pinv(jacobian / _row_norms(jacobian))).argmax()
        return _unfinished(search, path, names[steepest]), nothing

    root = scales[:, None] * vectors[:, ~flat] / np.sqrt(values[~flat])
    inverse = root @ root.T
    if sandwich is None:
        cov = (jacobian @ root) @ (jacobian @ root).T
    else:
        cov = jacobian @ sandwich.covariance(path.objective.row_scores(point), inverse) @ jacobian.T

    status, messages = "converged", []
    scaled = jacobian * scales
    invalid = (np.abs(scaled / _row_norms(scaled) @ vectors[:, flat]) > 1e-3).any(axis=1)
    n_shape = (shape.tau is None) + sample.p * (shape.lam is None)
    shape_is_flat = n_shape > 0 and (np.abs(vectors[-n_shape:, flat]) > 0.1).any()
    if tau_ran_off or shape_is_flat:
        if shape.tau is None:
            reason = (
                "the likelihood still rises as it falls without end"
                if tau_ran_off
                else "the likelihood is flat"
            )
            status, messages = "tau", [f"{_unidentified_tau(reason)} {_SLOPES_ONLY}"]
        elif np.linalg.norm(point.par.slant) > shape.typical_lam:
            status, messages = "lam", [f"{_diverging_lam('is flat or rising', point.par)} {_SLOPES_ONLY}"]
        else:
            messages = [
                "lam is estimated where the law is normal and the information is singular. Fit with lam=0, "
                f"or look at results.profile. {_SLOPES_ONLY}"
            ]
        moves_with_shape = np.abs(sample.to_beta / _row_norms(sample.to_beta) @ sample.constant) > 1e-8
        not_slope = np.ones(len(names), dtype=bool)
        not_slope[: sample.k * sample.p] = np.tile(moves_with_shape, sample.p)
        named, invalid = invalid & ~not_slope, invalid | not_slope
    else:
        named = invalid
        if shape.tau is None and inverse[-1, -1] > scales[-1] ** 2:
            messages = [_unidentified_tau("the likelihood is so flat that its standard error says little")]
    if named.any():
        status = "flat"
        messages.append(
            f"The data do not determine {', '.join(np.array(names)[named])}: the likelihood is flat or rises "
            "without end. The usual cause is a group whose values are all censored or missing; merge or drop "
            "it. These parameters have no standard errors."
        )
    cov[invalid] = cov[:, invalid] = np.nan
    return (status, messages), cov


def _row_norms(matrix: np.ndarray) -> np.ndarray:
    largest = np.abs(matrix).max(axis=1, keepdims=True)
    return np.where(largest > 0, largest, 1.0)


def _unfinished(search: Search, path: Path, steepest: str) -> tuple[str, list[str]]:
    if path.budget == 0:
        cause, remedy = f"within maxiter={search.options.maxiter}", "Raise maxiter"
    else:
        cause, remedy = (
            "because no step raises the likelihood further",
            "Try other start_params or a looser tol",
        )
    if search.shape.tau is None:
        remedy += ", or fix tau"
    if search.shape.lam is None and search.options.penalty is None:
        remedy += ', or use penalty="azzalini" if lam is large'
    return "unfinished", [
        f"The fit did not converge {cause}; the score is largest for {steepest}. {remedy}. {_NO_ERRORS}"
    ]
