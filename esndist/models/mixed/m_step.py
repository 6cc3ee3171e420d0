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
from .parameters import MixedLaw


def _better_rho(expectation: MixedExpectation) -> float:
    """With sigma at its best for each."""
    panel, moments, rho = expectation.panel, expectation.moments, expectation.law.rho

    def loss(u: float) -> float:
        links = panel.links(math.tanh(u) ** 2)
        assert links is not None
        return float(len(links) * np.log(squared_innovations(moments, links).sum()) + np.log1p(-(links**2)).sum())

    now = math.atanh(math.sqrt(rho))
    found = minimize_scalar(loss, bounds=(max(now - 1, 0), now + 1), method="bounded", options={"xatol": 1e-7})
    return math.tanh(found.x) ** 2 if found.fun < loss(now) else rho


def _fit_rows(expectation: MixedExpectation, moves_factor: bool) -> MixedLaw:
    """Least squares of the errors on x, and on the products of z and u."""
    panel, law, moments, q = expectation.panel, expectation.law, expectation.moments, expectation.panel.q
    rho = law.rho if panel.steps is None else _better_rho(expectation)
    links, (root, shift) = panel.links(rho), law.standard_effects()
    to_u = np.column_stack([root, np.zeros(q), -shift])
    with_u = moments.with_z @ root.T - moments.mean[:, None] * shift
    x, z, mean, with_u = (innovations(part, links) for part in (panel.x, panel.z, moments.mean, with_u))
    weighted = x if law.mixing.is_constant else x * moments.seconds[panel.pattern.owners, -1, -1:]
    gram, right = weighted.T @ x, mean @ x
    if moves_factor:
        cross = np.einsum("gik,gj->ijk", panel.pattern.products(z, x), moments.seconds[:, -1] @ to_u.T)
        own = np.einsum("gik,gjl->ijkl", panel.pattern.products(z, z), to_u @ moments.seconds @ to_u.T)
        cross = cross.reshape(q * q, -1)
        gram, right = np.block([[gram, cross.T], [cross, own.reshape(q * q, -1)]]), np.append(right, z.T @ with_u)
    step, k = np.linalg.solve(gram, right), len(law.coef)
    left = squared_innovations(moments, links).sum() - step @ right
    if not left > 0:
        raise np.linalg.LinAlgError("the errors have collapsed")
    factor = law.factor + law.sigma * step[k:].reshape(q, q) if moves_factor else law.factor
    sigma = law.sigma * math.sqrt(left / len(x))
    return law._replace(coef=law.coef + law.sigma * step[:k], factor=factor, sigma=sigma, rho=rho)


def _better_mixing(expectation: MixedExpectation, least: float) -> ScaleVariable:
    """The part of u is quadratic in ``E[1 / sqrt(W)]``, with the curvature ``E[W] E[T]^2 slant @ slant``."""
    law, n, old = expectation.law, len(expectation.panel.groups), expectation.law.mixing.mean_widening[0]
    assert expectation.nu_scores is not None
    slope = expectation.log_shift_score() / (n * old)
    curvature = expectation.moments.seconds[:, -1, -1].mean() * (2 / math.pi) * (law.slant @ law.slant)

    def rest(new: ScaleVariable) -> float:
        change = new.mean_widening[0] - old
        return float(change * (slope - curvature * change / 2))

    return law.mixing.m_step(float(expectation.nu_scores.mean()), rest, least + law.mixing.LEAST_NU)


def mixed_m_step(expectation: MixedExpectation, layout: MixedLayout, penalised: bool, z_in_x: Array | None) -> MixedLaw:
    """A law at which the expected complete-data log-likelihood, less any penalty, is higher.

    `z_in_x` holds the coefficients of x that give z, if there are any: the effects may then have a mean.
    """
    shape, q, tied = layout.shape, layout.panel.q, layout.is_tied
    law = _fit_rows(expectation, not tied)
    mixing = _better_mixing(expectation, layout.least_nu) if shape.nu is None else law.mixing
    axes = layout.to_standard @ law.factor if tied else np.eye(q)
    (root, shift), mean_t = (axes @ part for part in law.standard_effects()), selection_cumulants(0.0)[0]
    # To the ESN's w = (residual, e, 1). Its e is moved, so that the selection variable that it sees has mean 0.
    to_w = np.eye(q + 2)
    length2, (old, new) = law.slant @ law.slant, (variable.mean_widening[0] for variable in (law.mixing, mixing))
    to_w[:q, :q], to_w[:q, -1] = root, -shift
    to_w[q, -1] = -mean_t * (new + (new - old) * length2) / math.sqrt(1 + length2)
    second, k = to_w @ expectation.moments.seconds.sum(axis=0) @ to_w.T, int(z_in_x is not None)
    n = len(layout.panel.groups)
    size = math.sqrt(second[-1, -1] / n)  # the root mean square of sqrt(W), the only covariate
    effects = SkewErrors(*triangular_form(root, law.slant), 0.0)
    to_v = effects.to_v()
    cross = second[-1:][:k] / size @ to_v.T / n
    surrogate = Surrogate(effects, to_v @ second @ to_v.T / n, cross, cross, CONSTANT, penalised / n)
    mean, fitted = maximised(surrogate, effects, shape, layout.sizes)
    _, spread, slant = mean_and_factor(fitted.root, fitted.slant, 0.0)
    to_b = np.linalg.inv(layout.to_standard) if tied else law.factor
    factor, slant = triangular_form(to_b @ spread, slant)
    coef = law.coef if z_in_x is None else law.coef + z_in_x @ to_b @ mean[0] / size
    return law._replace(coef=coef, factor=factor, slant=slant, mixing=mixing)
