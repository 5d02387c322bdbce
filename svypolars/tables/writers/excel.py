"""Sheets as an Excel workbook. Each figure is a number in its own cell, and no text becomes a formula or a link."""

from __future__ import annotations

import io
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from svypolars.errors import SurveyError, require
from svypolars.tables.cells import Cell, Figure, figures_of, tag_of
from svypolars.tables.sheet import Sheet
from svypolars.tables.writers.book import Book, Chapter
from svypolars.tables.writers.text import width_of

_LIMITS = {"rows": 1_048_576, "columns": 16_384, "characters in a cell": 32_767, "links": 65_530}
_CONTENTS = "Contents"
_LONGEST_NAME = 31
_LABEL_WIDTH, _HEADING_WIDTH, _LINE_HEIGHT = 50, 16, 15
_BLUE, _HAIR = "#1F6FB2", 7


def _check(size: int, what: str) -> None:
    """XlsxWriter would cut a long text short, and drop what lies past the last row or column, without an error."""
    if size > _LIMITS[what]:
        raise SurveyError(
            f"The table is too large for Excel: it has {size:,} {what}, and the limit is {_LIMITS[what]:,}. "
            "Write Parquet or CSV instead."
        )


def _pattern(figure: Figure) -> str:
    """The number format that shows a figure's value as its text."""
    digits = "#,##0" + "." * bool(figure.decimals) + "0" * figure.decimals + "%" * figure.percent
    before, after = ("".join(f"\\{letter}" for letter in text) for text in (figure.before, figure.after))
    plain = before + digits + after
    if figure.floor:
        return f'[<{figure.floor}]{before}"<{figure.floor}"{after};{plain}'
    # A minus would go before a bracket, and stay on a value that rounds to 0.
    return f"{plain};{before}{'-' * figure.digits.startswith('-')}{digits}{after}" if (figure.value or 0) < 0 else plain


def _names(chapters: Sequence[Chapter]) -> Iterator[str]:
    """A name for each chapter's worksheet that Excel allows, and that differs from the others in more than case."""
    taken = {_CONTENTS.casefold(), "history"}
    for chapter in chapters:
        stem = " ".join(re.sub(r"[\[\]:*?/\\'\"#%!\x00-\x1f\U00010000-\U0010ffff]", " ", chapter.name).split())
        ends = itertools.chain([""], (f" ({number})" for number in itertools.count(2)))
        names = ((stem or "Table")[: _LONGEST_NAME - len(end)].rstrip() + end for end in ends)
        yield (name := next(name for name in names if name.casefold() not in taken))
        taken.add(name.casefold())


def _lines(text: str, width: float) -> int:
    """About how many lines a text takes when it is wrapped."""
    return math.ceil(width_of(text) / max(0.85 * width, 1)) if width_of(text) > width else 1


