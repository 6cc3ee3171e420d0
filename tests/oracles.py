"""References by quadrature of the density, with none of the library's code or moment formulas.

Whatever can cancel (positions, log densities) is held in mpmath at 60 digits. What is left is a rule:
positive weights at small offsets from an origin, which double precision sums to about 1e-14.
"""

import functools
import itertools
import math
from typing import NamedTuple

import mpmath
import numpy as np
from scipy.special import erfcx, log_ndtr

mp = mpmath.mp.clone()
mp.dps = 60
exact = np.frompyfunc(mp.mpf, 1, 1)
LOG_ROOT_2PI = mp.log(2 * mp.pi) / 2

_ORDER = 32
_NODES = (1 - np.cos(np.pi * np.arange(_ORDER + 1) / _ORDER)) / 2
_INNER_NODES = exact(_NODES[1:-1])
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, _ORDER))
_WEIGHTS = np.array([0 if k % 2 else 1 / (1 - k * k) for k in range(_ORDER + 1)]) @ _TO_CHEBYSHEV
_GAUSS = (np.array(np.polynomial.legendre.leggauss(40)) + np.array([[1], [0]])) / 2


def floats(values):
    return np.array(values, dtype=float)


def log_ncdf(u):
    """To 1e-15 absolutely: only the large term needs mpmath, whose own erfc would take most of the time."""
    if (rough := float(u)) > 0:
        return mp.mpf(float(log_ndtr(rough)))
    return math.log(erfcx(-rough / math.sqrt(2)) / 2) - u * u / 2


def _summit(log_f, lower, upper):
    """A point where a concave function is within about 1 of its maximum, and the width of that region."""
    left, right = max(lower, min(upper, 0) - mp.mpf(1e18)), min(upper, max(lower, 0) + mp.mpf(1e18))
    low, high, middle = log_f(left), log_f(right), (left + right) / 2
    top = log_f(middle)
    while abs(top - low) > 1 or abs(top - high) > 1:
        if right - left < mp.mpf(10) ** -52 * abs(middle):
            raise ArithmeticError("the peak is too narrow for the working precision")
        if max(low, high) < top < min(low, high) + 3 or (top > max(low, high) and right - left < 1e-45):
            break
        first, second = (left + middle) / 2, (middle + right) / 2
        if (at_first := log_f(first)) > top:
            right, high, middle, top = middle, top, first, at_first
        elif (at_second := log_f(second)) > top:
            left, low, middle, top = middle, top, second, at_second
        else:
            left, low, right, high = first, at_first, second, at_second
    return middle, right - left


def log_concave_rule(log_f, lower, upper, corners=(), depth=45):
    """Nodes, weights that sum to one, and the log integral of ``exp(log_f)``, to ``depth`` below its peak.

    Clenshaw-Curtis panels are split until their Chebyshev series converge. They include their ends, so a
    concave ``log_f`` can hide no feature from them.
    """
    log_f = functools.cache(log_f)
    peak, width = _summit(log_f, lower, upper)
    top, cuts = log_f(peak), {peak}
    for sign in -1, 1:
        step, u = 4 * width, peak
        while lower < u < upper and log_f(u) > top - depth:
            u, step = min(max(peak + sign * step, lower), upper), 2 * step
            cuts.add(u)
    cuts = sorted(cuts | {u for u in corners if min(cuts) < u < max(cuts)})
    panels, nodes, weights = list(itertools.pairwise(cuts)), [], []
    while panels:
        left, right = panels.pop()
        points = [left, *(left + (right - left) * t for t in _INNER_NODES), right]
        logs = [log_f(u) for u in points]
        if (maximum := max(logs)) < top - depth:
            continue
        values = np.exp(floats([value - maximum for value in logs]))
        size = float((right - left) / width * mp.exp(maximum - top))
        reach = float(1 + abs(left - peak) / width) ** (depth / 5 - 7)  # high moments weigh the tails
        if np.abs(_TO_CHEBYSHEV[-4:] @ values).max() * min(1, size * reach) < 1e-13:
            nodes += points
            weights.append(size * _WEIGHTS * values)
        else:
            cut = (0.2 if logs[0] == -mp.inf else 0.8 if logs[-1] == -mp.inf else 0.5) * (right - left)
            panels += [(left, left + cut), (left + cut, right)]
    weights = np.concatenate(weights)
    nodes, weights = np.array(nodes)[weights > 0], weights[weights > 0]
    return nodes, weights / weights.sum(), top + mp.log(width * weights.sum())


