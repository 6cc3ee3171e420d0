"""What `errors` has for the ESN, for a finite `nu`: the skew-t, some of whose means do not exist."""

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import stdtrit

from ...distributions.est import EST
from ...distributions.truncated_est import TEST
from ...engines.choice import default_tolerance
from ...engines.mixture import Mixture
from ...engines.parameters import Parameters
from ...engines.scales import log_scale_density, log_stretch, log_t_cdf, log_t_density, log_widening, trapezoid_step
from ...engines.truncation import Truncation
from ...gaussian.draws import Random
from ...runtime.jit import Array, Mask
from ...runtime.threads import slices
from ..likelihood.scale_rule import log_selection

STEEPEST = 3e5  # of a tilt over sqrt(W). Beyond it digits cancel, and what is left out is below 1 / that^(nu + 1)
_INSTEAD = 'Ask for which="quantile", such as the median with q=0.5, or which="exceedance".'
_NODES_A_PIECE = 100_000


def no_mean(nu: float) -> ValueError:
    return ValueError(f"the mean does not exist, since nu = {nu:.4g} is not above 1. {_INSTEAD}")


def no_arithmetic_mean() -> ValueError:
    return ValueError(
        "the mean does not exist: under log=True it is infinite with any finite nu, unless a right limit bounds the "
        f"values. {_INSTEAD}"
    )


def _log_tilted(law: Mixture, t: Array) -> Array:
    """``log E[exp(t X); the box]`` for each coordinate X, with its own t. Each that has a t has an upper limit.

    The tilt can move the mass to a W small enough to reach that limit, so the rule goes down that far.
    """
    nu, digits = law.nu, 3 - math.log(law.tol)
    lift = (t * np.where(t > 0, np.maximum(law.b, 0.0), 0.0)).max()
    top, length = law.region.ends(digits, nu)
    length = max(length, law.region.ends(digits + min(lift, 700.0), nu)[1])
    step = trapezoid_step((nu + law.p + 1) / 2, math.exp(-digits))
    u = top[:, None] - step * np.arange(math.ceil(min(length, top.max() + 60) / step) + 1)
    given = law.given(np.exp(0.5 * u), law.tol)
    normal, out = given.law, np.zeros(t.shape)
    root, slant = normal.root[0], normal.slant[0]
    for j in np.flatnonzero(t.any(axis=0)):
        k = t[:, j].repeat(u.shape[1]) * normal.scale[:, j]  # the tilt of the standardised coordinate
        counts, k = (k < STEEPEST).reshape(u.shape), np.minimum(k, STEEPEST)
        moved = normal._replace(loc=normal.scale * np.outer(k, root @ root[j]), tau=normal.tau + k * (root[j] @ slant))
        logs = law.joint_log_mass(Truncation(moved, given.a, given.b, law.tol, law.shape), u.shape).value
        logs = np.where(counts, logs + (k * k / 2).reshape(u.shape) + log_scale_density(u, nu), -np.inf)
        out[:, j] = np.logaddexp.reduce(logs, axis=1) + math.log(step) - log_t_cdf(law.tt, nu)
    return out


def _centred(Sigma: Array, lam: Array, tau: Array, nu: float, a: Array, b: Array, tol: float | None) -> Mixture:
    return Mixture(Parameters.of(np.zeros(a.shape), Sigma, lam, tau), nu, a, b, tol or default_tolerance(len(lam)))


