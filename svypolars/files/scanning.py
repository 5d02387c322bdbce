"""`scan`: a lazy frame from a file as users have it."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl
import pyarrow as pa

from svypolars.errors import SurveyError, listing
from svypolars.files.cells import readings
from svypolars.files.declared import as_declared, check_names, exact
from svypolars.files.delimited import TextTable, read_delimited
from svypolars.files.fixed import described_by, read_fixed
from svypolars.files.labelled import read_labelled
from svypolars.files.labels import with_labels
from svypolars.files.layouts import codebook_beside
from svypolars.files.notices import gathered_notices
from svypolars.files.options import Code, Options
from svypolars.files.r_data import read_r
from svypolars.files.reads import noted
from svypolars.files.sources import Source, find, format_of, is_out_of_room, unpacked
from svypolars.files.workbooks import read_sheet


def _stacked(sources: Sequence[Source], frames: Sequence[pl.LazyFrame]) -> pl.LazyFrame:
    names = frames[0].collect_schema().names()
    for source, frame in zip(sources[1:], frames[1:], strict=True):
        if different := sorted(set(names) ^ set(frame.collect_schema())):
            raise SurveyError(f"{sources[0].title} and {source.title} differ in the columns {listing(different)}.")
    if len(frames) == 1:
        return frames[0]
    return pl.concat([frame.select(exact(frame, names)) for frame in frames], how="vertical_relaxed")


def _partitioned(source: Source, frame: pl.LazyFrame, root: Path) -> pl.LazyFrame:
    """With a text column for each folder named key=value between `root` and the file."""
    folders = Path(source.title).parent.parts[len(root.parts) :]
    pairs = {unquote(key): unquote(value) for key, mark, value in (part.partition("=") for part in folders) if mark}
    return frame.with_columns(
        pl.lit(None if value == "__HIVE_DEFAULT_PARTITION__" else value, pl.String).alias(name)
        for name, value in pairs.items()
        if name not in frame.collect_schema()
    )


def _from_text(title: str, tables: Sequence[TextTable], options: Options) -> pl.LazyFrame:
    sources = [table.source for table in tables]
    several = len(tables) > 1 or title != sources[0].title
    frames = [_partitioned(table.source, table.scan(), Path(title)) if several else table.scan() for table in tables]
    text = _stacked(sources, frames)
    check_names(text, options)
    found = readings(title, text if several else tables[0].shortened().scan(), options, tables[0].written_with)
    if not several:
        text = tables[0].scan({name: item.kind for name, item in found.items() if item.conversion is None})
    conversions = [
        (column.cast(item.kind) if item.conversion is None else item.conversion).alias(name)
        for (name, item), column in zip(found.items(), exact(text, list(found)), strict=True)
        if item.conversion is not None or several
    ]
    return text.with_columns(conversions) if conversions else text


def _from_arrow(source: Source, folder: Path) -> pl.LazyFrame:
    if source.head(6) == b"ARROW1":
        return source.lazily(pl.scan_ipc)
    copy = source.copy_in(folder)
    with pa.OSFile(str(source.path)) as file, pa.ipc.open_stream(file) as stream:
        # Each batch of a stream may bring its own dictionary, which the file format does not allow.
        plain = (f.with_type(f.type.value_type) if pa.types.is_dictionary(f.type) else f for f in stream.schema)
        schema = pa.schema(plain)
        with pa.ipc.new_file(str(copy.path), schema) as writer:
            for batch in stream:
                writer.write_batch(batch.cast(schema))
        enums = {name: kind for name, kind in pl.Schema(stream.schema).items() if kind == pl.Enum}
    return copy.lazily(pl.scan_ipc).cast(enums)


def _from_parquet(title: str, sources: Sequence[Source]) -> pl.LazyFrame:
    if any(source.temporary for source in sources):
        return _stacked(sources, [source.lazily(pl.scan_parquet) for source in sources])
    paths = [source.path.absolute() for source in sources]
    folders = Path(sources[0].title).parent.parts[len(Path(title.partition("*")[0]).parts) :]
    return pl.scan_parquet(paths, glob=False, hive_partitioning=any("=" in part for part in folders))


def _read(title: str, kind: str, sources: Sequence[Source], options: Options, folder: Path) -> pl.LazyFrame:
    if kind in ("csv", "tsv"):
        return _from_text(title, [read_delimited(source, kind, options, folder) for source in sources], options)
    if kind == "excel":
        return _from_text(title, [read_sheet(source, options, folder) for source in sources], options)
    if kind == "parquet":
        return _from_parquet(title, sources)
    if kind == "arrow":
        return _stacked(sources, [_partitioned(each, _from_arrow(each, folder), Path(title)) for each in sources])
    if kind != "duckdb":
        waves = [
            read_r(own, options)
            if kind == "r"
            else read_fixed(own, options, folder)
            if kind == "fixed"
            else read_labelled(own, kind, options, folder)
            for own in sources
        ]
        return _stacked(sources, with_labels(waves, options))
    from svypolars.files.databases import scan_database

    if sources[0].temporary:
        raise SurveyError("A DuckDB file must be read in place: not compressed, and not from a pipe.")
    return _stacked(sources, [scan_database(source.path, options) for source in sources])


@contextlib.contextmanager
def _reported(title: str) -> Iterator[None]:
    try:
        yield
    except (OSError, pl.exceptions.PolarsError, pa.ArrowException) as error:
        if is_out_of_room(error):
            raise SurveyError(
                f"Reading {title} needs a copy in the temporary folder {tempfile.gettempdir()}, which has no room for "
                "it. Free some space, or name another folder in the environment variable TMPDIR."
            ) from error
        raise SurveyError(f"Cannot read {title}: {(str(error) or repr(error)).splitlines()[0]}") from error


def _format(source: Source, options: Options) -> str:
    kind = format_of(source)
    return "fixed" if kind == "csv" and (options.layout is not None or codebook_beside(source.title)) else kind


def scan_with(path: str, options: Options) -> pl.LazyFrame:
    """See `scan`."""
    if "://" in path:
        raise SurveyError("sv.scan reads local files. For remote ones, pass pl.scan_parquet(...) or a DuckDB relation.")
    with (
        gathered_notices(),
        _reported(path),
        tempfile.TemporaryDirectory(prefix="svypolars-", ignore_cleanup_errors=True) as name,
    ):
        folder = Path(name)
        sources = [unpacked(source, folder) for source in find(path, options.format, folder)]
        if len(sources) == 1 and sources[0].title.lower().endswith(".xml") and options.format in (None, "fixed"):
            sources, options = [described_by(sources[0].path, folder)], replace(options, layout=sources[0].path)
        kinds = [options.format or _format(source, options) for source in sources]
        if len(set(kinds)) > 1:
            raise SurveyError(f"{path} matches files of several formats: {listing(sorted(set(kinds)))}.")
        options.check_for(kinds[0])
        place = Path(path).expanduser()
        title = sources[0].title if len(sources) == 1 and not place.is_dir() else str(place)
        return as_declared(_read(title, kinds[0], sources, options, folder), options)


@contextlib.contextmanager
def opened(path: str, options: Options) -> Iterator[Any]:
    """The data for a design: a DuckDB file's own relation, so that totals run there, or else a scan."""
    place = Path(path).expanduser()
    with _reported(path):
        in_database = place.is_file() and (options.format or format_of(Source(path, place))) == "duckdb"
    if in_database and not options.named_columns and options.null_values is None:
        from svypolars.files.databases import relation_in

        options.check_for("duckdb")
        noted().places.add(place)
        with relation_in(place, options) as relation:
            yield relation
    else:
        yield scan_with(path, options)


