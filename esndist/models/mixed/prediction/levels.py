"""With several grouping factors: what the data say of the effects of each level, and of a new row's sum of them.

Given the data, the effects are taken to be normal, with the mean and covariance that expectation propagation finds.
That is exact where nothing is censored or skewed.
"""

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ....runtime.arrays import Array
from ...data.new_rows import NewRows
from ..e_step.groups import GroupInputs, GroupMoments
from ..e_step.propagation import PropagationGroups, Solution
from ..likelihood import MixedLikelihood


class GivenLevels(NamedTuple):
    """The sum of the effects of the fitted levels that each row is given, and the covariates of the other effects."""

    mean: Array
    variance: Array  # 0 if the scale variable is not constant, for which only the mean is offered
    rest: Array  # `exog_re`, with 0 for the effects that are given


class LevelEffects:
    """The effects ``sigma_root @ u - shift`` given the data, in the data's units."""

    def __init__(
        self, likelihood: MixedLikelihood, inputs: GroupInputs, moments: GroupMoments, sigma_root: Array, shift: Array
    ) -> None:
        self.panel, self.integrator = likelihood.panel, cast(PropagationGroups, likelihood.integrator)
        self.inputs, self.sigma_root, self.shift = inputs, sigma_root, shift
        codes = self.panel.levels.codes[:, self.panel.factors]
        self.means = np.zeros((codes.max() + 1, len(shift)))  # by level, in a column for each effect
        self.means[codes, np.arange(len(shift))] = moments.row_effects(self.panel.pattern.owners) @ sigma_root.T - shift

    @cached_property
    def _solution(self) -> Solution:
        return self.integrator.solved(self.inputs)

    def of_factor(self, factor: int) -> Array:
        """The mean effects of the levels of a factor other than the first, in the order of their labels."""
        return self.means[: self.panel.levels.counts[factor], self.panel.factors == factor]

    def given(self, rows: NewRows, with_variance: bool) -> GivenLevels:
        exog_re, first, factors = rows.random[:, :-1], rows.random[:, -1].astype(np.int64), self.panel.factors
        codes = np.column_stack([np.argsort(self.panel.groups)[first], rows.other_groups]).astype(np.int64)
        is_given = np.column_stack([first, rows.other_groups])[:, factors] >= 0
        codes, covariates = np.maximum(codes, 0), np.where(is_given, exog_re, 0.0)
        mean = np.where(is_given, exog_re * self.means[codes[:, factors], np.arange(len(factors))], 0.0).sum(axis=1)
        variance = np.zeros(len(mean))
        if with_variance:
            variance = self.integrator.variances(self._solution, codes, covariates @ self.sigma_root)
        return GivenLevels(mean, variance, np.where(is_given, 0.0, exog_re))
