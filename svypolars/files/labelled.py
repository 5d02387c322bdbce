"""SAS, Stata and SPSS files, through ReadStat, which turns their special and declared missing codes into nulls."""

from __future__ import annotations

import codecs
import math
import mmap
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from svypolars.errors import SurveyError, listing, one_of, require
from svypolars.files.declared import numeric_codes, to_read, with_unread
from svypolars.files.encodings import decoded_text
from svypolars.files.labels import Labelled
from svypolars.files.moments import as_moments
from svypolars.files.options import Options, option
from svypolars.files.reads import noted
from svypolars.files.sources import Source, check_unpacked, cut_short
from svypolars.labels import ColumnLabels

T = TypeVar("T")
_READERS = {
    "xpt": "read_xport",
    "sas7bdat": "read_sas7bdat",
    "stata": "read_dta",
    "spss": "read_sav",
    "por": "read_por",
}
_RECORD = 80
_STATA_MISSING = 2_147_483_621
_Column = tuple[pl.Series, Mapping[Any, str]]
_Contents = tuple[list[_Column], list[str]]


def _iconv_name(encoding: str) -> str:
    name = codecs.lookup(encoding).name
    spellings = {"mac-roman": "macintosh", "utf-8-sig": "utf-8", "shift_jis": "shift_jis"}
    return spellings.get(name, name.replace("iso8859", "iso-8859").replace("_", "-")).upper()


def _headers(content: Any, kind: bytes) -> list[int]:
    starts = (header.start() for header in re.finditer(rb"HEADER RECORD\*{7}" + kind, content))
    return [start for start in starts if not start % _RECORD]


def _member(source: Source, wanted: str | None, folder: Path) -> Source:
    """One data set of a transport file. ReadStat would take a second one for rows of the first."""
    with source.path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if not (starts := _headers(content, b"MEMB")):
            return source
        spans = {}
        for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
            size = 32 if content[start + 24 : start + 26] == b"V8" else 8
            spans[content[start + 168 : start + 168 + size].decode("latin-1").strip(" \0")] = start, end
        if wanted is None and len(starts) > 1:
            raise SurveyError(f"{source.title} has the data sets {listing(spans)}. Choose with {option('table')}.")
        start, end = spans[one_of(wanted, spans, "data set")] if wanted else (starts[0], len(content))
        if len(starts) == 1:
            return source
        (copy := source.copy_in(folder)).path.write_bytes(content[: starts[0]] + content[start:end])
        return copy


def _check_whole(source: Source, width: int) -> None:
    """A transport file has no count of rows, but it fills its last record with blanks."""
    with source.path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        starts = _headers(content, b"OBS")
        rest = (len(content) - starts[0] - _RECORD) % max(width, 1) if starts else 0
        if not starts or len(content) % _RECORD or content[len(content) - rest :].strip(b" \0"):
            raise cut_short(source, "a record")


def _check_end(source: Source, kind: str) -> None:
    """ReadStat reads these without complaint when their last labels or rows are lacking."""
    if kind == "stata" and source.head(11) == b"<stata_dta>" and b"</stata_dta>" not in source.tail(2**12):
        raise cut_short(source, "its data or labels")
    if kind == "por" and not source.tail(2**12).rstrip(b" \r\n\0\x1a").endswith(b"Z"):
        raise cut_short(source, "its data")


def _as_stored(code: float, kind: str, storage: str, width: int) -> float:
    """What a column holds in place of a number: a Stata float rounds it, and SAS cuts it to the column's length."""
    if storage == "float":
        return pl.Series([code], dtype=pl.Float64).cast(pl.Float32).item()
    if kind not in ("xpt", "sas7bdat") or not 2 <= width < 8 or not 1e-70 < abs(code) < 1e70:
        return code
    exponent = math.frexp(code)[1]
    # A transport file has IBM's numbers, whose first byte is a power of 16. IEEE's take 12 bits, and imply a 1.
    unit = 2.0 ** (4 * math.ceil(exponent / 4) - 8 * (width - 1) if kind == "xpt" else exponent - (8 * width - 11))
    return math.trunc(code / unit) * unit


