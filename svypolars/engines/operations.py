"""Each operation of the row-expression tree, in Polars and in SQL."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import polars as pl

POLARS_TYPES: dict[str, Any] = {
    "int8": pl.Int8,
    "int16": pl.Int16,
    "int32": pl.Int32,
    "int64": pl.Int64,
    "wide": pl.Int128,
}
POLARS_TYPES |= {"float32": pl.Float32, "float64": pl.Float64, "boolean": pl.Boolean, "text": pl.String}
SQL_TYPES = {"int8": "TINYINT", "int16": "SMALLINT", "int32": "INTEGER", "int64": "BIGINT", "float32": "FLOAT"}
SQL_TYPES |= {"float64": "DOUBLE", "boolean": "BOOLEAN", "text": "STRING"}


def _towards_zero(function: Callable[[pl.Expr, pl.Expr], pl.Expr], both_signs: bool) -> Callable[..., pl.Expr]:
    def apply(a: pl.Expr, b: pl.Expr) -> pl.Expr:
        is_negative = (a < 0) != (b < 0) if both_signs else a < 0
        return function(a.abs(), b.abs()) * (1 - 2 * is_negative.cast(pl.Int8))

    return apply


def _trim(options: tuple[str, str], text: pl.Expr) -> pl.Expr:
    return getattr(text.str, "strip_chars" + {"BOTH": "", "LEADING": "_start", "TRAILING": "_end"}[options[0]])(
        options[1]
    )


POLARS_WITH_OPTION: dict[str, Callable[[Any, pl.Expr], pl.Expr]] = {
    "cast": lambda to, value: value.cast(POLARS_TYPES[to], strict=False),
    "trim": _trim,
    "replace": lambda pair, text: text.str.replace_many([pair[0]], [pair[1]]),
    "matches": lambda pattern, text: text.str.contains(pattern),
    "months_on": lambda count, date: date.dt.offset_by(f"{count}mo"),
    "among": lambda constants, value: value.is_in(pl.Series(constants).implode()),
    "position": lambda labels, text: text.cast(pl.Enum(labels)).to_physical().cast(pl.Int64) + 1,
    "label": lambda labels, position: position.replace_strict(dict(enumerate(labels, 1)), return_dtype=pl.String),
    "enum": lambda labels, text: text.cast(pl.Enum(labels)),
}
POLARS: dict[str, Callable[..., pl.Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "neg": operator.neg,
    "not": operator.inv,
    "and": pl.all_horizontal,
    "or": pl.any_horizontal,
    "when": lambda condition, then, otherwise: pl.when(condition).then(then).otherwise(otherwise),
    "least": pl.min_horizontal,
    "greatest": pl.max_horizontal,
    **dict.fromkeys(("cluster", "ordered"), lambda value: value),
    "float": lambda value: value.cast(pl.Float64),
    "days": lambda value: value.dt.epoch("d").cast(pl.Float64),
    **dict.fromkeys(("seconds", "local_seconds"), lambda value: value.dt.epoch("us").cast(pl.Float64) / 1e6),
    "duration": lambda value: value.dt.total_microseconds().cast(pl.Float64) / 86_400e6,
    "text": lambda value: value.cast(pl.String),
    "not_null": pl.Expr.is_not_null,
    "is_number": lambda value: value.is_not_nan().fill_null(False),
    "null_as_nan": lambda value: value.fill_null(float("nan")),
    "exp": pl.Expr.exp,
    "log": pl.Expr.log,
    "log2": lambda value: value.log(2),
    "log10": pl.Expr.log10,
    "sqrt": pl.Expr.sqrt,
    "abs": pl.Expr.abs,
    "digest": lambda *values: pl.struct(value.alias(str(place)) for place, value in enumerate(values)).hash().hash(),
    "remainder": operator.mod,
    "null": lambda: pl.lit(None),
    "//": _towards_zero(operator.floordiv, True),
    "%": _towards_zero(operator.mod, False),
    "||": operator.add,
    "coalesce": pl.coalesce,
    "smaller": lambda a, b: pl.when(a.is_null() | (b < a)).then(b).otherwise(a),
    "larger": lambda a, b: pl.when(a.is_null() | (b > a)).then(b).otherwise(a),
    # Polars has no way to raise an error in some rows, but for a cast that fails.
    "checked": lambda value, message: pl.when(message.cast(pl.Int8).is_null()).then(value),
    "round": lambda value: value.round(0, mode="half_away_from_zero"),
    "even": lambda value: value.round(0, mode="half_to_even"),
    **{name: getattr(pl.Expr, name) for name in ("floor", "sin", "cos", "tan")},
    "atan": pl.Expr.arctan,
    "lower": lambda text: text.str.to_lowercase(),
    "upper": lambda text: text.str.to_uppercase(),
    "length": lambda text: text.str.len_chars(),
    "slice": lambda text, start, size: text.str.slice(start, size),
    **dict.fromkeys(("micros", "local_micros"), lambda value: value.dt.epoch("us")),
    "date": lambda days: days.cast(pl.Int32).cast(pl.Date),
    "timestamp": lambda micros: micros.cast(pl.Datetime("us")),
    "year": lambda date: date.dt.year(),
    "month": lambda date: date.dt.month(),
    "day": lambda date: date.dt.day(),
    "doy": lambda date: date.dt.ordinal_day(),
    "week": lambda date: date.dt.week(),
}
SQL = {
    **{op: f"({{}} {op} {{}})" for op in ("+", "-", "*", "/", "<", "<=", ">", ">=")},
    "==": "({} = {})",
    "!=": "({} <> {})",
    "^": "power({}, {})",
    "neg": "(- {})",
    "not": "(NOT {})",
    "when": "CASE WHEN {} THEN {} ELSE {} END",
    "least": "least({}, {})",
    "greatest": "greatest({}, {})",
    "float": "CAST({} AS DOUBLE)",
    "not_null": "({} IS NOT NULL)",
    "is_number": "coalesce(NOT isnan({}), false)",
    "null_as_nan": "coalesce({}, CAST('NaN' AS DOUBLE))",
    "log": "ln({})",
    **dict.fromkeys(("cluster", "ordered", "enum", "string", "double"), "{}"),
    "among": "({} IN ({}))",
    **{name: name + "({})" for name in ("exp", "log2", "log10", "sqrt", "abs")},
    "null": "NULL",
    "||": "({} || {})",
    "coalesce": "coalesce({}, {})",
    "smaller": "least({}, {})",
    "larger": "greatest({}, {})",
    "cast": "TRY_CAST({} AS {})",
    "trim": "trim({1} {2} FROM {0})",
    "replace": "replace({}, {}, {})",
    "slice": "substr({}, CAST({} AS INTEGER) + 1, CAST({} AS INTEGER))",
    "doy": "dayofyear({})",
    "week": "weekofyear({})",
    **{
        name: name + "({})"
        for name in ("round", "sin", "cos", "tan", "atan", "lower", "upper", "length", "year", "month", "day")
    },
}
