"""Sheets as aligned text, for a terminal."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence

from svypolars.tables.cells import Cell, figures_of
from svypolars.tables.sheet import Sheet

_GAP = "  "
# A wider table goes in panels, below one another.
_LINE = 160


def printable(text: str) -> str:
    """On one line, with control characters written as escapes."""
    if text.isprintable():
        return text
    return "".join(
        repr(letter)[1:-1] if unicodedata.category(letter) in ("Cc", "Cs", "Cn", "Zl", "Zp") else letter
        for letter in text
    )


def width_of(text: str) -> int:
    """The columns that a text takes: two for an East Asian character, and none for an accent."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def _left(text: str, width: int) -> str:
    return text + " " * (width - width_of(text))


def _aligned(heading: str, cells: Sequence[str]) -> list[str]:
    """A column, in which the cells' first figures end in one place. A column of plain text starts in one place."""
    texts = [printable(heading), *map(printable, cells)]
    leads = [len(str(figures_of(cell)[0])) if isinstance(cell, Cell) and cell.figures else None for cell in cells]
    if lead := max(filter(None, leads), default=0):
        body = [" " * (lead - (size or width_of(text))) + text for size, text in zip(leads, texts[1:], strict=True)]
        block = max(map(width_of, body))
        width = max(block, width_of(texts[0]))
        indent = (width - width_of(texts[0])) // (1 if block == lead else 2)
        texts = [" " * indent + texts[0], *(" " * (width - block) + text for text in body)]
    width = max(map(width_of, texts))
    return [_left(text, width) for text in texts]


def _columns(sheet: Sheet) -> list[list[str]]:
    """The labels and then each column, with its heading first. A long span widens its last column."""
    labels = _aligned(sheet.corner, [_GAP * row.depth + row.label for row in sheet.rows])
    body = sheet.cells()
    columns = [labels, *(_aligned(name, [row[at] for row in body]) for at, (_, name) in enumerate(sheet.columns))]
    for span, places in sheet.spans():
        lacking = width_of(printable(span)) - width_of(_GAP.join(columns[place][0] for place in places))
        columns[places[-1]] = [text + " " * lacking for text in columns[places[-1]]]
    return columns


def _lines(sheet: Sheet, columns: Sequence[Sequence[str]]) -> Iterator[str]:
    if sheet.spans():
        blocks = [("", range(1)), *sheet.blocks()]
        widths = (width_of(_GAP.join(columns[place][0] for place in places)) for _, places in blocks)
        yield _GAP.join(_left(printable(span), width) for (span, _), width in zip(blocks, widths, strict=True)).rstrip()
    yield from (_GAP.join(line).rstrip() for line in zip(*columns, strict=True))


def lines_of(sheets: Sequence[Sheet]) -> list[str]:
    """Each sheet in turn. The notes that they all have are given once, at the end."""
    shared = [note for note in sheets[0].notes if all(note in sheet.notes for sheet in sheets)]
    lines: list[str] = []
    for sheet in sheets:
        columns = _columns(sheet)
        label, *widths = (width_of(column[0]) + len(_GAP) for column in columns)
        lines += [*[""] * bool(lines), printable(sheet.title)]
        for number, panel in enumerate(sheet.panels(widths, max(_LINE - label, _LINE // 2))):
            lines += [*[""] * bool(number), *_lines(panel, columns if panel is sheet else _columns(panel))]
        lines += [printable(note) for note in sheet.notes if note not in shared]
    return [*lines, *[""] * (len(sheets) > 1 and bool(shared)), *map(printable, shared)]
