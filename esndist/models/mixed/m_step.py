"""The mixed model's M-step, with expanded parameters (Liu, Rubin and Wu 1998).

The complete data are the rows, the standardised effects ``u = factor^-1 b``, and the selection. Their likelihood has
two parts. Given u, the rows are a linear regression whose coefficients are `coef` and `factor`. And u itself is an ESN
sample, which the ESN's own M-step fits; its new mean and covariance are then folded into those coefficients.
With a finite `nu` both parts are weighted by the scale variable, and `nu` moves the location of u.
"""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from ...engines.selection import mean_and_factor, selection_cumulants, triangular_form
from ...mixing.variable import CONSTANT, ScaleVariable
from ...runtime.jit import Array
from ..skew.m_step import SkewErrors, Surrogate, maximised
from .e_step.groups import innovations, squared_innovations
from .expectation import MixedExpectation
from .layout import MixedLayout
from .parameters import MixedParameters


def _better_rho(expectation: MixedExpectation) -> float:
    """With sigma at its best for each."""
    panel, moments, rho = expectation.panel, expectation.moments, expectation.parameters.rho

    def loss(u: float) -> float:
        links = panel.links(math.tanh(u) ** 2)
        assert links is not None
        return float(len(links) * np.log(squared_innovations(moments, links).sum()) + np.log1p(-(links**2)).sum())

    now = math.atanh(math.sqrt(rho))
    found = minimize_scalar(loss, bounds=(max(now - 1, 0), now + 1), method="bounded", options={"xatol": 1e-7})
    return math.tanh(found.x) ** 2 if found.fun < loss(now) else rho


def _fit_rows(expectation: MixedExpectation, moves_factor: bool) -> MixedParameters:
    """Least squares of the errors on x, and on the products of z and u."""
    panel, parameters, moments, q = expectation.panel, expectation.parameters, expectation.moments, expectation.panel.q
    rho = parameters.rho if panel.steps is None else _better_rho(expectation)
    links, (root, shift) = panel.links(rho), parameters.standard_effects()
    to_u = np.column_stack([root, np.zeros(q), -shift])
    with_u = moments.with_z @ root.T - moments.mean[:, None] * shift
    x, z, mean, with_u = (innovations(part, links) for part in (panel.x, panel.z, moments.mean, with_u))
    weighted = x if parameters.mixing.is_constant else x * moments.seconds[panel.pattern.owners, -1, -1:]
    gram, right = weighted.T @ x, mean @ x
    if moves_factor:
        cross = np.einsum("gik,gj->ijk", panel.pattern.products(z, x), moments.seconds[:, -1] @ to_u.T)
        own = np.einsum("gik,gjl->ijkl", panel.pattern.products(z, z), to_u @ moments.seconds @ to_u.T)
        cross = cross.reshape(q * q, -1)
        gram, right = np.block([[gram, cross.T], [cross, own.reshape(q * q, -1)]]), np.append(right, z.T @ with_u)
    step, k = np.linalg.solve(gram, right), len(parameters.coef)
    left = squared_innovations(moments, links).sum() - step @ right
    if not left > 0:
        raise np.linalg.LinAlgError("the errors have collapsed")
    factor = parameters.factor + parameters.sigma * step[k:].reshape(q, q) if moves_factor else parameters.factor
    sigma = parameters.sigma * math.sqrt(left / len(x))
    return parameters._replace(coef=parameters.coef + parameters.sigma * step[:k], factor=factor, sigma=sigma, rho=rho)


def _better_mixing(expectation: MixedExpectation, least: float) -> ScaleVariable:
    """The part of u is quadratic in ``E[1 / sqrt(W)]``, with the curvature ``E[W] E[T]^2 lam_chol @ lam_chol``."""
    parameters, n, old = (
        expectation.parameters,
        len(expectation.panel.groups),
        expectation.parameters.mixing.mean_widening[0],
    )
    assert expectation.nu_scores is not None
    slope = expectation.log_shift_score() / (n * old)
    curvature = (
        expectation.moments.seconds[:, -1, -1].mean() * (2 / math.pi) * (parameters.lam_chol @ parameters.lam_chol)
    )

    def rest(new: ScaleVariable) -> float:
        change = new.mean_widening[0] - old
        return float(change * (slope - curvature * change / 2))

    return parameters.mixing.m_step(float(expectation.nu_scores.mean()), rest, least + parameters.mixing.LEAST_NU)


def mixed_m_step(
    expectation: MixedExpectation, layout: MixedLayout, penalised: bool, z_in_x: Array | None
) -> MixedParameters:
    """A law at which the expected complete-data log-likelihood, less any penalty, is higher.

    `z_in_x` holds the coefficients of x that give z, if there are any: the effects may then have a mean.
    """
    shape, q, tied = layout.shape, layout.panel.q, layout.is_tied
    parameters = _fit_rows(expectation, not tied)
    mixing = _better_mixing(expectation, layout.least_nu) if shape.nu is None else parameters.mixing
    axes = layout.to_standard @ parameters.factor if tied else np.eye(q)
    (root, shift), mean_t = (axes @ part for part in parameters.standard_effects()), selection_cumulants(0.0)[0]
    # To the ESN's w = (residual, e, 1). Its e is moved, so that the selection variable that it sees has mean 0.
    to_w = np.eye(q + 2)
    length2, (old, new) = (
        parameters.lam_chol @ parameters.lam_chol,
        (variable.mean_widening[0] for variable in (parameters.mixing, mixing)),
    )
    to_w[:q, :q], to_w[:q, -1] = root, -shift
    to_w[q, -1] = -mean_t * (new + (new - old) * length2) / math.sqrt(1 + length2)
    second, k = to_w @ expectation.moments.seconds.sum(axis=0) @ to_w.T, int(z_in_x is not None)
    n = len(layout.panel.groups)
    size = math.sqrt(second[-1, -1] / n)  # the root mean square of sqrt(W), the only covariate
    effects = SkewErrors(*triangular_form(root, parameters.lam_chol), 0.0)
    to_v = effects.to_v()
    cross = second[-1:][:k] / size @ to_v.T / n
    surrogate = Surrogate(effects, to_v @ second @ to_v.T / n, cross, cross, CONSTANT, penalised / n)
    mean, fitted = maximised(surrogate, effects, shape, layout.sizes)
    _, spread, lam_chol = mean_and_factor(fitted.sigma_root, fitted.lam_chol, 0.0)
    to_b = np.linalg.inv(layout.to_standard) if tied else parameters.factor
    factor, lam_chol = triangular_form(to_b @ spread, lam_chol)
    coef = parameters.coef if z_in_x is None else parameters.coef + z_in_x @ to_b @ mean[0] / size
    return parameters._replace(coef=coef, factor=factor, lam_chol=lam_chol, mixing=mixing)
