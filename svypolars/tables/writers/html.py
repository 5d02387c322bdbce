"""Sheets as HTML: a fragment for a notebook, or a whole page that needs no other file."""

from __future__ import annotations

import base64
import html
from collections.abc import Iterator, Sequence

from svypolars.tables.cells import Cell, tag_of, untagged
from svypolars.tables.sheet import Sheet
from svypolars.tables.writers.book import Book
from svypolars.tables.writers.text import printable

_TABLE_STYLE = """
.svy { overflow-x: auto; margin: 0 0 2em; }
.svy table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 0.4em 0;
  border-top: 2px solid #888; border-bottom: 2px solid #888; }
.svy table th, .svy table td { padding: 0.25em 0.7em; text-align: right; vertical-align: top; }
.svy table td { white-space: nowrap; }
.svy table thead th { vertical-align: bottom; }
.svy table thead tr:last-child th { border-bottom: 1px solid #888; }
.svy table th.span { text-align: center; }
.svy table th.span div { border-bottom: 1px solid #888; }
.svy table .text, .svy table tbody th { text-align: left; }
.svy table tbody th { font-weight: normal; min-width: 11em; max-width: 28em; }
.svy table tr.heading th, .svy table tr.total > * { font-weight: bold; }
.svy table tr.base > * { font-style: italic; }
.svy .tag { display: block; font-size: 0.8em; font-weight: bold; color: #1f6fb2; }
.svy .caption { font-size: 1.05em; font-weight: bold; margin: 0; max-width: 60em; }
.svy .note { font-size: 0.85em; margin: 0.15em 0; max-width: 70em; }
"""
_PAGE_STYLE = """
body { font: 14px/1.35 system-ui, sans-serif; margin: 2em; color: #222; }
nav { margin-bottom: 3em; }
nav a { display: block; color: #1f6fb2; text-decoration: none; }
.svy tbody tr:hover { background: #f2f5f8; }
@media print { .svy { overflow: visible; break-inside: avoid; } }
"""


def _text(text: str) -> str:
    return html.escape(printable(text))


def _indent(depth: int) -> str:
    return f' style="padding-left: {0.7 + 1.2 * depth:g}em"' if depth else ""


def _cell(cell: str, side: str) -> str:
    tag = tag_of(cell)
    return f"<td{side}>{_text(untagged(cell))}" + (f' <span class="tag">{_text(tag)}</span></td>' if tag else "</td>")


def _table(sheet: Sheet, caption: str, anchor: str = "") -> Iterator[str]:
    body = sheet.cells()
    sides = [
        "" if any(isinstance(row[place], Cell) for row in body) else ' class="text"'
        for place in range(len(sheet.columns))
    ]
    yield f'<div class="svy" id="{anchor}">' if anchor else '<div class="svy">'
    if picture := sheet.picture:
        source = f"data:image/png;base64,{base64.b64encode(picture.png).decode()}"
        yield f'<p class="caption">{_text(caption)}</p>'
        yield f'<img alt="{_text(caption)}" width="{picture.width:.0f}" src="{source}"></div>'
        return
    yield f'<p class="caption">{_text(caption)}</p><table><thead>'
    if sheet.spans():
        spans = (
            f'<th class="span" colspan="{len(places)}"><div>{_text(span)}</div></th>' if span else "<th></th>"
            for span, places in sheet.blocks()
        )
        yield f"<tr><th></th>{''.join(spans)}</tr>"
    names = (f'<th scope="col"{side}>{_text(name)}</th>' for (_, name), side in zip(sheet.columns, sides, strict=True))
    yield f'<tr><th class="text">{_text(sheet.corner)}</th>{"".join(names)}</tr></thead><tbody>'
    for row, cells, is_heading in zip(sheet.rows, body, sheet.headings(), strict=True):
        role = "heading" if is_heading else row.role
        start = f'<tr class="{role}">' if role else "<tr>"
        label = f'<th scope="row"{_indent(row.depth)}>{_text(row.label)}</th>'
        yield f"{start}{label}{''.join(map(_cell, cells, sides))}</tr>"
    yield "</tbody></table>"
    yield from (f'<p class="note">{_text(note)}</p>' for note in sheet.notes)
    yield "</div>"


def fragment(sheets: Sequence[Sheet]) -> str:
    """For a notebook."""
    tables = (line for sheet in sheets for line in _table(sheet, sheet.title))
    return "\n".join([f"<div><style>{_TABLE_STYLE}</style>", *tables, "</div>"])


def page(book: Book) -> bytes:
    """A document, which starts with linked contents if it has several tables."""
    entries = [*book.entries()]
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f"<title>{_text(book.title or ('Tables' if book.needs_contents else entries[0].text))}</title>",
        f"<style>{_PAGE_STYLE}{_TABLE_STYLE}</style></head><body>",
        *[f"<h1>{_text(book.title)}</h1>"] * bool(book.title),
    ]
    if book.needs_contents:
        links = (f'<a href="#{entry.anchor}"{_indent(entry.depth)}>{_text(entry.text)}</a>' for entry in entries)
        lines += ["<nav><h2>Contents</h2>", *links, "</nav>"]
    for entry in entries:
        if entry.sheet is None:
            lines.append(f'<h2 id="{entry.anchor}">{_text(entry.text)}</h2>')
        else:
            lines += _table(book.chapters[entry.chapter].sheets[entry.sheet], entry.text, entry.anchor)
    return "\n".join([*lines, "</body></html>\n"]).encode()
