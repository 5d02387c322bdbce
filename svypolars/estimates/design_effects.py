"""Design effects: an estimate's variance over that of a simple random sample of the same size."""

from __future__ import annotations

from typing import Literal

import numpy as np

from svypolars.engines.base import COUNT, Aggregate, sum_of
from svypolars.errors import chosen, flag, warn
from svypolars.estimates.solving import Solved
from svypolars.expressions.tree import Expr, when
from svypolars.inference.arrays import Array, ratio
from svypolars.survey.survey import Survey

Replacement = Literal["with_replacement", "replace"]
Deff = bool | Replacement
_INSTEAD = 'deff="with_replacement" needs no population size'


def checked_deff(deff: Deff) -> Deff:
    """True, False, or one of the spellings of sampling with replacement."""
    return chosen(deff, Replacement, "deff (besides True and False)") if isinstance(deff, str) else flag(deff, "deff")


def scale_of_weights(weight: Expr) -> tuple[Aggregate, Aggregate]:
    """The sum of the weights, and the least."""
    return sum_of(weight), Aggregate("min", (weight,))


def _are_scaled(survey: Survey) -> bool:
    """Whether the whole sample's weights average about 1, though they are not those of a near census."""
    total, least = scale_of_weights(survey.weight)
    totals = survey.engine.aggregate("total the weights", [], [total, least], survey.weights.weighted)
    mean = totals[total][0] / totals[COUNT][0]
    return bool(mean < (1.1 if totals[least][0] < 1 - 1e-9 else 1 + 1e-5))


def design_effects(solved: Solved, error: Array, deff: Deff) -> Array:
    """Each variance over a simple random sample's: for `True`, one out of Σw rows, unless the weights are relative."""
    if not solved.n.any():
        return error
    weight, squares = solved.table([members.weight for members in solved.members]), []
    for statistic, members, measure in zip(solved.statistics, solved.members, solved.measures, strict=True):
        centred = measure.influence
        if statistic.grows:
            centred = centred - members.each(ratio(measure.estimate, members.weight))
        squares.append(when(members.target.member, centred * centred))
    spread = solved.totals(squares)
    for place, (target, measure) in enumerate(zip(solved.targets, solved.measures, strict=True)):
        if measure.shared:
            value, multiples = measure.shared
            cross, alone = solved.totals([when(target.member, value * other) for other in (measure.influence, value)]).T
            spread[:, place] += 2 * multiples * cross + multiples**2 * alone.sum()
    for place, (statistic, measure) in enumerate(zip(solved.statistics, solved.measures, strict=True)):
        if statistic.grows:  # A constant differs from its own mean by rounding alone.
            noise = ratio(np.square(1e-13 * measure.estimate), weight[:, place])
            spread[:, place] = np.where(spread[:, place] <= noise, 0.0, spread[:, place])
    unsampled = weight
    relative = solved.survey.sample.structure.relative_weights and not solved.survey.weights.has_known_size
    if deff is True and not relative:
        if _are_scaled(solved.survey):
            warn(
                f"No design effects: the weights average about 1 or less, so they count no population. {_INSTEAD}.",
                "no_design_effect",
            )
            return error * np.nan
        too_light = (weight - solved.n <= 1e-9 * solved.n) & (solved.n > 0)
        solved.warn_about(
            too_light, f"a design effect needs weights that sum to more than n. {_INSTEAD}", "no_design_effect"
        )
        unsampled = np.where(too_light, np.nan, weight - solved.n)
    divisor = solved.table([measure.divisor for measure in solved.measures])
    return ratio(error**2, ratio(unsampled * spread, (solved.n - 1) * divisor**2))
