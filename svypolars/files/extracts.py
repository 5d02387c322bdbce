"""Data that a layout or a codebook describes: fixed-width or CSV, with the codebook's labels and missing codes."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from pathlib import Path

import polars as pl

from svypolars.errors import SurveyError
from svypolars.files.codebooks import Codebook, CodebookEntry, codebook_beside, read_codebook
from svypolars.files.delimited import read_delimited
from svypolars.files.encodings import as_utf8
from svypolars.files.fixed import read_fixed
from svypolars.files.labels import Labelled
from svypolars.files.layouts import fields_of
from svypolars.files.notices import notice
from svypolars.files.options import Options, option
from svypolars.files.sources import Source, find, unpacked
from svypolars.files.texts import typed_text


def described_by(codebook: Path, folder: Path) -> Source:
    """The data file that a codebook names, or that is named like it."""
    names = filter(None, (f"{codebook.stem}.dat", f"{codebook.stem}.csv", read_codebook(codebook).file))
    paths = (codebook.with_name(name + packed) for name in names for packed in ("", ".gz"))
    if (path := next(filter(Path.is_file, paths), None)) is None:
        raise SurveyError(
            f"The data of {codebook} is not beside it. Scan that, with the codebook as {option('layout')}."
        )
    return unpacked(find(str(path), None, folder)[0], folder)


def _has_header(source: Source, book: Codebook, skip_rows: int | None) -> bool:
    """Whether the first line names the codebook's variables. IPUMS calls even a CSV extract fixed-width."""
    line = source.head(2**20).partition(b"\n")[0].decode(errors="ignore")
    headings = [heading.strip(' "\r') for heading in re.split("[,;\t|]", line)]
    return not skip_rows and 2 * len(book.variables.keys() & headings) > len(headings)


def _without_missing(column: pl.Expr, kind: pl.DataType, variable: CodebookEntry) -> pl.Expr:
    number = column.cast(pl.Float64, strict=False)
    is_missing = pl.any_horizontal(number.is_between(low, high) for low, high in variable.missing_spans)
    return pl.when(is_missing).then(pl.lit(None, kind)).otherwise(column)


def read_extract(source: Source, options: Options, folder: Path) -> Labelled:
    """By the option `layout`, or else by the codebook beside the file."""
    if (layout := codebook_beside(source.title) if options.layout is None else options.layout) is None:
        raise SurveyError(f"A fixed-width file needs {option('layout')}: a DDI codebook, or each column's positions.")
    if isinstance(layout, str | os.PathLike):
        book = read_codebook(Path(layout).expanduser(), source.title)
    else:
        book = Codebook({name: CodebookEntry(place) for name, place in fields_of(layout).items()})
    if options.keep_missing:
        book = replace(book, variables={name: entry.with_missing_kept() for name, entry in book.variables.items()})
    variables = book.variables
    codes = {name: [*options.codes_of(name), *variable.missing_texts] for name, variable in variables.items()}
    source = as_utf8(source, replace(options, encoding=options.encoding or book.encoding).encoding, folder)
    if isinstance(layout, str | os.PathLike) and _has_header(source, book, options.skip_rows):
        table = read_delimited(source, "csv", Options(columns=options.columns), folder)
        names = table.scan().collect_schema()
        types = {name: "text" for name in names if name in variables and variables[name].is_text}
        declared = {name: codes.get(name) or options.codes_of(name) for name in names}
        as_text = replace(options, types={**types, **(options.types or {})}, null_values=declared)
        rows = typed_text(source.title, [table], [], as_text)
    else:
        rows = read_fixed(source, book, codes, options, folder)
    if book.cases and (count := rows.select(pl.len()).collect(engine="streaming").item()) != book.cases:
        fault = f"{source.title} has {count:,} cases, but its codebook says {book.cases:,}."
        notice("number_of_cases", source.title, f"{fault} It may be cut short, or another version.")
    rows = rows.with_columns(
        _without_missing(pl.nth(place), kind, variables[name]).alias(name)
        for place, (name, kind) in enumerate(rows.collect_schema().items())
        if name in variables and variables[name].missing_spans and kind != pl.Null
    )
    labels = {name: variable.labels for name, variable in variables.items() if variable.labels}
    return Labelled(rows, labels, {name: variable.remarks for name, variable in variables.items()})
