"""What goes into a chart: a result's rows, their labels as safe text, and a caption."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import polars as pl

from svypolars.errors import SurveyError, listing, require
from svypolars.estimates.results import Estimates
from svypolars.expressions.coding import level_label
from svypolars.inference.results import Result
from svypolars.tables.report import Report
from svypolars.tables.sheet import SUPPRESSED, legends, mark_of

VALUES = ("estimate", "conf_low", "conf_high")
ESTIMATE_LABELS = ("statistic", "term", "level")


def altair() -> Any:
    return require("altair", "plot", "A chart")


def table_to_draw(result: pl.DataFrame | Result, needed: Sequence[str], source: str) -> pl.DataFrame:
    table = result.tidy() if isinstance(result, Result) else result
    if not isinstance(table, pl.DataFrame) or not set(needed) <= set(table.columns):
        raise SurveyError(f"This chart takes the result of {source}, with the columns {listing(needed)}.")
    if table.is_empty():
        raise SurveyError("There are no rows to draw.")
    if "reliability" not in table.columns:
        return table
    # A saved chart holds its data, so what is suppressed must not be in it at all.
    shown = pl.Series([mark_of(row) != SUPPRESSED for row in table.iter_rows(named=True)])
    return table.with_columns(pl.when(shown).then(name).alias(name) for name in VALUES if name in table.columns)


def captioned(chart: Any, source: object, table: pl.DataFrame, notes: Sequence[str] = ()) -> Any:
    """With what the printed result says of itself: its heading, that it is pooled, and the meaning of its marks."""
    lines = [*(source._heading().splitlines() if isinstance(source, Estimates | Report) else ()), *notes]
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
