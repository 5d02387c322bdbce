"""CSV and its relatives. A regular file is scanned in place; any other is first written out as one."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.csv

from svypolars.errors import SurveyError
from svypolars.files.encodings import as_utf8
from svypolars.files.options import Options, option
from svypolars.files.records import BLANKS, SAMPLE_RECORDS, Record, find_header, names_in, regular_copy, usual_width
from svypolars.files.sources import Source

_SAMPLE_BYTES = 2**20


@dataclass(frozen=True)
class TextTable:
    """A regular file: one header line, and then rows of equal length. `written_with` is the original's separator."""

    source: Source
    separator: str = ","
    written_with: str = ","

    def scan(self, types: dict[str, Any] | None = None) -> pl.LazyFrame:
        """With columns of these types, and the others as text."""
        return self.source.lazily(pl.scan_csv, separator=self.separator, infer_schema=False, schema_overrides=types)


@contextlib.contextmanager
def _long_fields() -> Iterator[None]:
    limit = csv.field_size_limit(2**30)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _sample(text: str, separator: str, count: int) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=separator != " ")
    return list(itertools.islice(reader, count))


def _separator(text: str, kind: str, skip_rows: int) -> str:
    """The one that cuts the most lines into equally many fields."""

    def merit(separator: str) -> tuple[int, int]:
        records = _sample(text, separator, SAMPLE_RECORDS + skip_rows)[skip_rows:]
        count, width = usual_width(record for record in records if len(record) > 1)
        lone, _ = usual_width(record for record in records if len(record) == 1)
        # Under the wrong separator the header is one field, while numbers with decimal commas are two.
        return (count, width) if count > 1 or not lone else (0, 0)

    return max("\t,;|" if kind == "tsv" else ",;\t|", key=merit)


def _is_regular(table: TextTable, names: list[str]) -> bool:
    """Polars pads short lines with nulls, so a stricter parser must agree with it on the number of rows."""
    parsing = pa.csv.ParseOptions(delimiter=table.separator, newlines_in_values=True)
    converting = pa.csv.ConvertOptions(include_columns=names[:1], column_types={names[0]: pa.binary()})
    blank = pl.all_horizontal(pl.all().str.strip_chars(BLANKS).fill_null("") == "")
    try:
        with pa.OSFile(str(table.source.path)) as file:
            rows = sum(map(len, pa.csv.open_csv(file, parse_options=parsing, convert_options=converting)))
        # Only a row whose first cell is empty, or is the header's, can be an empty row or a repeated header.
        first = pl.nth(0).str.strip_chars(BLANKS).fill_null("")
        counts = table.scan().select(
            rows=pl.len(), empty=(first == "").sum(), header=(first == names[0]).sum(), last=pl.nth(-1).count()
        )
        found = counts.collect(engine="streaming").row(0, named=True)
        return (
            table.scan().collect_schema().names() == names
            and (found["rows"], found["header"]) == (rows, 0)
            and not (found["empty"] and table.scan().select(blank.any()).collect(engine="streaming").item())
        )
    except (pa.ArrowException, pl.exceptions.PolarsError):
        return False


def _records(source: Source, separator: str) -> Iterator[tuple[int, Record]]:
    """Each record, with the line that it starts on."""
    ended: list[bool] = []

    def lines() -> Iterator[str]:
        with source.path.open(encoding="utf-8", newline="") as file:
            yield from file
        ended.append(True)

    reader, line = csv.reader(lines(), delimiter=separator, skipinitialspace=separator != " "), 1
    for record in reader:
        if ended:
            raise SurveyError(f"A quote on line {line:,} of {source.title} is never closed. Repair that line.")
        yield line, record
        line = reader.line_num + 1


def read_delimited(source: Source, kind: str, options: Options, folder: Path) -> TextTable:
    """Find the encoding, the separator and the header."""
    source = as_utf8(source, options.encoding, folder)
    head = source.head(_SAMPLE_BYTES)
    text = (head.rpartition(b"\n")[0] or head if len(head) == _SAMPLE_BYTES else head).decode(errors="ignore")
    # Excel's own way to declare the separator, on a first line.
    declared = re.match(r'"?sep=([^\r\n"\x80-\U0010ffff])"?[\r\n]', text)
    with _long_fields():
        separator = options.separator or (declared[1] if declared else _separator(text, kind, options.skip_rows or 0))
        records = _sample(text, separator, SAMPLE_RECORDS + (options.skip_rows or 0))
        skip_rows = options.skip_rows if options.skip_rows is not None or not declared else 1
        if len(records[0]) == 1 and usual_width(records)[1] == 1 and re.fullmatch(r"\S+( +\S+){2,}", records[0][0]):
            raise SurveyError(f"Found no separator in {source.title}. Give it as {option('separator')}.")
        table = TextTable(source, separator, separator)
        in_place = not skip_rows and find_header(source.title, records, skip_rows) == 0
        if in_place and f'{separator} "' not in text and _is_regular(table, names_in(source.title, records[0])):
            return table
        return TextTable(regular_copy(source, _records(source, separator), skip_rows, folder), ",", separator)
