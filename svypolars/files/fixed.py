"""Fixed-width text, scanned in place."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from svypolars.engines.polars import unstable
from svypolars.errors import SurveyError
from svypolars.files.cells import is_no_number
from svypolars.files.codebooks import Codebook
from svypolars.files.declared import to_read, with_unread
from svypolars.files.layouts import Field
from svypolars.files.options import Options, option
from svypolars.files.sources import Source, cut_short

_LINE = pl.col("line")


def _on_one_line(
    source: Source, fields: Mapping[str, Field], records: int, skip_rows: int, folder: Path
) -> tuple[Source, dict[str, Field]]:
    """A copy in which the records of each case stand side by side, and the fields' positions in it."""
    numbers = sorted({place.record for place in fields.values()})
    widths = {number: max(place.last for place in fields.values() if place.record == number) for number in numbers}
    starts = dict(zip(numbers, itertools.accumulate(widths.values(), initial=0), strict=False))
    copy = source.copy_in(folder)
    with source.path.open(encoding="utf-8") as original, copy.path.open("w", encoding="utf-8") as file:
        lines = (line.rstrip("\n") for line in itertools.islice(original, skip_rows, None))
        while case := list(itertools.islice(lines, records)):
            if len(case) == records:
                file.write("".join(case[number - 1][:width].ljust(width) for number, width in widths.items()) + "\n")
            elif "".join(case).strip(" \x1a"):
                raise cut_short(source, f"a case of {records:,} records")
    return copy, {
        name: replace(place, first=place.first + starts[place.record], last=place.last + starts[place.record])
        for name, place in fields.items()
    }


def _check_last_line(source: Source, fields: Sequence[Field]) -> None:
    """A file was cut if it stops within a field and without a line break, after lines that all run further."""
    *earlier, last = source.tail(2**16).decode(errors="ignore").rstrip("\x1a").replace("\r", "").split("\n")
    lengths = {*map(len, earlier[1:])}
    if len(lengths) == 1 and any(place.first <= len(last) < place.last <= min(lengths) for place in fields):
        raise cut_short(source, "a line")


def _cell(place: Field, codes: Sequence[str]) -> pl.Expr:
    text = _LINE.str.slice(place.first - 1, place.last - place.first + 1).str.strip_chars()
    return pl.when(~text.is_in(["", *codes])).then(text)


def _facts(cell: pl.Expr) -> pl.Expr:
    value = pl.when(~is_no_number(cell)).then(cell)
    stray = pl.when(value.cast(pl.Float64, strict=False).is_null()).then(value).max()
    return pl.struct(
        stray=stray,
        whole=value.cast(pl.Int64, strict=False).count() == value.count(),
        long=value.str.contains("^[0-9]{19,}$").any(),
    )


def _converted(cell: pl.Expr, decimals: int, is_whole: bool) -> pl.Expr:
    """A value that has its own decimal point has no implied one."""
    value = pl.when(~is_no_number(cell)).then(cell)
    if not decimals:
        return value.cast(pl.Int64 if is_whole else pl.Float64)
    return pl.when(value.str.contains("[^0-9+-]")).then(value).otherwise(value + f"e-{decimals}").cast(pl.Float64)


def read_fixed(
    source: Source, book: Codebook, codes: Mapping[str, Sequence[str]], options: Options, folder: Path
) -> pl.LazyFrame:
    """The rows of a UTF-8 file, with nulls for each column's `codes`. Its numbers are checked now, in one pass."""
    fields = {name: variable.place for name, variable in book.variables.items() if variable.place}
    if unplaced := [name for name in book.variables if name not in fields]:
        raise SurveyError(f"The codebook of {source.title} gives no positions for the variable {unplaced[0]!r}.")
    is_text, skip_rows = {name: book.variables[name].is_text for name in fields}, options.skip_rows or 0
    if book.records > 1:
        _check_last_line(source, [place for place in fields.values() if place.record == book.records])
        (source, fields), skip_rows = _on_one_line(source, fields, book.records, skip_rows, folder), 0
    lines = source.lazily(unstable.lines_of).with_row_index("number", 1).slice(skip_rows)
    lines = lines.filter(_LINE.str.strip_chars(" \r\x1a") != "")
    cells = {name: _cell(fields[name], codes[name]) for name in to_read([*fields], options)}
    numbers = [name for name in cells if not is_text[name] and options.type_of(name) != pl.String]
    # Blanks may have been cut from a line's end, but then it stops between two numbers and not within one.
    length, is_codebook = _LINE.str.len_chars(), None not in is_text.values()
    end = max(place.last for place in fields.values())
    least = max((place.last for name, place in fields.items() if is_text[name] is False), default=0)
    is_odd = (length < least) | (_LINE.str.strip_chars_end().str.len_chars() > end) if is_codebook else pl.lit(False)
    odd, last, longest, *facts = (
        lines.select(
            pl.when(is_odd).then("number").min().alias("odd"),
            pl.when(length < least).then("number").last().alias("last"),
            length.max(),
            *(_facts(cells[name]).alias(str(place)) for place, name in enumerate(numbers)),
        )
        .collect(engine="streaming")
        .row(0)
    )
    if longest is None:
        raise SurveyError(f"{source.title} has no rows{f' after the {skip_rows:,} to skip' if skip_rows else ''}.")
    if odd or longest < max(fields[name].first for name in cells):
        where = f"Line {odd:,}" if odd else "Every line"
        hint = " It is the last, so the file may be cut short." if odd and odd == last else ""
        raise SurveyError(f"{where} of {source.title} does not fit the layout, which is {end:,} characters wide.{hint}")
    _check_last_line(source, [*fields.values()])
    for name, fact in zip(numbers, facts, strict=True):
        decimals = fields[name].decimals
        if fact["stray"] is None and (decimals or not fact["long"]):
            cells[name] = _converted(cells[name], decimals, fact["whole"])
        elif fact["stray"] is not None and (decimals or is_text[name] is False):
            raise SurveyError(
                f"Column {name!r} of {source.title} has {fact['stray']!r}, which is no number. "
                f"Check the layout, or give {option('null_values')}."
            )
    return with_unread(lines.select(value.alias(name) for name, value in cells.items()), [*fields])