def log_tilted(law: Mixture, t: Array) -> Array:
    """The same in pieces, for any coordinates: it is infinite in those with no upper limit."""
    t, pieces = np.where(law.b < np.inf, t, 0.0), slices(law.n, _NODES_A_PIECE // (100 * law.p))
    with np.errstate(all="ignore"):
        return np.where(t > 0, np.vstack([_log_tilted(law.take(rows), t[rows]) for rows in pieces]), np.inf)


@lru_cache(maxsize=64)
def _quantile(lam: float, tau: float, nu: float, q: float) -> float:
    """A profile asks for the same one as each coefficient moves."""
    return float(EST(0.0, 1.0, lam, tau, nu=nu).ppf(q))


class HeavyError:
    """One response about its location, over its scale. It has the methods of `Error`."""

    def __init__(self, lam: float, tau: float, nu: float) -> None:
        self.lam, self.tau, self.nu, self._is_t = lam, tau, nu, not (lam or tau)

    @cached_property
    def _law(self) -> EST:
        return EST(0.0, 1.0, self.lam, self.tau, nu=self.nu)

    def take(self, rows: Mask) -> "HeavyError":
        return self

    def pdf(self, x: Array) -> Array:
        return np.asarray(self._law.pdf(x))

    def _log_t_cdf(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            return log_t_cdf(np.atleast_1d(x), self.nu)

    def logcdf(self, x: Array) -> Array:
        return self._log_t_cdf(x) if self._is_t else np.asarray(self._law.logcdf(x))

    def logsf(self, x: Array) -> Array:
        return self._log_t_cdf(-x) if self._is_t else np.asarray(self._law.logsf(x))

    def ppf(self, q: Array) -> Array:
        if self._is_t:
            return np.asarray(stdtrit(self.nu, q))
        if len(q) and (q == q[0]).all():
            return np.full(len(q), _quantile(self.lam, self.tau, self.nu, float(q[0])))
        return np.asarray(self._law.ppf(q))

    def _edge(self, c: Array, slope: Array) -> Array:
        """``E[phi(c sqrt(W)) Phi(slope sqrt(W)) / sqrt(W)]`` over the probability of selection, for nu above 1."""
        nu, log_square = self.nu, log_stretch(np.abs(c), self.nu) - math.log1p(-1 / self.nu)  # (nu + c^2) / (nu - 1)
        logs = log_square + log_t_density(np.abs(c), nu) + log_t_cdf(slope * np.exp(-log_square / 2), nu - 1)
        return np.where(np.isinf(c), 0.0, np.exp(logs - log_selection(self.tau / math.hypot(1, self.lam), nu)))

    def _partial_mean(self, a: Array, b: Array) -> Array:
        """``E[X; a < X < b]``, which by parts has a term for each limit, and one for the edge of the selection."""
        lam, tau, norm = self.lam, self.tau, math.hypot(1, self.lam)
        with np.errstate(all="ignore"):
            low, high = (
                self._edge(x, tau + lam * x)
                - lam / norm * self._edge(np.array([tau / norm]), norm * x + lam * tau / norm)
                for x in (a, b)
            )
        return np.asarray(low - high)

    def mean(self) -> float:
        if self.nu <= 1:
            raise no_mean(self.nu)
        return float(self._partial_mean(np.array([-np.inf]), np.array([np.inf]))[0])

    def between(self, a: Array, b: Array) -> tuple[Array, Array]:
        if self.nu <= 1 and (np.isinf(a) | np.isinf(b)).any():
            raise no_mean(self.nu)
        if self.nu < 1.001:
            inside = self._law.truncate(a, b)
            return inside.mass(), inside.mean()
        mass, up = np.empty(len(a)), a > 0  # from the smaller tail
        mass[up] = np.exp(self.logsf(a[up])) - np.exp(self.logsf(b[up]))
        mass[~up] = np.exp(self.logcdf(b[~up])) - np.exp(self.logcdf(a[~up]))
        return mass, self._partial_mean(a, b) / np.where(mass > 0, mass, 1.0)

    def log_mgf(self, t: Array, a: Array | None = None, b: Array | None = None) -> Array:
        if a is None or b is None or np.isinf(b).any():
            raise no_arithmetic_mean()
        tau = np.full(len(t), self.tau)
        law = _centred(np.eye(1), np.array([self.lam]), tau, self.nu, a[:, None], b[:, None], 1e-11)
        return log_tilted(law, t[:, None])[:, 0] if len(t) else t


class HeavyGiven:
    """The cells that are not exact, given those that are: ``mu + wider * X``, for a truncated skew-t X about zero.

    `normal` holds the ESN's mu, Sigma, lam and tau given the same cells, which lie at this `distance`.
    """

    def __init__(
        self, normal: tuple[Array, ...], nu: float, distance: Array, n_exact: int, a: Array, b: Array, tol: float | None
    ) -> None:
        (self.mu, Sigma, lam, tau), self.tol = normal, tol
        with np.errstate(divide="ignore"):
            self.wider = wider = np.exp(log_widening(distance, nu, n_exact))[:, None]
        self.law = Sigma, lam, tau / wider[:, 0], nu + n_exact, (a - self.mu) / wider, (b - self.mu) / wider

    def _frozen(self) -> TEST:
        Sigma, lam, tau, nu, a, b = self.law
        return TEST(0.0, Sigma, lam, tau, a, b, nu=nu, tol=self.tol)

    def draws(self, rng: Random) -> Array:
        return np.asarray(self.mu + self.wider * self._frozen().rvs(random_state=rng))

    def means(self) -> Array:
        return np.asarray(self.mu + self.wider * self._frozen().mean())

    def log_mgfs(self, t: Array) -> Array:
        law = _centred(*self.law, self.tol)
        with np.errstate(all="ignore"):
            return np.asarray(t * self.mu + log_tilted(law, t * self.wider) - law.log_total.value[:, None])