def scan(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    null_values: Code | Sequence[Code] | Mapping[str, Code | Sequence[Code]] | None = None,
    types: Mapping[str, Any] | None = None,
    columns: Sequence[str] | None = None,
    sheet: str | int | None = None,
    table: str | None = None,
    query: str | None = None,
    labels: bool | Sequence[str] = False,
    catalog: str | os.PathLike[str] | None = None,
    layout: str | os.PathLike[str] | Mapping[str, Sequence[int]] | None = None,
    date_format: str | None = None,
    skip_footer: int | None = None,
) -> pl.LazyFrame:
    """A lazy frame from a file, a folder, a glob, or "-" for standard input. Options are needed only when asked for.

    Text is read through now, so that each column's type follows from all of its rows.

    Args:
        path: CSV, TSV, fixed width, Parquet, Arrow IPC or DuckDB; with the `files` extra Excel, SAS, Stata, SPSS and R.
        format: "csv", "tsv", "fixed", "parquet", "arrow", "duckdb", "excel", "xpt", "sas7bdat", "stata", "spss",
            "por" or "r".
        separator: The character between fields.
        decimal: "." or ",".
        encoding: The text's encoding, where no byte-order mark gives it.
        skip_rows: The number of rows above the header.
        null_values: More codes that mean missing: a list for all columns, or a dict of lists by column.
        types: By column: "text", "integer", "float", "boolean", "date" or a Polars type.
        columns: The only columns to read.
        sheet: A workbook's sheet, by name or counting from 1.
        table: A table or view in a DuckDB file, or one of several data sets in a SAS transport or R file.
        query: A SELECT statement on a DuckDB file.
        labels: Make Enums of value labels: True for the columns whose values all have one, or a list of columns.
        catalog: The sas7bcat file that holds a SAS file's value labels.
        layout: For fixed width, a DDI codebook, or by column its first and last position and any implied decimals.
        date_format: How the columns of type "date" are written, such as "%d/%m/%Y".
        skip_footer: The number of rows to drop at the end, such as totals.

    Example:
        sv.scan("data/nhanes.csv", types={"race": "text"})
    """
    if not isinstance(path, str | os.PathLike):
        raise SurveyError(f"sv.scan takes a path, not {type(path).__name__}.")
    options = Options(
        format,
        separator,
        decimal,
        encoding,
        skip_rows,
        null_values,
        types,
        columns,
        sheet,
        table,
        query,
        labels,
        catalog,
        layout,
        date_format,
        skip_footer,
    )
    return scan_with(os.fspath(path), options)
