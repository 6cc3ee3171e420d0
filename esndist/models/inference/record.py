"""A whole fit, from the search to the covariance, and the record of it that results keep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...optimize.path import Path
from ...runtime.arrays import Array
from ..fit.diagnosis import Diagnosis
from ..fit.search import Search
from .delta import SMALLEST_SCALE, binary_units, is_indefinite
from .robust import Sandwich, Undefined

STEP_KINDS = {"em": "EM", "bfgs": "BFGS", "newton": "Newton"}  # each kind of optimiser step, and its printed name
_REMEDIES = {  # what a message says after a sandwich has given a negative variance
    "cluster": "Two-way clustering can, where clusters are few. Cluster one way, or use bootstrap.",
    "HAC": "Bartlett's kernel cannot.",
}


@dataclass
class FitRecord:
    """All that a fit found, in arrays and built-in values."""

    params: np.ndarray
    cov: np.ndarray
    bse: np.ndarray  # valid also where its square is too small or too large for a float
    llf: float
    llf_error: float  # the error that the integrals leave in `llf`
    history: np.ndarray  # the log-likelihood, less any penalty, after each step
    iterations: int
    steps: dict[str, int] | None  # the number of each kind; None if they were not counted
    distance: float  # the distance from the maximum, in standard errors
    status: str  # this and the next four are copied from the `Diagnosis`, which defines them
    messages: list[str]
    notes: list[str]
    diverged: np.ndarray
    is_highest: bool
    cov_type: str
    cov_kwds: dict[str, Any]
    use_t: bool
    penalty: str | None  # the penalty that was used
    supremum: float | None = None  # of the log-likelihood, where `penalty="auto"` found that to lie at infinity


def _covariance(path: Path, diagnosis: Diagnosis, sandwich: Sandwich | None, names: np.ndarray) -> tuple[Array, Array]:
    """The covariance and standard errors of `params`; NaN where not valid, for a reason added to the diagnosis."""
    factor, jacobian, invalid = diagnosis.cov_factor, diagnosis.jacobian, diagnosis.invalid
    nothing = np.full((len(names),) * 2, np.nan), np.full(len(names), np.nan)
    if factor is None or jacobian is None or invalid is None:
        return nothing
    units = binary_units(jacobian)  # `jacobian` is dparams/dtheta; dividing by these keeps its squares in range
    jacobian = jacobian / units[:, None]
    if sandwich is None:  # the inverse information in the optimiser's coordinates, theta, is factor @ factor.T
        cov = (jacobian @ factor) @ (jacobian @ factor).T
    else:
        try:
            cov = jacobian @ sandwich.covariance(path.objective, path.iterate, factor @ factor.T) @ jacobian.T
        except Undefined as error:
            diagnosis.messages.append(str(error))
            return nothing
        if (negative := ~invalid & (cov.diagonal() < 0)).any():
            invalid = invalid | negative
            cause = f"The {sandwich.cov_type} covariance gives {', '.join(names[negative])} a negative variance"
            diagnosis.messages.append(f"{cause}, and so no standard error. {_REMEDIES[sandwich.cov_type]}")
        elif is_indefinite(cov[np.ix_(~invalid, ~invalid)]):
            consequence = "so some joint tests are not valid"
            diagnosis.notes.append(f"The {sandwich.cov_type} covariance is not positive semidefinite, {consequence}.")
    cov[invalid] = cov[:, invalid] = np.nan
    bse = np.sqrt(cov.diagonal()) * units
    if (beyond := (cov.diagonal() > 0) & ((bse < SMALLEST_SCALE) | (bse > 1 / SMALLEST_SCALE))).any():
        cov[beyond] = cov[:, beyond] = np.nan
        diagnosis.messages.append(
            f"In these units the variances of {', '.join(names[beyond])} are beyond the range of a float. params, bse "
            "and conf_int are valid, but cov_params is NaN there. Sigma may be 0 or inf, and then nothing can be "
            "predicted. Rescale the data."
        )
    return cov * units * units[:, None], bse


def fit_record(search: Search, start: Any, names: Sequence[str], sandwich: Sandwich | None, use_t: bool) -> FitRecord:
    """Fit the model. With ``penalty="auto"``, a maximum-likelihood fit that diverges gives way to a penalised one."""
    is_auto = search.options.penalty == "auto"
    fit = partial(_fit, search, names, sandwich, use_t)
    record, diagnosis = fit(None if is_auto else search.options.penalty, start)
    if not (is_auto and diagnosis.diverges and search.options.maxiter):
        return record
    try:
        penalised = fit("azzalini", None)[0]  # a given start has led to infinity, so it is of no use here
    except ValueError as error:
        record.messages.append(f"The penalised fit was tried in its place, and failed: {error}")
        return record
    return replace(penalised, supremum=max(record.llf + diagnosis.shortfall, penalised.llf))


def _fit(
    search: Search, names: Sequence[str], sandwich: Sandwich | None, use_t: bool, penalty: str | None, start: Any
) -> tuple[FitRecord, Diagnosis]:
    search = replace(search, options=replace(search.options, penalty=penalty))
    findings, likelihood = search.run(start), search.problem.likelihood
    diagnosis, path = search.diagnose(findings, names), findings.path
    offset, matrix, _ = likelihood.reported.units  # params = offset + matrix @ theta
    cov, bse = _covariance(path, diagnosis, sandwich, np.array(names))
    measured = search.measure(path.iterate)  # the log-likelihood at the accuracy that results report
    record = FitRecord(
        params=offset + matrix @ likelihood.reported.theta_of(path.iterate.parameters),
        cov=cov,
        bse=bse,
        llf=measured.loglike,
        llf_error=measured.error,
        history=np.array([*path.history[:-1], measured.value]),
        iterations=path.steps.total(),
        steps={kind: path.steps[kind] for kind in STEP_KINDS},
        distance=max(path.distance, diagnosis.moved / 2),  # each refinement at least halves the error
        status=diagnosis.status,
        messages=diagnosis.messages,
        notes=diagnosis.notes,
        diverged=diagnosis.diverged,
        is_highest=diagnosis.is_highest,
        cov_type="nonrobust" if sandwich is None else sandwich.cov_type,
        cov_kwds={} if sandwich is None else sandwich.report,
        use_t=use_t,
        penalty=penalty,
    )
    return record, diagnosis
