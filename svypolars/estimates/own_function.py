"""Any function of rows and weights, with its variance from replicates."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import polars as pl

from svypolars.engines.folds import Batch, Fold
from svypolars.errors import SurveyError, listing, warn
from svypolars.estimates.computing import TableOptions, from_parts
from svypolars.estimates.measures import Target
from svypolars.estimates.parts import Part
from svypolars.estimates.results import Estimates
from svypolars.estimates.solving import solve
from svypolars.estimates.statistics.totals import Count
from svypolars.expressions.tree import all_of, when
from svypolars.inference.arrays import Array, add_by
from svypolars.inference.intervals import standard_errors, t_interval
from svypolars.inference.procedures import DoesNotApplyError
from svypolars.inference.results import estimate_table
from svypolars.limits import check_table
from svypolars.survey.survey import Survey
from svypolars.variances.certainty import counted, hides_units
from svypolars.variances.estimand import Estimand, Replicas
from svypolars.variances.estimators import estimate
from svypolars.variances.moments import ROUNDING

Function = Callable[[Mapping[str, Array], Array], Any]


def _numbers(result: Any) -> Array:
    try:
        values = np.ravel([*result.values()] if isinstance(result, Mapping) else result)
        values = values.astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise SurveyError(f"The function must give a number, an array or a dict of numbers, not {result!r}.") from error
    return np.where(np.isfinite(values), values, np.nan)


def _no_influence() -> NoReturn:
    raise SurveyError("A function of your own has no influence values, and so needs replicates.")


def _part(function: Function, names: Sequence[str], confidence: float, survey: Survey, joint: bool) -> Part:
    """The rows are collected, since the function may need them all at once."""
    try:
        survey = survey.replicating()
    except DoesNotApplyError as reason:
        raise SurveyError(
            f"replicated needs replicates, since your function has no influence values, and {reason}."
        ) from None
    columns, replicates = survey.columns, survey.replicates or survey.weights
    solved = solve(survey, [(Count(), Target("count", None, all_of(map(columns.present, names)), ()))])
    (members,), groups, cell = solved.members, solved.groups, solved.cells.code
    check_table(
        int(solved.n.sum()), replicates.count + len(names), "The rows for replicated", "Use built-in statistics."
    )
    read = {columns.title(name): (columns.key if columns.is_text(name) else columns.number)(name) for name in names}
    weight = when(survey.domain, survey.weight)

    def kernel(batch: Batch) -> list[list[Array]]:
        weights = np.vstack([batch[weight], replicates.block(batch)])
        return [[weights], [batch.codes(groups.code)], [batch.codes(cell)], *([batch[item]] for item in read.values())]

    where = replicates.rows(survey.domain & members.target.member, solved.cells.matched)
    inputs = (weight, groups.code, cell, *read.values(), *replicates.inputs)
    if not (parts := survey.engine.rows(where).fold(Fold.of("collect the rows", inputs, replicates.count, kernel))):
        raise SurveyError(f"{listing(read)} have no complete row in the domain.")
    weights, group, cells, *data = (np.concatenate(part, axis=-1) for part in parts)
    replicates.check_finite(survey.engine, survey.domain, weights.sum(axis=1))
    if members.classes:
        weights = weights * members.classes.factors(add_by(cells, weights.T, solved.cells.size).T)[:, cells]

    def results(rows: Array) -> Iterator[Any]:
        """Each call gets its own copy of the rows that have a weight; None stands for a set without any."""
        for w in weights[:, rows]:
            kept = rows[w != 0]
            with np.errstate(all="ignore"):
                if len(kept) and np.isfinite(w).all():
                    yield function(dict(zip(read, (values[kept] for values in data), strict=True)), w[w != 0])
                else:
                    yield None

    outputs = [[*results(np.flatnonzero(group == place))] for place in range(groups.size)]
    first = next((each[0] for each in outputs if each[0] is not None), None)
    size = len(_numbers(first))
    rows = [_numbers(result) if result is not None else np.full(size, np.nan) for each in outputs for result in each]
    if not size or any(len(row) != size for row in rows):
        raise SurveyError(
            "The function must give equally many numbers for every group and replicate, and at least one."
        )
    values = np.reshape(rows, (groups.size, -1, size)).transpose(1, 0, 2).reshape(-1, groups.size * size)
    terms = [*map(str, first)] if isinstance(first, Mapping) else [", ".join(read)] * size
    levels = [None if isinstance(first, Mapping) or size == 1 else str(place + 1) for place in range(size)]
    known, df = np.isfinite(values[0]), np.repeat(solved.df, size)
    if not (known & (df > 0)).all():
        warn(
            "Some results are null, since the function is undefined there or a group has too few rows or PSUs.",
            "null_estimate",
        )
    lonely = survey.lonely(survey.domain, [members.target.member], groups)
    group = np.repeat(np.arange(groups.size), size)
    slopes = np.where(known & np.repeat(solved.varies, size), 1.0, np.nan)
    estimand = Estimand(
        values[0],
        df,
        _no_influence,
        lambda _: Replicas(values[1:] - values[0]),
        lonely and lonely.take(group),
        lambda at: "the function" if known[at] else None,
    )
    vector = estimate(survey, estimand, joint)
    still = vector.variances <= np.square(ROUNDING * values[0])
    if hides_units(survey):
        still |= ~np.repeat(counted(survey, survey.domain & members.target.member, groups.keys).varies, size)
    if (still := still & (slopes == 1)).any():
        warn(
            "Some results have no standard error: their rows lie in one unit, or no replicate moves them.",
            "no_standard_error",
        )
    vector = vector.stretched(slopes := np.where(still, np.nan, slopes))
    error = standard_errors(vector.variances)
    low, high = t_interval(values[0], error, df, confidence)
    numbers = {"estimate": values[0], "std_error": error, "conf_low": low, "conf_high": high, "df": df}
    table = estimate_table(
        ["replicated"] * len(df), terms * groups.size, levels * groups.size, **numbers, n=np.repeat(solved.n, size)
    )
    facts, conditions = pl.DataFrame({"scale": [""] * len(df)}), [members.target.member] * len(df)
    return Part(survey, table, facts, vector, groups, group, conditions, estimand, np.arange(len(df)), slopes)


def estimate_function(survey: Survey, function: Function, names: Sequence[str], confidence: float) -> Estimates:
    """The function's values in each group, with their joint covariance."""
    return from_parts(
        survey, [functools.partial(_part, function, names, confidence)], TableOptions(confidence, joint=True)
    )
