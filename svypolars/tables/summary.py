"""A paper's Table 1: each variable, overall and in each group, with a design-based test."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import polars as pl

from svypolars.engines.base import sum_of
from svypolars.errors import SurveyError, each_warning_once, listing, warn
from svypolars.estimates.computing import TableOptions, estimates_of, standardized_title
from svypolars.estimates.measures import Target
from svypolars.estimates.reliability import Reliability
from svypolars.estimates.statistics.base import Statistic
from svypolars.estimates.statistics.moments import Std
from svypolars.estimates.statistics.quantile import Quantile
from svypolars.estimates.statistics.shares import Proportion
from svypolars.estimates.statistics.totals import Mean
from svypolars.estimates.targets import targets_of
from svypolars.estimates.tests.mean_tests import groups_test, rank_test
from svypolars.estimates.tests.standardized_tests import standardized_test
from svypolars.expressions.tree import ONE, all_of, when
from svypolars.inference.hypothesis_test import HypothesisTest
from svypolars.inference.intervals import ProportionInterval
from svypolars.inference.results import with_groups
from svypolars.survey.groups import each_group
from svypolars.survey.survey import Survey
from svypolars.tables.cells import Cell, bracketed
from svypolars.tables.counts import ROWS, pooled_count, whole
from svypolars.tables.report import Report
from svypolars.tables.sheet import (
    NOTHING,
    Row,
    Sheet,
    decimals_for,
    flagged,
    gap_notes,
    group_title,
    label,
    legends,
    number,
    p_text,
    percent,
    pooling_notes,
    with_interval,
)
from svypolars.tables.testing import p_value_of, shares_test
from svypolars.variances.estimators import compares_estimates

Kind = Literal["mean", "median", "categorical"]
Show = Literal["spread", "interval"]
_FEW_VALUES = 9
_TESTS = {"mean": "means", "median": "mean ranks", "categorical": "shares"}
_SHOWN = {
    "spread": {"mean": "mean (SD)", "median": "median (quartiles)", "categorical": "n (%)"},
    "interval": {"mean": "mean (CI)", "median": "median (CI)", "categorical": "% (CI)"},
}


@dataclass(frozen=True)
class Request:
    """`kinds` has those that the user chose."""

    names: Sequence[str]
    by: str | None
    kinds: Mapping[str, Kind]
    titles: Mapping[str, str]
    show: Show
    interval: ProportionInterval
    confidence: float
    reliability: Reliability | None


def _kinds(survey: Survey, request: Request) -> dict[str, Kind]:
    """A column of fewer than ten whole numbers is taken for codes."""
    columns, kinds = survey.columns, dict(request.kinds)
    numbers = [name for name in request.names if name not in kinds and not columns.is_categorical(name)]
    wanted = [(columns.number(name), columns.present(name)) for name in numbers]
    for name, levels in zip(
        numbers, survey.engine.levels(wanted, survey.domain, _FEW_VALUES + 1) if wanted else (), strict=True
    ):
        kinds[name] = "categorical" if len(levels) <= _FEW_VALUES and (levels == levels.round()).all() else "mean"
    return {name: kinds.get(name, "categorical") for name in request.names}


def _statistics(name: str, kind: Kind, interval: ProportionInterval) -> list[Statistic]:
    if kind == "mean":
        return [Mean((name,)), Std((name,))]
    return [Quantile((name,), (0.5, 0.25, 0.75)) if kind == "median" else Proportion((name,), interval)]


def _test(survey: Survey, name: str, kind: Kind, by: str) -> HypothesisTest:
    if kind == "categorical":
        return shares_test(survey, name, by)
    if kind == "mean":
        return (standardized_test if compares_estimates(survey) else groups_test)(survey, name, by)
    if survey.sample.standard:
        raise SurveyError("There is no rank test after standardize.")
    return rank_test(survey, name, by)


def _estimates(
    survey: Survey, targets: Sequence[tuple[Statistic, Target]], request: Request
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The groups; and the estimates, with the rows in each level, those that lack the variable, and all."""
    table = estimates_of(survey, targets, TableOptions(request.confidence, reliability=request.reliability)).tidy()
    marks = [
        sum_of(when(target.member, target.values[0] if target.statistic == "proportion" else ONE))
        for _, target in targets
    ]
    members = [sum_of(when(target.member, ONE)) for _, target in targets]
    keys, wanted = [*map(survey.columns.key, survey.sample.groups)], [*dict.fromkeys([ROWS, *marks, *members])]
    sums = survey.count(survey.domain, groups=keys, aggregates=wanted).values
    cell_n, n, size = (
        whole(np.column_stack([sums[item] for item in items]).ravel())
        for items in (marks, members, [ROWS] * len(marks))
    )
    return table[:, : len(keys)], table[:, len(keys) :].with_columns(n=n, cell_n=cell_n, missing=size - n)


