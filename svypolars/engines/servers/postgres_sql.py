"""PostgreSQL's dialect, and how its types are read."""

from __future__ import annotations

import re

import polars as pl

from svypolars.engines import portable
from svypolars.engines.operations import SQL
from svypolars.engines.servers.dialect import Dialect, Reading
from svypolars.errors import SurveyError

_NAN, _INFINITY, _MINUS_INFINITY = ("'NaN'::float8", "'Infinity'::float8", "'-Infinity'::float8")
_EXACT = ' COLLATE "C"'
_LONGEST_NAME = 63
CHECK_FAILED = "svypolars: "
"""Marks our own message within the error of a cast, which is how a row raises one."""


def _sendable(text: str) -> str:
    if re.search(r"[\0\ud800-\udfff]", text):
        raise SurveyError(f"PostgreSQL's text cannot hold {text[:80]!r}, which has a NUL or is not valid Unicode.")
    return text


def _quote_name(name: str) -> str:
    if not 0 < len(_sendable(name).encode()) <= _LONGEST_NAME:
        raise SurveyError(f"A name in PostgreSQL has 1 to {_LONGEST_NAME} bytes, so it cannot be {name!r}. Rename it.")
    return portable.quote_name(name)


def _quote_text(text: str) -> str:
    """What a backslash means in a plain string depends on a setting, and in an E string it does not."""
    return "E" * ("\\" in text) + portable.quote_text(_sendable(text).replace("\\", "\\\\"))


def _array(texts: list[str | None]) -> str:
    items = ("NULL" if text is None else '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"' for text in texts)
    return _quote_text("{" + ",".join(items) + "}")


def _pattern(pattern: str) -> str:
    def either_case(words: re.Match[str]) -> str:
        return "(" + re.sub("[a-z]", lambda letter: f"[{letter[0]}{letter[0].upper()}]", words[1]) + ")"

    pattern = re.sub(r"\\x\{(\w+)\}", lambda code: f"\\U{code[1]:0>8}", pattern)
    return re.sub(r"\(\?i:(.*?)\)", either_case, pattern).replace("\\z", "\\Z")


def _logarithm(text: str) -> str:
    return f"CASE WHEN {{0}} > 0 THEN {text} WHEN {{0}} = 0 THEN {_MINUS_INFINITY} ELSE {{0}} + {_NAN} END"


def _integer_casts(kind: str, bits: int) -> dict[str, str]:
    """A cast that gives null where the value does not fit."""
    form = f"CASE WHEN @ >= -{2**bits} AND @ < {2**bits} THEN CAST(@ AS {{1}}) END"
    narrower = [f"int{size}" for size in (8, 16, 32) if size <= bits]
    return {
        f"cast_{kind}": form.replace("@", "{0}"),
        f"cast_{kind}:text": form.replace("@", "CAST({0} AS numeric)"),
        f"cast_{kind}:boolean": "CAST(CAST({0} AS int4) AS {1})",
        **{f"cast_{kind}:{other}": "CAST({0} AS {1})" for other in narrower},
    }


def _float_casts(kind: str, least: str, most: str) -> dict[str, str]:
    """A cast that gives 0 or an infinity where the value is out of range."""
    form = (
        f"CASE WHEN abs(@) < {least} THEN 0 WHEN abs(@) > {most} AND @ <> 'NaN'"
        " THEN CAST(sign(@) AS {1}) * 'Infinity' ELSE CAST(@ AS {1}) END"
    )
    number = "CAST(regexp_replace({0}, '^[+-]nan', 'nan', 'i') AS numeric)"
    return {
        f"cast_{kind}": "CAST({0} AS {1})",
        f"cast_{kind}:float64": form.replace("@", "{0}"),
        f"cast_{kind}:text": form.replace("@", number),
        f"cast_{kind}:boolean": "CAST(CAST({0} AS int4) AS {1})",
    }


def _micros(infinite: str) -> str:
    """Python and Polars have no infinite times."""
    return f"CASE WHEN NOT isfinite({{0}}) THEN {infinite} ELSE CAST(extract(epoch FROM {{0}}) * 1000000 AS int8) END"


def _within_range(operation: str, on_logarithms: str, with_zero: str) -> str:
    """A product or a quotient that gives 0 or an infinity where it is too small or too large."""
    plain, size = f"{{0}} {operation} {{1}}", f"ln(abs({{0}})) {on_logarithms} ln(abs({{1}}))"
    return (
        f"CASE WHEN abs({{0}}) BETWEEN 1e-150 AND 1e150 AND abs({{1}}) BETWEEN 1e-150 AND 1e150 THEN {plain}"
        f" WHEN {{0}} = 0 OR {{1}} = 0 THEN {with_zero} WHEN {size} < -744 THEN 0"
        f" WHEN {size} BETWEEN 709.78 AND 1500 THEN sign({{0}}) * sign({{1}}) * {_INFINITY} ELSE {plain} END"
    )


