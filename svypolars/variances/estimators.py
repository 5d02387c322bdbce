"""The one variance step. No other code asks which kind of variance a design has."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from svypolars.expressions.tree import KeyTable
from svypolars.inference.procedures import NeedsRows
from svypolars.inference.vector import Estimated
from svypolars.limits import check_table
from svypolars.survey.survey import Survey
from svypolars.variances.bias_reduced import bias_reduced
from svypolars.variances.estimand import Estimand
from svypolars.variances.linearization import linearized, linearized_by_group
from svypolars.variances.replication import replicated

Estimator = Callable[[Survey, Estimand, bool], Estimated]


def _estimator(survey: Survey) -> Estimator:
    if survey.replicates:
        return replicated
    return bias_reduced if survey.sample.variance == "bias_reduced" else linearized


def check_covariance(width: int) -> None:
    """Refuse a joint covariance that cannot fit in memory."""
    check_table(width, width, "The joint covariance", "Use agg() for standard errors alone, or fewer groups.")


def without_variance(estimand: Estimand, joint: bool = True) -> Estimated:
    """The values, with a covariance that is unknown."""
    size = len(estimand.values)
    return Estimated([None] * size, estimand.values, np.full((size,) * (1 + joint), np.nan), estimand.df)


def estimate(survey: Survey, estimand: Estimand, joint: bool = True) -> Estimated:
    """The values with their covariance or, unless it is `joint`, just their variances."""
    if joint:
        check_covariance(len(estimand.values))
    return _estimator(survey)(survey, estimand, joint) if len(estimand.values) else without_variance(estimand, joint)


def estimate_by_group(survey: Survey, groups: KeyTable, estimands: Mapping[int, Estimand]) -> dict[int, Estimated]:
    """What `estimate` gives for each group's own estimand. Linearization lets the groups share their passes."""
    if _estimator(survey) is not linearized or len(estimands) == 1:
        return {group: estimate(survey, estimand) for group, estimand in estimands.items()}

    def with_units(vector: Estimated, estimand: Estimand) -> Estimated:
        def leave_out(*values: np.ndarray) -> float:
            alone = estimate(survey, estimand).leave_out
            return alone(*values) if alone else np.nan

        return replace(vector, leave_out=NeedsRows(leave_out))

    vectors = linearized_by_group(survey, groups, estimands)
    return {group: with_units(vector, estimands[group]) for group, vector in vectors}


def compares_estimates(survey: Survey) -> bool:
    """Whether a test between groups must use the groups' own estimates, which it would otherwise contradict."""
    return bool(survey.sample.standard) or _estimator(survey) is bias_reduced
