"""The regression's M-step.

The latent variable is ``U = V / sqrt(1 + lam'lam) > 0``, whose support is free of the parameters.
With ``T = U - tt``, a row is ``coef' x + Delta T`` plus normal noise. Given the length of `lam` and `tt`,
everything else has a closed form, which leaves a search over at most two numbers. With a model for the scale,
`gamma` takes one step first, and the rest follows on the moments as that step leaves them. So does a free `nu`.
With a finite `nu` the scale variable W is latent too, and weights each row.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_ndtr

from ...distributions.shape import Shape
from ...engines.selection import slant_of
from ..fit.nu_step import better_nu
from ..likelihood.penalty import azzalini_penalty
from ..likelihood.scale_rule import log_selection
from .expectation import RegressionExpectation
from .parameters import Law


def _scale_step(expectation: RegressionExpectation, to_v: np.ndarray) -> tuple[np.ndarray, ...]:
    """A step in `gamma` that raises the surrogate, and after it the sums of ``v v'``, ``x v'`` and ``x x'``.

    `to_v` takes w to v. The step divides a row by ``1 / t = exp(z @ step)``, and the row's part in the surrogate is
    ``p log(t) - square t^2 / 2 + product t``.
    """
    law, parts = expectation.law, list(expectation.by_row())
    p, z = len(law.slant), np.vstack([part.z for part in parts if part.z is not None])
    counts = np.concatenate([part.counted(np.ones(len(part.rows))) for part in parts])
    to_z = np.linalg.solve(law.root, to_v[:p])
    along = law.slant @ to_z
    forms = to_z.T @ to_z + np.outer(along, along), np.outer(along, along + np.eye(p + 2)[p])  # V - tau = along @ w + e
    square, product = (np.concatenate([part.quadratic(form) for part in parts]) for form in forms)

    def gain(step: np.ndarray) -> float:
        log_t = -z @ step
        return float(counts @ (p * log_t - square * np.expm1(2 * log_t) / 2 + product * np.expm1(log_t)))

    curvature = z.T * (counts * np.maximum(2 * square - product, p)) @ z
    step = np.linalg.solve(curvature, counts * (square - product - p) @ z)
    step /= max(1.0, np.abs(z @ step).max())
    step = next((step / 2**halvings for halvings in range(20) if gain(step / 2**halvings) > 0), 0 * step)
    second, cross, gram = 0.0, 0.0, 0.0
    for part in parts:
        assert part.z is not None
        t, factors = np.exp(-part.z @ step), np.ones((p + 2, len(part.rows)))
        factors[:p], x = t, part.x * t
        second += np.einsum("in,nij,jn->ij", part.counted(factors), to_v @ part.seconds() @ to_v.T, factors)
        cross += part.counted(x) @ (to_v @ part.mean * factors).T
        gram += part.counted(x) @ x.T
    return step, np.asarray(second), np.asarray(cross), np.asarray(gram)


class _Surrogate:
    """The expected complete-data log-likelihood per row, maximised over the coefficients."""

    def __init__(self, expectation: RegressionExpectation, penalised: bool, nu: float) -> None:
        law = expectation.law
        n, p = expectation.n, len(law.slant)
        self.weight, self.nu = penalised / n, nu
        to_v = np.eye(p + 2)  # takes w to (residuals, V, 1)
        self.to_u = 1 / math.sqrt(1 + law.slant @ law.slant)
        to_v[p, :p], to_v[p, -1] = np.linalg.solve(law.root.T, law.slant), law.tau
        if law.gamma.size:
            step, second, cross, gram = _scale_step(expectation, to_v)
            self.gamma, total, cross, self.fitted = (
                law.gamma + step,
                second / n,
                cross / n,
                np.linalg.solve(gram, cross),
            )
        else:  # the covariates are orthonormal
            self.gamma, total = law.gamma, to_v @ expectation.second @ to_v.T / n
            self.fitted = cross = expectation.cross @ to_v.T / n
            if nu < math.inf:  # but not with the weights
                self.fitted = np.linalg.solve(expectation.gram() / n, cross)
        resid = total - cross.T @ self.fitted  # second moments of what the covariates leave
        self.root = np.linalg.cholesky(resid[:p, :p])
        self.link = np.linalg.solve(self.root, resid[:p, p:])
        self.forms = np.array([self.link.T @ self.link, resid[p:, p:], total[p:, p:]])

    def log_selection(self, tt: float) -> float:
        return float(log_ndtr(tt)) if self.nu == math.inf else log_selection(tt, self.nu)

    def to_t(self, tt: float) -> np.ndarray:
        return np.array([self.to_u, -tt])

    def moments(self, tt: float) -> list[float]:
        """Second moments of T: explained by the residuals, left by the covariates, and in all."""
        to_t = self.to_t(tt)
        return (self.forms @ to_t @ to_t).tolist()

    def profile(self, length: float, tt: float) -> tuple[float, float]:
        """The value at the best Sigma and direction of skew, and the best precision along that direction.

        A negative `length` points the skew against the residuals.
        """
        explained, left, total = self.moments(tt)
        norm2 = 1 + length**2
        pull = length * math.sqrt(abs(explained) / norm2)
        # The positive root of norm2 (precision^2 - pull precision) = 1.
        precision = (pull + math.sqrt(pull**2 + 4 / norm2)) / 2
        # E[z^2 + e^2] along the skew; the other directions give a constant.
        misfit = norm2 * precision * (precision - 2 * pull) + length**2 * left + total
        value = math.log(precision) + (math.log(norm2) - misfit) / 2 - self.log_selection(tt)
        return value - self.weight * azzalini_penalty(length**2)[0], precision


def _improved(function: Callable[[float], float], start: float) -> float:
    """The maximum of `function` near `start`, and never a worse point."""
    centre = math.asinh(start)
    found = minimize_scalar(
        lambda u: -function(math.sinh(u)), bounds=(centre - 1, centre + 1), method="bounded", options={"xatol": 1e-7}
    )
    return math.sinh(found.x) if -found.fun > function(start) else start


def _free_direction(q: _Surrogate, law: Law, shape: Shape) -> tuple[np.ndarray, np.ndarray, float]:
    """`root`, `slant` and `tt` when nothing ties the direction of the skew to Sigma."""
    length, tt = math.sqrt(law.slant @ law.slant), law.tt

    def tt_at(length: float) -> float:
        return tt if shape.tau is None else shape.tau / math.sqrt(1 + length**2)

    def signed(length: float, tt: float) -> float:
        return length if shape.lam is None else shape.lam[0] * math.copysign(1, q.link[0] @ q.to_t(tt))

    if shape.lam is None:
        explained, left, _ = q.moments(tt)
        if not shape.tau and not q.weight and left > explained:
            length = math.sqrt(abs(explained) / (left * (left - explained)))
        else:
            length = abs(_improved(lambda value: q.profile(abs(value), tt_at(value))[0], length))
    tt = _improved(lambda t: q.profile(signed(length, t), t)[0], tt) if shape.tau is None else tt_at(length)
    link, length = q.link @ q.to_t(tt), signed(length, tt)
    size = math.sqrt(link @ link)
    direction = link / size if size else np.eye(len(link))[0]
    widening = 1 / q.profile(length, tt)[1] - 1
    return q.root + (widening * (q.root @ direction))[:, None] * direction, length * direction, tt


def _tied_direction(
    q: _Surrogate, law: Law, lam: np.ndarray, tau_is_free: bool, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The same for a fixed `lam` of several responses, whose slant turns with Sigma: a numerical search."""
    p, norm = len(lam), math.sqrt(1 + lam @ lam)
    lower = np.tril_indices(p)

    def unpack(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        change = np.zeros((p, p))
        change[lower] = x[: len(lower[0])]
        np.fill_diagonal(change, np.exp(change.diagonal()))
        root = law.root @ change
        return root, slant_of(units[:, None] * root, lam), law.tt + tau_is_free * x[-1]

    def loss(x: np.ndarray) -> float:
        root, slant, tt = unpack(x)
        whitened = np.linalg.solve(root, q.root)
        along = slant @ whitened
        _, left, total = q.moments(tt)
        misfit = (whitened**2).sum() + along @ (along - 2 * norm * q.link @ q.to_t(tt)) + lam @ lam * left + total
        return float(np.log(root.diagonal()).sum() + misfit / 2 + q.log_selection(tt))

    size = len(lower[0]) + tau_is_free
    return unpack(minimize(loss, np.zeros(size), method="L-BFGS-B", bounds=[(-2, 2)] * size).x)


def m_step(expectation: RegressionExpectation, shape: Shape, penalised: bool, units: np.ndarray) -> Law:
    """A law at which the expected complete-data log-likelihood, less any penalty, is higher."""
    law, p, nu = expectation.law, len(units), expectation.law.nu
    if shape.nu is None:
        nu = better_nu(nu, expectation.nu_score() / expectation.n, lambda nu: -log_selection(law.tt, nu))
    q = _Surrogate(expectation, penalised, nu)
    if shape.is_normal:
        return law._replace(coef=law.coef + q.fitted[:, :p], root=q.root, gamma=q.gamma, nu=nu)
    if shape.lam is not None and p > 1:
        root, slant, tt = _tied_direction(q, law, shape.lam, shape.tau is None, units)
    else:
        root, slant, tt = _free_direction(q, law, shape)
    norm = math.sqrt(1 + slant @ slant)
    coef = law.coef + q.fitted[:, :p] - (q.fitted[:, p:] @ q.to_t(tt))[:, None] * (root @ slant / norm)
    return Law(coef, root, slant, tt * norm, q.gamma, nu)
