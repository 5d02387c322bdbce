"""Tables as people lay them out: finds the header among titles and empty rows, and writes a regular copy."""

from __future__ import annotations

import collections
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from svypolars.errors import SurveyError
from svypolars.files.headers import distinct_names, tool_header
from svypolars.files.notices import notice
from svypolars.files.options import Options, option
from svypolars.files.sources import Source

Record = Sequence[str]
Numbered = tuple[int, Record]
SAMPLE_RECORDS = 200
_TOTAL = re.compile(r"(?i)((grand|overall) )?(totals?|sum|summe|gesamt|insgesamt|totale|totaal|total général)[:.]?")
BLANKS = " \t\r\n\u00a0\u202f\u200b\ufeff\x1a"
_NUMBER = re.compile(r"[+-]?[.,]?[0-9][0-9.,]*([eE][+-]?[0-9]+)?")


def _trimmed(record: Record) -> list[str]:
    """Without blanks around cells, or empty cells at the end."""
    cells = [cell.strip(BLANKS) for cell in record]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def usual_width(records: Iterable[Record]) -> tuple[int, int]:
    """How many of the records that are not empty have the commonest length, and that length."""
    lengths = collections.Counter(len(record) for record in records if _trimmed(record))
    return max(((count, length) for length, count in lengths.items()), default=(0, 0))


def find_header(title: str, records: Sequence[Record], skip_rows: int | None) -> int:
    """The position of the first record that spans the table. Titles and notes above it are narrower."""
    filled = {place: cells for place, cells in enumerate(map(_trimmed, records)) if cells and place >= (skip_rows or 0)}
    if not filled:
        after = f" after those of {option('skip_rows', skip_rows)}" if skip_rows else ""
        raise SurveyError(f"{title} has no header and no rows{after}.")
    first = next(iter(filled))
    if skip_rows is not None:
        return first
    _, width = usual_width(records)
    used = max(len(cells) for place, cells in filled.items() if len(records[place]) == width)
    spanning = (
        place
        for place, cells in filled.items()
        if len(records[place]) >= used
        and not (cells[0].startswith("#") and len(records[place]) != width)
        and (sum(map(bool, cells)) > used / 2 or len(cells) == used == 2)
    )
    place = next(spanning, first)
    numbers = [cell for cell in filled[place] if _NUMBER.fullmatch(cell)]
    if len(numbers) > (len(filled[place]) / 2 if place == first else 0):
        raise SurveyError(
            f"Cannot find the header of {title}: row {place + 1} has the table's width, but holds numbers such as "
            f"{numbers[0]!r}. Every column needs a name. If that row has the names, give {option('skip_rows', place)}."
        )
    return place


def names_in(header: Record) -> list[str]:
    """Column names. One that is left empty becomes `column_N`."""
    return [name or f"column_{place + 1}" for place, name in enumerate(_trimmed(header))]


def check_last(title: str, last: Record, others: Iterable[Record], options: Options) -> None:
    """Warn of a last row that is called a total, unless other rows are called so too."""
    place, label = next(((at, cell) for at, cell in enumerate(_trimmed(last)) if cell), (0, ""))
    if (
        options.skip_footer is None
        and _TOTAL.fullmatch(label)
        and sum([*own[place : place + 1]] == [label] for own in others) < 2
    ):
        message = (
            f"The last row of {title} is called {label!r}, and is read as a respondent. "
            f"Drop it with {option('skip_footer', 1)}, or keep it with {option('skip_footer', 0)}."
        )
        notice("row_of_totals", title, message)


def _without_footer(title: str, rows: Iterable[Numbered], count: int) -> Iterator[Numbered]:
    waiting: collections.deque[Numbered] = collections.deque()
    for row in rows:
        if _trimmed(row[1]):
            waiting.append(row)
            if len(waiting) > count:
                yield waiting.popleft()
    if len(waiting) < count:
        raise SurveyError(f"{title} has {len(waiting):,} row(s), fewer than {option('skip_footer', count)} would drop.")


def regular_copy(source: Source, numbered: Iterable[Numbered], options: Options, folder: Path) -> Source:
    """A comma-separated copy with one header, and no titles, empty rows or empty columns at the edge."""
    rows, skip_rows = iter(numbered), options.skip_rows
    sample = list(itertools.islice(rows, SAMPLE_RECORDS + (skip_rows or 0)))
    if exported := tool_header([record for _, record in sample[skip_rows or 0 :]]):
        sample, skip_rows = [(1, exported[0]), *sample[(skip_rows or 0) + exported[1] :]], 0
    place = find_header(source.title, [record for _, record in sample], skip_rows)
    header, names = _trimmed(sample[place][1]), distinct_names(source.title, names_in(sample[place][1]), options)
    body = _without_footer(source.title, itertools.chain(sample[place + 1 :], rows), options.skip_footer or 0)
    copy, cells = source.copy_in(folder), []
    with copy.path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(names)
        for line, record in body:
            if (cells := _trimmed(record)) == header and len(header) > 1:
                continue
            if len(record) < len(names) or len(cells) > len(names):
                is_last = len(record) < len(names) and next(body, None) is None
                remedy = (
                    f"It is the last, so the file may be cut short. If it is a note, give {option('skip_footer', 1)}."
                    if is_last
                    else f"Repair or remove that line, or check {option('separator')} and {option('skip_rows')}."
                )
                raise SurveyError(
                    f"Line {line:,} of {source.title} has {len(record) if len(cells) < len(names) else len(cells)} "
                    f"field(s), starting with {cells[0][:40]!r}, but the header has {len(names)}. {remedy}"
                )
            writer.writerow(cells + [""] * (len(names) - len(cells)))
    check_last(source.title, cells, (record for _, record in sample), options)
    return copy
