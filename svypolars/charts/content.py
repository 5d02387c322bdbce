"""What goes into a chart: a result's rows, their labels as safe text, and a caption."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import polars as pl

from svypolars.charts.published import as_estimates, banner_caption
from svypolars.errors import SurveyError, listing, require
from svypolars.estimates.results import Estimates
from svypolars.expressions.coding import level_label
from svypolars.inference.grouped import GROUPING, OVERALL
from svypolars.inference.results import Result
from svypolars.labels import LABEL, NO_LABELS, Labels
from svypolars.tables.banners.layout import Banner
from svypolars.tables.report import Report
from svypolars.tables.sheet import SUPPRESSED, legends, mark_of
from svypolars.tables.subtotals import Subtotals
from svypolars.tables.summary import SummaryTable

VALUES = ("estimate", "conf_low", "conf_high")
ESTIMATE_LABELS = ("statistic", "term", "level")


def altair() -> Any:
    return require("altair", "plot", "A chart")


def _rolled_up(table: pl.DataFrame) -> dict[str, pl.Series]:
    """For each group column that `grouping` has a bit for, the rows in which it is rolled up.

    Those are the first columns, but a table does not say how many. Take the fewest that are null where bits are set.
    """
    bits, leading = table[GROUPING].fill_null(0), table.get_columns()
    for count in range(int(bits.to_numpy().max()).bit_length(), min(table.width, 63)):
        rolled = {column.name: bits // 2**bit % 2 == 1 for bit, column in enumerate(leading[:count][::-1])}
        if all(table.get_column(name).filter(rows).is_null().all() for name, rows in rolled.items()):
            return rolled
    raise SurveyError("A table with subtotals must start with its group columns, in their order, to be drawn.")


def with_subtotals_named(table: pl.DataFrame) -> pl.DataFrame:
    """With "overall" in place of each null that stands for a subtotal. It gets brackets if a group has that name."""
    if GROUPING not in table.columns or not {"estimate", "p_value"} & {*table.columns[: table.columns.index(GROUPING)]}:
        return table
    for name, rolled in _rolled_up(table).items():
        if rolled.any():
            texts, word = [None if value is None else safe_text(value) for value in table.get_column(name)], OVERALL
            while word in texts:
                word = f"({word})"
            table = table.with_columns(pl.Series(name, texts, pl.String).scatter(rolled.arg_true(), word))
    return table.drop(GROUPING)


def table_to_draw(result: pl.DataFrame | Result, needed: Sequence[str], source: str) -> pl.DataFrame:
    table = result.tidy() if isinstance(result, Result) else result
    table = as_estimates(table, result, labels_of(result)) if isinstance(table, pl.DataFrame) else table
    if not isinstance(table, pl.DataFrame) or not set(needed) <= set(table.columns):
        raise SurveyError(f"This chart takes the result of {source}, with the columns {listing(needed)}.")
    if table.is_empty():
        raise SurveyError("There are no rows to draw.")
    table = with_subtotals_named(table)
    if "reliability" not in table.columns:
        return table
    # A saved chart holds its data, so what is suppressed must not be in it at all.
    shown = pl.Series([mark_of(row) != SUPPRESSED for row in table.iter_rows(named=True)])
    return table.with_columns(pl.when(shown).then(name).alias(name) for name in VALUES if name in table.columns)


def estimates_to_draw(result: pl.DataFrame | Result) -> pl.DataFrame:
    """As `table_to_draw`, for estimates or their comparisons."""
    table = table_to_draw(result, (*ESTIMATE_LABELS, *VALUES), "agg, estimate, margins or compare")
    if "comparison" in table.columns:
        table = table.drop("statistic").rename({"measure": "statistic"})
    if table["statistic"].dtype.is_numeric():
        raise SurveyError("This chart takes estimates. For a fit, use plot_coefficients.")
    summary = result._tables[0] if isinstance(result, Subtotals) else result
    if isinstance(summary, SummaryTable) and summary._by:
        by = table.get_column(groups_of(table)[-1])
        return table.with_columns(
            pl.Series(by.name, ["Overall" if level is None else safe_text(level) for level in by])
        )
    return table


def groups_of(table: pl.DataFrame) -> list[str]:
    """The group columns of a table of estimates."""
    return table.columns[: min(table.columns.index(name) for name in ESTIMATE_LABELS if name in table.columns)]


def labels_of(result: object) -> Labels:
    """Those that a result has. A plain frame has only its own words."""
    return getattr(result, "_labels", NO_LABELS)


def subject(rows: pl.DataFrame, labels: Labels) -> str:
    """What the rows of one term are about, in words; empty for a count."""
    term = rows["term"][0] or ""
    return (rows[LABEL][0] if LABEL in rows.columns[rows.columns.index("term") :] else None) or labels.question(term)


def heading(text: str) -> dict[str, Any]:
    """A chart's title, in lines that fit above it."""
    return {"text": textwrap.wrap(safe_text(text), 70), "anchor": "start", "fontSize": 13, "offset": 8}


def captioned(
    chart: Any, source: object, table: pl.DataFrame, notes: Sequence[str] = (), *, intervals: bool = True
) -> Any:
    """With what the printed result says of itself: its heading, that it is pooled, and the meaning of its marks."""
    lines = [*(source._heading().splitlines() if isinstance(source, Estimates | Report) else ()), *notes]
    lines = banner_caption(source) if isinstance(source, Banner) else lines
    lines = lines if intervals else [re.sub(r",? with [0-9.]+% confidence intervals$", "", line) for line in lines]
    lines = [line for line in lines if line != "Estimates"]
    if "fmi" in table.columns and not any(" imputations" in line for line in lines):
        lines.append("Pooled over imputations.")
    lines = [part for line in (*lines, *legends(table)) for part in textwrap.wrap(safe_text(line), 90)]
    caption = {"text": lines, "orient": "bottom", "anchor": "start", "fontSize": 11, "fontWeight": "normal"}
    return chart.properties(title=caption | {"offset": 12}) if lines else chart


def safe_text(value: object) -> str:
    """A user's value, without what XML forbids. A zero-width space keeps it from closing a page's script."""
    text = re.sub("[\x00-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]", " ", "null" if value is None else level_label(value))
    return re.sub("<(?=[/!])", "<\u200b", text)


def row_labels(table: pl.DataFrame, names: Sequence[str]) -> list[str]:
    columns = [(name, table.get_column(name)) for name in names]
    return [
        ", ".join(
            safe_text(values[row]) for name, values in columns if values[row] is not None or name not in ESTIMATE_LABELS
        )
        for row in range(table.height)
    ]


def chart_of(**columns: Any) -> Any:
    """The data goes under our own field names, since Vega reads dots and brackets in a name as a path."""
    values = [
        {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in zip(columns, row, strict=True)
        }
        for row in zip(*columns.values(), strict=True)
    ]
    return altair().Chart({"values": values})
