"""Which intervals cover too rarely in a fit of this size and kind, and what to say of them.

Maximum likelihood divides a sum of squares by the number of units, n, and a Wald interval takes the result as known.
With k means fitted to those units, the z statistic of a coefficient is ``sqrt(n / (n - k))`` times Student's t on
``n - k`` degrees of freedom, exactly so in an uncensored normal model. That gives the coverage to expect.
``benchmarks/intervals.py`` measures it, and fails where an interval covers under 90% with no warning.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from ...runtime.jit import Array, Ints
from ..data.cautions import caution
from ..data.dataset import Data
from .delta import critical_values

_LEAST_COVERAGE = 90  # per cent, of a 95% interval
PROFILE_INSTEAD = "Those of results.profile cover more often."


class Units(NamedTuple):
    """The independent units that measure one variance."""

    number: float
    fitted: float  # how many means are fitted to them

    def coverage(self, critical: float) -> float:
        """Of the estimate of such a mean, plus or minus `critical` standard errors."""
        df = self.number - self.fitted
        return float(2 * stdtr(df, critical * math.sqrt(df / self.number)) - 1) if df > 0 else 0.0


def group_units(exog: Array, codes: Ints, covariates: Array) -> list[Units]:
    """The groups as units of the variance of an effect of each of these covariates, z.

    The coefficients take up each group's leverage, ``|Q' z|^2 / |z|^2`` for an orthonormal basis Q of `exog`. With
    ``z = 1`` in a balanced design, the leverages sum to the number of columns that are constant within groups.
    """
    basis, units = np.linalg.qr(exog / np.abs(exog).max(axis=0))[0], []
    for z in (covariates / np.abs(covariates).max(axis=0)).T:
        lengths = np.bincount(codes, z**2)
        projections = np.sum([np.bincount(codes, z * column) ** 2 for column in basis.T], axis=0)
        has_effect = lengths > 0
        units.append(Units(float(has_effect.sum()), float((projections[has_effect] / lengths[has_effect]).sum())))
    return units


def informative_rows(data: Data) -> float:
    """Those of the response that has the fewest. A value that is censored on one side counts as half."""
    kinds = data.kinds()
    return min(map(data.total, (kinds["exact"] + kinds["interval"] + (kinds["left"] | kinds["right"]) / 2).T))


def _coefficient_units(results: Any) -> list[Units]:
    """The rows or groups, and any clusters. A free shape and a sandwich each cost about as much as one more mean."""
    data, shape = results.model._data, results.model._shape
    data, cost = data.take(data.counted()), (shape.nu is None) + (results.cov_type in ("HC0", "HAC"))
    if data.groups is None:
        units = [Units(informative_rows(data), len(data.xnames) + shape.n_free(1) + len(data.scale_names))]
    else:
        units = group_units(data.exog, data.groups, data.exog_re)
    if data.groups is None and "groups" in results.cov_kwds:
        ones = np.ones((len(data.exog), 1))
        units += [group_units(data.exog, codes, ones)[0] for codes in results.cov_kwds["groups"].T]
    return [Units(count, fitted + cost) for count, fitted in units]


def _better_errors(results: Any) -> str:
    """Advice for a fit with a sandwich, which a profile would not use."""
    if results.cov_type == "cluster" or results.model._data.groups is not None:
        better = 'cov_type="cluster", use_t=True'
    else:
        better = "use_t=True" if results.cov_type == "HAC" else 'cov_type="HC3", use_t=True'
    return "" if results.use_t else f"Those of fit({better}) cover more often."


def wald_doubt(results: Any, advice: str) -> str | None:
    """What to say of the Wald intervals of the coefficients, and of functions of them, if they cover too rarely."""
    critical = critical_values(0.05, results._df)[1]
    expected = round(100 * min(units.coverage(critical) for units in _coefficient_units(results)))
    if expected >= _LEAST_COVERAGE or np.isnan(results.bse).all():
        return None
    units = "groups" if results.model._data.groups is not None else "rows"
    units += " or clusters" * (results.cov_type == "cluster" and units == "rows")
    advice = advice if results.cov_type == "nonrobust" else _better_errors(results)
    return (
        f"With so few {units}, intervals from the standard errors of the coefficients cover too rarely: expect about "
        f"{expected}% for 95%. {advice}"
    ).strip()


def warn_of_wald(results: Any, advice: str) -> None:
    if message := wald_doubt(results, advice):
        caution(message)