def normal_slice(lower, upper):
    """A standard normal on an interval: its mode, offsets from it, their weights and the log probability."""
    mode = min(max(mp.zero, lower), upper)
    slope = float(mode)
    reach = 160 / (abs(slope) + np.sqrt(slope * slope + 160))
    ends = np.array([[max(float(lower - mode), -reach)], [min(float(upper - mode), reach)]])
    offsets = (ends * _GAUSS[0]).ravel()
    weights = (np.abs(ends) * _GAUSS[1]).ravel() * np.exp(-offsets * (slope + offsets / 2))
    total = weights.sum()
    if not (lower < upper and total > 0):
        return mode, offsets, weights, -mp.inf
    return mode, offsets, weights / total, float(np.log(total)) - mode * mode / 2 - LOG_ROOT_2PI


class Rule(NamedTuple):
    """A distribution as weights at the points ``origin + offsets``, and the log of its mass."""

    log_mass: object
    origin: np.ndarray
    offsets: np.ndarray
    weights: np.ndarray

    def mean(self):
        return self.origin + exact(self.weights @ self.offsets)

    def deviations(self):
        return self.offsets - self.weights @ self.offsets

    def cov(self):
        return self.deviations().T * self.weights @ self.deviations()

    def moment(self, kappa, central=False):
        """The product moment, the absolute product moment, and the product of root mean squares."""
        x = self.deviations() if central else floats(self.origin) + self.offsets
        unit = np.sqrt(self.weights @ x**2)
        terms, size = (np.prod((x / unit) ** np.array(kappa), axis=1), np.prod(exact(unit) ** np.array(kappa, object)))
        return size * float(self.weights @ terms), size * float(self.weights @ np.abs(terms)), size


def mixture(rules):
    heaviest = max(rules, key=lambda rule: rule.log_mass)
    rules = [rule for rule in rules if rule.log_mass > heaviest.log_mass - 300]
    weights = np.concatenate([rule.weights * float(mp.exp(rule.log_mass - heaviest.log_mass)) for rule in rules])
    offsets = np.concatenate([rule.offsets + floats(rule.origin - heaviest.origin) for rule in rules])
    return Rule(heaviest.log_mass + mp.log(weights.sum()), heaviest.origin, offsets, weights / weights.sum())


def symmetric_root(Sigma):
    with mp.workdps(120):
        values, vectors = mp.eigsy(mp.matrix(np.asarray(Sigma).tolist()))
        return np.array((vectors * mp.diag([mp.sqrt(v) for v in values]) * vectors.T).tolist())


def inverse(matrix):
    with mp.workdps(120):
        return np.array(mp.inverse(mp.matrix(matrix.tolist())).tolist())


