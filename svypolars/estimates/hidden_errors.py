"""Finds the estimates whose variance is 0 only because the sample cannot show their error."""

from __future__ import annotations

from typing import get_args

import numpy as np

from svypolars.engines.base import sum_of
from svypolars.estimates.solving import Solved
from svypolars.expressions.tree import compare, when
from svypolars.inference.arrays import Array, ratio
from svypolars.inference.intervals import ProportionInterval
from svypolars.inference.vector import Estimated
from svypolars.variances.certainty import hides_units, is_census, ranges

# With a standard error below this share of its estimate, it is worth a pass to see whether the rows vary at all.
_SUSPECT = 1e-13


def _without_spread(solved: Solved, suspect: Array) -> tuple[Array, Array]:
    """Of the estimates that show no variance: those whose rows all have one influence value, and those in one unit."""
    if not suspect.any() or is_census(survey := solved.survey):
        return suspect & False, suspect & False
    places, (flat, alone) = np.flatnonzero(suspect.any(axis=0)).tolist(), np.zeros((2, *suspect.shape), bool)
    values = [(solved.targets[place].member, solved.measures[place].influence) for place in places]
    seen = ranges(survey, survey.domain, solved.groups.keys, values)
    for column, place in enumerate(places):
        least, most, measure = seen.least[:, column], seen.most[:, column], solved.measures[place]
        if solved.statistics[place].grows:
            flat[:, place] = (least == 0) & (most == 0)
        else:
            size = np.abs(ratio(measure.estimate * measure.divisor, solved.members[place].weight))
            flat[:, place], alone[:, place] = most - least <= _SUSPECT * size, seen.in_one_unit[:, column]
    return suspect & flat & ~alone, suspect & alone


def _shares_at_an_end(solved: Solved, flat: Array, estimate: Array) -> Array:
    """The shares among the `flat` estimates. A mean is one if its column holds only 0 and 1, in all the data."""
    at_end, kinds = flat & ((estimate == 0) | (np.abs(estimate - 1) < _SUSPECT)), solved.statistics
    is_share = np.array([kind.scale in get_args(ProportionInterval) for kind in kinds])
    if means := [place for place, kind in enumerate(kinds) if kind.kind == "mean" and at_end[:, place].any()]:
        pairs = ((solved.targets[place].member, solved.targets[place].values[0]) for place in means)
        others = [sum_of(when(member & compare(y * (1 - y), "!=", 0), 1.0)) for member, y in pairs]
        counts = solved.survey.engine.aggregate("see whether the values are 0 and 1", [], others)
        is_share[means] = [not counts[other].any() for other in others]
    return at_end & is_share


def hidden_errors(
    solved: Solved, vector: Estimated, variances: Array, estimate: Array, usable: Array
) -> tuple[Array, Array]:
    """Marks the estimates that get no standard error, with a warning; and the shares of 0 or 1, which get a bound."""
    still = np.abs(variances) <= np.square(_SUSPECT * np.abs(vector.values).clip(1)).reshape(usable.shape)
    # An adjustment moves the replicates' weights within a unit, which gives its rows a variance far too small.
    is_masked = hides_units(solved.survey) and bool(solved.survey.weights.steps)
    uncertain = ~np.array([measure.is_exact for measure in solved.measures])
    flat, alone = _without_spread(solved, (still | (usable & is_masked)) & uncertain)
    if vector.draws is not None:  # Every replicate that could have moved such an estimate has lost it.
        alone |= still & uncertain & ~flat & np.isnan(vector.draws.deviations).any(axis=0).reshape(usable.shape)
    at_end, unusable = _shares_at_an_end(solved, flat, estimate), np.isfinite(estimate) & ~usable
    flat &= ~at_end
    solved.warn_about(
        alone | (unusable & (solved.df > 0)), "all their rows lie in one sampling unit", "no_standard_error"
    )
    solved.warn_about(
        flat, "their values do not vary, or none lies beyond, so the sample cannot show the error", "no_standard_error"
    )
    stuck = still & ~flat & ~alone & np.array([measure.moves_in_steps for measure in solved.measures])
    stuck &= stuck.any() and not is_census(solved.survey)
    solved.warn_about(stuck, "all replicates give the same value, as in a heap. Use Woodruff's", "no_standard_error")
    return alone | flat | stuck, at_end
