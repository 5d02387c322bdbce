"""Many-to-one lookups, which can neither repeat nor lose a row of the design."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from svypolars.engines.choice import small_table
from svypolars.errors import SurveyError, listing
from svypolars.expressions.columns import Columns
from svypolars.expressions.tree import Expr, KeyTable, key_names

_TEXT = (pl.String, pl.Categorical, pl.Enum)


def _as_type(values: pl.Series, kind: pl.DataType, name: str) -> pl.Series:
    """The keys in the design's type; one that this type cannot hold becomes null and matches nothing."""
    if values.dtype in _TEXT and kind in _TEXT:
        return values.cast(pl.String).cast(kind, strict=False)
    if values.dtype.is_numeric() and kind.is_numeric():
        cast = values.cast(kind, strict=False)
        return cast if kind.is_float() else cast.set(cast.cast(values.dtype, strict=False).ne_missing(values), None)
    if values.dtype.base_type() != kind.base_type():
        raise SurveyError(f"The key {name!r} is {kind} in the design but {values.dtype} in the lookup. Cast one.")
    return values.cast(kind)


def lookup_columns(
    columns: Columns, other: Any, left_on: Sequence[str], right_on: Sequence[str], suffix: str
) -> tuple[dict[str, Expr], Expr]:
    """The looked-up columns, and the condition that a row has a match."""
    if not left_on or len(left_on) != len(right_on):
        raise SurveyError("join needs on=, or left_on= and right_on= with as many columns each.")
    frame = small_table(other)
    keys = [*map(columns.key, left_on)]
    for name in right_on:
        Columns(frame.schema).key(name)
    key_columns = [
        _as_type(frame.get_column(right), columns.types[left], left)
        for left, right in zip(left_on, right_on, strict=True)
    ]
    labels = pl.DataFrame(dict(zip(key_names(len(keys)), key_columns, strict=True)))
    complete = labels.select(pl.all_horizontal(pl.all().is_not_null())).to_series()
    table = KeyTable(keys, labels.filter(complete))
    if (repeated := table.frame.is_duplicated()).any():
        values = listing(dict.fromkeys(map(table.label, repeated.arg_true())))
        raise SurveyError(
            f"The lookup has several rows for {listing(right_on)} = {values}, so the join would repeat rows of "
            "the design. Keep one row for each key."
        )
    added = {}
    for series in frame.get_columns():
        if series.name not in right_on:
            name = series.name + suffix if series.name in columns.types else series.name
            if name in columns.types or name in added:
                raise SurveyError(f"The join would give two columns named {name!r}. Choose another suffix.")
            added[name] = table.lookup(series.filter(complete))
    return added, table.lookup(np.ones(table.size, dtype=bool))


def equal_to(columns: Columns, name: str, value: datetime.date | datetime.time) -> Expr:
    """The condition that a column holds a date or time. It is a lookup, which needs no engine's literals."""
    kind, wanted = columns.type_of(name), pl.Series([value])
    zones = [getattr(each, "time_zone", None) is None for each in (kind, wanted.dtype)]
    if kind.base_type() != wanted.dtype.base_type() or zones[0] != zones[1]:
        raise SurveyError(f"Column {name!r} has the type {kind}, so it cannot be {value!r}.")
    return KeyTable([columns.key(name)], wanted.cast(kind).to_frame("key_0")).lookup(np.ones(1, dtype=bool))
