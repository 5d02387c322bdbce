"""The type of each row expression, which strictly typed SQL needs, and values on their way to and from a server."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import polars as pl

from svypolars.engines.operations import POLARS_TYPES
from svypolars.errors import SurveyError
from svypolars.expressions.tree import COMPARISONS, Expr

_KINDS: dict[Any, str] = {dtype: kind for kind, dtype in POLARS_TYPES.items()}
_KINDS |= {pl.UInt8: "int16", pl.UInt16: "int32", pl.UInt32: "int64", pl.UInt64: "wide", pl.Decimal: "decimal"}
_KINDS |= {pl.Date: "date", pl.Datetime: "timestamp", pl.Time: "time", pl.Duration: "duration", pl.Binary: "binary"}
_KINDS |= {pl.Enum: "text", pl.Categorical: "text", pl.Null: "null"}
_RESULTS: dict[str, pl.DataType] = {
    **dict.fromkeys((*COMPARISONS, "and", "or", "not", "not_null", "is_number", "among", "matches"), pl.Boolean()),
    **dict.fromkeys(("text", "||", "lower", "upper", "slice", "trim", "replace", "label"), pl.String()),
    **dict.fromkeys(("length", "position", "year", "month", "day", "doy", "week"), pl.Int32()),
    **dict.fromkeys(("digest", "remainder", "micros", "local_micros"), pl.Int64()),
    **dict.fromkeys(("date", "months_on"), pl.Date()),
    "timestamp": pl.Datetime("us"),
    "null": pl.Null(),
}
# These give the widest of their arguments' types. An operation that is in neither table gives doubles.
_KEEP_TYPE = frozenset(
    ["+", "-", "*", "//", "%", "neg", "abs", "when", "coalesce", "smaller", "larger", "least", "greatest"]
)
_WIDTHS = ("null", "int8", "int16", "int32", "int64", "wide", "decimal", "float32", "float64")


def kind_of(dtype: pl.DataType) -> str:
    """The name by which a dialect knows a type."""
    if isinstance(dtype, pl.Datetime) and dtype.time_zone:
        return "moment"
    return _KINDS.get(dtype.base_type(), "other")


def _width(dtype: pl.DataType) -> int:
    return _WIDTHS.index(kind) if (kind := kind_of(dtype)) in _WIDTHS else len(_WIDTHS)


def type_of(node: Expr, arguments: Sequence[pl.DataType]) -> pl.DataType:
    """The type of an operation's result, from those of its arguments."""
    match node.op:
        case "literal" if type(node.value) is int:
            return pl.Int32() if abs(node.value) < 2**31 else pl.Int64()
        case "literal":
            return {bool: pl.Boolean, str: pl.String}.get(type(node.value), pl.Float64)()
        case "stored":
            return pl.Object()
        case "read":
            return node.value.dtype
        case "lookup":
            return node.value.values.dtype
        case "cast":
            return POLARS_TYPES[node.value]()
        case "enum":
            return pl.Enum(node.value)
        case "checked":
            return arguments[0]
    if node.op in _KEEP_TYPE:
        return max(arguments[node.op == "when" :], key=_width)
    return _RESULTS.get(node.op, pl.Float64())


def as_texts(values: pl.Series, server: str) -> list[str | None]:
    """Values as the texts that SQL casts to their type."""
    match kind_of(values.dtype):
        case "other" | "binary":
            raise SurveyError(
                f"A lookup column of type {values.dtype} cannot be sent to {server}. Join it in the database."
            )
        case "duration":
            values = values.dt.total_microseconds().cast(pl.String) + " microseconds"
        case "time":
            values = values.dt.to_string("%H:%M:%S%.6f")
    return values.cast(pl.String).to_list()


def series_of(values: Sequence[Any], dtype: pl.DataType) -> pl.Series:
    """Values that the templates `fetched` gave: dates in days, times in microseconds, and decimals as text."""
    match kind := kind_of(dtype):
        case "date" | "timestamp" | "moment" | "duration" | "time":
            carried = {"date": pl.Date(), "duration": pl.Duration("us"), "time": pl.Time()}.get(kind, pl.Datetime("us"))
            series = (pl.Series(values=values, dtype=pl.Int64) * (1000 if kind == "time" else 1)).cast(carried)
            return series.cast(dtype)
        case "text" | "decimal" | "wide" | "other":
            series = pl.Series(values=values, dtype=pl.String)
            return series if kind == "other" else series.cast(dtype)
    return pl.Series(values=values, dtype=dtype)