class ExactESN:
    """An ESN in mpmath, straight from its definition. Rules exist in one and two dimensions."""

    def __init__(self, mu, Sigma, lam, tau):
        self.mu, self.Sigma, self.lam, self.tau = exact(mu), exact(Sigma), exact(lam), mp.mpf(tau)
        self.sigma_root = symmetric_root(self.Sigma)
        self.whitener = inverse(self.sigma_root)
        self.log_selected = mp.log(mp.ncdf(self.tau / mp.sqrt(1 + self.lam @ self.lam)))
        self.log_divisor = (
            self.log_selected + len(mu) * LOG_ROOT_2PI + mp.log(mp.det(mp.matrix(self.sigma_root.tolist())))
        )

    def logpdf(self, x):
        z = self.whitener @ (exact(x) - self.mu)
        return log_ncdf(self.tau + self.lam @ z) - (z @ z) / 2 - self.log_divisor

    def image(self, A):
        """The distribution of ``A @ X``, by regressing the selection variable on it."""
        A = exact(A)
        Sigma = A @ self.Sigma @ A.T
        slope = inverse(symmetric_root(Sigma)) @ (A @ self.sigma_root @ self.lam)
        noise = mp.sqrt(1 + self.lam @ self.lam - slope @ slope)
        return ExactESN(A @ self.mu, Sigma, slope / noise, self.tau / noise)

    def rule(self, a, b):
        a, b = exact(a) - self.mu, exact(b) - self.mu
        return self._on_a_line(a[0], b[0]) if len(self.mu) == 1 else self._in_a_plane(a, b)

    def folded_rule(self, a, b):
        """Of ``abs(X)`` between limits that are not negative."""
        rules = []
        for signs in map(np.array, itertools.product([1, -1], repeat=len(self.mu))):
            rule = self.rule(*np.sort([signs * floats(a), signs * floats(b)], axis=0))
            rules.append(rule._replace(origin=rule.origin * signs.astype(object), offsets=rule.offsets * signs))
        return mixture(rules)

    def _on_a_line(self, a, b):
        sd, lam = self.sigma_root[0, 0], self.lam[0]
        corners = [(u - self.tau) / lam for u in (-8, 0, 8)] if lam else []
        log_f = lambda z: log_ncdf(self.tau + lam * z) - z * z / 2  # noqa: E731
        z, weights, log_total = log_concave_rule(log_f, a / sd, b / sd, corners, depth=125)
        z0 = z[weights.argmax()]
        log_mass = log_total - LOG_ROOT_2PI - self.log_selected
        return Rule(log_mass, self.mu + sd * z0, floats((z - z0) * sd)[:, None], weights)

    def _in_a_plane(self, a, b):
        """In whitened coordinates u along lam and v across it, the box is a polygon and v is normal."""
        lam = mp.sqrt(self.lam @ self.lam)
        direction = self.lam / lam if lam else self.sigma_root[0] / mp.sqrt(self.Sigma[0, 0])
        along, across = self.sigma_root @ direction, self.sigma_root @ np.array([-direction[1], direction[0]])
        along, across = (np.where(abs(v) > 1e-40 * (abs(along) + abs(across)), v, mp.zero) for v in (along, across))
        row = inverse(np.array([along, across]).T)[0]
        row = np.where(across[::-1] == 0, mp.zero, row)
        terms = [[w * end if w else mp.zero for end in ends] for w, *ends in zip(row, a, b, strict=True)]
        corners = [s + t for s, t in itertools.product(*terms) if mp.isfinite(s + t)]
        sides = [(sorted([a[i] / across[i], b[i] / across[i]]), along[i] / across[i]) for i in (0, 1) if across[i]]

        @functools.cache
        def cut(u):
            return normal_slice(
                *(pick(ends[k] - slope * u for ends, slope in sides) for k, pick in enumerate([max, min]))
            )

        log_f = lambda u: log_ncdf(self.tau + lam * u) - u * u / 2 + cut(u)[3]  # noqa: E731
        corners += [(u - self.tau) / lam for u in (-8, 0, 8)] if lam else []
        u, outer, log_total = log_concave_rule(log_f, sum(map(min, terms)), sum(map(max, terms)), corners, depth=70)
        v, offsets, inner, _ = map(np.array, zip(*map(cut, u), strict=True))
        x = u[:, None] * along + v[:, None] * across
        x0 = x[outer.argmax()]
        offsets = floats(x - x0)[:, None] + offsets[:, :, None] * floats(across)
        log_mass = log_total - LOG_ROOT_2PI - self.log_selected
        return Rule(log_mass, self.mu + x0, offsets.reshape(-1, 2), (outer[:, None] * inner).ravel())


