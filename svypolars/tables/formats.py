"""A sheet as HTML or LaTeX, by Great Tables, or as a workbook. Users' text stays text in each."""

from __future__ import annotations

import html
import io
import itertools
import math
from typing import Any

import polars as pl

from svypolars.errors import SurveyError, require
from svypolars.tables.sheet import Sheet

FORMATS = {".html": "html", ".tex": "latex", ".xlsx": "excel"}
_SPACE = "\u00a0"
_EXCEL_LIMITS = 1_048_576, 16_384, 32_767


def check_installed(kind: str) -> None:
    """Name the extra that a format needs."""
    require("xlsxwriter" if kind == "excel" else "great_tables", "tables", "A formatted table")


def great_table(sheet: Sheet) -> Any:
    """Columns go under names of our own, so that a user's can be anything."""
    gt, names = (
        require("great_tables", "tables", "A formatted table"),
        [f"c{at}" for at in range(len(sheet.columns) + 1)],
    )
    body = pl.DataFrame(sheet.grid(_SPACE * 4), dict.fromkeys(names, pl.String), orient="row")

    def heading(text: str) -> Any:
        """Great Tables escapes other text itself, but reads a heading as HTML, with units between braces."""
        return gt.html(html.escape(text).replace("{", "&#123;"))

    headings = dict(zip(names, map(heading, [sheet.corner, *(name for _, name in sheet.columns)]), strict=True))
    table = gt.GT(body).tab_header(sheet.title).cols_label(headings).cols_align("right", names[1:])
    for number, (span, places) in enumerate(sheet.spans()):
        table = table.tab_spanner(heading(span), [names[place] for place in places], id=f"span{number}")
    for note in sheet.notes:
        table = table.tab_source_note(note)
    return table


def _write_numbers(page: Any, numbers: pl.DataFrame, bold: Any) -> None:
    for column, series in enumerate(numbers.get_columns()):
        page.write_string(0, column, series.name, bold)
        page.set_column(column, column, max(len(series.name), 11) + 1)
        for row, value in enumerate(series, 1):
            if isinstance(value, bool):
                page.write_boolean(row, column, value)
            elif (
                isinstance(value, int | float)
                and math.isfinite(value)
                and (isinstance(value, float) or abs(value) < 2**53)
            ):
                page.write_number(row, column, value)
            elif value is not None:
                page.write_string(row, column, str(value))
    page.freeze_panes(1, 0)


def _check_fits_excel(sheet: Sheet | None, numbers: pl.DataFrame) -> None:
    """XlsxWriter would cut a long text short, and drop what lies past the last row or column, without an error."""
    values = (value for column in numbers if not column.dtype.is_numeric() for value in column)
    texts = [*numbers.columns, *map(str, values)]
    height, width = numbers.height + 1, numbers.width
    if sheet:
        texts += [sheet.title, sheet.corner, *sheet.notes, *itertools.chain(*sheet.columns, *sheet.grid(""))]
        height, width = max(height, len(sheet.rows) + len(sheet.notes) + 5), max(width, len(sheet.columns) + 1)
    longest = max((len(text.encode("utf-16-le", "surrogatepass")) // 2 for text in texts), default=0)
    for size, most, what in zip(
        (height, width, longest), _EXCEL_LIMITS, ("rows", "columns", "characters in a cell"), strict=True
    ):
        if size > most:
            raise SurveyError(
                f"The table is too large for Excel: it has {size:,} {what}, and the limit is {most:,}. "
                "Write Parquet or CSV instead."
            )


def workbook(sheet: Sheet | None, numbers: pl.DataFrame) -> bytes:
    """The formatted table on one page, and its numbers on another. No cell is a formula or a link."""
    _check_fits_excel(sheet, numbers)
    book = require("xlsxwriter", "tables", "A workbook").Workbook(content := io.BytesIO(), {"in_memory": True})
    bold, right = book.add_format({"bold": True}), book.add_format({"align": "right"})
    if sheet:
        page, top = book.add_worksheet("table"), 2 + bool(sheet.spans())
        page.write_string(0, 0, sheet.title, bold)
        for span, places in sheet.spans():
            across = book.add_format({"bold": True, "align": "center_across"})
            for place in places:
                page.write_string(top - 1, place, span if place == places.start else "", across)
        lines = [[sheet.corner, *(name for _, name in sheet.columns)], *sheet.grid("")]
        for column, cells in enumerate(zip(*lines, strict=True)):
            page.set_column(column, column, min(max(map(len, cells)) + 4, 60))
            page.write_string(
                top,
                column,
                cells[0],
                book.add_format({"bold": True, "bottom": 1, "align": "right" if column else "left"}),
            )
            for place, (row, text) in enumerate(zip(sheet.rows, cells[1:], strict=True), top + 1):
                page.write_string(place, column, text, right if column else book.add_format({"indent": row.depth}))
        for place, note in enumerate(sheet.notes, top + len(lines) + 1):
            page.write_string(place, 0, note)
    _write_numbers(book.add_worksheet("numbers"), numbers, bold)
    book.close()
    return content.getvalue()


def formatted(kind: str, sheet: Sheet, numbers: pl.DataFrame) -> bytes:
    """A whole file in one of the `FORMATS`."""
    if kind == "excel":
        return workbook(sheet, numbers)
    table = great_table(sheet)
    return (table.as_raw_html(make_page=True) if kind == "html" else table.as_latex()).encode()
