"""The Spark engine: totals run as Spark SQL, and folds on the workers. Only their results reach the driver."""

from __future__ import annotations

import contextlib
import functools
import importlib
import os
import pickle
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, cast

import polars as pl
import pyarrow as pa
from pyspark.errors import PySparkException, PythonException

from svypolars.engines.base import Rows, batch_of, fetched, record
from svypolars.engines.folds import Fold, whole_clusters
from svypolars.engines.operations import SQL
from svypolars.engines.sql.engine import SqlEngine
from svypolars.engines.sql.queries import SOURCE, Select
from svypolars.errors import SurveyError
from svypolars.expressions.columns import Columns, Sql
from svypolars.expressions.parts import PART
from svypolars.expressions.tree import Expr, columns_in, lookups_in, shipping

_TYPES: dict[str, pl.DataType] = {
    "boolean": pl.Boolean(),
    "byte": pl.Int8(),
    "short": pl.Int16(),
    "integer": pl.Int32(),
    "long": pl.Int64(),
    "float": pl.Float32(),
    "double": pl.Float64(),
    "string": pl.String(),
    "varchar": pl.String(),
    "char": pl.String(),
    "date": pl.Date(),
    "timestamp": pl.Datetime("us", "UTC"),
    "timestamp_ntz": pl.Datetime("us"),
    "daytimeinterval": pl.Duration("us"),
    "void": pl.Null(),
    "binary": pl.Binary(),
}
_SENT_AS: dict[Any, Any] = {
    pl.Enum: pl.String,
    pl.Categorical: pl.String,
    pl.Null: pl.String,
    pl.UInt64: pl.Decimal(20, 0),
}
_SENT_AS |= {pl.UInt8: pl.Int16, pl.UInt16: pl.Int32, pl.UInt32: pl.Int64, pl.Int128: pl.Decimal(38, 0)}


def _logarithm(name: str) -> str:
    return f"CASE WHEN {{0}} = 0 THEN double('-inf') WHEN {{0}} < 0 THEN double('NaN') ELSE {name}({{0}}) END"


def _polars_type(kind: Any) -> pl.DataType:
    if kind.typeName() == "decimal":
        return pl.Decimal(kind.precision, kind.scale)
    return _TYPES.get(kind.typeName().partition(" ")[0], pl.Object())


def _is_local(kind: pl.DataType) -> bool:
    return isinstance(kind, pl.Datetime) and kind.time_zone is None


def _sendable(table: pl.DataFrame) -> Any:
    columns = [series.cast(_SENT_AS.get(series.dtype.base_type(), series.dtype)) for series in table.get_columns()]
    columns = [series.dt.epoch("us") if _is_local(series.dtype) else series for series in columns]
    return pl.DataFrame(columns).to_arrow(compat_level=pl.CompatLevel.oldest())


@contextlib.contextmanager
def reported() -> Iterator[None]:
    """Turn a failure of the user's frame or SQL into a `SurveyError`."""
    try:
        yield
    except Exception as error:
        # A client of Spark Connect need not have py4j, so its errors are known by their module.
        is_from_java = type(error).__module__.startswith("py4j.")
        if not (is_from_java or isinstance(error, PySparkException)):
            raise
        lines = [line for line in str(error).strip().splitlines() if line.strip()] or [repr(error)]
        if is_from_java:
            lines = [line for line in lines if re.search(r"\[[A-Z_.]+\]|Caused by", line)] or lines[1:] or lines
        if "No module named" in str(error):
            raise SurveyError("Spark's Python workers lack a package. Install svypolars[spark] on each.") from error
        raise SurveyError(
            f"Spark could not read the data: {lines[-1 if isinstance(error, PythonException) else 0]}"
        ) from error


@contextlib.contextmanager
def _this_python(session: Any) -> Iterator[None]:
    """Unless told otherwise, local workers run the first `python3` on the path, which may lack this library."""
    context = getattr(session, "_sc", None) if "connect" not in type(session).__module__ else None
    if context is None or "PYSPARK_PYTHON" in os.environ or not context.master.startswith("local"):
        yield
        return
    chosen, context.pythonExec = context.pythonExec, sys.executable
    try:
        yield
    finally:
        context.pythonExec = chosen


