"""Every call of a function that Polars marks as unstable, so that a change in one has a single place to be met."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source


def source(read: Callable[[list[str]], Iterator[pl.DataFrame]], schema: Mapping[str, Any]) -> pl.LazyFrame:
    """A lazy frame whose batches come from a function of the columns that are needed."""

    def batches(
        columns: list[str] | None, predicate: pl.Expr | None, rows: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        for frame in read(columns or list(schema)):
            if rows is not None:
                frame = frame.head(rows)
                rows -= frame.height
            yield frame if predicate is None else frame.filter(predicate)
            if rows == 0:
                return

    return register_io_source(batches, schema=dict(schema))


def batches_of(query: pl.LazyFrame, rows: int | None = None) -> Iterator[pl.DataFrame]:
    """A query's rows, as the streaming engine finds them."""
    return query.collect_batches(chunk_size=rows, engine="streaming")


def lines_of(path: Any, **options: Any) -> pl.LazyFrame:
    """A text file, with a row for each line."""
    return pl.scan_lines(path, **options)


def joined(left: pl.LazyFrame, right: pl.DataFrame, keys: list[str], ordered: bool) -> pl.LazyFrame:
    """A left join that hashes the small side."""
    order: Any = "left" if ordered else "none"
    return left.join(
        right.lazy(), on=keys, how="left", nulls_equal=True, maintain_order=order, build_side="force_right"
    )


def from_sql(text: str) -> pl.Expr:
    """An expression from SQL in Polars' own dialect."""
    return pl.sql_expr(text)


def is_by_row(expression: pl.Expr) -> bool:
    """Whether each row's result depends on that row alone."""
    return expression.meta.is_row_separable()


def scans_of(frame: pl.LazyFrame) -> list[list[str]]:
    """The paths of each scan in a plan. A scan that does not tell them has none."""
    if "PythonDataset SCAN" in frame.explain(optimized=False):  # Asking a Delta or Iceberg scan never returns.
        return []
    plan = frame._ldf.visit()
    scans: list[list[str]] = []
    left = [plan.get_node()]
    while left:
        plan.set_node(left.pop())
        left += (inputs := plan.get_inputs())
        try:
            if not inputs and hasattr(leaf := plan.view_current_node(), "paths"):
                scans.append([*map(str, leaf.paths)])
        except NotImplementedError:
            scans.append([])
    return scans


def streamed_rows(frame: pl.LazyFrame) -> int:
    """About how many rows its files have; 0 if that is unknown, or if its first rows need all the others."""
    plan = frame.explain(optimized=False)
    if re.search(r"SORT BY|AGGREGATE|UNIQUE|\.over\(|\.rank\(", plan):
        return 0
    return sum(map(int, re.findall(r"ESTIMATED ROWS: (\d+)", plan)))