class _Workbook:
    """A workbook in memory, which makes each format once."""

    def __init__(self) -> None:
        self._content = io.BytesIO()
        self.book = require("xlsxwriter", "tables", "A workbook").Workbook(self._content, {"in_memory": True})
        self._formats: dict[tuple[Any, ...], Any] = {}

    def format(self, **properties: Any) -> Any:
        if (key := tuple(properties.items())) not in self._formats:
            self._formats[key] = self.book.add_format(properties)
        return self._formats[key]

    def text(self, page: Any, row: int, column: int, text: str, **properties: Any) -> None:
        encoded = text.encode("utf-16-le", "replace")
        _check(len(encoded) // 2, "characters in a cell")
        text, style = encoded.decode("utf-16-le"), self.format(**properties)
        if not text:
            page.write_blank(row, column, None, style)
        elif text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for its own markup.
            page.write_rich_string(row, column, text[0], text[1], text[2:], style)
        else:
            page.write_string(row, column, text, style)

    def merged(self, page: Any, row: int, columns: range, text: str, **properties: Any) -> None:
        if len(columns) > 1:
            page.merge_range(row, columns[0], row, columns[-1], "", self.format(**properties))
        self.text(page, row, columns[0], text, **properties)

    def link(self, page: Any, row: int, target: str, text: str, **properties: Any) -> None:
        page.write_url(row, 0, f"internal:{target}")
        self.text(page, row, 0, text, font_color=_BLUE, underline=1, **properties)

    def closed(self) -> bytes:
        self.book.close()
        return self._content.getvalue()


class _Page:
    """A worksheet with sheets below one another. A sheet's column takes one column for each figure, and any tag."""

    def __init__(self, workbook: _Workbook, name: str, sheets: Sequence[Sheet]) -> None:
        self._workbook, self.page = workbook, workbook.book.add_worksheet(name)
        bodies = [cells for sheet in sheets for cells in sheet.cells()]
        count = max(len(sheet.columns) for sheet in sheets)
        columns = [[cells[place] for cells in bodies if place < len(cells)] for place in range(count)]
        self._edges = {place - 1 for place in sheets[0].edges()}
        self._is_text = [not any(isinstance(cell, Cell) for cell in column) for column in columns]
        self._figures = [max([1, *(len(figures_of(cell)) for cell in column)]) for column in columns]
        has_tags = any(tag_of(cell) for column in columns for cell in column)
        sizes = [size + has_tags for size in self._figures]
        starts = [*itertools.accumulate(sizes, initial=1)]
        _check(starts[-1], "columns")
        self._places = [*itertools.starmap(range, itertools.pairwise(starts))]
        labels = (width_of(row.label) + 2 * row.depth for sheet in sheets for row in sheet.rows)
        self._widths = [min(max([12, *labels, *(width_of(sheet.corner) for sheet in sheets)]) + 3.0, _LABEL_WIDTH)]
        for place, column in enumerate(columns):
            headings = {sheet.columns[place][1] for sheet in sheets if place < len(sheet.columns)}
            self._widths += self._column_widths(place, column, headings)
        for place, width in enumerate(self._widths):
            self.page.set_column(place, place, width)
        self.page.hide_gridlines(2)
        self.page.repeat_columns(0)
        if sum(self._widths) < 170:  # Any wider, and one page's print would be too small to read.
            self.page.fit_to_pages(1, 0)
        if sum(self._widths) > 100:
            self.page.set_landscape()

    def _pieces(self, place: int, cell: str) -> list[Figure]:
        figures, size = figures_of(cell), self._figures[place]
        pieces = [*figures, *[Figure("")] * (size - len(figures)), Figure(tag_of(cell))]
        return pieces[: len(self._places[place])]

    def _column_widths(self, place: int, cells: Sequence[str], headings: set[str]) -> list[float]:
        pieces = zip(*(self._pieces(place, cell) for cell in ["", *cells]), strict=True)
        widths = [min(1.1 * max(width_of(str(piece)) for piece in part) + 1, _LABEL_WIDTH) for part in pieces]
        if len(widths) > self._figures[place]:
            widths[-1] = 1.2 * widths[-1] + 1  # Capital letters are wide.
        elif len(widths) == 1:
            widths[0] += 1.5  # for its indent
        words = [width_of(word) for heading in headings for word in heading.split()]
        wanted = 1.1 * min(max([min(max(map(width_of, headings)), _HEADING_WIDTH), *words]), _LABEL_WIDTH) + 3
        spare = max(wanted - sum(widths), 0) / min(len(widths), 2)
        return [width + spare * (at in (0, len(widths) - 1)) + 1.5 * (at == 0) for at, width in enumerate(widths)]

    def _wrapped(self, row: int, texts: Sequence[tuple[range, str, dict[str, Any]]]) -> None:
        """A row of texts that each take some columns. Excel does not fit a row's height to merged cells."""
        for columns, text, properties in texts:
            self._workbook.merged(self.page, row, columns, text, text_wrap=True, **properties)
        lines = max(_lines(text, sum(self._widths[at] for at in columns)) for columns, text, _ in texts)
        self.page.set_row(row, min(_LINE_HEIGHT * lines + 1, 409))

    def _headings(self, sheet: Sheet, row: int) -> int:
        top = {"bold": True, "top": 1, "valign": "bottom"}
        if sheet.spans():
            spans = [
                (range(self._places[at[0] - 1].start, self._places[at[-1] - 1].stop), span, bool(span))
                for span, at in sheet.blocks()
            ]
            texts = [(at, span, top | {"align": "center", "bottom": _HAIR * ruled}) for at, span, ruled in spans]
            self._wrapped(row, [(range(1), "", top), *texts])
            row, top = row + 1, top | {"top": 0}
        texts = [(range(1), sheet.corner, top | {"bottom": 1})]
        for (_, name), places, is_text in zip(sheet.columns, self._places, self._is_text, strict=False):
            side: dict[str, Any] = {"align": "left" if is_text else "right", "indent": 1}
            side = {"align": "center"} if len(places) > 1 and not is_text else side
            side |= {"left": _HAIR} if len(texts) - 1 in self._edges else {}
            texts.append((places, name, top | side | {"bottom": 1}))
        self._wrapped(row, texts)
        return row + 1

    def _cell(self, row: int, place: int, cell: str, style: dict[str, Any]) -> None:
        size = self._figures[place]
        for at, (column, piece) in enumerate(zip(self._places[place], self._pieces(place, cell), strict=True)):
            look = style | {"align": "left" if at and at >= size - 1 else "right"}
            look |= {"left": _HAIR} if not at and place in self._edges else {}
            look |= {"indent": 1} if len(self._places[place]) == 1 else {}
            if at == size:
                look |= {"bold": True, "font_color": _BLUE}
            elif self._is_text[place]:
                look |= {"align": "left", "indent": 1}
            if piece.value is not None:
                self.page.write_number(
                    row, column, piece.value, self._workbook.format(num_format=_pattern(piece), **look)
                )
            elif str(piece) or look.keys() & {"bottom", "left"}:
                self._workbook.text(self.page, row, column, str(piece), **look)

    def write(self, sheet: Sheet, caption: str, row: int) -> tuple[int, int]:
        """Gives the first row of the sheet's body, and the row after its notes."""
        _check(row + len(sheet.rows) + len(sheet.notes) + 3, "rows")
        # Long texts wrap within about the width of a screen.
        reach = next((at for at, width in enumerate(itertools.accumulate(self._widths), 1) if width > 110), None)
        across = range(reach or len(self._widths) + math.ceil(max(70 - sum(self._widths), 0) / 9))
        self._widths += [9.0] * (len(across) - len(self._widths))
        self._wrapped(row, [(across, caption, {"bold": True, "font_size": 12})])
        first = self._headings(sheet, row + 1)
        for row, (line, cells, is_heading) in enumerate(
            zip(sheet.rows, sheet.cells(), sheet.headings(), strict=True), first
        ):
            style: dict[str, Any] = {"bold": line.role == "total", "italic": line.role == "base", "valign": "vcenter"}
            style |= {"bottom": 1} if row == first + len(sheet.rows) - 1 else {}
            look = style | {"align": "left", "indent": line.depth, "text_wrap": True}
            look |= {"bold": True} if is_heading else {}
            self._workbook.text(self.page, row, 0, line.label, **look)
            for place, cell in enumerate(cells):
                self._cell(row, place, cell, style)
        for row, note in enumerate(sheet.notes, first + len(sheet.rows)):
            self._wrapped(row, [(across, note, {"font_size": 9, "valign": "top"})])
        return first, first + len(sheet.rows) + len(sheet.notes)

    def write_all(self, chapter: Chapter, row: int) -> list[int]:
        """Gives the row of each sheet's caption."""
        starts = []
        for sheet in chapter.sheets:
            starts.append(row)
            first, end = self.write(sheet, chapter.caption(sheet), row)
            row = end + 2
        self.page.freeze_panes(first if len(starts) == 1 else 0, 1)
        return starts


def _numbers(workbook: _Workbook, numbers: pl.DataFrame) -> None:
    _check(numbers.height + 1, "rows")
    _check(numbers.width, "columns")
    page = workbook.book.add_worksheet("numbers")
    for column, series in enumerate(numbers.get_columns()):
        workbook.text(page, 0, column, series.name, bold=True)
        page.set_column(column, column, max(len(series.name), 11) + 1)
        for row, value in enumerate(series, 1):
            if isinstance(value, bool):
                page.write_boolean(row, column, value)
            elif (isinstance(value, float) and math.isfinite(value)) or (isinstance(value, int) and abs(value) < 2**53):
                page.write_number(row, column, value)
            elif value is not None:
                workbook.text(page, row, column, str(value))
    page.freeze_panes(1, 0)


def with_numbers(sheets: Sequence[Sheet], numbers: pl.DataFrame) -> bytes:
    """One result: any formatted table on a worksheet called "table", and its frame on one called "numbers"."""
    workbook = _Workbook()
    if sheets:
        _Page(workbook, "table", sheets).write_all(Chapter("", sheets), 0)
    _numbers(workbook, numbers)
    return workbook.closed()


def workbook(book: Book) -> bytes:
    """A worksheet of contents that links to every table, and then one for each chapter."""
    result, entries, names, starts = _Workbook(), [*book.entries()], [*_names(book.chapters)], []
    _check(len(entries), "links")
    contents = result.book.add_worksheet(_CONTENTS)
    contents.hide_gridlines(2)
    contents.fit_to_pages(1, 0)
    contents.set_column(0, 0, 110)
    result.text(contents, 0, 0, book.title or _CONTENTS, bold=True, font_size=14)
    for name, chapter in zip(names, book.chapters, strict=True):
        page = _Page(result, name, chapter.sheets)
        result.link(page.page, 0, f"'{_CONTENTS}'!A1", _CONTENTS)
        starts.append(page.write_all(chapter, 1))
    for row, entry in enumerate(entries, 2):
        target = f"'{names[entry.chapter]}'!A{1 + starts[entry.chapter][entry.sheet or 0]}"
        result.link(contents, row, target, entry.text, indent=2 * entry.depth, text_wrap=True)
    return result.closed()
