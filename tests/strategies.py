"""Hypothesis strategies for ESN, TESN and FESN problems: ordinary ones, and the whole supported range."""

from typing import NamedTuple

import numpy as np
from hypothesis import assume
from hypothesis import strategies as st

import esndist

FAMILIES = ("ESN", "TESN", "FESN")
METHODS = ("auto", "recurrence", "normal", "integration")


def default_tolerance(p):
    return next(tol for most, tol in [(3, 1e-9), (5, 1e-5), (10, 2e-4), (20, 1e-3), (50, 3e-3)] if p <= most)


class Case(NamedTuple):
    """The arguments of one distribution, as arrays. ``a`` and ``b`` are its support in every family."""

    family: str
    mu: np.ndarray
    Sigma: np.ndarray
    lam: np.ndarray
    tau: float
    a: np.ndarray
    b: np.ndarray

    @classmethod
    def of(cls, family, mu, Sigma, lam=0.0, tau=0.0, a=-np.inf, b=np.inf):
        Sigma = np.atleast_2d(np.array(Sigma, float))
        mu, lam, a, b = (np.full(len(Sigma), v, float) for v in (mu, lam, 0.0 if family == "FESN" else a, b))
        return cls(family, mu, Sigma, lam, float(tau), a, b)

    @property
    def p(self):
        return len(self.mu)

    @property
    def scale(self):
        return np.sqrt(np.diag(self.Sigma))

    @property
    def tol(self):
        return default_tolerance(self.p)

    @property
    def mean_tol(self):
        return self.tol if self.family == "TESN" else 1e-9

    def arguments(self):
        return self[1:] if self.family == "TESN" else self[1:5]

    def frozen(self):
        return getattr(esndist, self.family)(*self.arguments())

    def __repr__(self):
        return f"{self.family}({', '.join(repr(np.asarray(v).tolist()) for v in self.arguments())})"

    def _repr_pretty_(self, printer, cycle):
        printer.text(repr(self))


def reals(low, high):
    """Evenly spread, where `st.floats` would crowd at zero and at the ends."""
    return st.integers(0, 1008).map(lambda k: low + (high - low) * (k * 389 % 1009) / 1008)


def magnitudes(low, high):
    """Evenly spread in the log, with extra weight on both ends."""
    spread = reals(np.log10(low), np.log10(high)).map(lambda power: float(10**power))
    return st.one_of(spread, spread.map(float), st.sampled_from([low, high]))


def signed(sizes):
    return st.builds(lambda size, sign: size * sign, sizes, st.sampled_from([1.0, -1.0]))


def up_to(largest):
    """Zero, ordinary, or anything up to ``largest`` in size."""
    return st.one_of(reals(-3, 3), signed(magnitudes(0.1, largest)), st.sampled_from([0.0, largest, -largest]))


def vectors(elements, p):
    return st.lists(elements, min_size=p, max_size=p).map(np.array)


seeds = st.integers(0, 2**32 - 1)
families = st.sampled_from(FAMILIES)
sides = st.sampled_from(["both", "lower", "upper", "none"])
gaps = magnitudes(1e-8, 0.5)  # of a correlation from one
widths = st.one_of(reals(0.1, 5), magnitudes(1e-10, 1e3))
probabilities = st.one_of(reals(0.001, 0.999), magnitudes(1e-300, 0.5), magnitudes(1e-15, 0.5).map(lambda q: 1 - q))


@st.composite
def powers(draw, p, total):
    """Exponents that sum to between 1 and ``total``."""
    count = draw(st.integers(1, total))
    return np.bincount(draw(vectors(st.integers(0, p - 1), count)), minlength=p)


def _normalised(matrix):
    sd = np.sqrt(np.diag(matrix))
    return (matrix + matrix.T) / 2 / np.outer(sd, sd)


@st.composite
def correlations(draw, p):
    """Dense, with no special structure."""
    factor = np.random.default_rng(draw(seeds)).standard_normal((p, p))
    return _normalised(factor @ factor.T / p + draw(reals(0.2, 2)) * np.eye(p))


@st.composite
def extreme_correlations(draw, p):
    """Dense; or with one pair, or all coordinates, correlated by up to 1 - 1e-8; or diagonal."""
    matrix, kind = draw(correlations(p)), draw(st.sampled_from(["dense", "pair", "all", "diagonal"]))
    if kind in ("dense", "diagonal") or p == 1:
        return matrix if kind == "dense" else np.eye(p)
    tied = np.array(draw(st.permutations(range(p)))[: 2 if kind == "pair" else p])
    gap, signs = draw(gaps), draw(vectors(st.sampled_from([1.0, -1.0]), p))
    chol = np.linalg.cholesky(matrix)
    chol[tied] = np.sqrt(1 - gap) * chol[tied[0]]
    return _normalised((chol @ chol.T + gap * np.diag(np.isin(range(p), tied))) * np.outer(signs, signs))


def limits(side, start, width):
    """Limits from a side, a point and a width for each coordinate."""
    side, end = np.array(side), np.maximum(start + width, np.nextafter(start, np.inf))
    lower = np.where((side == "both") | (side == "lower"), start, -np.inf)
    return lower, np.select([side == "both", side == "upper"], [end, start], np.inf)


def bulk(Sigma, lam, tau):
    """Roughly where an untruncated ESN lies, measured from mu."""
    values, axes = np.linalg.eigh(Sigma)
    return axes * np.sqrt(np.abs(values)) @ axes.T @ lam * max(-tau, 0) / (1 + lam @ lam)


