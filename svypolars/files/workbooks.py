"""Excel and OpenDocument sheets, written out as text so that they are read by the same rules as CSV."""

from __future__ import annotations

from pathlib import Path

from svypolars.errors import SurveyError, listing, one_of, require
from svypolars.files.delimited import TextTable
from svypolars.files.options import Options, option
from svypolars.files.records import regular_copy
from svypolars.files.sources import Source


def _cell(value: object, decimal: str) -> str:
    if not isinstance(value, float):
        return str(value)
    # With an exponent, a stored 1.234 cannot be taken for a thousand and more.
    return str(int(value)) if value.is_integer() and abs(value) < 2**53 else f"{value:.16e}".replace(".", decimal)


def read_sheet(source: Source, options: Options, folder: Path) -> TextTable:
    """The named or numbered sheet, or the only one that has cells."""
    calamine = require("python_calamine", "files", "Reading a workbook")
    try:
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
    except calamine.CalamineError as error:
        raise SurveyError(f"Cannot read {source.title} as a workbook: {error}") from error
    margin = min((next((at for at, cell in enumerate(row) if cell != ""), len(row)) for row in rows), default=0)
    records = ([_cell(value, options.decimal or ".") for value in row[margin:]] for row in rows)
    return TextTable(regular_copy(source, enumerate(records, 1), options.skip_rows, folder))
