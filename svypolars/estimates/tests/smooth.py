"""Smooth functions of weighted totals: their covariance, and their values under Fay's perturbed weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from svypolars.inference.arrays import Array
from svypolars.inference.procedures import FAY_SHIFTS, Perturbed
from svypolars.inference.vector import Estimated
from svypolars.rows.values import Values
from svypolars.survey.survey import Survey
from svypolars.variances.estimand import Estimand, Influence, Replicas
from svypolars.variances.estimators import estimate

Smooth = Callable[[Array], Array]
"""Takes totals with a row for each set of weights, and gives a result for each set."""


def _jacobian(function: Smooth, totals: Array, errors: Array) -> Array:
    """Five-point differences, with steps of a hundredth of each total's standard error."""
    steps = np.where(errors > 0, errors / 100, 0.0)
    at = [function(totals + multiple * np.diag(steps)) for multiple in (2, 1, -1, -2)]
    return ((8 * (at[1] - at[2]) - (at[0] - at[3])) / (12 * np.where(steps > 0, steps, np.inf))[:, None]).T


def smooth_estimate(
    survey: Survey, values: Values, totals: Array, function: Smooth, names: Sequence[str], df: float
) -> Estimated:
    """`function` of the weighted totals of `values`, with its design covariance."""
    (at,) = function(totals[None, :])
    estimand = Estimand(
        at,
        df,
        lambda: Influence(values, partial(_jacobian, function, totals)),
        lambda replicates: Replicas(function(replicates.totals(survey.engine, values)) - at),
        survey.lonely(values.where),
        lambda place: f"component {place + 1}",
    )
    return replace(estimate(survey, estimand), names=names)


def perturbation(survey: Survey, values: Values, totals: Array, statistic: Smooth) -> Callable[[], Perturbed]:
    """Totals are linear in the weights, so one table of replicate totals serves every shift."""

    def perturb() -> Perturbed:
        engine, replicates, multipliers = survey.with_replicates(values.where)
        changes = replicates.totals(engine, values) - totals
        return Perturbed(np.array([statistic(totals + shift * changes) for shift in FAY_SHIFTS]), multipliers)

    return perturb