def _partition_state(fold: Fold, inputs: Sequence[Expr]) -> Callable[[Iterator[Any]], Iterator[Any]]:
    """What a worker runs: a partition's rows in, and one row out, which has the count and the fold's state."""

    def work(batches: Iterator[Any]) -> Iterator[Any]:
        count, state = 0, None
        try:
            for batch in whole_clusters((batch_of(pl.DataFrame(each), inputs) for each in batches), fold.cluster):
                count += batch.size
                state = fold.run([batch], state)
        except SurveyError as error:
            state = error
        yield pa.record_batch({"count": [count], "state": [pickle.dumps(state)]})

    return work


class _WorkerRows(Rows):
    _engine: SparkEngine

    def fold(self, fold: Fold) -> Any:
        partitions = self._engine.partition_states(fold, self._where)
        states = [pickle.loads(state) for state in partitions["state"].to_pylist()]
        for state in states:
            if isinstance(state, SurveyError):
                raise state
        self.saw(sum(partitions["count"].to_pylist()))
        return fold.combine(states)


class SparkEngine(SqlEngine):
    """A Spark DataFrame."""

    name = "Spark"
    # Where IEEE arithmetic gives an infinity or NaN, Spark gives a null or an error.
    templates: ClassVar[Mapping[str, str]] = SQL | {
        "/": "({0} * CASE WHEN {1} = 0 THEN power({1}, -1) ELSE 1D END / CASE WHEN {1} = 0 THEN 1D ELSE {1} END)",
        "log": _logarithm("ln"),
        "log2": _logarithm("log2"),
        "log10": _logarithm("log10"),
        "is_number": "(NOT isnan(coalesce({}, double('NaN'))))",
        "double": "{}D",
        "named": "transform(array({}), {} -> {})[0]",
        "once": "CASE WHEN spark_partition_id() >= 0 THEN {} END",
        "position": "array_position(array({1}), {0})",
        "label": "element_at(array({1}), CAST({0} AS INTEGER))",
        "text": "CAST({} AS STRING)",
        "days": "CAST(unix_date({}) AS DOUBLE)",
        "seconds": "(unix_micros({}) / 1e6D)",
        "local_seconds": "(timestampdiff(MICROSECOND, TIMESTAMP_NTZ '1970-01-01 00:00:00', {}) / 1e6D)",
        "duration": "(timestampdiff(MICROSECOND, TIMESTAMP_NTZ '1970-01-01', TIMESTAMP_NTZ '1970-01-01' + {})"
        " / 864e8D)",
        "wide": "DECIMAL(38, 0)",
        "//": "({0} div nullif({1}, 0))",
        "%": "({} % nullif({}, 0))",
        "checked": "CASE WHEN {1} IS NULL THEN {0} ELSE raise_error({1}) END",
        "even": "rint({})",
        "floor": "(rint({0}) - CASE WHEN rint({0}) > {0} THEN 1 ELSE 0 END)",
        "matches": "rlike({}, {})",
        "micros": "unix_micros({})",
        "local_micros": "timestampdiff(MICROSECOND, TIMESTAMP_NTZ '1970-01-01 00:00:00', {})",
        "date": "date_from_unix_date(CAST({} AS INTEGER))",
        "timestamp": "timestampadd(MICROSECOND, {}, TIMESTAMP_NTZ '1970-01-01 00:00:00')",
        "months_on": "add_months({}, {})",
        "digest": "xxhash64({})",
        "remainder": "pmod({}, {})",
        "distinct": "slice(collect_set({}), 1, {})",
    }

    def __init__(self, frame: Any, enums: Mapping[str, pl.DataType] | None = None) -> None:
        self._frame = frame
        self._origin: tuple[SqlEngine, Mapping[str, Expr]] | None = None
        with reported():
            fields = frame.schema.fields
        self._collated = {
            field.name for field in fields if getattr(field.dataType, "collation", "UTF8_BINARY") != "UTF8_BINARY"
        }
        self._check_distinct([field.name for field in fields])
        self.columns = Columns({field.name: _polars_type(field.dataType) for field in fields} | dict(enums or {}))

    def __reduce__(self) -> tuple[Any, ...]:
        # A kernel's closure may reach the engine, though no kernel uses it.
        return object, ()

    def quote_name(self, name: str) -> str:
        if "${" in name:
            raise SurveyError(f"Spark SQL would read part of the column name {name!r} as a variable. Rename it.")
        return "`" + name.replace("`", "``") + "`"

    def column(self, name: str) -> str:
        text = super().column(name)
        if self.columns.types[name].is_float():
            # Spark would hand a comparison of the bare column to Parquet, whose statistics leave out NaN.
            return f"nanvl({text}, {text})"
        return f"collate({text}, 'UTF8_BINARY')" if name in self._collated else text

    def quote_text(self, text: str) -> str:
        # What a backslash or a dollar means depends on the session's settings, so such text goes as bytes.
        return f"CAST(X'{text.encode().hex()}' AS STRING)" if re.search(r"['\\$]", text) else f"'{text}'"

    @property
    def _functions(self) -> Any:
        """The module that suits this frame, even where a process has sessions of both kinds."""
        is_remote = "connect" in type(self._frame).__module__
        return importlib.import_module("pyspark.sql.connect.functions" if is_remote else "pyspark.sql.functions")

    def _sent(self, table: pl.DataFrame) -> Any:
        """A time without a zone would be read in the session's, so it travels as a number."""
        frame = self._frame.sparkSession.createDataFrame(_sendable(table))
        forms = {name: self.templates["timestamp"] if _is_local(kind) else "{}" for name, kind in table.schema.items()}
        return frame.selectExpr(*(f"{form.format(name)} AS {name}" for name, form in forms.items()))

    def _table(self, select: Select) -> Any:
        """A query by the frame's own methods, since `session.sql` makes a view, and dropping that evicts the cache."""
        with reported():
            parsed, rows = self._functions.expr, self._table(select.source) if select.source else self._frame
            rows = rows.alias(SOURCE)
            for name, condition in select.joins.items():
                rows = rows.join(
                    self._sent(select.tables[name]).hint("broadcast").alias(name), parsed(condition), "left"
                )
            rows = rows.where(select.where) if select.where else rows
            if select.groups is None:
                rows = rows.selectExpr(*select.items)
            else:
                # Whether a result repeats its keys depends on a setting, so they are selected once more.
                keys = {f"by_{place}": item for place, item in enumerate(select.items[: select.groups])}
                groups = rows.groupBy(*(parsed(item).alias(name) for name, item in keys.items()))
                rows = groups.agg(*map(parsed, select.items))
                rows = rows.drop(*keys) if keys else rows
            if select.only_together:
                rows = rows.repartition(select.order).sortWithinPartitions(select.order)
            elif select.order:
                rows = rows.orderBy(select.order)
            return rows if select.limit is None else rows.limit(select.limit)

    def _with_values(self, named: Mapping[str, pl.Expr | Sql | Expr]) -> SparkEngine:
        """Columns that do not read the last ones added share their projection.

        Spark Connect analyses a whole plan for each verb, and gives up at about a hundred projections.
        """
        values = {name: value for name, value in named.items() if isinstance(value, Expr)}
        has_parts = any(name.startswith(PART) for name in (*self.columns.types, *named))
        if len(values) < len(named) or has_parts or lookups_in(values.values()):
            return cast("SparkEngine", super()._with_values(named))
        source: SqlEngine = self
        if self._origin and self._origin[1].keys().isdisjoint(columns_in(values.values())):
            source, values = self._origin[0], {**self._origin[1], **values}
        derived = cast("SparkEngine", SqlEngine._with_values(source, values))
        derived._origin = source, values
        return derived

    def _union(self, tables: Sequence[Any], names: Sequence[str]) -> Any:
        with reported():
            rows = functools.reduce(lambda first, second: first.unionByName(second, allowMissingColumns=True), tables)
            return rows.selectExpr(*map(self.quote_name, names))

    def _over(self, table: Any, enums: Mapping[str, pl.DataType]) -> SparkEngine:
        return SparkEngine(table, enums)

    def _fetch(self, purpose: str, select: Select) -> pl.DataFrame:
        record(purpose, select.__str__)
        with reported():
            return pl.DataFrame(self._table(select).toArrow())

    def rows(self, where: Expr) -> Rows:
        return _WorkerRows(self, where)

    def partition_states(self, fold: Fold, where: Expr) -> Any:
        """Run a fold where the rows are."""
        inputs = fetched(fold.inputs)
        select = self.row_query(self.uncast(inputs), where)
        record(f"{fold.purpose} (by mapInArrow)", select.__str__)
        with reported(), _this_python(self._frame.sparkSession), shipping():
            states = self._table(select).mapInArrow(_partition_state(fold, inputs), "count long, state binary")
            return states.toArrow()
