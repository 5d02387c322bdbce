"""Arrow input for the Polars engine, including streams that can be read only once."""

from __future__ import annotations

import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from shutil import rmtree
from typing import Any

import polars as pl
import pyarrow as pa
from polars.io.plugins import register_io_source

from svypolars.errors import SurveyError


def frame_of(data: Any) -> pl.DataFrame:
    """An in-memory table as a Polars frame. An ordered dictionary column becomes an Enum."""
    try:
        table = pa.table(data)
    except (pa.ArrowException, ValueError, TypeError) as error:
        raise SurveyError(f"The data cannot be read as an Arrow table: {error}") from error
    frame = pl.DataFrame(table)
    for place, (field, column) in enumerate(zip(table.schema, table.columns, strict=True)):
        if pa.types.is_dictionary(field.type) and field.type.ordered and column.num_chunks:
            levels = pl.Series(column.unify_dictionaries().chunk(0).dictionary)
            if levels.dtype == pl.String:
                frame.replace_column(place, frame.to_series(place).cast(pl.String).cast(pl.Enum(levels)))
    return frame


class _Spool:
    """Copies a stream to a temporary file when it is first read, so that later passes find it there."""

    def __init__(self, reader: Any) -> None:
        self._reader = reader
        self._lock = threading.Lock()
        self._path: Path | None = None
        self._started = False
        self.schema = pl.DataFrame(reader.schema.empty_table()).schema

    def _filled(self) -> Path:
        with self._lock:
            if not self._started:
                self._started = True
                folder = tempfile.mkdtemp(prefix="svypolars-")
                weakref.finalize(self, rmtree, folder, ignore_errors=True)
                path = Path(folder, "rows.arrows")
                with pa.ipc.new_stream(str(path), self._reader.schema) as writer:
                    for batch in self._reader:
                        writer.write_batch(batch)
                self._path = path
            if self._path is None:
                raise SurveyError("The Arrow stream failed part way, and cannot be read again.")
            return self._path

    def read(
        self, columns: list[str] | None, predicate: pl.Expr | None, rows: int | None, _batch_size: int | None
    ) -> Iterator[pl.DataFrame]:
        with pa.OSFile(str(self._filled())) as file:
            for batch in pa.ipc.open_stream(file):
                frame = pl.DataFrame(batch.select(columns) if columns else batch)
                if rows is not None:
                    frame = frame.head(rows)
                    rows -= frame.height
                yield frame if predicate is None else frame.filter(predicate)
                if rows == 0:
                    return


def scan_stream(data: Any) -> pl.LazyFrame:
    """A stream as a lazy frame that can be read any number of times."""
    spool = _Spool(data if isinstance(data, pa.RecordBatchReader) else pa.RecordBatchReader.from_stream(data))
    return register_io_source(spool.read, schema=spool.schema)
