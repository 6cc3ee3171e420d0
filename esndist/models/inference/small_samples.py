"""Warnings for confidence intervals that cover too rarely in a small sample. A unit is a row or a group.

Maximum likelihood divides a sum of squares by the number of units, n, and a Wald interval takes the result as known.
With k means fitted to those units, the z statistic of a coefficient is ``sqrt(n / (n - k))`` times Student's t on
``n - k`` degrees of freedom, exactly so in an uncensored normal model. That gives the coverage to expect.
``benchmarks/intervals.py`` measures it, and fails where an interval covers under 90% with no warning.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from ...runtime.arrays import Array, Ints, Mask
from ..data.checks.user_warnings import warn_user
from ..data.dataset import Data
from .delta import critical_values

FEW_UNITS = 60  # with fewer units, a symmetric or percentile interval for a scale covers under 90%
PROFILE_INSTEAD = "Those of results.profile cover more often."
_LEAST_COVERAGE = 90  # the coverage of a 95% interval, in per cent, below which there is a warning
_CHI2_95 = 3.841  # the 95% quantile of chi-square on one degree of freedom
_MOST_NAMES = 8  # the most parameters that one warning lists


class VarianceUnits(NamedTuple):
    """The independent units that measure one variance."""

    number: float  # how many rows, groups or clusters there are
    fitted: float  # how many means are fitted to them: the degrees of freedom that they lose

    def coverage(self, critical: float) -> float:
        """The coverage of a fitted mean plus or minus `critical` standard errors."""
        df = self.number - self.fitted
        return float(2 * stdtr(df, critical * math.sqrt(df / self.number)) - 1) if df > 0 else 0.0


def group_units(exog: Array, codes: Ints, covariates: Array) -> list[VarianceUnits]:
    """For each column z of `covariates`, the groups (numbered by `codes`) that measure its random effect's variance.

    The coefficients take up each group's leverage, ``|Q' z|^2 / |z|^2`` for an orthonormal basis Q of `exog`. With
    ``z = 1`` in a balanced design, the leverages sum to the number of columns that are constant within groups.
    """
    basis, units = np.linalg.qr(exog / np.abs(exog).max(axis=0))[0], []
    for z in (covariates / np.abs(covariates).max(axis=0)).T:
        lengths = np.bincount(codes, z**2)
        projections = np.sum([np.bincount(codes, z * column) ** 2 for column in basis.T], axis=0)
        has_effect = lengths > 0
        leverages = projections[has_effect] / lengths[has_effect]
        units.append(VarianceUnits(float(len(leverages)), float(leverages.sum())))
    return units


def informative_rows(data: Data) -> float:
    """The number of values of the response that has the fewest. A value censored on one side counts as half."""
    kinds = data.kinds()
    return min(map(data.total, (kinds["exact"] + kinds["interval"] + (kinds["left"] | kinds["right"]) / 2).T))


def _sandwich_advice(results: Any) -> str:
    """Advice for a fit with a sandwich, which a profile would not use."""
    if results.cov_type == "cluster" or results._UNITS != "rows":
        better = 'cov_type="cluster", use_t=True'
    else:
        better = "use_t=True" if results.cov_type == "HAC" else 'cov_type="HC3", use_t=True'
    return "" if results.use_t else f"Those of fit({better}) cover more often."


def is_small(results: Any) -> bool:
    """Whether the fit has few informative rows, or few groups or clusters."""
    return min(units.number for units in results._coefficient_units) < FEW_UNITS


def _name_of_units(results: Any) -> str:
    return str(results._UNITS) + " or clusters" * (results.cov_type == "cluster" and results._UNITS == "rows")


def _expected_coverage(results: Any, df: float | None, extra_means: int = 0) -> int:
    """The coverage, in per cent, of the 95% interval of the coefficient that the fewest units measure."""
    critical, units = critical_values(0.05, df)[1], results._coefficient_units
    return round(100 * min(VarianceUnits(number, fitted + extra_means).coverage(critical) for number, fitted in units))


def wald_warning(results: Any, advice: str, is_curved: bool = False) -> str | None:
    """A warning for the Wald intervals of the coefficients, and of functions of them, if they cover too rarely.

    A function that `is_curved`, as a mean of censored values is, loses about as much as three more means would cost.
    If the errors have a free skew, it covers too rarely in any small sample.
    """
    expected = _expected_coverage(results, results._df, 3 * is_curved)
    is_rare = expected < _LEAST_COVERAGE or (is_curved and results._has_skewed_errors and is_small(results))
    if not is_rare or np.isnan(results.bse).all():
        return None
    how_rarely = "" if is_curved else f": expect about {expected}% for 95%"
    advice = advice if results.cov_type == "nonrobust" else _sandwich_advice(results)
    fault = "intervals from the standard errors of the coefficients cover too rarely"
    return f"With so few {_name_of_units(results)}, {fault}{how_rarely}. {advice}".strip()


def warn_of_wald(results: Any, advice: str, is_curved: bool = False) -> None:
    if message := wald_warning(results, advice, is_curved):
        warn_user(message)


def profile_warning(results: Any) -> str | None:
    """A warning for the profiles of a fit, if it has so few units that their intervals cover too rarely."""
    # In a normal model the deviance is n log(1 + z^2 / n), so a profile accepts a somewhat larger z than Wald's test.
    accepted = [(units, units.number * math.expm1(_CHI2_95 / units.number)) for units in results._coefficient_units]
    if (expected := round(100 * min(units.coverage(math.sqrt(z2)) for units, z2 in accepted))) >= _LEAST_COVERAGE:
        return None
    return f"With so few {_name_of_units(results)}, even profiles cover too rarely: expect about {expected}% for 95%."


def _named_warning(results: Any, undercovers: Mask, when: str) -> str:
    names = np.array(results.model.exog_names)[undercovers]
    listed = ", ".join(names[:_MOST_NAMES]) + f" and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)
    advice = PROFILE_INSTEAD * (results._profiles_cover and results.cov_type == "nonrobust")
    return f"Intervals for {listed} cover too rarely {when}. {advice}".strip()


def parameter_warnings(results: Any, wanted: Any = slice(None)) -> list[str]:
    """Warnings for the Wald intervals of the `wanted` parameters, where the model says that they cover too rarely."""
    is_given = np.zeros(len(results.params), dtype=bool)
    is_given[wanted] = ~np.isnan(results.bse[wanted])
    cases = results._undercovering_intervals().items()
    return [_named_warning(results, mask & is_given, when) for when, mask in cases if mask[is_given].any()]


def bootstrap_warning(results: Any) -> str | None:
    """A warning for percentile intervals, which cover less often than Wald's and double the bias of a scale."""
    if not is_small(results):
        return None
    undercovers = np.arange(len(results.params)) >= results.model._likelihood.reported.n_coef  # all but coefficients
    undercovers |= _expected_coverage(results, None, 1) < _LEAST_COVERAGE  # these too; resampling costs about a mean
    for also in results._undercovering_intervals().values():
        undercovers |= also
    return _named_warning(results, undercovers, f"when a bootstrap has so few {_name_of_units(results)} to draw from")
