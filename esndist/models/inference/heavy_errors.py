"""What `errors` has for the ESN, for a finite `nu`: the skew-t, some of whose means do not exist."""

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import stdtrit

from ...distributions.est import EST
from ...distributions.frozen import warn_unless
from ...distributions.truncated_est import TEST
from ...engines.choice import default_tolerance
from ...engines.parameters import Parameters
from ...engines.scale_mixture.engine import Mixture
from ...engines.scales import integrate_scales, log_stretch, log_t_cdf, log_t_density, log_widening
from ...engines.truncation import Estimate, Truncation
from ...gaussian.draws import Random
from ...runtime.jit import Array, Ints, Mask
from ...runtime.threads import slices
from ..likelihood.scale_rule import log_selection

STEEPEST = 3e5  # of a tilt over sqrt(W); beyond it digits cancel
_LEAST_TOL = 1e-6  # of the log of an arithmetic mean
_INSTEAD = 'Ask for which="quantile", such as the median with q=0.5, or which="exceedance".'
_NODES_A_PIECE = 100_000


def no_mean(nu: float) -> ValueError:
    return ValueError(f"the mean does not exist, since nu = {nu:.4g} is not above 1. {_INSTEAD}")


def no_arithmetic_mean() -> ValueError:
    return ValueError(
        "the mean does not exist: under log=True it is infinite with any finite nu, unless a right limit bounds the "
        f"values. {_INSTEAD}"
    )


def _log_tilted(law: Mixture, j: int, t: Array) -> Estimate:
    """``log E[exp(t X_j); the box]``, where each t is positive and X_j has an upper limit."""
    nu, region = law.nu, law.region
    # The tilt confines X_j to within 1 / t of its upper limit, as a second limit would.
    lengths, spans = np.zeros(law.b.shape), region.log_spans.copy()
    lengths[:, j] = np.abs(law.b[:, j]) + 1 / t
    spans[:, j] = np.minimum(spans[:, j], law.log_beyond(lengths)[:, j])
    region = region._replace(log_spans=spans, log_reach=np.maximum(region.log_reach, spans[:, j]))
    least = 2 * np.log(t * law.law.scale[0, j] / STEEPEST)

    def evaluate(rows: Ints, u: Array) -> tuple[Array, ...]:
        """Below the least log W, the integral given W is continued as the power of W that it tends to."""
        kept = np.maximum(u, least[rows, None])
        given = law.given(kept, law.tol, rows).normal
        normal = given.law
        root, slant = normal.root[0], normal.slant[0]
        k = t[rows].repeat(u.shape[1]) * normal.scale[:, j]  # the tilt of the standardised coordinate
        moved = normal._replace(loc=normal.scale * np.outer(k, root @ root[j]), tau=normal.tau + k * (root[j] @ slant))
        logs, errors = law.joint_log_mass(Truncation(moved, given.a, given.b, law.tol, law.shape), u.shape)
        logs = logs + (k * k / 2).reshape(u.shape) + (region.decay[rows, None] - nu) * (u - kept) / 2
        errors = errors + (u < kept) * np.exp(np.minimum(kept / 2 + region.log_reach[rows, None], 0.0))
        return logs, np.zeros((*u.shape, 1)), errors

    # The tilt can raise a second mode, at a W small enough to reach the upper limit. The rule goes down to there,
    # unless the density of W has by then fallen by more than the tilt can give back.
    fall = 2 * (3 - math.log(law.tol) + t * np.maximum(law.b[:, j], 0.0)) / nu
    to_limit = log_stretch(np.maximum(law.b[:, j], 0.0) / law.law.scale[0, j], nu)
    top = region.ends(3 - math.log(law.tol), nu)[0] - region.likeliest(1)
    length = (top + np.minimum(fall + np.sqrt(2 * fall), to_limit)).max()
    nodes = integrate_scales(region, evaluate, np.zeros((1, 1, law.p)), law.tol, length)
    value, error = nodes.log_integral(region.decay, nodes.results[1])
    return Estimate(value - log_t_cdf(law.tt, nu), error)


def _centred(Sigma: Array, lam: Array, tau: Array, nu: float, a: Array, b: Array, tol: float | None) -> Mixture:
    return Mixture(Parameters.of(np.zeros(a.shape), Sigma, lam, tau), nu, a, b, tol or default_tolerance(len(lam)))


def log_tilted(law: Mixture, t: Array, given_box: bool = False) -> Array:
    """``log E[exp(t X); the box]`` for each coordinate X, with its own t. It is infinite without an upper limit."""
    value, error = np.full(t.shape, np.inf), np.zeros(t.shape)
    with np.errstate(all="ignore"):
        for j in range(law.p):
            index = np.flatnonzero((law.b[:, j] < np.inf) & (t[:, j] > 0))
            for some in slices(len(index), _NODES_A_PIECE // (100 * law.p)):
                rows = index[some]
                value[rows, j], error[rows, j] = _log_tilted(law.take(rows), j, t[rows, j])
        if given_box:
            value, error = value - law.log_total.value[:, None], error + law.log_total.error[:, None]
    warn_unless(error, max(10 * law.tol, _LEAST_TOL), "the log of an arithmetic mean")
    return value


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
            x, tail = np.array(stdtrit(self.nu, q), ndmin=1), np.minimum(q, 1 - q)
            with np.errstate(all="ignore"):  # scipy's quantile stops short in the far tail of a small nu
                missed = (tail > 0) & ~(np.abs(log_t_cdf(-np.abs(x), self.nu) - np.log(tail)) < 1e-8)
            if missed.any():
                x[missed] = self._law.ppf(np.atleast_1d(q)[missed])
            return x.reshape(np.shape(q))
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
        return np.asarray(t * self.mu + log_tilted(law, t * self.wider, given_box=True))
