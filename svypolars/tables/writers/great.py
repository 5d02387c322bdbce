"""Sheets as Great Tables objects, and through those as LaTeX."""

from __future__ import annotations

import html
from typing import Any

import polars as pl

from svypolars.errors import require
from svypolars.tables.sheet import Sheet
from svypolars.tables.writers.book import Book

_INDENT = "\u00a0" * 4


def great_table(sheet: Sheet, title: str | None = None) -> Any:
    """Columns go under names of our own, so that a user's can be anything."""
    gt = require("great_tables", "tables", "A formatted table")
    names = [f"c{at}" for at in range(len(sheet.columns) + 1)]
    lines = [
        [_INDENT * row.depth + row.label, *map(str, cells)]
        for row, cells in zip(sheet.rows, sheet.cells(), strict=True)
    ]
    body = pl.DataFrame(lines, dict.fromkeys(names, pl.String), orient="row")

    def heading(text: str) -> Any:
        """Great Tables escapes other text itself, but reads a heading as HTML, with units between braces."""
        return gt.html(html.escape(text).replace("{", "&#123;"))

    headings = dict(zip(names, map(heading, [sheet.corner, *(name for _, name in sheet.columns)]), strict=True))
    table = gt.GT(body).tab_header(title or sheet.title).cols_label(headings).cols_align("right", names[1:])
    for number, (span, places) in enumerate(sheet.spans()):
        table = table.tab_spanner(heading(span), [names[place] for place in places], id=f"span{number}")
    for note in sheet.notes:
        table = table.tab_source_note(note)
    return table.opt_css("td.gt_right { white-space: nowrap; }")


def latex(book: Book) -> bytes:
    """A `table` environment for each sheet."""
    tables = (great_table(sheet, chapter.caption(sheet)) for chapter in book.chapters for sheet in chapter.sheets)
    return "\n".join(table.as_latex() for table in tables).encode()
