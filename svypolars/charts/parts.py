"""A table of estimates in the parts that get a bar chart each: its questions."""

from __future__ import annotations

from typing import NamedTuple

import polars as pl

from svypolars.charts.content import estimates_to_draw, groups_of, labels_of, row_labels, subject
from svypolars.charts.published import NET
from svypolars.errors import SurveyError
from svypolars.inference.results import Result
from svypolars.labels import Labels, level_label

SHARES = ("proportion", "poverty_rate", "share")


class Question(NamedTuple):
    """The rows of one chart. `names` are the columns that tell them apart, and `level` has any answers."""

    title: str
    statistic: str
    is_share: bool
    table: pl.DataFrame
    names: list[str]
    labels: Labels
    term: str | None
    is_stacked: bool = False

    @property
    def answers(self) -> list[str]:
        """In their order, also where the first group lacks some."""
        order: list[str] = []
        others = row_labels(self.table, [name for name in self.names if name != "level"])
        for _, levels in self.table.group_by(pl.Series("others", others), maintain_order=True):
            place = len(order)
            for level in levels["level"].drop_nulls()[::-1]:
                order[place:place] = [level] * (level not in order)
                place = order.index(level)
        return order

    @property
    def has_groups(self) -> bool:
        """A banner's overall column alone is none."""
        return any(self.table[name].cast(pl.String).ne_missing("Overall").any() for name in self.names[:-1])

    def answer(self, given: object) -> str:
        """The words of an answer that is given by them, or by its code."""
        is_word = isinstance(given, str) and given in self.answers
        return level_label(given) if is_word else self.labels.word(self.term or "", given)


def _with_answers(table: pl.DataFrame, whole: pl.DataFrame) -> pl.DataFrame:
    """A cross-tabulation, with the column whose shares add up to 1 as `level`. `whole` has nothing suppressed."""
    groups = groups_of(table)
    if "cell_n" not in table.columns or len(groups) < 2 or table["level"].is_not_null().any() or table["term"].count():
        return table
    is_cell = table[groups[-2]].is_not_null() & table[groups[-1]].is_not_null()
    others = pl.Series("others", row_labels(table.filter(is_cell), [*groups[:-2], groups[-1]]))
    sums = whole.filter(is_cell).group_by(others).agg(pl.col("estimate").sum())["estimate"]
    name, other = groups[-2:] if ((sums - 1).abs() < 1e-6).all() else groups[:-3:-1]
    table = table.filter(table[name].is_not_null())
    levels, rest = (
        pl.Series(each, ["Total" if value is None else level_label(value) for value in table[each]], pl.String)
        for each in (name, other)
    )
    kept = [rest if column.name == other else column for column in table if column.name != name]
    return pl.DataFrame(kept).with_columns(level=levels, term=pl.lit(name))


def _can_stack(rows: pl.DataFrame, groups: list[str]) -> bool:
    """A banner also has sets in which several answers can be given. It suppresses nothing, so their sums tell."""
    if "small_base" not in rows.columns:
        return True
    sums = rows.drop_nulls("estimate").group_by(groups).agg(pl.col("estimate").sum())["estimate"]
    return not sums.is_empty() and bool(((sums - 1).abs() < 1e-6).all())


def _together(questions: list[Question]) -> list[Question]:
    """Shares without groups that have the same answers, or none, become the rows of one chart."""
    grids: dict[object, list[Question]] = {}
    for place, question in enumerate(questions):
        is_row = question.is_share and (question.is_stacked or not question.answers) and not question.has_groups
        grids.setdefault((*question.answers,) if is_row else place, []).append(question)
    charts = []
    for first, *rest in grids.values():
        # Survey tools word a grid's rows as "The question - The row".
        stems, rows = zip(*(each.title.rpartition(" - ")[::2] for each in (first, *rest)), strict=True)
        stem, titles = (stems[0], rows) if len({*stems}) == 1 else ("", [each.title for each in (first, *rest)])
        titles = (
            titles
            if len({*titles}) == len(titles)
            else [f"{t} ({q.term})" for t, q in zip(titles, (first, *rest), strict=True)]
        )
        tables = [
            each.table.with_columns(term=pl.lit(title)) for each, title in zip((first, *rest), titles, strict=True)
        ]
        charts.append(first._replace(title=stem, table=pl.concat(tables), names=["term", "level"]) if rest else first)
    return charts


def questions_of(
    estimates: pl.DataFrame | Result, *, stacks: bool, percent: bool
) -> tuple[pl.DataFrame, list[Question]]:
    """The table to draw, and its parts. Only shares of answers are stacked, without their nets."""
    table, labels = estimates_to_draw(estimates), labels_of(estimates)
    if "comparison" in table.columns:
        raise SurveyError("plot_bars takes estimates. For comparisons, use plot_estimates.")
    table = _with_answers(table, estimates.tidy() if isinstance(estimates, Result) else estimates)
    questions = []
    for (statistic, term), rows in table.partition_by("statistic", "term", as_dict=True).items():
        has_answers = bool(rows["level"].count())
        is_share = statistic in SHARES or percent or (statistic == "margin" and has_answers)
        title = subject(rows, labels) or statistic.replace("_", " ")
        question = Question(
            title, statistic.replace("_", " "), is_share, rows, [*groups_of(table), "level"], labels, term
        )
        answers = rows.filter(~pl.col(NET)) if NET in rows.columns else rows
        is_stacked = stacks and is_share and has_answers and _can_stack(answers, groups_of(table))
        questions.append(question._replace(table=answers, is_stacked=True) if is_stacked else question)
    if stacks and not any(question.is_stacked for question in questions):
        raise SurveyError(
            "Only the shares of answers can be stacked, as from proportion. Use style='bars' for the rest."
        )
    return table, _together(questions) if stacks or not table["level"].count() else questions
