"""The scale variable W: what a family of tails must supply, and the constant W of normal tails.

Given W, an error is normal or skew-normal with its covariance divided by W. A family has one parameter, its tail index
`nu`: the errors have the moments of every order below `nu`, and ``P(W < w)`` falls as ``w^(nu / 2)``. The upper tail of
W must be bounded, or no heavier than that of Student's t with the same `nu`, and W tends to 1 as `nu` grows.
A skewed error is a symmetric one given the *selection*: that a correlated variable T is above ``-tau_tilde``.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import log_expit, log_ndtr, logsumexp, ndtri

from ..gaussian.box import Rows
from ..gaussian.density import inverse_mills
from ..gaussian.draws import Random
from ..gaussian.special import LOG_SQRT_2PI
from ..runtime.arrays import Array
from .trapezoid import gamma_curve_ends, geometric_sum, log_stretch, log_widening, trapezoid_step

_BEND = 0.35  # the step over the `width` in `nodes`, for a bounded W; the rule's error is exp(-pi^2 / _BEND)
_DIGITS = 33.0  # minus the log of the relative error of an expectation
NU_STEP = 1e-4  # the step in log(nu) of a central difference


@dataclass(frozen=True)
class ScaleVariable:
    """A family of scale variables. A subclass supplies `NAME`, `log_density`, `score`, `draws` and any `largest`.

    Every other method follows from those by quadrature. A family may override it with a closed form.
    """

    nu: float

    NAME: ClassVar[str]  # of the symmetric errors, as the summary prints it
    LEAST_NU: ClassVar[float] = 0.05  # the least value that a fit may try
    FIRST_NU: ClassVar[float] = 5.0  # where a fit starts
    LIGHT_NU: ClassVar[float] = 50.0  # a value for light tails, from which a local search can still go either way
    MOST_NU: ClassVar[float] = 1e8  # the value at which a fit takes the tails to be normal
    is_constant: ClassVar[bool] = False

    def log_density(self, u: Array) -> Array:
        """The log density of ``u = log W``, which must be smooth up to `largest`."""
        raise NotImplementedError

    def score(self, u: Array) -> Array:
        """The derivative of `log_density` in `nu`."""
        raise NotImplementedError

    def draws(self, random: Random, size: int) -> Array:
        """Independent draws of W."""
        raise NotImplementedError

    @property
    def largest(self) -> float:
        """The upper end of the support of log W."""
        return math.inf

    @property
    def argument(self) -> Any:
        """What a distribution takes as its `nu` to have this scale variable: a number only for the public families."""
        return self

    def at(self, nu: float) -> Self:
        """The member of the same family with another `nu`."""
        return replace(self, nu=nu)

    def has_mean(self, of_exponential: bool) -> bool:
        """Whether an error has a mean or, if so asked, whether its exponential has."""
        return self.is_constant or (self.nu > 1 and not of_exponential)

    @classmethod
    def from_coordinate(cls, x: float) -> tuple[Self, float]:
        """The member at the optimiser's x, ``1 / nu = 1 / MOST_NU + sinh(x)^2`` (normal at 0); and ``d nu / dx``."""
        nu = 1 / (1 / cls.MOST_NU + math.sinh(x) ** 2)
        return cls(nu), -nu * nu * math.sinh(2 * x)

    @property
    def coordinate(self) -> float:
        """The x that `from_coordinate` takes to this member."""
        return math.asinh(math.sqrt(max(1 / self.nu - 1 / self.MOST_NU, 0.0)))

    def nodes(self, t: Array, step: Any) -> tuple[Array, Array]:
        """The log W and the log weights of the trapezoid rule at the points t, which are `step` apart.

        If W is bounded, ``log W = largest - width softplus((largest - t) / width)``, which is smooth in t.
        """
        if self.largest == math.inf:
            return t, self.log_density(t) + np.log(step)
        width = step / _BEND
        below = (self.largest - t) / width
        u = self.largest - width * np.logaddexp(0.0, below)
        return u, self.log_density(u) + np.log(step) + log_expit(below)

    def last_point(self, unbounded: Any, step: Any, digits: float) -> Any:
        """The greatest t that `nodes` needs for an error of ``exp(-digits)``: `unbounded`, unless W is bounded."""
        if self.largest == math.inf:
            return unbounded
        width = step / _BEND
        return 0 * unbounded + self.largest + width * (digits + np.log1p(self.nu * width))

    def _rule(self, power: int, log_distance: float) -> tuple[Array, Array]:
        """Nodes and log weights for ``E[sqrt(W)^power f]``, where f is flat once ``sqrt(W) distance`` is small."""
        decay = self.nu + power
        step = trapezoid_step((decay + 1) / 2, math.exp(-_DIGITS))
        above, below = gamma_curve_ends((decay + 1) / 2, max(decay - 1, 0.0), _DIGITS)
        top = self.last_point(math.log((decay + 1) / self.nu) + above, step, _DIGITS)
        bottom = min(self.largest, 0.0) - float(log_stretch(np.ones(1), self.nu, log_distance)[0]) - below
        u, log_weights = self.nodes(np.arange(top, bottom, -step), step)
        log_weights[-1] += np.log(geometric_sum(step, np.array(decay)))
        return u, log_weights + power * u / 2

    def log_expectation(self, power: int, distance: Array, index: Array, log_unit: Any = 0.0) -> Array:
        """``log E[sqrt(W)^power exp(-W distance^2 / 2) Phi(sqrt(W) index)]``, for a power above ``-nu``.

        Densities, selection probabilities and partial means all have this form. `distance` and `index` are in units
        of ``exp(log_unit)``.
        """
        distance, index, log_unit = (part[..., None] for part in np.broadcast_arrays(distance, index, log_unit))
        with np.errstate(all="ignore"):
            log_sizes = np.log(np.abs([distance, index])) + log_unit
            u, log_weights = self._rule(power, log_sizes.max(initial=0.0, where=log_sizes < np.inf))
            sqrt_w = np.exp(u / 2 + log_unit)
            return np.asarray(logsumexp(log_weights - (distance * sqrt_w) ** 2 / 2 + log_ndtr(index * sqrt_w), axis=-1))

    def log_cdf(self, x: Array) -> Array:
        """The log distribution function of the symmetric error, which is a standard normal variable over sqrt(W)."""
        tail = self.log_expectation(0, np.zeros(1), -np.abs(x))
        return np.where(x > 0, np.log1p(-np.exp(tail)), tail)

    def ppf(self, q: Array) -> Array:
        """The quantiles of the symmetric error where they have an accurate closed form, and NaN elsewhere."""
        return np.full(np.shape(q), np.nan)

    def log_selection(self, tau_tilde: float) -> float:
        """The log probability of selection, ``log E[Phi(tau_tilde sqrt(W))]``."""
        return float(self.log_cdf(np.array([tau_tilde]))[0]) if tau_tilde else -math.log(2)

    def log_selection_score(self, tau_tilde: float) -> float:
        """The derivative of `log_selection` in `nu`."""
        up, down = (self.at(self.nu * (1 + side * NU_STEP)).log_selection(tau_tilde) for side in (1, -1))
        return (up - down) / (2 * NU_STEP * self.nu)

    def mills_ratio(self, tau_tilde: float, power: int) -> float:
        """``E[sqrt(W)^power phi(tau_tilde sqrt(W))]`` over the probability of selection.

        With a power of 1 it is the slope of `log_selection`, and with -1 the mean of the selection variable.
        """
        log_half = self.log_expectation(power, np.array([abs(tau_tilde) or 1e-300]), np.zeros(1))[0]
        return 2 * math.exp(log_half - LOG_SQRT_2PI - self.log_selection(tau_tilde))

    def selected_inverse_mean(self, tau_tilde: Array, square: Array) -> Array:
        """``E[1 / W]`` given selection, if `nu` is above 2. `square` is the selection variable's second moment."""
        if self.nu <= 2:
            return np.inf + tau_tilde
        return np.exp(self.log_expectation(-2, np.zeros(1), tau_tilde) - self.log_cdf(tau_tilde))

    def moment(self, power: int) -> float:
        """``E[sqrt(W)^power]``, which is infinite unless the power is above ``-nu``."""
        return float(np.exp(logsumexp(self._rule(power, 0.0)[1]))) if self.nu + power > 0 else math.inf

    def log_moments(self) -> tuple[float, float]:
        """The mean and variance of log W."""
        u, log_weights = self._rule(0, _DIGITS / self.nu)
        mean = np.exp(log_weights) @ u
        return float(mean), float(np.exp(log_weights) @ (u - mean) ** 2)

    @cached_property
    def mean_widening(self) -> tuple[float, float]:
        """``E[1 / sqrt(W)]``, which multiplies a skewed mean, and its slope in `nu`; 1 and 0 if there is no mean."""
        return (self.moment(-1), self._mean_widening_slope()) if 1 < self.nu < math.inf else (1.0, 0.0)

    def _mean_widening_slope(self) -> float:
        step = NU_STEP * (self.nu - 1)
        return (self.at(self.nu + step).moment(-1) - self.at(self.nu - step).moment(-1)) / (2 * step)

    def conditionals(self, count: int, distances: Array) -> Iterator[tuple[Rows, "ScaleVariable", Array]]:
        """W given `count` exact coordinates at each of these distances, as ``variable / widening^2``.

        It yields some rows at a time, with their common variable and their widenings.
        """
        for row, distance in enumerate(distances.tolist()):
            variable = _Conditional(self.nu + count, self, count, distance)
            yield slice(row, row + 1), variable, np.exp([variable.shift / 2])

    def complete_scores(self, u: Array, slopes: Array) -> Array:
        """Terms at the nodes u whose mean given a row's or group's data is its score in `nu`, by Fisher's identity.

        `slopes` holds the derivative in u of its log-likelihood given W, which a family may use for accuracy.
        """
        return self.score(u)

    def m_step(self, mean_score: float, rest: Callable[[Self], float], least: float) -> Self:
        """The member, with `nu` above `least`, that maximises ``E[log density(W)] + rest(member)`` near this one.

        The log density is taken to be ``c(nu) + nu s(W)``, as in an exponential family. Then `mean_score`, which is
        the slope of the first term here, gives ``E[s(W)] - s(1)``.
        """
        from scipy.optimize import minimize_scalar  # slow to import

        at_one = np.zeros(1)
        statistic = mean_score - float(self.score(at_one)[0])

        def loss(log_nu: float) -> float:
            member = self.at(math.exp(log_nu))
            return -float(member.log_density(at_one)[0] + member.nu * statistic + rest(member))

        now = math.log(self.nu)
        bounds = max(now - 1, math.log(least)), min(now + 1, math.log(self.MOST_NU))
        if self.nu > 1e5 or bounds[0] >= bounds[1]:  # above 1e5, a step of EM is lost in rounding
            return self
        found = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-9})
        return self.at(math.exp(found.x)) if found.fun < loss(now) else self