class OneFactor:
    """``mu + loading * F + noise * e`` in a box, given that its last coordinate is above its limit.

    Given the standard normal F the coordinates are independent, so any dimension takes one integral.
    """

    def __init__(self, mu, loading, variance, a, b):
        mu, loading, noise = exact(mu), exact(loading), np.array([mp.sqrt(v) for v in exact(variance)])
        lower, upper, slope = (exact(a) - mu) / noise, (exact(b) - mu) / noise, loading / noise

        @functools.cache
        def cuts(f):
            return [normal_slice(lo - s * f, up - s * f) for lo, up, s in zip(lower, upper, slope, strict=True)]

        log_f = lambda f: sum(cut[3] for cut in cuts(f)) - f * f / 2  # noqa: E731
        f, self.weights, log_total = log_concave_rule(log_f, -mp.inf, mp.inf, depth=70)
        log_selected = mp.log(mp.ncdf((mu[-1] - a[-1]) / mp.hypot(loading[-1], noise[-1])))
        self.log_mass = log_total - LOG_ROOT_2PI - log_selected
        e, offsets, self.inner = (np.array([[cut[k] for cut in cuts(node)[:-1]] for node in f]) for k in range(3))
        x = f[:, None] * loading[:-1] + e * noise[:-1]
        x0 = x[self.weights.argmax()]
        self.origin, self.offsets = (mu[:-1] + x0, floats(x - x0)[:, :, None] + offsets * floats(noise[:-1])[:, None])
        self.shift = self.weights @ self._given(self.offsets)

    def _given(self, values):
        return (self.inner * values).sum(axis=2)

    def mean(self):
        return self.origin + exact(self.shift)

    def cov(self):
        means = self._given(self.offsets)
        within = self.weights @ self._given((self.offsets - means[:, :, None]) ** 2)
        return (means - self.shift).T * self.weights @ (means - self.shift) + np.diag(within)

    def moment(self, kappa, central=False):
        x = self.offsets + (-self.shift if central else floats(self.origin))[:, None]
        unit = np.sqrt(self.weights @ self._given(x**2))
        terms, size = ((x / unit[:, None]) ** np.array(kappa)[:, None], np.prod(exact(unit) ** np.array(kappa, object)))
        value, absolute = (float(self.weights @ self._given(t).prod(axis=1)) for t in (terms, np.abs(terms)))
        return size * value, size * absolute, size


def student_density(x, nu):
    nu = mp.mpf(nu)
    return (1 + mp.mpf(x) ** 2 / nu) ** (-(nu + 1) / 2) / mp.beta(0.5, nu / 2) / mp.sqrt(nu)


def student_cdf(x, nu):
    nu = mp.mpf(nu)
    tail = mp.betainc(nu / 2, 0.5, 0, nu / (nu + mp.mpf(x) ** 2), regularized=True) / 2
    return tail if x < 0 else 1 - tail


def student_integral(k, a, b, nu):
    """Of ``x^k`` times Student's density from a to b, as incomplete beta functions."""
    nu = mp.mpf(nu)

    def from_zero(x):
        first, second = mp.mpf(k + 1) / 2, (nu - k) / 2
        size = mp.mpf(abs(x))
        if size == mp.inf:
            part = mp.beta(first, second)
        else:
            part = (size**2 / nu) ** first / first * mp.hyp2f1(first, (nu + 1) / 2, first + 1, -(size**2) / nu)
        return mp.sign(x) ** (k + 1) * nu ** (mp.mpf(k) / 2) * part / (2 * mp.beta(0.5, nu / 2))

    return from_zero(b) - from_zero(a)


def student_moment(k, mu, a, b, nu):
    """``E[X^k; a < X < b]`` for Student's t about mu."""
    a, b = mp.mpf(a) - mu, mp.mpf(b) - mu
    return sum(mp.binomial(k, j) * mp.mpf(mu) ** (k - j) * student_integral(j, a, b, nu) for j in range(k + 1))
