"""A whole fit, from the search to the covariance, in the plain values that results keep."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...optimize.path import Path
from ...runtime.jit import Array
from ..fit.diagnosis import Diagnosis, diagnose
from ..fit.search import Search
from .robust import Sandwich

STEP_KINDS = {"em": "EM", "bfgs": "BFGS", "newton": "Newton"}


@dataclass
class FitRecord:
    """All that a fit found, in plain values."""

    params: np.ndarray
    cov: np.ndarray
    llf: float
    llf_error: float  # of the integrals
    history: np.ndarray
    iterations: int
    steps: dict[str, int] | None  # of each kind; None if they were not counted
    distance: float  # from the maximum, in standard errors
    status: str  # this and the next four are the `Diagnosis`
    messages: list[str]
    notes: list[str]
    ran_off: np.ndarray
    is_highest: bool
    cov_type: str
    cov_kwds: dict[str, Any]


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
    findings, likelihood = search.run(start), search.problem.likelihood
    diagnosis, path = diagnose(search, findings, names), findings.path
    offset, matrix, _ = likelihood.direct.units
    height = search.measure(path.iterate)
    return FitRecord(
        params=offset + matrix @ likelihood.direct.theta_of(path.iterate.law),
        cov=_covariance(path, diagnosis, sandwich),
        llf=height.loglike,
        llf_error=height.error,
        history=np.array([*path.history[:-1], height.value]),
        iterations=path.steps.total(),
        steps={kind: path.steps[kind] for kind in STEP_KINDS},
        distance=max(path.distance, diagnosis.moved / 2),  # each refinement at least halves the error
        status=diagnosis.status,
        messages=diagnosis.messages,
        notes=diagnosis.notes,
        ran_off=diagnosis.ran_off,
        is_highest=diagnosis.is_highest,
        cov_type="nonrobust" if sandwich is None else sandwich.cov_type,
        cov_kwds={} if sandwich is None else sandwich.report,
    )
