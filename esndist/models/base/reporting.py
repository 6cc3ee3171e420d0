"""What a model's results may add to the shared summary, intervals and warnings. Every method has a default.

`z` is the lower and the upper critical value. Units are independent rows or groups; see `inference.small_samples`.
"""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ...runtime.arrays import Array, Mask
from ..data.dataset import Data
from ..inference.small_samples import PROFILE_INSTEAD, VarianceUnits, group_units, informative_rows
from ..inference.summary import Entries


class Reporting:
    """The methods by which the shared inference asks a model about its own parameters."""

    _TITLE: ClassVar[str]  # the title of the summary
    _UNITS: ClassVar[str] = "rows"  # what is independent, in the plural
    _REMEDY: ClassVar[str] = "Fix it."  # the advice for a parameter that diverges in bootstrap replicates

    model: Any
    params: Array
    bse: Any
    cov_type: str
    cov_kwds: dict[str, Any]

    def _with_own_heading(self, left: Entries, right: Entries) -> tuple[Entries, Entries]:
        """The two columns of the summary's heading, with the model's own entries."""
        return left, right

    def _model_table(self, z: Array) -> pd.DataFrame | None:
        """A further table for the summary: estimates, and their two confidence limits."""
        return None

    def _notes_on_estimate(self) -> list[str]:
        """The summary's notes on the kind of estimate, which follow the fit's warnings."""
        return []

    def _model_notes(self) -> list[str]:
        """The summary's notes on what the parameters mean."""
        return []

    def _notes_on_tests(self) -> list[str]:
        """The summary's notes on tests that are not to be trusted."""
        return []

    @property
    def _may_be_infinite(self) -> Mask:
        """The positive `params` for which infinity is a valid estimate."""
        return np.zeros(len(self.params), dtype=bool)

    @property
    def _has_no_z_test(self) -> Mask:
        """The `params` for which 0 is on the boundary or beyond it, so that a Wald test of 0 means nothing."""
        return self._may_be_infinite

    def _limits(self, z: Array) -> Array:
        """The two confidence limits of each of `params`; by default Wald's."""
        return np.asarray(self.params[:, None] + self.bse[:, None] * z)

    def _undercovering_intervals(self) -> dict[str, Mask]:
        """The `params` other than coefficients whose intervals cover too rarely, keyed by a phrase that says when."""
        return {}

    def _profile_warning(self, index: int) -> str | None:
        """A warning for the profile of ``params[index]``, if its interval covers too rarely at any sample size."""
        return None

    @property
    def _wald_advice(self) -> str:
        """What to use where the coefficients' Wald intervals cover too rarely."""
        return PROFILE_INSTEAD

    @property
    def _profiles_cover(self) -> bool:
        """Whether a profile may be advised in the place of a Wald interval that covers too rarely."""
        return True

    @property
    def _has_skewed_errors(self) -> bool:
        """Whether the shape of each row's own error is estimated, which small samples do poorly."""
        return False

    def _variance_units(self, data: Data) -> list[VarianceUnits]:
        """For each variance behind the coefficients' errors, the units that measure it: the rows, and any clusters."""
        clusterings = self.cov_kwds["groups"].T if "groups" in self.cov_kwds else ()
        clusters = [group_units(data.exog, codes, np.ones((len(data.exog), 1)))[0] for codes in clusterings]
        return [VarianceUnits(informative_rows(data), len(data.xnames) + len(data.scale_names)), *clusters]

    @property
    def _extra_means(self) -> float:
        """Degrees of freedom lost besides one for each mean. A sandwich that ignores leverage loses about one."""
        return float(self.cov_type in ("HC0", "HAC", "cluster"))

    @cached_property
    def _coefficient_units(self) -> list[VarianceUnits]:  # what decides the small-sample warnings
        data = self.model._data.take(self.model._data.counted())
        return [VarianceUnits(number, fitted + self._extra_means) for number, fitted in self._variance_units(data)]
