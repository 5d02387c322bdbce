"""Covariances and intervals of solved targets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from svypolars.engines.base import sum_of
from svypolars.engines.folds import Batch
from svypolars.errors import listing, warn
from svypolars.estimates.measures import Reweighting
from svypolars.estimates.solving import Solved
from svypolars.expressions.tree import ONE, Expr, compare, when
from svypolars.inference.arrays import Array, ratio
from svypolars.inference.intervals import ProportionInterval, allowance, proportion_interval, standard_errors
from svypolars.inference.vector import Estimated
from svypolars.rows.matrices import dense
from svypolars.rows.values import GroupedValues, Values
from svypolars.survey.lonely import Lonely
from svypolars.variances.certainty import hides_units, is_census, ranges
from svypolars.variances.estimand import Estimand, Influence, RatioOf, Ratios, Replicas
from svypolars.variances.estimators import estimate as estimate_variance
from svypolars.variances.estimators import without_variance
from svypolars.weighting.chain import Weights

# A standard error below this share of its estimate is the rounding of a constant.
_LAST_DIGITS = 1e-15
# Below this share, it is worth a pass to see whether the rows vary at all.
_SUSPECT = 1e-13


def describe(solved: Solved, position: int) -> str:
    """One estimate, for a message."""
    group, place = divmod(position, len(solved.members))
    name = solved.members[place].target.name
    return name + (f" in group {solved.groups.label(group)!r}" if solved.groups.keys else "")


def warn_about(solved: Solved, marked: Array, why: str) -> None:
    """Say why the marked estimates have nulls."""
    if marked.any():
        names = listing(dict.fromkeys(describe(solved, at) for at in np.flatnonzero(marked).tolist()), 3, quoted=False)
        warn(f"Nulls for {names}: {why}.")


def influences(solved: Solved) -> list[Expr]:
    """Each target's influence values, which are 0 outside its members."""
    return [when(target.member, item.influence) for target, item in zip(solved.targets, solved.measures, strict=True)]


def _replicate_deviations(solved: Solved, replicates: Weights) -> Array:
    survey, wanted = solved.survey, []
    for members, measure in zip(solved.members, solved.measures, strict=True):
        parts = [*measure.parts, *[ONE] * bool(members.classes), *(measure.shared or ())[:1]]
        wanted.append([when(members.target.member, part) for part in parts])
    place_of = {part: place for place, part in enumerate(dict.fromkeys(part for parts in wanted for part in parts))}
    if place_of:
        values = GroupedValues.of(list(place_of), solved.cells, survey.domain)
        totals = replicates.totals(survey.engine, values).reshape(replicates.count, solved.cells.size, -1)
    deviations = []
    for members, measure, parts in zip(solved.members, solved.measures, wanted, strict=True):
        sums, sets = [totals[..., place_of[part]] for part in parts], Reweighting(replicates)
        shared = sums.pop().sum(axis=1)[:, None] * ratio(measure.shared[1], measure.divisor) if measure.shared else 0
        if classes := members.classes:
            weights = sums.pop()
            sums = sums if measure.of_classes else [classes.combined(part, weights) for part in sums]
            sets = Reweighting(replicates, classes.cells.code, classes.factors(weights))
        if measure.in_replicates:
            deviations.append(measure.in_replicates(survey, sets) - measure.estimate)
        else:
            deviations.append(measure.deviation(*sums) + shared)
    return np.stack(deviations, axis=-1).reshape(replicates.count, -1)


def _linear_values(solved: Solved) -> Values:
    """Each group's influence values lie in its own rows, but for any that all groups share."""
    grouped = GroupedValues.of(influences(solved), solved.groups, solved.survey.domain)
    pairs = zip(solved.targets, solved.measures, strict=True)
    shared = {
        place: (when(target.member, item.shared[0]), np.nan_to_num(item.shared[1]))
        for place, (target, item) in enumerate(pairs)
        if item.shared
    }
    count = len(solved.members)

    def evaluate(batch: Batch) -> Array:
        block = dense(grouped.evaluate(batch))
        for place, (value, multiples) in shared.items():
            block[:, place::count] += np.outer(batch[value], multiples)
        return block

    inputs = (*grouped.inputs, *(value for value, _ in shared.values()))
    return Values(grouped.width, grouped.where, inputs, evaluate, grouped.width) if shared else grouped


def _lonely(solved: Solved) -> Lonely | None:
    """Shared influence values reach every group's strata."""
    survey, members = solved.survey, [target.member for target in solved.targets]
    lonely, unshared = (
        survey.lonely(survey.domain, members, solved.groups),
        [not item.shared for item in solved.measures],
    )
    if lonely and not all(unshared) and len(lonely.psus) > 1 and (overall := survey.lonely(survey.domain, members)):
        places = np.tile(np.arange(len(unshared)), solved.groups.size)
        return lonely.where(np.array(unshared)[places], overall.take(places))
    return lonely


