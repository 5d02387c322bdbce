"""A table as people read it: rows of text under headings, and how numbers become that text."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from svypolars.expressions.coding import level_label
from svypolars.inference.grouped import OVERALL
from svypolars.inference.results import Part, cell_text

NOTHING = "–"
SUPPRESSED = "*"
_MARKS = {"suppress": SUPPRESSED, "review": "†"}
_LEGENDS = {
    "*": "* Not shown, since it fails NCHS's standards of reliability.",
    "†": "† Needs review by NCHS's standards.",
    "‡": "‡ Its complement (100% less this) fails NCHS's standards of reliability.",
}


class Row(NamedTuple):
    """A label, indented by `depth`, and its cells. A heading may have none."""

    label: str
    cells: Sequence[str] = ()
    depth: int = 0


@dataclass(frozen=True)
class Sheet:
    """`columns` has each column's heading, after the wider heading that it shares with its neighbours, if any."""

    title: str
    corner: str
    columns: Sequence[tuple[str, str]]
    rows: Sequence[Row]
    notes: Sequence[str] = ()

    @classmethod
    def plain(cls, title: str, frame: pl.DataFrame) -> Sheet:
        """Any table of results, as it is printed."""
        cells = [[NOTHING if value is None else cell_text(value) for value in row] for row in frame.iter_rows()]
        return cls(title, frame.columns[0], [("", name) for name in frame.columns[1:]], [Row(a, b) for a, *b in cells])

    def grid(self, indent: str) -> list[list[str]]:
        """The body, with every row full."""
        blank = [""] * len(self.columns)
        return [[indent * row.depth + row.label, *row.cells, *blank[len(row.cells) :]] for row in self.rows]

    def spans(self) -> list[tuple[str, range]]:
        """Each wider heading with its columns, where the labels are column 0."""
        spans: list[tuple[str, range]] = []
        for place, (span, _) in enumerate(self.columns, 1):
            if spans and spans[-1][0] == span and spans[-1][1].stop == place:
                spans[-1] = span, range(spans[-1][1].start, place + 1)
            elif span:
                spans.append((span, range(place, place + 1)))
        return spans

    def parts(self) -> list[Part]:
        """For printing, which needs no extra."""
        starts = {places.start: span for span, places in self.spans()}
        heads = [[starts.get(place, "") for place in range(len(self.columns) + 1)]] * bool(starts)
        lines = [
            [*map(cell_text, line)]
            for line in (*heads, [self.corner, *(name for _, name in self.columns)], *self.grid("  "))
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = (
            "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip() for line in lines
        )
        return [self.title, *text, *self.notes]


def label(value: object) -> str:
    """A group or level."""
    return "(missing)" if value is None else OVERALL if value is ... else level_label(value)


def decimals_for(values: Iterable[float | None], digits: int = 3) -> int:
    """Enough to give the smallest of some values `digits` significant ones."""
    least = min((abs(value) for value in values if value and math.isfinite(value)), default=1.0)
    return min(max(digits - 1 - math.floor(math.log10(least)), 0), 12)


def number(value: float | None, decimals: int, scale: float = 1.0) -> str:
    """With separators, and never a minus zero."""
    if value is None or math.isnan(value):
        return NOTHING
    return f"{value * scale:z,.{decimals}f}" if abs(value * scale) < 1e15 else f"{value * scale:.3g}"


def p_text(p: float | None) -> str:
    """As journals print it."""
    return NOTHING if p is None or math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def p_words(p: float | None) -> str:
    """What follows "p" in a sentence."""
    return "cannot be estimated" if p is None else "< 0.001" if p < 0.001 else f"= {p:.3f}"


def group_title(names: Iterable[str], values: Iterable[object]) -> str:
    """A group, for a heading."""
    return ", ".join(f"{name} = {label(value)}" for name, value in zip(names, values, strict=True))


def mark_of(row: Mapping[str, Any]) -> str:
    """The footnote's mark for a row of estimates, by its verdict of reliability; empty if it needs none."""
    if "reliability_reason" in row and row.get("reliability") == "ok":
        return "‡" if "complement" in (row["reliability_reason"] or "") else ""
    return _MARKS.get(row.get("reliability", ""), "")


def flagged(text: str, row: Mapping[str, Any]) -> str:
    """Hidden or marked, as the row's reliability says."""
    mark = mark_of(row)
    return mark if mark == SUPPRESSED else text + mark


def with_interval(row: Mapping[str, Any], decimals: int, scale: float = 1.0) -> str:
    """The estimate and its interval, on one scale. A dash stands for an end that is unknown."""
    estimate, low, high = (number(row[name], decimals, scale) for name in ("estimate", "conf_low", "conf_high"))
    return flagged(estimate if estimate == NOTHING else f"{estimate} ({low}, {high})", row)


def legends(frame: pl.DataFrame) -> list[str]:
    """Notes on the marks that a table's reliability gives."""
    marks = set(map(mark_of, frame.iter_rows(named=True)))
    return [legend for mark, legend in _LEGENDS.items() if mark in marks]


def gap_notes(rows: Iterable[Row]) -> list[str]:
    """A note on the dash, if any cell has one."""
    dashed = any(NOTHING in cell for row in rows for cell in row.cells)
    return [f"{NOTHING} Cannot be estimated from this sample."] if dashed else []


def pooling_notes(imputations: int) -> list[str]:
    """A note that says how many imputations were pooled, if any were."""
    return [f"Pooled over {imputations} imputations by Rubin's rules; counts are their means."] if imputations else []