@st.composite
def ordinary(draw, family=None, dims=(1, 2, 3), skewed=True):
    """Limits within a few standard deviations, moderate skew and correlation."""
    family, p = family or draw(families), draw(st.sampled_from(dims))
    scale, mu = draw(vectors(reals(0.5, 2), p)), draw(vectors(reals(-2, 2), p))
    Sigma = draw(correlations(p)) * np.outer(scale, scale)
    lam, tau = draw(vectors(reals(-2, 2), p)) * skewed, draw(reals(-1.5, 1.5))
    if family != "TESN":
        return Case.of(family, mu, Sigma, lam, tau)
    start, width = mu + scale * draw(vectors(reals(-1.5, 1), p)), scale * draw(vectors(reals(0.8, 4), p))
    return Case.of(family, mu, Sigma, lam, tau, *limits(draw(vectors(sides, p)), start, width))


@st.composite
def scales(draw, p):
    """From 1e-12 to 1e12, differing by up to 1e8 between coordinates."""
    if draw(st.booleans()):
        return draw(vectors(reals(0.5, 2), p))
    scale = draw(vectors(st.one_of(reals(0.5, 2), magnitudes(1e-4, 1e4)), p))
    return scale * draw(magnitudes(1e-12 / scale.min(), 1e12 / scale.max()))


@st.composite
def locations(draw, p):
    """In standard deviations."""
    return draw(vectors(draw(st.sampled_from([reals(-3, 3), st.just(0.0), up_to(1e8)])), p))


@st.composite
def extreme_limits(draw, centre, scale):
    """Far from ``centre``, or so near it that they nearly coincide where the correlation is high."""
    p, near = len(scale), st.one_of(st.just(0.0), signed(magnitudes(1e-6, 1.0)))
    distance = draw(st.sampled_from([up_to(1e6 if p == 1 else 1e3), reals(-3, 3), reals(-40, 40), near]))
    start, width = centre + scale * draw(vectors(distance, p)), scale * draw(vectors(widths, p))
    return limits(draw(vectors(sides if p > 1 else sides.filter(lambda side: side != "none"), p)), start, width)


@st.composite
def extreme(draw, family=None, dims=(1,)):
    """Any mix of far limits, thin intervals, strong skew, high correlation, far locations and odd units."""
    family, p = family or draw(families), draw(st.sampled_from(dims))
    scale = draw(scales(p))
    mu, Sigma = scale * draw(locations(p)), draw(extreme_correlations(p)) * np.outer(scale, scale)
    lam = draw(vectors(draw(st.sampled_from([up_to(1e4), reals(-3, 3)])), p))
    tau = draw(st.one_of(up_to(1e4), reals(-3, 3).map(lambda t: np.clip(t * np.sqrt(1 + lam @ lam), -1e4, 1e4))))
    if family != "TESN":  # sometimes moved back, so that the fold at zero cuts through it
        return Case.of(family, mu - draw(st.booleans()) * bulk(Sigma, lam, tau), Sigma, lam, tau)
    edge = bulk(Sigma, lam, -1.0) * -tau * (1 + 1 / max(lam @ lam, 1e-4))  # where the skew sets in
    centre = mu + draw(st.sampled_from([0 * mu, bulk(Sigma, lam, tau), edge if p == 1 or abs(tau) < 1e3 else 0 * mu]))
    return Case.of(family, mu, Sigma, lam, tau, *draw(extreme_limits(centre, scale)))


@st.composite
def points(draw, case, mean, sd, farthest):
    """A point of the support: up to ``farthest`` of ``sd`` from ``mean``, or next to a limit."""
    x = np.array(mean, float) + sd * draw(vectors(draw(st.sampled_from([reals(-3, 3), up_to(farthest)])), case.p))
    step = np.minimum(sd, case.b - case.a) * draw(vectors(magnitudes(1e-10, 0.9), case.p))
    return np.select([x <= case.a, x >= case.b], [case.a + step, case.b - step], x)


class Factor(NamedTuple):
    """``mu + loading * F + sqrt(variance) * e`` in a box. The last coordinate selects: it is above zero."""

    mu: np.ndarray
    loading: np.ndarray
    variance: np.ndarray
    a: np.ndarray
    b: np.ndarray


@st.composite
def one_factor(draw, dims):
    """Extreme problems of one factor, in numbers so short that Sigma holds them without rounding."""
    p = draw(st.sampled_from(dims))
    loading = np.round(draw(vectors(reals(-1, 1), p + 1)) * 64) / 64
    exponents = draw(st.sampled_from([st.integers(-2, 0), st.integers(-26, 0)]))
    variance = 2.0 ** draw(vectors(exponents, p + 1))
    unit = np.append(2.0 ** np.round(np.log2(draw(scales(p)))), 1.0)
    scale = unit * np.sqrt(loading**2 + variance)
    residual = np.sqrt(variance[-1] + loading[-1] ** 2 / (1 + np.sum(loading[:-1] ** 2 / variance[:-1])))
    tau = draw(st.one_of(up_to(1e4), reals(-3, 3).map(lambda t: np.clip(t * scale[-1] / residual, -1e4, 1e4))))
    mu = np.append(scale[:-1] * draw(locations(p)), tau * residual)
    centre = mu + unit * loading * draw(st.one_of(st.just(0.0), reals(-3, 3)))
    a, b = draw(extreme_limits(centre[:-1], scale[:-1]))
    assume(np.isfinite([a, b]).any())
    return Factor(mu, unit * loading, unit**2 * variance, np.append(a, 0.0), np.append(b, np.inf))
