"""Picks the engine from the type of the data, without importing the engines that are not used."""

from __future__ import annotations

from typing import Annotated, Any

import polars as pl

from svypolars.engines.base import Engine
from svypolars.engines.polars.engine import PolarsEngine, reported
from svypolars.engines.servers.engine import DatabaseTable
from svypolars.errors import SurveyError


def engine_for(data: Any, *, may_be_large: bool = True) -> Engine:
    """The engine that runs where `data` is."""
    if isinstance(data, Engine):
        return data
    if isinstance(data, DatabaseTable):
        return data._engine
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        engine = PolarsEngine(data)
        if not any(isinstance(kind, pl.BaseExtension) for kind in engine.columns.types.values()):
            return engine
        from svypolars.engines.polars import arrow

        with reported():
            return PolarsEngine(arrow.without_extensions(data))
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(data).__mro__}
    if ("ibis", "Table") in kinds:
        from svypolars.engines.ibis_tables import native_table

        native = engine_for(native_table(data, may_be_large))
        native.may_copy = native.in_database
        return native
    if any(name == "DuckDBPyRelation" for _, name in kinds):
        from svypolars.engines.sql.duckdb import DuckDBEngine

        return DuckDBEngine(data)
    if ("pyspark", "DataFrame") in kinds:
        from svypolars.engines.sql.spark import SparkEngine

        return SparkEngine(data.to_spark() if hasattr(type(data), "to_spark") else data)
    if hasattr(type(data), "__arrow_c_stream__") and not isinstance(data, pl.Series):
        from svypolars.engines.polars import arrow

        if kinds & {("pandas", "DataFrame"), ("pandas", "Series")}:
            frame, coded = arrow.from_pandas(data)
            engine = PolarsEngine(frame)
            engine.coded = coded
            return engine
        if kinds & {("pyarrow", "Table"), ("pyarrow", "RecordBatch")}:
            return PolarsEngine(arrow.frame_of(data))
        return PolarsEngine(arrow.scan_stream(data))
    raise SurveyError(
        "The data must be a Polars frame, an Arrow table or stream, a pandas frame, a DuckDB relation or a "
        f"Spark frame, not {type(data).__name__}. Open a file with sv.scan(path), and a table on a server with "
        "sv.database."
    )


def small_table(data: Any) -> pl.DataFrame:
    """A lookup table or a table of totals, from any engine, in memory."""
    return data if isinstance(data, pl.DataFrame) else engine_for(data, may_be_large=False).collect()


SmallTable = Annotated[Any, small_table]
"""A table on any engine, which is read into memory. In a job it is a file's path or a list of rows."""
