"""All that predictions, residuals and imputation know of the ESN. `heavy_errors` has the same for the skew-t."""

import math
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtri

from ...distributions.esn import ESN
from ...distributions.est import EST
from ...distributions.tesn import TESN
from ...engines.parameters import Parameters
from ...engines.selection import lam_of
from ...gaussian.density import inverse_mills
from ...gaussian.draws import Random
from ...runtime.jit import Array, Mask
from ..regression.parameters import Law
from .delta import SMALLEST
from .heavy_errors import HeavyError, HeavyGiven

_FEW, _TOL = 3, 1e-3  # unknown cells in a row, and the tolerance of its integrals if it has more


class Error:
    """One response about its location, over its scale."""

    def __init__(self, lam: float, tau: float) -> None:
        self.lam, self.tau, self._norm = lam, tau, math.hypot(1, lam)

    @cached_property
    def _law(self) -> ESN:
        return ESN(0.0, 1.0, self.lam, self.tau)

    def take(self, rows: Mask) -> "Error":
        """Every row has the same."""
        return self

    def pdf(self, x: Array) -> Array:
        return np.asarray(self._law.pdf(x))

    def logcdf(self, x: Array) -> Array:
        return np.asarray(self._law.logcdf(x) if self.lam else log_ndtr(x))

    def logsf(self, x: Array) -> Array:
        return np.asarray(self._law.logsf(x) if self.lam else log_ndtr(-x))

    def ppf(self, q: Array) -> Array:
        return np.asarray(self._law.ppf(q) if self.lam else ndtri(q))

    def mean(self) -> float:
        return self.lam / self._norm * inverse_mills(self.tau / self._norm)

    def between(self, a: Array, b: Array) -> tuple[Array, Array]:
        """The probability of an interval, and the mean in it."""
        inside = self._law.truncate(a, b)
        return inside.mass(), inside.mean()

    def log_mgf(self, t: Array, a: Array | None = None, b: Array | None = None) -> Array:
        """``log E[exp(t X); a < X < b]``. The density times exp(t x) is a multiple of ESN(t, 1, lam, tau + lam t)."""
        tau = self.tau + self.lam * t
        whole = t * t / 2 + log_ndtr(tau / self._norm) - log_ndtr(self.tau / self._norm)
        return np.asarray(whole if a is None or b is None else whole + TESN(t, 1.0, self.lam, tau, a, b).log_mass())


def sigmas(law: Law) -> Array:
    with np.errstate(over="ignore"):
        sigma = np.sqrt((law.root**2).sum(axis=1))
    if not ((sigma > SMALLEST) & (sigma < 1 / SMALLEST)).all():
        raise ValueError("in these units Sigma is beyond the range of a float. Rescale the responses, and fit again.")
    return np.asarray(sigma)


def error_of(lam: float, tau: float, nu: float) -> Error | HeavyError:
    return Error(lam, tau) if nu == math.inf else HeavyError(lam, tau, nu)


def marginal(law: Law, j: int) -> tuple[float, Error | HeavyError]:
    """The `sigma` of response j, and its law alone."""
    sigma = sigmas(law)
    if len(sigma) == 1:
        return float(sigma[0]), error_of(float(law.slant[0] * np.sign(law.root[0, 0])), law.tau, law.nu)
    root = law.root / sigma[:, None]
    alone = Parameters(0 * sigma[None], sigma[None], root[None], law.slant[None], np.array([law.tau])).singles()
    return float(sigma[j]), error_of(float(alone.slant[j, 0]), float(alone.tau[j]), law.nu)


def _tolerance(unknown: int) -> float | None:
    return _TOL if _FEW < unknown <= 20 else None  # beyond that the default is looser


class JointError:
    """The responses about their locations, each over its scale."""

    def __init__(self, law: Law) -> None:
        root = law.root / sigmas(law)[:, None]
        self.p, self.law = len(root), ESN(0.0, root @ root.T, lam_of(root, law.slant), law.tau)

    def draws(self, n: int, rng: Random) -> Array:
        """As a batch, with which a seed gives what it has in every release."""
        return np.asarray(ESN(np.zeros((n, self.p)), self.law.Sigma, self.law.lam, self.law.tau).rvs(random_state=rng))

    def _given(self, exact: Mask, lower: Array) -> tuple[Array, Array, Array, Array]:
        """mu, Sigma, lam and tau of the other cells, in rows whose `exact` cells are those of `lower`."""
        law = self.law.conditional(np.flatnonzero(exact), lower[:, exact]) if exact.any() else self.law
        mu = np.broadcast_to(law.mu, (len(lower), self.p - int(exact.sum())))
        return mu, law.Sigma, law.lam, np.broadcast_to(law.tau, len(lower))

    def draws_given(self, exact: Mask, lower: Array, upper: Array, rng: Random) -> Array:
        """Of the cells that are not exact, given their rows."""
        return np.asarray(TESN(*self._given(exact, lower), lower[:, ~exact], upper[:, ~exact]).rvs(random_state=rng))

    def log_mgfs_given(self, exact: Mask, lower: Array, upper: Array, t: Array) -> Array:
        """``log E[exp(t X) | the row]`` for each cell X that is not exact, with its own t.

        The density times ``exp(t x_j)`` is a multiple of the ESN's with ``t Sigma[j]`` added to mu, and
        ``t (Sigma^(1/2) lam)[j]`` to tau.
        """
        mu, Sigma, lam, tau = self._given(exact, lower)
        a, b, t = lower[:, ~exact], upper[:, ~exact], t[:, ~exact].T
        values, vectors = np.linalg.eigh(Sigma)
        lean, norm = vectors * np.sqrt(values) @ vectors.T @ lam, math.sqrt(1 + lam @ lam)
        mus = np.concatenate([mu[None], mu + t[:, :, None] * Sigma[:, None, :]])  # as it is, then tilted by each cell
        taus = np.concatenate([tau[None], tau + t * lean[:, None]])
        log_mass = TESN(mus, Sigma, lam, taus, a, b, tol=_tolerance(len(lam))).log_mass() + log_ndtr(taus / norm)
        return np.asarray(t * mu.T + t * t * Sigma.diagonal()[:, None] / 2 + log_mass[1:] - log_mass[0]).T


class HeavyJointError(JointError):
    """The same with a finite `nu`. Its `law` is that given a scale variable of 1."""

    def __init__(self, law: Law) -> None:
        super().__init__(law)
        self.nu = law.nu

    def draws(self, n: int, rng: Random) -> Array:
        return np.asarray(EST(0.0, self.law.Sigma, self.law.lam, self.law.tau, nu=self.nu).rvs(n, random_state=rng))

    def _heavy(self, exact: Mask, lower: Array, upper: Array) -> HeavyGiven:
        z = np.linalg.solve(np.linalg.cholesky(self.law.Sigma[np.ix_(exact, exact)]), lower[:, exact].T)
        normal, distance = self._given(exact, lower), np.linalg.norm(z, axis=0)
        bounds = lower[:, ~exact], upper[:, ~exact]
        return HeavyGiven(normal, self.nu, distance, len(z), *bounds, _tolerance(self.p - len(z)))

    def draws_given(self, exact: Mask, lower: Array, upper: Array, rng: Random) -> Array:
        return self._heavy(exact, lower, upper).draws(rng)

    def means_given(self, exact: Mask, lower: Array, upper: Array) -> Array:
        return self._heavy(exact, lower, upper).means()

    def log_mgfs_given(self, exact: Mask, lower: Array, upper: Array, t: Array) -> Array:
        return self._heavy(exact, lower, upper).log_mgfs(t[:, ~exact])
