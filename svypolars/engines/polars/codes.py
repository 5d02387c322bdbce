"""Each row's entry in a key table, for rows in memory, found once for all of a method's passes."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from svypolars.engines.base import KEPT_BYTES, Engine
from svypolars.expressions.tree import KeyTable

_MOST_ADDRESSES = 2**20

# Only the latest few, and only for as long as their tables live.
_known: weakref.WeakKeyDictionary[KeyTable, tuple[weakref.ref[Engine], pl.Series]] = weakref.WeakKeyDictionary()


def _addressed(table: KeyTable, keys: Sequence[pl.Series]) -> pl.Series | None:
    """Each row's entry, if the keys are whole numbers in a short range. Indexing by them is quicker than hashing."""
    entries = table.frame.get_columns()
    if not table.size or not all(
        key.dtype.is_integer() and key.dtype != pl.Int128 and not key.has_nulls() for key in (*keys, *entries)
    ):
        return None
    ends = [(int(column.min()), int(column.max())) for column in entries]  # type: ignore[arg-type]
    if math.prod(high - low + 1 for low, high in ends) > _MOST_ADDRESSES or any(
        abs(low) > 2**30 or not low <= column.min() <= column.max() <= high  # type: ignore[operator]
        for column, (low, high) in zip(keys, ends, strict=True)
    ):
        return None

    def addresses(columns: Sequence[pl.Series]) -> np.ndarray:
        address = np.zeros(len(columns[0]), dtype=np.int32)
        for column, (low, high) in zip(columns, ends, strict=True):
            address *= high - low + 1
            address -= low
            np.add(address, column.to_numpy(), out=address, casting="unsafe")
        return address

    places = np.full(math.prod(high - low + 1 for low, high in ends), -1, dtype=np.int32)
    places[addresses(entries)] = np.arange(table.size)
    codes = places.take(addresses(keys))
    return pl.Series(codes) if codes.min() >= 0 else None


def codes_of(
    engine: Engine, table: KeyTable, keys: Sequence[pl.Series], join: Callable[[], pl.Series]
) -> pl.Series | None:
    """Each row's entry in the table; None where a join in each pass serves as well, or memory is short."""
    if len(keys) < 2 or not (most := KEPT_BYTES // (4 * len(keys[0]))):
        return None
    if (known := _known.get(table)) and known[0]() is engine:
        return known[1]
    if (codes := _addressed(table, keys)) is None:
        codes = join().rechunk()
    if len(_known) >= most:
        _known.clear()
    _known[table] = weakref.ref(engine), codes
    return codes
