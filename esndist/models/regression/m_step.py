"""The regression's M-step, as conditional maximisations (ECM) of the expected complete-data log-likelihood Q.

A free `nu` takes one step first, and so does `gamma` if the scale has a model. The ESN's own M-step then follows, on
the moments of ``v = (y - coef' x, V, 1)`` as those steps leave them. `e_step.rows` defines V, z, e and w.
"""

import numpy as np

from ...distributions.shape import Shape
from ...runtime.jit import Array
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
    counts = np.concatenate([part.counted(np.ones(len(part.rows))) for part in parts])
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
        assert part.x_scale is not None
        t = np.exp(-part.x_scale @ step)
        factors = np.ones((p + 2, len(t)))  # of the entries of v
        factors[:p], x = t, part.x * t
        second += np.einsum("in,nij,jn->ij", part.counted(factors), to_v @ part.seconds() @ to_v.T, factors)
        cross += part.counted(x) @ (to_v @ part.mean * factors).T
        gram += part.counted(x) @ x.T
    return step, np.asarray(second), np.asarray(cross), np.asarray(gram)


def m_step(expectation: RegressionExpectation, shape: Shape, penalised: bool, units: Array) -> RegressionParameters:
    """Parameters at which Q, less any penalty, is higher. `units` are the responses' scales in the data."""
    parameters, n, mixing = expectation.parameters, expectation.n, expectation.parameters.mixing
    if shape.nu is None:
        score = expectation.nu_score / n
        mixing = mixing.m_step(score, lambda new: -new.log_selection(parameters.tau_tilde), mixing.LEAST_NU)
    old = SkewErrors(parameters.sigma_root, parameters.lam_chol, parameters.tau)
    to_v, gamma = old.to_v(), parameters.gamma
    if gamma.size:
        step, second, cross, gram = _scale_step(expectation, to_v)
        gamma, fitted = gamma + step, np.linalg.solve(gram, cross)
    else:  # the covariates are orthonormal, unless the scale variable weights them
        second, cross = to_v @ expectation.second @ to_v.T, expectation.cross @ to_v.T
        fitted = cross / n if mixing.is_constant else np.linalg.solve(expectation.gram(), cross)
    change, new = maximised(Surrogate(old, second / n, cross / n, fitted, mixing, penalised / n), old, shape, units)
    return RegressionParameters(parameters.coef + change, *new, gamma, mixing)
