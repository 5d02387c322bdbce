"""From statistics to their table: for every group, subtotal and imputation."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from svypolars.errors import SurveyError, each_warning_once, listing, warn
from svypolars.estimates.design_effects import design_effects
from svypolars.estimates.one_scan import TableOptions as TableOptions
from svypolars.estimates.one_scan import Targets, for_the_sums, in_every_imputation, with_the_design, with_the_levels
from svypolars.estimates.partial_totals import warn_of_partial_totals
from svypolars.estimates.parts import Part, domain_freedom, joint_vector
from svypolars.estimates.precision import precision
from svypolars.estimates.reliability import evidence, flags
from svypolars.estimates.results import Estimates
from svypolars.estimates.solving import Solved, solve
from svypolars.estimates.statistics.base import Statistic
from svypolars.estimates.targets import Request, targets_of
from svypolars.imputations.copies import Copy
from svypolars.imputations.loop import pool, pooled
from svypolars.inference.grouped import Groups
from svypolars.inference.results import estimate_table
from svypolars.survey.groups import each_set, groups_of
from svypolars.survey.resolve import resolve
from svypolars.survey.sample import Sample
from svypolars.survey.survey import Survey

Maker = Callable[[Survey, bool], Part]
"""Makes a part on a survey without subtotals, with or without its joint covariance."""
# Imputations share one joint covariance while it has no more rows than this.
_MOST_SHARED = 1_000


def standardized_title(survey: Survey, title: str) -> str:
    """A title that names any standardization."""
    standard = survey.sample.standard
    return f"{title}, standardized by {listing(standard.columns, quoted=False)}," if standard else title


def _of_targets(requested: Targets, options: TableOptions, survey: Survey, joint: bool) -> Part:
    with for_the_sums(survey, requested, replace(options, joint=joint)):
        return _of_solved(solve(survey, requested), options, joint)


def _of_solved(solved: Solved, options: TableOptions, joint: bool) -> Part:
    groups, targets = solved.groups, solved.targets
    if not groups.size:
        warn("No rows are in the domain, so there are no groups.", "empty_domain")
    known = precision(solved, options.confidence, joint)
    table = estimate_table(
        [target.statistic for target in targets] * groups.size,
        [target.term for target in targets] * groups.size,
        [target.level for target in targets] * groups.size,
        estimate=known.estimate,
        std_error=known.error,
        conf_low=known.low,
        conf_high=known.high,
        df=np.asarray(known.vector.df),
        n=solved.n,
        **({"deff": design_effects(solved, known.linear_error, options.deff)} if options.deff else {}),
    )
    scales = pl.Series(known.scales.ravel().tolist(), dtype=pl.String)
    facts = pl.DataFrame({"scale": scales, **(evidence(solved) if options.reliability else {})})
    places, members = np.arange(table.height), [target.member for target in targets] * groups.size
    return Part(
        solved.survey,
        table,
        facts,
        known.vector,
        groups,
        places // len(targets),
        members,
        known.estimand,
        places,
        known.slopes,
    )


def _of_own_rows(
    statistic: Statistic, names: Sequence[str], options: TableOptions, survey: Survey, joint: bool
) -> Part:
    return statistic.own_rows(survey, names, options.confidence, joint)


def _assembled(survey: Survey, parts: Sequence[Part], options: TableOptions) -> Estimates:
    vector = replace(joint_vector(parts, options.joint), draws=None, leave_out=None)
    if options.joint and not vector.freedom:
        vector = replace(vector, freedom=domain_freedom(survey, parts))
    groups = Groups.stacked([groups_of(survey, part.survey, part.groups).take(part.group) for part in parts])
    table, facts = (
        pl.concat(frames, how="diagonal") for frames in zip(*((part.table, part.facts) for part in parts), strict=True)
    )
    if len(parts) > 1 and groups.columns:
        order = groups.order().astype(np.intp)
        groups, table, facts, vector = groups.take(order), table[order], facts[order], vector.at(order, vector.names)
    return Estimates(groups, table, vector, options.confidence, standardized_title(survey, "Estimates"), facts)


@pooled
def from_parts(survey: Survey, makers: Sequence[Maker], options: TableOptions) -> Estimates:
    """Each maker's part at each level of detail, as one table."""
    parts: list[Part] = []
    levels = [*each_set(survey)]
    for level, make in ((level, make) for level in levels for make in makers):
        # A part may add columns to the table, which the joint covariance then needs together.
        latest = parts[-1].survey.by(level.sample.groups) if parts and options.joint else level
        parts.append(make(latest, options.joint and len(levels) == len(makers) == 1))
    return _assembled(survey, parts, options)