@dataclass(frozen=True, repr=False, eq=False)
class SummaryTable(Report):
    """The result of `summary_table`."""

    _request: Request
    _kinds: Mapping[str, Kind]
    """By the title of each variable."""
    _groups: Sequence[str]
    _by: str
    _title: str
    _table: pl.DataFrame
    _imputations: int

    def tidy(self) -> pl.DataFrame:
        """The estimates, with `cell_n`, `missing` and `p_value`. The column of `by` is null in the overall rows.

        Example:
            d.summary_table(["y", "g"], by="k").tidy()
        """
        return self._table.clone()

    def _cell(self, kind: Kind, rows: Sequence[Mapping[str, Any]], decimals: int) -> str:
        first, scale = rows[0], 100 if kind == "categorical" else 1
        values = [number(row["estimate"], decimals, scale) for row in rows]
        if self._request.show == "interval" or values[0] == NOTHING:
            return with_interval(first, decimals, scale)
        if kind == "categorical":
            return Cell(number(first["cell_n"]), bracketed(flagged(percent(first["estimate"]), first)))
        return flagged(Cell(values[0], bracketed(*values[1:])), first)

    def _rows(self, title: str, columns: Sequence[Sequence[Mapping[str, Any]]], depth: int) -> Iterator[Row]:
        """One variable, from its rows in each column of the table."""
        kind, overall = self._kinds[title], columns[0]
        heading = f"{title}, {_SHOWN[self._request.show][kind]}"
        p = [p_text(overall[0]["p_value"])] if self._by else []
        if kind == "categorical":
            yield Row(heading, [*[""] * len(columns), *p], depth)
            for place, row in enumerate(overall):
                cells = [self._cell(kind, [column[place]], 1) if column else NOTHING for column in columns]
                yield Row(label(row["level"]), cells, depth + 1)
        else:
            # Down to the first digit of the overall standard error.
            decimals = decimals_for([overall[0]["std_error"] or overall[0]["estimate"]], 1)
            yield Row(
                heading, [*(self._cell(kind, column, decimals) if column else NOTHING for column in columns), *p], depth
            )
        if overall[0]["missing"]:
            yield Row(
                "missing, n", [number(column[0]["missing"]) if column else NOTHING for column in columns], depth + 1
            )

    def _sheet(self) -> Sheet:
        table, count = self._table, len(self._groups)
        levels = [None, *table.to_series(count).alias("by").drop_nulls().unique().sort()] if self._by else [None]
        by_group: dict[tuple[str, ...], dict[str, dict[Any, list[dict[str, Any]]]]] = {}
        for key, row in zip(table.iter_rows(), table.iter_rows(named=True), strict=True):
            term = by_group.setdefault(tuple(map(label, key[:count])), {}).setdefault(row["term"], {})
            term.setdefault(key[count] if self._by else None, []).append(row)
        rows = []
        for group, terms in by_group.items():
            each = {title: [by_level.get(level, []) for level in levels] for title, by_level in terms.items()}
            rows += [Row(group_title(self._groups, group))] if group else []
            sizes = (column[0]["n"] + column[0]["missing"] if column else 0 for column in next(iter(each.values())))
            rows.append(Row("n", [*map(number, sizes)], int(count > 0), "base"))
            rows += [row for title, columns in each.items() for row in self._rows(title, columns, int(count > 0))]
        headings = [("", "Overall"), *((self._by, label(level)) for level in levels[1:]), *[("", "p")] * bool(self._by)]
        notes = ["Estimates are weighted; n is not."]
        notes += [f"CI is the {100 * self._request.confidence:g}% confidence interval."] * (
            self._request.show == "interval"
        )
        tested = " or ".join(dict.fromkeys(_TESTS[kind] for kind in self._kinds.values()))
        notes += [f"p is from Rao and Scott's F test of equal {tested}."] * bool(self._by)
        return Sheet(
            self._title,
            "",
            headings,
            rows,
            [*notes, *pooling_notes(self._imputations), *legends(table), *gap_notes(rows)],
        )

    def _heading(self) -> str:
        return self._title


def summary_table(survey: Survey, request: Request) -> SummaryTable:
    """One set of passes for the overall column, one for the groups, and a test of each variable."""
    columns, sample, by = survey.columns, survey.sample, request.by
    needed = [*([by] if by else []), *(sample.standard.columns if sample.standard else ())]
    kept = all_of(map(columns.present, needed))
    counts = survey.engine.aggregate("count the rows", [], [ROWS, complete := sum_of(when(kept, 1.0))], survey.domain)
    if not counts[complete].any():
        raise SurveyError("The domain has no rows for the table.")
    if lacking := np.ceil(counts[ROWS] - counts[complete] - 1e-6).item():
        warn(
            f"{lacking:,.0f} row(s) are left out of the table, since they lack {listing(map(columns.title, needed))}.",
            "rows_left_out",
        )
    survey = replace(survey, domain=survey.domain & kept)
    kinds = _kinds(survey, request)
    titles = {name: request.titles.get(name, columns.title(name)) for name in kinds}
    if len(set(titles.values())) < len(titles):
        raise SurveyError(f"Each variable needs a title of its own, but they are {listing(titles.values())}.")
    each = [
        (statistic.alias(titles[name]), (name,))
        for name, kind in kinds.items()
        for statistic in _statistics(name, kind, request.interval)
    ]
    targets = list(targets_of(survey, each))
    keys, table = _estimates(survey, targets, request)
    names, labels = list(sample.groups), keys.get_columns()
    if by:
        with each_warning_once():
            tests = [
                {titles[name]: p_value_of(functools.partial(_test, group, name, kinds[name], by)) for name in kinds}
                for group in each_group(survey)
            ]
        p = [p_values[target.term or ""] for p_values in tests for _, target in targets]
        finer, split = _estimates(survey.by((*sample.groups, by)), targets, request)
        table = pl.concat([table.with_columns(p_value=pl.Series(p, dtype=pl.Float64)), split], how="diagonal")
        overall = [*labels, pl.Series([None] * len(p), dtype=finer.dtypes[-1])]
        names, labels = [*names, columns.title(by)], [pl.concat(pair) for pair in zip(overall, finer, strict=True)]
    title = standardized_title(survey, "Characteristics" + (f" by {request.titles.get(by, names[-1])}" if by else ""))
    return SummaryTable(
        request,
        {titles[name]: kind for name, kind in kinds.items()},
        sample.groups,
        request.titles.get(by, names[-1]) if by else "",
        title.rstrip(","),
        with_groups(dict(zip(names, labels, strict=True)), table),
        pooled_count(survey, table),
    )