_DIVISION = "coalesce({0} / nullif({1}, 0), CASE WHEN {1} IS NOT NULL THEN {0} * (atan2({1}, -1) * 'Infinity') END)"
_ODD = "{1} <> 2 * trunc({1} / 2)"
_FAR = "CASE WHEN {0} > '2000-01-01' THEN 1 ELSE -1 END * "
_DATE_PARTS = ("year", "month", "day", "doy", "week")
_TEMPLATES = SQL | {
    # Where IEEE arithmetic gives an infinity, NaN or 0, PostgreSQL gives an error.
    "*:float64": _within_range("*", "+", "{0} * {1}"),
    "/": _within_range("/", "-", _DIVISION),
    "^": f"CASE WHEN {{0}} = 0 THEN CASE WHEN NOT {{1}} < 0 THEN power({{0}}, {{1}}) WHEN atan2({{0}}, -1) < 0"
    f" AND {{1}} = trunc({{1}}) AND {_ODD} THEN {_MINUS_INFINITY} ELSE {_INFINITY} + abs({{1}}) END"
    f" WHEN {{0}} < 0 AND {{1}} <> trunc({{1}}) THEN CASE WHEN {{0}} > {_MINUS_INFINITY} THEN {_NAN}"
    " ELSE power(abs({0}), {1}) END"
    f" WHEN ln(abs({{0}})) * {{1}} < -745 THEN 0 WHEN ln(abs({{0}})) * {{1}} BETWEEN 709.782712893384 AND {_INFINITY}"
    f" THEN CASE WHEN {{0}} < 0 AND {_ODD} THEN {_MINUS_INFINITY} ELSE {_INFINITY} END ELSE power({{0}}, {{1}}) END",
    "exp": "CASE WHEN abs({0}) < 709 THEN exp({0}) WHEN {0} < -745 THEN 0"
    f" WHEN {{0}} > 709.782712893384 THEN {{0}} + {_INFINITY} ELSE exp({{0}}) END",
    "sqrt": f"CASE WHEN {{0}} >= 0 THEN sqrt({{0}}) ELSE {{0}} + {_NAN} END",
    "log": _logarithm("ln({0})"),
    "log2": _logarithm("ln({0}) / ln(2::float8)"),
    "log10": _logarithm("log10({0})"),
    **{
        name: f"CASE WHEN abs({{0}}) = {_INFINITY} THEN {_NAN} ELSE {name}({{0}}) END" for name in ("sin", "cos", "tan")
    },
    "round": "CASE WHEN abs({0} - trunc({0})) = 0.5 THEN trunc({0}) + sign({0}) ELSE round({0}) END",
    "even": "round({0})",
    "floor": "floor({0})",
    "//": "({0} / nullif({1}, 0))",
    "//:wide": "div({0}, nullif({1}, 0))",
    "%": "({0} % nullif({1}, 0))",
    "is_number": f"(({{0}} <> {_NAN}) IS TRUE)",
    "null_as_nan": f"coalesce({{0}}, {_NAN})",
    "checked": f"CASE WHEN CAST('{CHECK_FAILED}' || {{1}} AS int4) IS NULL THEN {{0}} END",
    "digest": "hashtextextended(CAST(ROW({0}) AS text)" + _EXACT + ", 0)",
    "remainder": "(({0} % {1} + {1}) % {1})",
    # Casts
    "float": "CAST({0} AS float8)",
    "float:float64": "{0}",
    "float:boolean": "CAST(CAST({0} AS int4) AS float8)",
    "cast": "CAST({0} AS {1})",
    **{key: form for bits in (8, 16, 32, 64) for key, form in _integer_casts(f"int{bits}", bits - 1).items()},
    "cast_wide": "CAST({0} AS {1})",
    "cast_wide:boolean": "CAST(CAST({0} AS int4) AS {1})",
    **_float_casts("float32", "1e-45", "3.4028234e38"),
    **_float_casts("float64", "5e-324", "1.7976931348623157e308"),
    # Text
    "text": f"(CAST({{0}} AS text){_EXACT})",
    "text:text": "{0}",
    "matches": "({0} ~ {1})",
    "position": "array_position(ARRAY[{1}], {0})",
    "label": "(ARRAY[{1}])[{0}]",
    **{name: f'({name}(({{0}}) COLLATE "default"){_EXACT})' for name in ("lower", "upper")},
    # Dates
    "days": "(date_part('epoch', {0}) / 86400::float8)",
    **dict.fromkeys(("seconds", "local_seconds"), "date_part('epoch', {0})"),
    "duration": "(date_part('epoch', {0}) / 86400::float8)",
    **dict.fromkeys(("micros", "local_micros"), _micros("NULL")),
    "date": "(DATE '1970-01-01' + CAST({0} AS int4))",
    "timestamp": "(DATE '1970-01-01' + CAST({0} / 86400000000 AS int4) + {0} % 86400000000 * INTERVAL '1 microsecond')",
    "months_on": "CAST({0} + make_interval(months => {1}) AS date)",
    **{name: f"CAST(date_part('{name}', {{0}}) AS int4)" for name in _DATE_PARTS},
    # Constants, aggregates and clauses
    "string": "({0}" + _EXACT + ")",
    "double": "'{0}'::float8",
    "count": "count(*)",
    **{name: name + "(CAST({0} AS float8))" for name in ("sum", "min", "max")},
    **{f"{name}:float64": name + "({0})" for name in ("sum", "min", "max")},
    "covariance": "covar_pop({0}, {1})",
    "running": "sum({0}) OVER (PARTITION BY {2} ORDER BY {1})"
    " - sum({0}) OVER (PARTITION BY {2} ORDER BY {1} RANGE BETWEEN CURRENT ROW AND CURRENT ROW) / 2",
    "lookup_column": "unnest(CAST({0} AS {1}[]))",
    "lookup_column:text": "unnest(CAST({0} AS {1}[]))" + _EXACT,
    "layer": "(\n{0}\nOFFSET 0)",
    # The planner takes a condition that it cannot judge to keep half the rows. Of several, it might expect none.
    "where": "WHERE CASE WHEN {0} THEN true END",
    "fetched": "{0}",
    **{f"fetched:{kind}": "CAST({0} AS text)" for kind in ("decimal", "wide", "other", "null")},
    "fetched:date": f"CASE WHEN NOT isfinite({{0}}) THEN {_FAR}10000000 ELSE {{0}} - DATE '1970-01-01' END",
    **dict.fromkeys(("fetched:timestamp", "fetched:moment"), _micros(_FAR + str(10**18))),
    **dict.fromkeys(("fetched:time", "fetched:duration"), "CAST(extract(epoch FROM {0}) * 1000000 AS int8)"),
}
_TYPES = {"int8": "int2", "int16": "int2", "int32": "int4", "int64": "int8", "wide": "numeric", "decimal": "numeric"}
_TYPES |= {"float32": "float4", "float64": "float8", "boolean": "boolean", "text": "text", "null": "text"}
_TYPES |= {"date": "date", "timestamp": "timestamp", "moment": "timestamptz", "time": "time", "duration": "interval"}

