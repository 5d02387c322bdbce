"""Excel and OpenDocument sheets, written out as text so that they are read by the same rules as CSV."""

from __future__ import annotations

import itertools
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from svypolars.errors import SurveyError, listing, one_of, require
from svypolars.files.delimited import TextTable
from svypolars.files.options import Options, option
from svypolars.files.records import SAMPLE_RECORDS, regular_copy
from svypolars.files.sources import Source

_ALWAYS_READ = 20_000_000


def _cell(value: object, decimal: str) -> str:
    if not isinstance(value, float):
        return str(value)
    if value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    # With a fourth decimal, a stored 1.234 cannot be taken for a thousand and more.
    return re.sub(r"\.[0-9]{3}$", r"\g<0>0", repr(value)).replace(".", decimal)


def _check_extent(source: Source) -> None:
    """A sheet is read as a rectangle, so one cell in its far corner would take all memory."""
    if not zipfile.is_zipfile(source.path):
        return
    with zipfile.ZipFile(source.path) as archive:
        for name in (name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name)):
            rows = columns = cells = 0
            with archive.open(name) as sheet:
                while block := sheet.read(2**22):
                    found = re.findall(rb' r="([A-Z]{1,3})([0-9]{1,9})"', block) or [(b"A", b"1")]
                    letters, numbers = map(set, zip(*found, strict=True))
                    places = (sum((at - 64) * 26**power for power, at in enumerate(own[::-1])) for own in letters)
                    rows, columns, cells = max(rows, *map(int, numbers)), max(columns, *places), cells + len(found)
            if rows * columns > max(_ALWAYS_READ, 20 * cells):
                raise SurveyError(
                    f"A sheet of {source.title} spans {rows:,} rows and {columns:,} columns, nearly all empty. "
                    f"The limit for such a sheet is {_ALWAYS_READ:,} cells. Delete the stray cells."
                )


def _records(source: Source, options: Options) -> Iterator[list[str]]:
    """The named or numbered sheet, or the only one that has cells."""
    calamine = require("python_calamine", "files", "Reading a workbook")
    try:
        _check_extent(source)
        with source.path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        names, sheet = book.sheet_names, options.sheet
        if sheet is None:
            used = [name for name in names if book.get_sheet_by_name(name).height] or names[:1]
            if len(used) > 1:
                raise SurveyError(f"{source.title} has the sheets {listing(used)}. Choose with {option('sheet')}.")
            sheet = used[0]
        elif sheet not in names and str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
            sheet = names[int(sheet) - 1]
        rows = book.get_sheet_by_name(one_of(sheet, names, "sheet")).to_python(skip_empty_area=False)
    except (calamine.CalamineError, zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise SurveyError(f"Cannot read {source.title} as a workbook. It may be cut short: {error}") from error
    margin = min((next((at for at, cell in enumerate(row) if cell != ""), len(row)) for row in rows), default=0)
    return ([_cell(value, options.decimal or ".") for value in row[margin:]] for row in rows)


def sheet_records(source: Source, options: Options) -> list[list[str]]:
    """A sheet's first rows as they are written, with any header rows."""
    return [*itertools.islice(_records(source, options), SAMPLE_RECORDS)]


def read_sheet(source: Source, options: Options, folder: Path) -> TextTable:
    """A sheet as a regular text file."""
    return TextTable(regular_copy(source, enumerate(_records(source, options), 1), options, folder))
