"""The regression's M-step, as conditional maximisations (ECM) of the expected complete-data log-likelihood Q.

A row is ``y = coef' x + sigma_root @ z`` given ``V = tau + lam_chol @ z + e > 0``, for standard normal z and e. The
E-step gives moments of ``w = (y - coef' x, e, 1)``, and v is w with V in the place of e. A free `nu` takes one step,
and so do the scale coefficients `gamma`. The ESN's own M-step follows, on the moments of v as those steps leave them.
"""

import numpy as np

from ...distributions.shape import Shape
from ...runtime.arrays import Array
from ..skew.m_step import SkewErrors, Surrogate, maximised
from .expectation import RegressionExpectation
from .parameters import RegressionParameters


def _scale_step(expectation: RegressionExpectation, to_v: np.ndarray) -> tuple[np.ndarray, ...]:
    """A damped Newton step in `gamma` that raises Q, and after it the sums of ``v v'``, ``x v'`` and ``x x'``.

    `to_v` takes w to v. The step multiplies a row by ``t = exp(-x_scale @ step)``, and the row's part in Q is then
    ``p log(t) - square t^2 / 2 + product t``.
    """
    parameters, parts = expectation.parameters, list(expectation.by_row())
    p, x_scale = len(parameters.lam_chol), np.vstack([part.x_scale for part in parts if part.x_scale is not None])
    counts = np.concatenate([part.counted(np.ones(len(part.rows))) for part in parts])  # the frequency weights
    to_z = np.linalg.solve(parameters.sigma_root, to_v[:p])
    along = parameters.lam_chol @ to_z  # square = E[z'z + (lam_chol'z)^2], and product = E[lam_chol'z (V - tau)]
    forms = to_z.T @ to_z + np.outer(along, along), np.outer(along, along + np.eye(p + 2)[p])  # V - tau = along @ w + e
    square, product = (np.concatenate([part.quadratic(form) for part in parts]) for form in forms)

    def gain(step: np.ndarray) -> float:
        log_t = -x_scale @ step
        return float(counts @ (p * log_t - square * np.expm1(2 * log_t) / 2 + product * np.expm1(log_t)))

    curvature = x_scale.T * (counts * np.maximum(2 * square - product, p)) @ x_scale
    step = np.linalg.solve(curvature, counts * (square - product - p) @ x_scale)
    step /= max(1.0, np.abs(x_scale @ step).max())  # no row's log scale moves by more than 1
    step = next((step / 2**halvings for halvings in range(20) if gain(step / 2**halvings) > 0), 0 * step)
    second, cross, gram = 0.0, 0.0, 0.0
    for part in parts:
        t = np.exp(-np.asarray(part.x_scale) @ step)
        factors = np.ones((p + 2, len(t)))  # t multiplies the residuals in v, but neither V nor the 1
        factors[:p], x = t, part.x * t
        second += np.einsum("in,nij,jn->ij", part.counted(factors), to_v @ part.second_moments() @ to_v.T, factors)
        cross += part.counted(x) @ (to_v @ part.mean * factors).T
        gram += part.counted(x) @ x.T
    return step, np.asarray(second), np.asarray(cross), np.asarray(gram)


def m_step(expectation: RegressionExpectation, shape: Shape, penalised: bool, y_scales: Array) -> RegressionParameters:
    """Parameters at which Q, less any penalty, is higher. The responses were divided by `y_scales`."""
    parameters, n, mixing = expectation.parameters, expectation.n, expectation.parameters.mixing
    if shape.nu is None:
        score = expectation.nu_score / n
        mixing = mixing.m_step(score, lambda new: -new.log_selection(parameters.tau_tilde), mixing.LEAST_NU)
    old = SkewErrors(parameters.sigma_root, parameters.lam_chol, parameters.tau)
    to_v, gamma = old.to_v(), parameters.gamma
    if gamma.size:
        step, second, cross, xx = _scale_step(expectation, to_v)
        gamma, fitted = gamma + step, np.linalg.solve(xx, cross)
    else:  # `fitted` regresses v on x. The sum of x x' is n I, unless heavy tails weight the rows
        second, cross = to_v @ expectation.second @ to_v.T, expectation.cross @ to_v.T
        gram = None if mixing.is_constant else sum(part.counted(part.x) @ part.x.T for part in expectation.by_row())
        fitted = cross / n if gram is None else np.linalg.solve(gram, cross)
    change, new = maximised(Surrogate(old, second / n, cross / n, fitted, mixing, penalised / n), old, shape, y_scales)
    return RegressionParameters(parameters.coef + change, *new, gamma, mixing)