def _column(values: pl.Series, labels: Mapping[Any, str], kind: str, about: Any, options: Options) -> _Column:
    """With nulls for missing codes, and without their labels. `about` is the file's metadata."""
    name, codes = values.name, numeric_codes(values.name, options)
    if values.dtype == pl.String:
        values = values.replace("", None)
    elif values.dtype.is_numeric():
        storage = kind, about.readstat_variable_types.get(name), about.variable_storage_width.get(name) or 8
        stored = [_as_stored(code, *storage) for code in codes]
        values = values.fill_nan(None) if values.dtype.is_float() else values
        values = values.set(values.cast(pl.Float64).is_in(stored).fill_null(False), None) if stored else values
        labels = {
            _as_stored(code, *storage): label
            for code, label in labels.items()
            if not isinstance(code, str) and code not in codes
        }
    return as_moments(values, kind, about.original_variable_types.get(name) or ""), labels


def _value_labels(about: Any, catalog: Any, given: Mapping[str, str]) -> Mapping[str, Mapping[Any, str]]:
    """By column. `about` is the file's metadata, and `given` has any encoding."""
    if catalog is None:
        return about.variable_value_labels
    readstat = require("pyreadstat", "files", "Reading a SAS catalog")
    noted().places.add(catalog := Path(catalog).expanduser())
    try:
        sets = readstat.read_sas7bcat(str(catalog), output_format="dict", **given)[1].value_labels
    except (readstat.ReadstatError, readstat.PyreadstatError) as error:
        if _is_about_text(error):
            raise
        raise SurveyError(f"Cannot read the catalog {catalog}: {error}.") from error
    return {name: sets[key] for name, key in about.variable_to_label.items() if key in sets}


def _spans(about: Any, name: str) -> list[tuple[Any, Any]]:
    """The least and greatest code of each range that SPSS calls missing."""
    return [(span["lo"], span["hi"]) for span in about.missing_ranges.get(name, ())]


def _special_codes(labels: Mapping[Any, str]) -> dict[str, int]:
    """A number for each of the special values .a to .z that has a label. It is the one that Stata stores."""
    letters = (code for code in labels if isinstance(code, str) and re.fullmatch("[a-zA-Z]", code))
    return {letter: _STATA_MISSING + 1 + ord(letter.lower()) - ord("a") for letter in letters}


def _with_special_values(
    frame: pl.DataFrame, labels: Mapping[str, Mapping[Any, str]], read: Callable[..., Any]
) -> tuple[pl.DataFrame, Mapping[str, Mapping[Any, str]]]:
    """With numbers in place of nulls for the special values that have labels."""
    numeric = (name for name, kind in frame.schema.items() if kind.is_numeric() or kind == pl.Null)
    special = {name: codes for name in numeric if (codes := _special_codes(labels.get(name, {})))}
    if not special:
        return frame, labels
    cells = read(output_format="dict", usecols=[*special], user_missing=True, disable_datetime_conversion=True)[0]
    columns = []
    for name, codes in special.items():
        kind = pl.Float64 if frame.schema[name].is_float() else pl.Int64
        kept = pl.Series([codes.get(cell) for cell in cells[name]], dtype=kind)
        columns.append(frame.get_column(name).cast(kind).fill_null(kept))
    numbered = {
        name: {codes.get(code, code): text for code, text in labels[name].items()} for name, codes in special.items()
    }
    return frame.with_columns(columns), {**labels, **numbered}


def _parsed(source: Source, kind: str, options: Options, encoding: str | None) -> _Contents:
    """The columns to read, their labels, and the names of all the columns."""
    readstat = require("pyreadstat", "files", f"Reading a {kind} file")
    read, given = getattr(readstat, _READERS[kind]), {"encoding": _iconv_name(encoding)} if encoding else {}
    declared = {"user_missing": True} if kind == "spss" else {}
    whole = read(str(source.path), metadataonly=True, output_format="dict", **given, **declared)[1]
    is_guess = encoding != options.encoding and not all(name.isascii() for name in options.named_columns)
    names = whole.column_names if is_guess else to_read(whole.column_names, options)
    check_unpacked(source, max(whole.number_rows or 0, 0) * len(names))
    if kind == "xpt":
        _check_whole(source, sum(whole.variable_storage_width.values()))
    given_columns: dict[str, Any] = {"usecols": names} if options.columns else {}
    given_columns |= declared if options.keep_missing else {}
    frame, about = read(
        str(source.path), output_format="polars", disable_datetime_conversion=True, **given, **given_columns
    )
    labels = _value_labels(about, options.catalog, given)
    if options.keep_missing and kind != "spss":
        frame, labels = _with_special_values(frame, labels, partial(read, str(source.path), **given))
    columns = []
    for values in frame.get_columns():
        spans = [] if options.keep_missing else _spans(whole, values.name)
        valid = {
            code: label
            for code, label in labels.get(values.name, {}).items()
            if not any(isinstance(code, str) == isinstance(low, str) and low <= code <= high for low, high in spans)
        }
        columns.append(_column(values, valid, kind, about, options))
    return columns, whole.column_names