_QUICK = {"*:float64": "({0} * {1})", "/": _DIVISION, "/:constant": "({0} / {1})"}

POSTGRES = Dialect("PostgreSQL", _TEMPLATES, _QUICK, _TYPES, 1_600, _quote_name, _quote_text, _pattern, _array)

_AS_TEXT = _TEMPLATES["text"]
_READINGS = {
    "bool": Reading(pl.Boolean()),
    "int2": Reading(pl.Int16()),
    "int4": Reading(pl.Int32()),
    "int8": Reading(pl.Int64()),
    "float4": Reading(pl.Float32()),
    "float8": Reading(pl.Float64()),
    "numeric": Reading(pl.Float64(), "CAST({0} AS float8)", is_rounded=True),
    "money": Reading(pl.Float64(), "CAST(CAST({0} AS numeric) AS float8)"),
    "text": Reading(pl.String(), "({0}" + _EXACT + ")"),
    "date": Reading(pl.Date()),
    "time": Reading(pl.Time()),
    "timestamp": Reading(pl.Datetime("us")),
    "timestamptz": Reading(pl.Datetime("us", "UTC")),
    # Months have no fixed length, and PostgreSQL compares and measures them by different rules.
    "interval": Reading(pl.Duration("us"), "make_interval(secs => date_part('epoch', {0}))"),
    "bytea": Reading(pl.Binary()),
    **dict.fromkeys(("json", "jsonb", "record"), Reading(pl.Object())),
}


def reading_of(name: str, category: str, labels: list[str], precision: int | None, scale: int | None) -> Reading:
    """For a type as `pg_type` has it. One that Polars lacks, such as UUID, is read as text."""
    if category == "E":
        return Reading(pl.Enum(labels), _AS_TEXT)
    if category in "AC":
        return Reading(pl.Object())
    if name == "numeric" and precision and scale is not None and 0 <= scale <= precision <= 38:
        return Reading(pl.Decimal(precision, scale), "nullif({0}, 'NaN')")
    return _READINGS.get(name, Reading(pl.String(), _AS_TEXT))
