"""Classes of equal weight, cut at a column's quantiles."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from svypolars.errors import SurveyError, warn
from svypolars.estimates.solving import solve
from svypolars.estimates.statistics.quantile import Quantile
from svypolars.expressions.tree import Expr, KeyTable, compare, literal
from svypolars.imputations.copies import Copy, for_each, if_alike
from svypolars.imputations.imputed import Imputed
from svypolars.survey.resolve import resolve
from svypolars.survey.sample import Sample
from svypolars.survey.survey import Survey

MOST_CLASSES = 100


def _classes(survey: Survey, column: str, count: int) -> Expr:
    """Each row's class, from 1 to `count`, by its own group's cuts. A value on a cut goes below it."""
    columns, statistic = survey.columns, Quantile((column,), tuple(place / count for place in range(1, count)))
    solved = solve(survey, [(statistic, target) for target in statistic.targets(columns, [column], {})])
    if not solved.n.any():
        raise SurveyError(f"{columns.title(column)!r} has no value in the domain, so it cannot be cut.")
    cuts, most = solved.table([np.asarray(measure.shown) for measure in solved.measures]), solved.members[0].extremes[1]
    if (np.diff(np.column_stack([cuts, most])) == 0).any():
        warn(
            f"So many values of {columns.title(column)!r} are tied that some of its {count} classes are empty.",
            "empty_level",
        )
    value, groups = columns.number(column), solved.groups

    def number(low: int, high: int) -> Expr:
        if low == high:
            return literal(low)
        middle = (low + high) // 2
        return Expr(
            "when",
            compare(value, "<=", groups.lookup(cuts[:, middle - 1].copy())),
            number(low, middle),
            number(middle + 1, high),
        )

    # A key table gives null to a row whose key it lacks: here, one without a value or without cuts.
    has_cuts = groups.lookup(np.isfinite(cuts[:, 0])) if groups.keys else literal(True)
    key = Expr("when", columns.present(column) & has_cuts, number(1, count), literal(0))
    return KeyTable.distinct([key], [pl.Series(range(1, count + 1), dtype=pl.Int32)]).lookup(np.arange(1, count + 1))


def with_classes(sample: Sample, column: str, count: int, name: str) -> Sample:
    """With a column of the classes. Each imputation is cut at its own quantiles."""
    sample.check_unfixed([name])
    survey = resolve(replace(sample, standard=None), for_variance=False)
    works = [partial(_classes, copy, column, count) for copy in survey.imputations() or [survey]]
    each = [works[0]()] if len(works) == 1 else if_alike(works[0]) or for_each(works)
    if len(each) == 1 or not isinstance(engine := sample.engine, Imputed):
        sample = sample.with_columns({name: each[0]})
    else:
        copies = [copy.engine for copy in survey.copies if isinstance(copy.engine, Copy)]
        sample = replace(sample, engine=engine.with_each(name, each, copies))
    return replace(sample, coded=sample.coded | {name})
