"""The engine for a table on a server. It only reads, and each of its passes is one SELECT or a few."""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from svypolars.calls import as_one_call, one_call
from svypolars.engines.base import COUNT, Aggregate, Rows, batch_of, record
from svypolars.engines.folds import Batch, order_among
from svypolars.engines.servers.definitions import DefinedTable, column
from svypolars.engines.servers.dialect import TooWideError
from svypolars.engines.servers.kinds import kind_of, series_of
from svypolars.engines.servers.layers import Layers
from svypolars.engines.symbolic.rows import SummedRows
from svypolars.errors import OutOfRangeError, SurveyError, changed_data, listing
from svypolars.expressions.tree import TRUE, Expr

# The time that a server takes to plan a query grows as the square of its sums.
_MOST_SUMS = 500
_BATCH_VALUES = 2**19


def _positions(count: int) -> str:
    return ", ".join(str(place + 1) for place in range(count))


class ServerEngine(DefinedTable):
    """Reads a `DefinedTable`."""

    def _layers(self, values: Sequence[Expr], where: Expr = TRUE, is_quick: bool = False) -> Layers:
        dialect, (condition, *resolved) = self.stored.dialect, self._resolved([where, *values])
        dialect = replace(dialect, templates={**dialect.templates, **dialect.quick}) if is_quick else dialect
        return Layers(dialect, self.source, resolved, condition)

    def _fetched(self, layers: Layers, count: int | None = None) -> list[str]:
        """The first values, in the forms in which they travel."""
        pairs = zip(layers.texts[:count], layers.types, strict=False)
        return [self.stored.dialect.template("fetched", kind_of(dtype)).format(text) for text, dtype in pairs]

    @staticmethod
    def _frame(rows: Sequence[tuple[Any, ...]], types: Sequence[pl.DataType]) -> pl.DataFrame:
        columns = zip(*rows, strict=True) if rows else [()] * len(types)
        pairs = enumerate(zip(columns, types, strict=False))
        return pl.DataFrame([series_of(values, dtype).alias(str(place)) for place, (values, dtype) in pairs])

    def _fetch(self, purpose: str, query: str, types: Sequence[pl.DataType]) -> pl.DataFrame:
        record(purpose, lambda: query + ";")
        with self.stored.server.session() as session:
            return self._frame(session.fetch(query), types)

    def _grouped(
        self, keys: Sequence[Expr], aggregates: Sequence[Aggregate], where: Expr, is_quick: bool = False
    ) -> tuple[str, list[Any]]:
        """A grouped query, and the types of its columns."""
        layers = self._layers([*keys, *(arg for aggregate in aggregates for arg in aggregate.args)], where, is_quick)
        items, place = self._fetched(layers, len(keys)), len(keys)
        for item in aggregates:
            template = self.stored.dialect.template(item.kind, kind_of(layers.types[place]) if item.args else "")
            items.append(template.format(*layers.texts[place : (place := place + len(item.args))]))
        grouping = f"\nGROUP BY {_positions(len(keys))}" if keys else ""
        return layers.select(items) + grouping, [*layers.types[: len(keys)], *[pl.Float64()] * len(aggregates)]

    def _checked_keys(self, keys: Sequence[Expr], frame: pl.DataFrame) -> pl.DataFrame:
        for key, values in zip(keys, frame.get_columns(), strict=False):
            stored = self.definitions[key.value] if key.op == "column" else key
            if stored.op == "read" and stored.value.is_rounded and (values.fill_nan(None).abs() >= 2**53).any():
                raise SurveyError(
                    f"Column {key.value!r} is a NUMERIC with labels too long for a double, which would merge them. "
                    "Cast it to text, or to a NUMERIC of at most 38 digits, in query=."
                )
        return frame

    @as_one_call
    def _aggregate(
        self, purpose: str, keys: Sequence[Expr], aggregates: Sequence[Aggregate], where: Expr, limit: int | None
    ) -> pl.DataFrame:
        """Many sums take several queries, whose groups come in the same order."""
        size, is_quick, parts = _MOST_SUMS, True, list[pl.Series]()
        while (done := max(len(parts) - len(keys), 0)) < len(aggregates):
            try:
                query, types = self._grouped(keys, aggregates[done : done + size], where, is_quick)
                query += f"\nORDER BY {_positions(len(keys))}" if keys and size < len(aggregates) else ""
                frame = self._fetch(purpose, query + ("" if limit is None else f"\nLIMIT {limit}"), types)
            except TooWideError:
                if (size := min(size, len(aggregates)) // 2) == 0:
                    raise
                continue
            except OutOfRangeError:
                if not is_quick:
                    raise
                is_quick = False
                continue
            if parts and len(parts[0]) != frame.height:
                raise changed_data()
            parts += frame.get_columns()[len(keys) if parts else 0 :]
        return self._checked_keys(keys, pl.DataFrame([part.alias(str(place)) for place, part in enumerate(parts)]))

    @as_one_call
    def levels(self, wanted: Sequence[tuple[Expr, Expr]], where: Expr, limit: int) -> list[pl.Series]:
        each = []
        for value, condition in wanted:
            query, types = self._grouped([value], [], where & condition & Expr("not_null", value))
            frame = self._fetch("find the levels", f"{query}\nLIMIT {limit}", types)
            each.append(self._checked_keys([value], frame).to_series().sort())
        return each

    def largest_group(self, keys: Sequence[Expr]) -> int:
        query, types = self._grouped(keys, [COUNT], TRUE)
        query += f"\nORDER BY {len(types)} DESC\nLIMIT 1"
        return int(self._fetch("size the largest unit", query, types).to_series(-1).max() or 0)  # type: ignore[arg-type]

    def rows(self, where: Expr) -> Rows:
        return SummedRows(self, where)

    def frames(self, purpose: str, values: Sequence[Expr], where: Expr) -> Generator[pl.DataFrame]:
        """The values, a batch of rows at a time. There is always a first batch."""
        layers, order = self._layers(values, where), order_among(values)
        query = layers.select(self._fetched(layers) or ["0"]) + (
            f"\nORDER BY {values.index(order) + 1}" if order else ""
        )
        record(f"{purpose} (the rows are streamed)", lambda: query + ";")
        size = max(1_000, _BATCH_VALUES // max(len(values), 4))
        with self.stored.server.session() as session, contextlib.closing(session.stream(query, size)) as batches:
            for rows in batches:
                yield self._frame(rows, layers.types or [pl.Int32()])

    def batches(self, purpose: str, values: Sequence[Expr], where: Expr) -> Generator[Batch]:
        with contextlib.closing(self.frames(purpose, values, where)) as frames:
            yield from (batch_of(frame, values) for frame in frames if frame.height)

    def collect(self, names: Sequence[str] | None = None) -> pl.DataFrame:
        names = [*(self.columns.types if names is None else names)]
        frame = pl.concat(self.frames("collect the rows", [*map(column, names)], TRUE))
        return frame.rename(dict(zip(frame.columns, names, strict=False)))

    def export(self, added: Mapping[str, Expr], where: Expr) -> DatabaseTable:
        engine = self.filtered(where).with_columns(added)
        return DatabaseTable(engine._only([*dict.fromkeys([*self.columns.visible, *added])]))


class DatabaseTable:
    """Rows that lie in a database, from `sv.database` or a design's `frame()`. Give it to `sv.design`."""

    def __init__(self, engine: ServerEngine) -> None:
        self._engine = engine

    @property
    def schema(self) -> pl.Schema:
        """The columns' names, and the types that they are read as."""
        return pl.Schema(self._engine.columns.types)

    @property
    def query(self) -> str:
        """The SELECT that gives these rows, for a statement of your own such as CREATE TABLE ... AS."""
        return self._engine.as_query()

    def collect(self) -> pl.DataFrame:
        """Copy all the rows into memory."""
        return self._engine.collect()

    @contextlib.contextmanager
    def snapshot(self) -> Generator[None]:
        """A block in which all calls see the database as it is now. Otherwise each call has a snapshot of its own."""
        with one_call():
            self._engine.check_unchanged()
            yield

    def __repr__(self) -> str:
        return f"Rows in {self._engine.name}, with the columns {listing(self._engine.columns.types, 12)}"
