"""The mixed model's M-step, with parameter expansion (PX-EM; Liu, Rubin and Wu 1998).

The complete data are the rows, the standardised effects ``u = factor^-1 b``, and the selection. Their likelihood has
two parts. Given u, the rows are a linear regression whose coefficients are `coef` and `factor`. And u itself is an ESN
sample, which the ESN's M-step fits; its new mean and covariance are then folded into those coefficients.
With a finite `nu` both parts are weighted by the scale variable W, and `nu` moves the location of u.
`moments.seconds` is each group's ``E[w w']`` for ``w = (z, e, 1)``, as `e_step.groups` defines it; u is affine in z.
"""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from ...engines.selection import mean_and_factor, selection_cumulants, triangular_form
from ...mixing.variable import CONSTANT, ScaleVariable
from ..skew.m_step import SkewErrors, Surrogate, maximised
from .e_step.groups import ONE, innovations, squared_innovations
from .layout import MixedLayout
from .likelihood import MixedExpectation
from .parameters import MixedParameters


def _better_rho(expectation: MixedExpectation) -> float:
    """A serial correlation ``rho = tanh(v)^2`` that raises the expected log-likelihood, with sigma profiled out."""
    panel, moments, rho = expectation.panel, expectation.moments, expectation.parameters.rho

    def loss(v: float) -> float:
        lag_corr = panel.lag_corr(math.tanh(v) ** 2)
        assert lag_corr is not None
        squares = squared_innovations(moments, lag_corr).sum()
        return float(len(lag_corr) * np.log(squares) + np.log1p(-(lag_corr**2)).sum())

    start = math.atanh(math.sqrt(rho))
    found = minimize_scalar(loss, bounds=(max(start - 1, 0), start + 1), method="bounded", options={"xatol": 1e-7})
    return math.tanh(found.x) ** 2 if found.fun < loss(start) else rho


def _fit_rows(expectation: MixedExpectation, moves_factor: bool) -> MixedParameters:
    """Update by generalised least squares of the errors on x and, if `moves_factor`, on the products of x_re and u."""
    panel, parameters, moments, q = expectation.panel, expectation.parameters, expectation.moments, expectation.panel.q
    rho = parameters.rho if panel.steps is None else _better_rho(expectation)
    lag_corr, (sigma_root, shift) = panel.lag_corr(rho), parameters.standard_effects()
    to_u = np.column_stack([sigma_root, np.zeros(q), -shift])  # u = to_u @ w
    with_u = moments.with_z @ sigma_root.T - moments.mean[:, None] * shift  # E[error u] in each row
    x, x_re, mean, with_u = (innovations(part, lag_corr) for part in (panel.x, panel.x_re, moments.mean, with_u))
    weighted = x if parameters.mixing.is_constant else x * moments.seconds[panel.pattern.owners, ONE, ONE:]  # E[W]
    gram, right = weighted.T @ x, mean @ x
    if moves_factor:
        cross = np.einsum("gik,gj->ijk", panel.pattern.products(x_re, x), moments.seconds[:, ONE] @ to_u.T)
        block = np.einsum("gik,gjl->ijkl", panel.pattern.products(x_re, x_re), to_u @ moments.seconds @ to_u.T)
        cross, block = cross.reshape(q * q, -1), block.reshape(q * q, -1)
        gram, right = np.block([[gram, cross.T], [cross, block]]), np.append(right, x_re.T @ with_u)
    step, k = np.linalg.solve(gram, right), len(parameters.coef)
    left = squared_innovations(moments, lag_corr).sum() - step @ right  # the expected residual sum of squares
    if not left > 0:
        raise np.linalg.LinAlgError("the errors have no variance left")
    factor = parameters.factor + parameters.sigma * step[k:].reshape(q, q) if moves_factor else parameters.factor
    sigma = parameters.sigma * math.sqrt(left / len(x))
    return parameters._replace(coef=parameters.coef + parameters.sigma * step[:k], factor=factor, sigma=sigma, rho=rho)


def _better_mixing(expectation: MixedExpectation, least: float) -> ScaleVariable:
    """Update nu, above `least`, allowing for u's likelihood, whose log is quadratic in ``E[1 / sqrt(W)]``."""
    parameters, moments = expectation.parameters, expectation.moments
    assert moments.nu_scores is not None
    old = parameters.mixing.mean_widening[0]  # E[1 / sqrt(W)]
    slope = expectation.log_shift_score() / (len(expectation.panel.groups) * old)
    mean_w = moments.seconds[:, ONE, ONE].mean()
    curvature = mean_w * (2 / math.pi) * (parameters.lam_chol @ parameters.lam_chol)

    def gain_of_u(new: ScaleVariable) -> float:
        change = new.mean_widening[0] - old
        return float(change * (slope - curvature * change / 2))

    return parameters.mixing.m_step(float(moments.nu_scores.mean()), gain_of_u, least + parameters.mixing.LEAST_NU)


def mixed_m_step(expectation: MixedExpectation, layout: MixedLayout, penalised: bool) -> MixedParameters:
    """Parameters at which the expected complete-data log-likelihood, less any penalty, is higher."""
    shape, q, re_in_x = layout.shape, layout.panel.q, layout.panel.re_in_x  # if x spans x_re, u may have a mean
    parameters = _fit_rows(expectation, not layout.has_fixed_lam_vector)
    mixing = _better_mixing(expectation, layout.least_nu) if shape.nu is None else parameters.mixing
    axes = layout.to_standard @ parameters.factor if layout.has_fixed_lam_vector else np.eye(q)
    sigma_root, shift = (axes @ part for part in parameters.standard_effects())
    # `to_w` maps w to (u, e, 1), which the ESN's M-step takes. Its e is shifted, so the selection variable has mean 0.
    to_w = np.eye(q + 2)
    length2 = parameters.lam_chol @ parameters.lam_chol
    old, new = parameters.mixing.mean_widening[0], mixing.mean_widening[0]  # E[1 / sqrt(W)]
    to_w[:q, :q], to_w[:q, -1] = sigma_root, -shift
    to_w[q, -1] = -selection_cumulants(0.0)[0] * (new + (new - old) * length2) / math.sqrt(1 + length2)
    second, k = to_w @ expectation.moments.seconds.sum(axis=0) @ to_w.T, int(re_in_x is not None)
    n = len(layout.panel.groups)
    size = math.sqrt(second[-1, -1] / n)  # the root mean square of sqrt(W), the only covariate
    effects = SkewErrors(*triangular_form(sigma_root, parameters.lam_chol), 0.0)
    to_v = effects.to_v()  # puts the selection variable in the place of e
    cross = second[-1:][:k] / size @ to_v.T / n  # with that covariate; no rows if u may have no mean
    surrogate = Surrogate(effects, to_v @ second @ to_v.T / n, cross, cross, CONSTANT, penalised / n)
    mean, fitted = maximised(surrogate, effects, shape, layout.sizes)
    _, spread, lam_chol = mean_and_factor(fitted.sigma_root, fitted.lam_chol, 0.0)
    to_b = np.linalg.inv(layout.to_standard) if layout.has_fixed_lam_vector else parameters.factor
    factor, lam_chol = triangular_form(to_b @ spread, lam_chol)
    coef = parameters.coef if re_in_x is None else parameters.coef + re_in_x @ to_b @ mean[0] / size
    return parameters._replace(coef=coef, factor=factor, lam_chol=lam_chol, mixing=mixing)
