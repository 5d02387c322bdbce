"""The numbers of a Table 1: each variable, overall and in each group, with a design-based test."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from svypolars.engines.base import Engine, sum_of
from svypolars.errors import SurveyError, each_warning_once, listing, warn
from svypolars.estimates.computing import TableOptions, estimates_of, standardized_title
from svypolars.estimates.statistics.base import Statistic
from svypolars.estimates.statistics.moments import Std
from svypolars.estimates.statistics.quantile import Quantile
from svypolars.estimates.statistics.shares import Proportion
from svypolars.estimates.statistics.totals import Mean
from svypolars.estimates.targets import targets_of
from svypolars.estimates.tests.mean_tests import groups_test, rank_test
from svypolars.estimates.tests.standardized_tests import standardized_test
from svypolars.expressions.tree import ONE, all_of, when
from svypolars.inference.arrays import Array, inverse
from svypolars.inference.hypothesis_test import HypothesisTest
from svypolars.inference.intervals import ProportionInterval
from svypolars.inference.results import with_groups
from svypolars.labels import LABEL, level_label
from svypolars.survey.groups import each_group
from svypolars.survey.survey import Survey
from svypolars.tables.counts import ROWS, pooled_count, whole
from svypolars.tables.summary import Kind, Request, SummaryTable
from svypolars.tables.swept import MOST_LEVELS, Swept, sweep_into
from svypolars.tables.testing import p_value_of, shares_test
from svypolars.tables.words import NO, YES, folded
from svypolars.variances.estimators import compares_estimates

_FEW_VALUES, _FIRST_ROWS = 9, 1_000


def _kinds(
    survey: Survey, request: Request, names: Sequence[str], engine: Engine
) -> tuple[dict[str, Kind], dict[str, pl.Series]]:
    """Some variables' kinds and first levels, by an engine's rows. Numbers are codes if few and whole, or labelled."""
    columns, kinds = survey.columns, {name: request.kinds.get(name, "categorical") for name in names}
    wanted = {name: (columns.key(name), columns.present(name)) for name in names if kinds[name] == "categorical"}
    most = max([MOST_LEVELS, *(len(columns.labels._of(name).words) for name in wanted)])
    levels = dict(
        zip(wanted, engine.levels([*wanted.values()], survey.domain, most + 1) if wanted else (), strict=True)
    )
    for name in (name for name in wanted if name not in request.kinds and not columns.is_categorical(name)):
        columns.number(name)
        words, values = columns.labels._of(name).words, levels[name].to_list()
        are_few = len(values) <= _FEW_VALUES and all(value % 1 == 0 for value in values)
        if not (are_few or (words and all(level_label(value) in words for value in values))):
            kinds[name] = "mean"
    return kinds, levels


def _settled(survey: Survey, request: Request) -> tuple[dict[str, Kind], Swept]:
    """Each variable's kind, and what sweeps can give.

    The first rows mostly show all the levels, which a sweep then confirms. Only the other variables are searched.
    """
    quick, first = Swept(), survey.engine if survey.copies else survey.engine.head(_FIRST_ROWS)
    kinds, guessed = _kinds(survey, request, request.names, first)
    sweep_into(quick, survey, request, kinds, guessed)
    unsure = [name for name, kind in kinds.items() if kind == "categorical" and name not in quick.names]
    later, levels = _kinds(survey, request, [] if survey.copies else unsure, survey.engine)
    changed = {name: kind for name, kind in later.items() if len(levels[name]) > len(guessed[name])}
    sweep_into(quick, survey, request, changed, levels)
    return kinds | later, quick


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


def _estimates(survey: Survey, kinds: Mapping[str, Kind], request: Request) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The groups; and the estimates, with the rows in each level, those that lack the variable, and each `group`."""
    statistics = (
        (statistic.alias(request.titles[name]), (name,))
        for name, kind in kinds.items()
        for statistic in _statistics(name, kind, request.interval)
    )
    targets = [*targets_of(survey, [*statistics])]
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
    counts = {"n": n, "cell_n": cell_n, "missing": size - n, "group": np.arange(table.height) // len(targets)}
    return table[:: len(targets), : len(keys)], table[:, len(keys) :].with_columns(**counts)


def _distance(first: Array, second: Array, is_categorical: bool) -> float:
    """Between two groups' shares (Yang and Dalton, 2012), or their means, which come with standard deviations."""
    if is_categorical:
        gap, spread = first - second, np.mean([np.diag(p) - np.outer(p, p) for p in (first, second)], axis=0)
    else:
        gap, spread = first[:1] - second[:1], np.array([[first[1] ** 2 + second[1] ** 2]]) / 2
    if not np.isfinite(spread).all() or not np.isfinite(gap).all():
        return np.nan
    solved = inverse(spread) @ gap
    return np.sqrt(max(gap @ solved, 0)) if np.allclose(spread @ solved, gap, 1e-6, 1e-9) else np.nan


def _differences(split: pl.DataFrame, outer: Sequence[int]) -> dict[tuple[int, str], float]:
    """By design group and term, the mean standardized difference over all pairs of the groups that have rows."""
    distances: dict[Any, float] = {}
    split = split.with_columns(outer=pl.Series(outer).gather(split["group"])).filter(pl.col("n") > 0)
    for key, rows in split.partition_by("outer", "term", as_dict=True).items():
        groups = rows["estimate"].to_numpy().reshape(rows["group"].n_unique(), -1)
        each = [_distance(*pair, rows["statistic"][0] == "proportion") for pair in itertools.combinations(groups, 2)]
        distances[key] = float(np.mean(each)) if each else np.nan
    return distances


def _single_rows(survey: Survey, table: pl.DataFrame, request: Request, kinds: Mapping[str, Kind]) -> dict[str, str]:
    """By term, the one level that is shown."""
    shown, wanted = dict[str, str](), request.one_row
    for name in (name for name in kinds if wanted is True or (wanted and name in wanted)):
        term, words = request.titles[name], survey.columns.labels._of(name).words
        codes = table.filter(statistic="proportion", term=term)["level"].drop_nulls().unique(maintain_order=True)
        levels = {code: words.get(code, code) for code in codes}
        if isinstance(wanted, Mapping):
            matches = [word for code, word in levels.items() if level_label(wanted[name]) in (code, word)]
            if not matches:
                known = f"Its levels are {listing(levels.values())}" if levels else "It is not categorical"
                raise SurveyError(f"one_row names the level {wanted[name]!r} of {term!r}. {known}.")
        else:
            others = [word for word in levels.values() if folded(word) not in (*NO, "0")]
            matches = others if len(others) == 1 and folded(others[0]) in (*YES, "1") and len(levels) == 2 else []
        shown |= {term: matches[0]} if matches else {}
    return shown


def _numbers(
    survey: Survey, request: Request, kinds: Mapping[str, Kind], quick: Swept
) -> tuple[list[pl.Series], pl.DataFrame]:
    """The group columns, and the rest: first the overall rows, and then those of the groups of `by`."""
    by, titles, groups = request.by, request.titles, survey.sample.groups
    surveys = [survey, *([survey.by((*groups, by))] if by else [])]
    rest, keys, tables = {name: kind for name, kind in kinds.items() if name not in quick.names}, [], []
    places = {title: place for place, title in enumerate(map(titles.__getitem__, kinds))}
    for level, each in enumerate(surveys):
        labels, table = _estimates(each, rest, request) if rest else (quick.groups[level], None)
        parts = [*([] if table is None else [table]), *(part[level] for part in quick.tables)]
        keys.append(labels)
        tables.append(pl.concat(parts).sort("group", pl.col("term").replace_strict(places), maintain_order=True))
    rows = [[column[table["group"]] for column in labels] for labels, table in zip(keys, tables, strict=True)]
    if not by:
        return rows[0], tables[0].drop("group")
    with each_warning_once():
        p_values = {
            (place, titles[name]): quick.p_values[name]
            if name in quick.p_values
            else p_value_of(functools.partial(_test, group, name, kind, by))
            for place, group in enumerate(each_group(survey))
            for name, kind in kinds.items()
        }
    beside: dict[str, Mapping[tuple[int, str], float | None]] = {"p_value": p_values}
    if request.smd:
        outer = [keys[0].rows().index(row[:-1]) if groups else 0 for row in keys[1].iter_rows()]
        medians = {name: "mean" for name, kind in kinds.items() if kind == "median"}
        means = [_estimates(surveys[1], medians, request)[1]] if medians else []  # type: ignore[arg-type]
        beside["smd"] = _differences(pl.concat([tables[1].filter(pl.col("statistic") != "quantile"), *means]), outer)
    pairs = tables[0].select("group", "term").rows()
    added = (pl.Series(name, [*map(values.get, pairs)], pl.Float64).fill_nan(None) for name, values in beside.items())
    overall = [*rows[0], pl.Series([None] * len(pairs), dtype=keys[1].dtypes[-1])]
    columns = [pl.concat(pair) for pair in zip(overall, rows[1], strict=True)]
    return columns, pl.concat([tables[0].with_columns(*added), tables[1]], how="diagonal").drop("group")


def summary_table(survey: Survey, request: Request) -> SummaryTable:
    """One sweep for all the variables that it can serve. The rest have a set of passes, and a test each."""
    columns, sample, by, labels = survey.columns, survey.sample, request.by, survey.columns.labels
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
    survey, given = replace(survey, domain=survey.domain & kept), request.titles
    titles = {name: given.get(name, columns.title(name)) for name in request.names}
    if len(set(titles.values())) < len(titles):
        raise SurveyError(f"Each variable needs a title of its own, but they are {listing(titles.values())}.")
    kinds, quick = _settled(survey, request := replace(request, titles=titles))
    keys, table = _numbers(survey, request, kinds, quick)
    single = _single_rows(survey, table, request, kinds)
    if request.missing == "share":
        table = table.with_columns(missing_share=pl.col("missing") / (pl.col("missing") + pl.col("n")))
    if labels:
        names = {title: name for name, title in titles.items()}
        sources = [names[term] for term in table["term"]]
        words = [given.get(name) or labels.question(columns.title(name)) for name in sources]
        table = table.with_columns(labels._levels(sources, table["level"]), pl.Series(LABEL, words))
    grouped = [*sample.groups, *needed[: bool(by)]]
    by_title = given.get(by, labels.question(columns.title(by))) if by else ""
    return SummaryTable(
        request,
        {titles[name]: kind for name, kind in kinds.items()},
        [*map(labels.question, sample.groups)],
        by_title,
        standardized_title(survey, "Characteristics" + f" by {by_title}" * bool(by)).rstrip(","),
        with_groups(
            {columns.title(name): labels._series(key, name) for name, key in zip(grouped, keys, strict=True)}, table
        ),
        pooled_count(survey, table),
        single,
        labels,
    )