def _in_one_call(survey: Survey, requested: Targets, options: TableOptions) -> Estimates | None:
    """Imputations that differ only in the statistics' own columns are so many more targets, and share every pass."""
    copies, sample = survey.imputations(), survey.sample
    views = [copy.engine for copy in copies if isinstance(copy.engine, Copy)]
    if len(views) < 2 or sample.sets:
        return None
    first, classes = copies[0], sample.standard.columns if sample.standard else ()
    weights = (first.weight, *(first.replicates.inputs if first.replicates else ()))
    if views[0].depends([first.domain, *weights, *map(survey.columns.key, (*sample.groups, *classes))]):
        return None
    if not views[0].depends(value for _, target in requested for value in (target.member, *target.values)):
        return None
    if options.joint and first.group_table().size * len(requested) * len(views) > _MOST_SHARED:
        return None
    every = in_every_imputation(views, requested)
    plain = replace(first, sample=replace(first.sample, engine=views[0].inner))
    # An error is left for the loop over the imputations, which names the one at fault.
    with contextlib.suppress(SurveyError):
        with each_warning_once():
            part = _of_targets(every, options, plain, options.joint)
        if options.joint and not part.vector.freedom:
            part = replace(part, vector=replace(part.vector, freedom=domain_freedom(plain, [part])))
        imputation = np.arange(part.table.height) // len(requested) % len(views)
        each = [_assembled(plain, [part.take(np.flatnonzero(imputation == at))], options) for at in range(len(views))]
        return pool(each, "agg")
    return None


def _flagged(estimates: Estimates, options: TableOptions) -> Estimates:
    if not options.reliability:
        return estimates
    return replace(estimates, _table=estimates._table.with_columns(**flags(estimates._table, estimates._facts)))


def estimates_of(survey: Survey, requested: Targets, options: TableOptions) -> Estimates:
    """All the targets for all the groups."""
    warn_of_partial_totals(survey, requested)
    estimates = _in_one_call(survey, requested, options)
    return _flagged(estimates or from_parts(survey, [partial(_of_targets, requested, options)], options), options)


def compute_on(sample: Sample, requests: Sequence[Request], options: TableOptions) -> Estimates:
    """As `compute`, for a design that may still have to be read and checked. The same scan does that."""
    with with_the_design(sample, requests, options):
        return compute(resolve(sample, standardizes=True), requests, options)


def compute(survey: Survey, requests: Sequence[Request], options: TableOptions) -> Estimates:
    """All the statistics for all the groups."""
    with with_the_levels(survey, requests, options):
        return _computed(survey, requests, options)


def _computed(survey: Survey, requests: Sequence[Request], options: TableOptions) -> Estimates:
    if not any(statistic.has_own_rows for statistic, _ in requests):
        return estimates_of(survey, list(targets_of(survey, requests)), options)
    makers: list[Maker] = []
    for statistic, names in requests:
        if not statistic.has_own_rows:
            makers.append(partial(_of_targets, list(targets_of(survey, [(statistic, names)])), options))
            continue
        if options.deff or options.reliability:
            warn(
                f"{statistic.kind} has no design effects and no standard of reliability, so those are left out.",
                "ignored_option",
            )
        makers.append(partial(_of_own_rows, statistic._agreed(survey, names), names, options))
    estimates = from_parts(survey, makers, options)
    return _flagged(estimates, options) if "is_share" in estimates._facts.columns else estimates