def _estimand(solved: Solved, usable: Array) -> Estimand:
    """Every target's measure in every group. Only the `usable` ones are worth a warning."""
    measures, grows = solved.measures, solved.table([statistic.grows for statistic in solved.statistics]).ravel()
    values, divisors = (
        solved.table(part).ravel() for part in zip(*((item.estimate, item.divisor) for item in measures), strict=True)
    )

    def influence() -> Influence:
        ratios = [
            RatioOf(members.target.member, measure.influence, measure.by)
            if measure.by and not members.classes
            else None
            for members, measure in zip(solved.members, measures, strict=True)
        ]
        return Influence(_linear_values(solved), ratio(1.0, divisors), [Ratios(solved.groups, ratios)])

    def replicas(replicates: Weights) -> Replicas:
        sizes = values * grows
        if replicates.steps:  # What the adjustments fix varies only by the rounding of its terms.
            sizes = ratio(solved.totals([Expr("abs", value) for value in influences(solved)]).ravel(), divisors)
        return Replicas(_replicate_deviations(solved, replicates), np.abs(sizes))

    def name(at: int) -> str | None:
        return describe(solved, at) if usable.flat[at] else None

    return Estimand(
        values, solved.df.ravel(), influence, replicas, _lonely(solved) if usable.any() else None, name, grows
    )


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


@dataclass(frozen=True)
class Precision:
    """Arrays with a row for each group and a column for each target, and the estimates as one vector."""

    estimate: Array
    error: Array
    low: Array
    high: Array
    linear_error: Array
    """The standard error of the measure: for a quantile, that of the share at or below it."""
    vector: Estimated
    scales: Array
    """Each estimate's kind of interval; see `Statistic.scale`."""
    estimand: Estimand
    slopes: Array
    """Each estimate's derivative in the estimand's value; NaN for one that has no standard error."""


def precision(solved: Solved, confidence: float, joint: bool) -> Precision:
    """Every estimate's standard error and interval. A domain without degrees of freedom may have just the error."""
    estimate = solved.table([item.estimate if item.shown is None else item.shown for item in solved.measures])
    whole = np.isfinite(solved.table([members.weight for members in solved.members]))
    estimate = np.where((solved.n > 0) & whole, estimate, np.nan)
    known = np.isfinite(estimate)
    usable = known & (solved.varies | np.array([statistic.grows for statistic in solved.statistics]))
    warn_about(solved, solved.n == 0, "no row has a value")
    warn_about(solved, ~whole & (solved.n > 0), "a class of the standard has no rows there. Merge classes or groups")
    reasons = np.array([statistic.undefined for statistic in solved.statistics])
    for reason in dict.fromkeys(reasons):
        warn_about(solved, ~known & whole & (solved.n > 0) & (reasons == reason), reason)
    warn_about(solved, known & (solved.df <= 0), "there are no degrees of freedom, since no stratum has it in two PSUs")
    estimand = _estimand(solved, usable)
    vector = estimate_variance(solved.survey, estimand, joint) if usable.any() else without_variance(estimand, joint)
    variances = np.where(usable.ravel(), vector.variances, np.nan)
    warn_about(solved, usable & np.isnan(variances).reshape(known.shape), "all their strata have only one PSU")
    still = (np.abs(variances) <= np.square(_SUSPECT * np.abs(vector.values).clip(1))).reshape(known.shape)
    # An adjustment moves the replicates' weights within a unit, which gives its rows a variance far too small.
    is_masked = hides_units(solved.survey) and bool(solved.survey.weights.steps)
    flat, alone = _without_spread(solved, still | (usable & is_masked))
    if vector.draws is not None:  # Every replicate that could have moved such an estimate has lost it.
        alone |= still & ~flat & np.isnan(vector.draws.deviations).any(axis=0).reshape(known.shape)
    at_end = _shares_at_an_end(solved, flat, estimate)
    warn_about(solved, alone | (known & ~usable & (solved.df > 0)), "all their rows lie in one sampling unit")
    warn_about(
        solved, flat & ~at_end, "their values do not vary, or none lies beyond, so the sample cannot show the error"
    )
    kept = np.abs(variances) > np.square(_LAST_DIGITS * vector.values)
    slopes = np.where((alone | (flat & ~at_end)).ravel() | np.isnan(variances), np.nan, kept)
    vector = vector.stretched(slopes)
    linear = standard_errors(vector.variances).reshape(known.shape)
    members = (
        replace(part, df=df) for part, df in zip(solved.members, np.reshape(vector.df, known.shape).T, strict=True)
    )
    each = zip(solved.statistics, members, solved.measures, linear.T, strict=True)
    intervals = solved.together([statistic.bounds(*rest, confidence) for statistic, *rest in each])  # type: ignore[call-arg,arg-type]
    error, low, high, slope = map(solved.table, zip(*intervals, strict=True))
    scales = np.tile(np.array([statistic.scale for statistic in solved.statistics], dtype=object), (len(known), 1))
    if at_end.any():
        df, scales[at_end & (scales == "")] = np.reshape(vector.df, known.shape)[at_end], "wald"
        estimate[at_end], error[at_end] = estimate[at_end].round(), np.where(df > 0, 0.0, np.nan)
        low[at_end], high[at_end] = proportion_interval(
            "wald", estimate[at_end], error[at_end], df, solved.n[at_end], confidence
        )
        vector = replace(vector, allowance=np.where(at_end, allowance(solved.n), 0.0).ravel())
    beyond = np.isnan(error) & ~np.isnan(linear) & (solved.df > 0)
    warn_about(solved, beyond, "the interval runs past the least or greatest value")
    vector = vector.stretched(slope.ravel()) if joint else replace(vector, vcov=np.square(error).ravel())
    names = [target.term for target in solved.targets] * solved.groups.size
    return Precision(
        estimate,
        error,
        low,
        high,
        linear,
        replace(vector, names=names, values=estimate.ravel()),
        scales,
        estimand,
        slopes * slope.ravel(),
    )
