"""A whole fit, from the search to the covariance, in the plain values that results keep."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...optimize.path import Path
from ...runtime.jit import Array
from ..fit.diagnosis import Diagnosis, finish
from ..fit.search import Search
from .robust import Sandwich


@dataclass
class FitRecord:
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


def _covariance(path: Path, diagnosis: Diagnosis, sandwich: Sandwich | None) -> Array:
    """Of `params`; NaN where it is not valid."""
    root, jacobian = diagnosis.root, diagnosis.jacobian
    if root is None or jacobian is None:
        return np.full((len(path.iterate.theta),) * 2, np.nan)
    if sandwich is None:
        cov = (jacobian @ root) @ (jacobian @ root).T
    else:
        cov = jacobian @ sandwich.covariance(path.objective.unit_scores(path.iterate), root @ root.T) @ jacobian.T
    cov[diagnosis.invalid] = cov[:, diagnosis.invalid] = np.nan
    return np.asarray(cov)


def fit_record(search: Search, start: Any, names: Sequence[str], sandwich: Sandwich | None) -> FitRecord:
    path = search.best(start)
    diagnosis = finish(search, path, names)
    direct = search.problem.likelihood.direct
    offset, matrix, _ = direct.units
    return FitRecord(
        params=offset + matrix @ direct.theta_of(path.iterate.law),
        cov=_covariance(path, diagnosis, sandwich),
        llf=path.iterate.expectation.loglike,
        error=path.iterate.expectation.error,
        history=np.array(path.history),
        iterations=search.options.maxiter - path.budget,
        distance=path.distance,
        status=diagnosis.status,
        messages=diagnosis.messages,
        cov_type="nonrobust" if sandwich is None else sandwich.cov_type,
        cov_kwds={} if sandwich is None else sandwich.report,
    )