@dataclass(frozen=True)
class _Conditional(ScaleVariable):
    """``W exp(shift)``, where W is that of `prior` given `count` exact coordinates at this `distance`."""

    prior: ScaleVariable
    count: int
    distance: float

    @cached_property
    def shift(self) -> float:  # it brings the mode of log W near 0
        with np.errstate(divide="ignore"):
            return 2 * float(log_widening(np.array(self.distance), self.prior.nu, self.count))

    @property
    def largest(self) -> float:
        return self.prior.largest + self.shift

    def log_density(self, u: Array) -> Array:
        u = u - self.shift
        log_total = self.prior.log_expectation(self.count, np.array(self.distance), np.array(np.inf))
        return np.asarray(self.prior.log_density(u) + (self.count * u - self.distance**2 * np.exp(u)) / 2 - log_total)


class ConstantScale(ScaleVariable):
    """``W = 1``, which gives normal tails. It is the limit of every family, and a rule over it has one node."""

    NAME = "normal"
    is_constant = True

    @property
    def argument(self) -> float:
        return math.inf

    def draws(self, random: Random, size: int) -> Array:
        return np.ones(size)

    def log_cdf(self, x: Array) -> Array:
        return np.asarray(log_ndtr(x))

    def ppf(self, q: Array) -> Array:
        return np.asarray(ndtri(q))

    def log_selection(self, tau_tilde: float) -> float:
        return float(log_ndtr(tau_tilde))

    def mills_ratio(self, tau_tilde: float, power: int) -> float:
        return inverse_mills(tau_tilde)

    def moment(self, power: int) -> float:
        return 1.0

    def log_moments(self) -> tuple[float, float]:
        return 0.0, 0.0

    def conditionals(self, count: int, distances: Array) -> Iterator[tuple[Rows, ScaleVariable, Array]]:
        yield slice(None), self, np.ones(1)


CONSTANT = ConstantScale(math.inf)