def _is_about_text(error: Exception) -> bool:
    return isinstance(error, UnicodeError) or bool(re.search("convert string|character set", str(error)))


def _recoded(title: str, contents: _Contents) -> _Contents:
    """Contents that were read as Latin-1, which takes any byte, in the encoding that their own text shows."""
    columns, names = contents
    texts = {*names}
    for values, labels in columns:
        texts.update(values.drop_nulls().unique() if values.dtype == pl.String else (), labels.values(), labels)
    written = {text: text.encode("latin-1") for text in texts if isinstance(text, str) and not text.isascii()}
    decoded = {text: decoded_text(title, content) for text, content in written.items()}
    return [
        (
            (values.replace(decoded) if values.dtype == pl.String else values).alias(
                decoded.get(values.name, values.name)
            ),
            {decoded.get(code, code): decoded.get(label, label) for code, label in labels.items()},
        )
        for values, labels in columns
    ], [decoded.get(name, name) for name in names]


def _in_any_encoding(
    source: Source, kind: str, options: Options, parse: Callable[[str | None], T], recode: Callable[[str, T], T]
) -> T:
    """What `parse` gives in the declared encoding, or else what `recode` makes of its reading as Latin-1."""
    readstat = require("pyreadstat", "files", f"Reading a {kind} file")
    failures = (readstat.ReadstatError, readstat.PyreadstatError, ValueError, OverflowError, TypeError)
    _check_end(source, kind)
    try:
        try:
            return parse(options.encoding)
        except failures as error:
            if options.encoding or kind == "por" or not _is_about_text(error):
                raise
            return recode(source.title, parse("latin-1"))
    except SurveyError:
        raise
    except failures as error:
        remedy = (
            f"Give the right {option('encoding')}."
            if _is_about_text(error)
            else "It may be cut short or damaged, so fetch it again."
        )
        raise SurveyError(f"Cannot read {source.title} in the format {kind!r}: {error}. {remedy}") from error


def read_labelled(source: Source, kind: str, options: Options, folder: Path) -> Labelled:
    """The whole file, or its `columns`, in memory."""
    source = _member(source, options.table, folder) if kind == "xpt" else source
    columns, names = _in_any_encoding(source, kind, options, partial(_parsed, source, kind, options), _recoded)
    rows = pl.DataFrame([values for values, _ in columns]).lazy()
    return Labelled(with_unread(rows, names), {values.name: labels for values, labels in columns if labels})


def _described(source: Source, kind: str, catalog: Any, encoding: str | None) -> dict[str, ColumnLabels]:
    read = getattr(require("pyreadstat", "files", f"Reading a {kind} file"), _READERS[kind])
    given, declared = (
        {"encoding": _iconv_name(encoding)} if encoding else {},
        {"user_missing": True} if kind == "spss" else {},
    )
    about = read(str(source.path), metadataonly=True, output_format="dict", **given, **declared)[1]
    labels, entries = _value_labels(about, catalog, given), {}
    for name in about.column_names:
        values, spans = labels.get(name, {}), _spans(about, name)
        special = {} if about.readstat_variable_types.get(name) == "string" else _special_codes(values)
        values = {special.get(code, code): text for code, text in values.items() if code == code}
        entries[name] = ColumnLabels.of(about.column_names_to_labels.get(name), values, special.values(), spans)
    return entries


def _decoded(title: str, entries: dict[str, ColumnLabels]) -> dict[str, ColumnLabels]:
    """As `_recoded`, for labels alone."""

    def text(read: str) -> str:
        return read if read.isascii() else decoded_text(title, read.encode("latin-1"))

    return {
        text(name): ColumnLabels.of(
            text(entry.question or ""),
            {text(code): text(label) for code, label in entry.values.items()},
            map(text, entry.missing),
            entry.missing_ranges,
        )
        for name, entry in entries.items()
    }


def labels_in(source: Source, kind: str, options: Options, folder: Path) -> dict[str, ColumnLabels]:
    """What the file says of each column, without its rows. A SAS file's catalog may lie beside it."""
    beside = (Path(source.title).with_suffix(".sas7bcat"), Path(source.title).with_name("formats.sas7bcat"))
    catalog = options.catalog or (next(filter(Path.is_file, beside), None) if kind in ("xpt", "sas7bdat") else None)
    source = _member(source, options.table, folder) if kind == "xpt" else source
    return _in_any_encoding(source, kind, options, partial(_described, source, kind, catalog), _decoded)
