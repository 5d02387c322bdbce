"""The columns, missing codes and types that the user declared, applied to a file of any format."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from svypolars.errors import SurveyError
from svypolars.expressions.columns import Columns
from svypolars.files.options import Options, option


def exact(frame: pl.LazyFrame, names: Sequence[str]) -> list[pl.Expr]:
    """Columns by position, since `pl.col` reads some names as patterns."""
    places = {name: place for place, name in enumerate(frame.collect_schema())}
    return [pl.nth(places[name]) for name in names]


def to_read(names: Sequence[str], options: Options) -> list[str]:
    """Those of a file's columns that are asked for. If none is, its first one still counts the rows."""
    return [name for name in names if not options.columns or name in options.columns] or list(names[:1])


def with_unread(frame: pl.LazyFrame, names: Sequence[str]) -> pl.LazyFrame:
    """With empty columns for the names that were not read, so that a misspelt name is compared with them all."""
    schema = frame.collect_schema()
    unread = [pl.lit(None).alias(name) for name in names if name not in schema]
    return frame.with_columns(unread) if unread else frame


def check_names(frame: pl.LazyFrame, options: Options) -> None:
    """Refuse an option that names a column which the file lacks."""
    columns = Columns(frame.collect_schema())
    for name in options.named_columns:
        columns.type_of(name)


def single_precision(code: float) -> float:
    """The double that a fraction becomes if it was ever stored in four bytes, provided that those kept its digits."""
    with np.errstate(over="ignore"):
        narrowed = np.float32(code)
    return float(narrowed) if float(str(narrowed)) == code and not narrowed.is_integer() else code


def numeric_codes(name: str, options: Options) -> list[float]:
    """Those of a column's declared missing codes that are numbers."""
    return pl.Series(options.codes_of(name), dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls().to_list()


def without_codes(name: str, column: pl.Expr, kind: pl.DataType, options: Options) -> pl.Expr:
    """With nulls for its declared missing codes, which are then no levels of an Enum."""
    if not (codes := options.codes_of(name)):
        return column
    if kind.is_numeric() and (numbers := numeric_codes(name, options)):
        if kind.is_integer():  # a double cannot tell long integers apart
            long = pl.Series(codes).cast(pl.Int128, strict=False).drop_nulls().to_list()
            whole = [*long, *(int(number) for number in numbers if number.is_integer() and abs(number) < 2**53)]
            return pl.when(~column.cast(pl.Int128).is_in(pl.Series(whole, dtype=pl.Int128).implode())).then(column)
        stored = pl.Series([*numbers, *map(single_precision, numbers)]).cast(kind if kind.is_float() else pl.Float64)
        return pl.when(~column.cast(stored.dtype).is_in(stored.implode())).then(column)
    if kind in (pl.String, pl.Categorical, pl.Enum):
        column = pl.when(~column.cast(pl.String).is_in(codes)).then(column)
    if isinstance(kind, pl.Enum):
        return column.cast(pl.String).cast(pl.Enum([level for level in kind.categories if level not in codes]))
    return column


def _typed(column: pl.Expr, kind: pl.DataType, wanted: pl.DataType, date_format: str | None) -> pl.Expr:
    if kind in (pl.Time, pl.Duration) and wanted.is_numeric():
        # A cast would count the type's own unit, which differs between files and even with the largest value.
        column, kind = column.cast(pl.Duration("us")).dt.total_microseconds() / 1e6, pl.Float64()
    if wanted in (pl.Date, pl.Datetime) and date_format and (kind == pl.String or kind.is_numeric()):
        text = column if kind == pl.String else _typed(column, kind, pl.Int64(), None).cast(pl.String)
        return text.str.strptime(wanted, date_format)  # type: ignore[arg-type]
    if wanted == pl.Date and kind == pl.String:
        return column.str.to_date("%Y-%m-%d")
    if kind.is_numeric() and (wanted == pl.Boolean or (kind.is_float() and wanted.is_integer())):
        # A cast would round quietly. A value that it changes goes through as text instead, and so fails.
        is_exact = column.is_in([0, 1]) if wanted == pl.Boolean else column == column.floor()
        whole = column.cast(pl.Int64, strict=False).cast(pl.String)
        column = pl.when(is_exact).then(whole).otherwise(column.cast(pl.String) + " (inexact)").cast(pl.Int64)
    return column.cast(wanted)


def _check_types(frame: pl.LazyFrame, typed: dict[str, pl.Expr], options: Options) -> None:
    """All in one pass, and only after a failure one by one."""
    try:
        frame.select(value.hash().max().alias(name) for name, value in typed.items()).collect(engine="streaming")
    except pl.exceptions.PolarsError as error:
        for name in typed if len(typed) > 1 else ():
            _check_types(frame, {name: typed[name]}, options)
        wanted = options.type_of(name := next(iter(typed)))
        remedy = f"{option('date_format')}, such as '%d/%m/%Y'" if wanted.is_temporal() else option("null_values")
        cause = str(error).splitlines()[0]
        raise SurveyError(f"Column {name!r} cannot be read as {wanted}: {cause}. Give {remedy}.") from error


def as_type(frame: pl.LazyFrame, name: str, column: pl.Expr, options: Options) -> pl.Expr:
    """An expression on `frame` in the type that was declared for `name`, which its values are checked to fit."""
    kind, wanted = frame.select(column).collect_schema().dtypes()[0], options.type_of(name)
    if kind != wanted:
        _check_types(frame, {name: (column := _typed(column, kind, wanted, options.date_format))}, options)
    return column


def as_declared(frame: pl.LazyFrame, options: Options) -> pl.LazyFrame:
    """A value that does not fit its column's declared type is an error now."""
    check_names(frame, options)
    if options.columns:
        frame = frame.select(exact(frame, list(dict.fromkeys(options.columns))))
    coded, typed = {}, {}
    for place, (name, kind) in enumerate(frame.collect_schema().items()):
        column = without_codes(name, stored := pl.nth(place), kind, options)
        if (wanted := options.type_of(name)) is not None and wanted != kind:
            typed[name] = _typed(column, kind, wanted, options.date_format)
        elif column is not stored:
            coded[name] = column
    if typed:
        _check_types(frame, typed, options)
    return frame.with_columns(value.alias(name) for name, value in (coded | typed).items()) if coded or typed else frame
