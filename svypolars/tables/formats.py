"""The formats that tables are saved in, and the writer of each."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from svypolars.errors import SurveyError, listing, require
from svypolars.files.writing import FileOutput, publish
from svypolars.tables.sheet import Sheet
from svypolars.tables.writers import excel, great, html, word
from svypolars.tables.writers.book import Book, Chapter

FORMATS = {".html": "html", ".tex": "latex", ".xlsx": "excel", ".docx": "word"}
WRITERS = {"html": html.page, "latex": great.latex, "excel": excel.workbook, "word": word.document}
_PACKAGES = {"latex": "great_tables", "excel": "xlsxwriter", "word": "docx"}


def check_installed(kind: str) -> None:
    """Name the extra that a format needs."""
    if kind in _PACKAGES:
        require(_PACKAGES[kind], "tables", "A formatted table")


def format_of(path: object) -> str:
    """The format that a file's name asks for."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in FORMATS:
        raise SurveyError(f"The name {path!r} must end in one of {listing(FORMATS, quoted=False)}.")
    return FORMATS[Path(path).suffix.lower()]


def formatted(kind: str, sheets: Sequence[Sheet], numbers: pl.DataFrame) -> bytes:
    """The file of one result, in one of the `FORMATS`. A workbook has its `numbers` too."""
    return excel.with_numbers(sheets, numbers) if kind == "excel" else WRITERS[kind](Book([Chapter("", sheets)]))


def write_file(path: str | os.PathLike[str], content: bytes) -> None:
    """Whole, or not at all."""
    publish([FileOutput(Path(path).expanduser(), lambda file: file.write(content))])
