"""Grouped sums of a long Polars scan whose groups are many and scattered through it.

Beyond some 60,000 groups at a time, the streaming engine keeps the rows until the end. These sums keep only the groups.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import polars as pl

LONG_ROWS = 2**22
SAMPLE_ROWS = 2**17
_MANY_GROUPS = 2**15
# Rows are held until they have this many values, and outnumber the groups enough to repay a merge.
_PART_VALUES, _ROWS_PER_GROUP = 2**22, 2
# How the parts of each kind of aggregate are put together.
MERGED_BY = {"count": "sum", "sum": "sum", "min": "min", "max": "max"}


def are_many(keys: pl.DataFrame) -> bool:
    """Whether the groups are many, by the keys of the first `SAMPLE_ROWS` rows, less any that a filter removes."""
    return keys.n_unique() > min(_MANY_GROUPS, max(keys.height / 2, _MANY_GROUPS / 16))


def summed(
    batches: Iterable[pl.DataFrame], keys: Sequence[str], reductions: Sequence[pl.Expr], kinds: Sequence[str]
) -> pl.DataFrame:
    """The reductions, of these kinds, by group. There is at least one batch, which may be empty."""
    again = [getattr(pl.nth(len(keys) + place), MERGED_BY[kind])() for place, kind in enumerate(kinds)]
    merged: list[pl.DataFrame] = []
    held: list[pl.DataFrame] = []

    def merge() -> None:
        part = pl.concat(held).lazy().group_by(keys).agg(reductions).collect(engine="streaming")
        held.clear()
        merged[:] = [pl.concat([*merged, part]).lazy().group_by(keys).agg(again).collect(engine="streaming")]

    for batch in batches:
        if sum(map(len, held)) > max(_PART_VALUES // batch.width, _ROWS_PER_GROUP * sum(map(len, merged))):
            merge()
        held.append(batch)
    merge()
    return merged[0]
