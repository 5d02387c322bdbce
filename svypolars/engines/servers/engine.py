"""The engine for a table on a server. It only reads, and each of its passes is one SELECT or a few."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import polars as pl

from svypolars.calls import as_one_call, one_call
from svypolars.engines.base import COUNT, Aggregate, Engine, Rows, batch_of, record
from svypolars.engines.folds import Batch, order_among
from svypolars.engines.portable import all_translated, portable
from svypolars.engines.servers.dialect import Dialect, Reading, Server, TooWideError
from svypolars.engines.servers.kinds import kind_of, series_of
from svypolars.engines.servers.layers import Layers
from svypolars.engines.sql.queries import SOURCE
from svypolars.engines.symbolic.rows import SummedRows
from svypolars.errors import SurveyError, changed_columns, changed_data, listing
from svypolars.expressions.columns import HIDDEN, Columns, Sql
from svypolars.expressions.tree import TRUE, Expr, bottom_up

# The time that a server takes to plan a query grows as the square of its sums.
_MOST_SUMS = 500
_BATCH_VALUES = 2**19


def _column(name: str) -> Expr:
    return Expr("column", value=name)


def _read(name: str, reading: Reading) -> Expr:
    return Expr("read", Expr("stored", value=name), value=reading)


@dataclass(frozen=True)
class Stored:
    """The user's table or query, and the columns that it had."""

    server: Server
    dialect: Dialect
    source: str
    described: Sequence[tuple[str, Reading]]


@dataclass(eq=False, repr=False)
class ServerEngine(Engine):
    """Each column is defined by an expression in the stored columns of a `source`, which is a table or a subquery.

    So a query holds only the columns that it needs, and no name that the user added is ever sent.
    """

    stored: Stored
    source: str
    definitions: Mapping[str, Expr]
    columns: Columns = field()
    in_database = has_snapshots = True

    def __post_init__(self) -> None:
        self.name = self.stored.dialect.name

    @classmethod
    def of(cls, server: Server, table: str | None, query: str | None) -> ServerEngine:
        """The engine on a named table, or on the rows of a query."""
        with server.session() as session:
            source = session.table(table) if table else f"(\n{query}\n)"
            described, dialect = session.describe(f"SELECT * FROM {source} AS {SOURCE}"), session.dialect()
        if len(types := {name: reading.dtype for name, reading in described}) < len(described):
            names = [name for name, _ in described]
            repeated = listing(name for name in types if names.count(name) > 1)
            raise SurveyError(f"The query has several columns named {repeated}. Give each its own name with AS.")
        definitions = {name: _read(name, reading) for name, reading in described}
        return cls(Stored(server, dialect, source, described), source, definitions, Columns(types))

    def __reduce__(self) -> NoReturn:
        raise SurveyError(f"A table or design on {self.name} cannot be pickled. Build it again on the other side.")

    def check_unchanged(self) -> None:
        with self.stored.server.session() as session:
            if session.describe(f"SELECT * FROM {self.stored.source} AS {SOURCE}") != self.stored.described:
                raise changed_columns()

    def _resolved(self, values: Sequence[Expr], parts: Mapping[int, Expr] | None = None) -> list[Expr]:
        """The values in terms of the stored columns."""
        known: dict[int, Expr] = {}
        for node in bottom_up(values, lambda node: id(node) in known):
            if node.op in ("column", "part"):
                known[id(node)] = self.definitions[node.value] if node.op == "column" else (parts or {})[node.value]
            else:
                known[id(node)] = Expr(node.op, *(known[id(arg)] for arg in node.args), value=node.value)
        return [known[id(value)] for value in values]

    def _defined(self, value: Expr) -> Expr:
        parts: dict[int, Expr] = {}
        for number, part in zip(value.value, value.args, strict=False) if value.op == "let" else ():
            (parts[number],) = self._resolved([part], parts)
        return self._resolved([value.args[-1] if value.op == "let" else value], parts)[0]

    def _layers(self, values: Sequence[Expr], where: Expr = TRUE) -> Layers:
        condition, *resolved = self._resolved([where, *values])
        return Layers(self.stored.dialect, self.source, resolved, condition)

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

    def _grouped(self, keys: Sequence[Expr], aggregates: Sequence[Aggregate], where: Expr) -> tuple[str, list[Any]]:
        """A grouped query, and the types of its columns."""
        layers = self._layers([*keys, *(arg for aggregate in aggregates for arg in aggregate.args)], where)
        items, place = self._fetched(layers, len(keys)), len(keys)
        for item in aggregates:
            template = self.stored.dialect.template(item.kind, kind_of(layers.types[place]) if item.args else "")
            items.append(template.format(*layers.texts[place : (place := place + len(item.args))]))
        grouping = "\nGROUP BY " + ", ".join(str(place + 1) for place in range(len(keys))) if keys else ""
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
        size, parts = _MOST_SUMS, list[pl.Series]()
        while (done := max(len(parts) - len(keys), 0)) < len(aggregates):
            try:
                query, types = self._grouped(keys, aggregates[done : done + size], where)
            except TooWideError:
                if (size := min(size, len(aggregates)) // 2) == 0:
                    raise
                continue
            query += f"\nORDER BY {query.rpartition('GROUP BY ')[2]}" if keys and size < len(aggregates) else ""
            frame = self._fetch(purpose, query + ("" if limit is None else f"\nLIMIT {limit}"), types)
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
        frame = pl.concat(self.frames("collect the rows", [*map(_column, names)], TRUE))
        return frame.rename(dict(zip(frame.columns, names, strict=False)))

    def _with(self, definitions: Mapping[str, Expr]) -> ServerEngine:
        types = Layers(self.stored.dialect, self.source, [*definitions.values()]).types
        columns = Columns({**self.columns.types, **dict(zip(definitions, types, strict=True))})
        return replace(self, definitions={**self.definitions, **definitions}, columns=columns)

    def _subquery(
        self, more: Sequence[Expr] = (), where: Expr = TRUE
    ) -> tuple[Layers, list[str], list[str], dict[str, Expr]]:
        """For a subquery of all the columns: its layers, the texts of `more`, its items, and the new definitions."""
        pairs = [
            (value.args[0], value.value) if value.op == "read" else (value, Reading(self.columns.types[name]))
            for name, value in self.definitions.items()
        ]
        condition, *further = self._resolved([where, *more])
        layers = Layers(self.stored.dialect, self.source, [*(value for value, _ in pairs), *further], condition)
        names = [f"{HIDDEN}{place}" for place in range(len(pairs))]
        items = [
            f"{text} AS {self.stored.dialect.quote_name(name)}" for text, name in zip(layers.texts, names, strict=False)
        ]
        stored = (_read(name, reading) for name, (_, reading) in zip(names, pairs, strict=True))
        return layers, layers.texts[len(pairs) :], items, dict(zip(self.definitions, stored, strict=True))

    def _over(self, query: str, definitions: Mapping[str, Expr], added: Mapping[str, Reading]) -> ServerEngine:
        """The engine on a subquery of `_subquery` items, and then of the `added` columns."""
        engine = replace(self, source=self.stored.dialect.templates["layer"].format(query), definitions=definitions)
        pairs = enumerate(added.items())
        return engine._with({name: _read(f"{HIDDEN}added_{place}", reading) for place, (name, reading) in pairs})

    def _added(self, texts: Sequence[str]) -> list[str]:
        quote = self.stored.dialect.quote_name
        return [f"{text} AS {quote(f'{HIDDEN}added_{place}')}" for place, text in enumerate(texts)]

    def _windowed(
        self, names: Sequence[str], dtype: pl.DataType, values: Sequence[Expr], texts: Callable[..., list[str]]
    ) -> ServerEngine:
        layers, arguments, items, definitions = self._subquery(values)
        query = layers.select([*items, *self._added(texts(*arguments))])
        return self._over(query, definitions, dict.fromkeys(names, Reading(dtype)))

    def _with_own_sql(self, named: Mapping[str, Sql]) -> ServerEngine:
        """SQL of the server's own, which sees the columns that it mentions by their names and in their stored types."""
        dialect, (layers, _, items, definitions) = self.stored.dialect, self._subquery()
        words = " ".join(value.text for value in named.values()).replace('""', '"').lower()
        texts = dict(zip(self.definitions, layers.texts, strict=True))
        seen = {name: texts[name] for name in self.columns.visible if name and name.lower() in words}
        lower = [name.lower() for name in seen]
        seen = {name.lower(): text for name, text in seen.items() if lower.count(name.lower()) == 1} | seen
        inner = layers.select([*items, *(f"{text} AS {dialect.quote_name(name)}" for name, text in seen.items())])
        kept = [dialect.quote_name(value.args[0].value) for value in definitions.values()]
        added = self._added(
            [f"({portable(value, dialect.quote_name, dialect.quote_text)})" for value in named.values()]
        )
        query = f"SELECT {', '.join([*kept, *added])}\nFROM (\n{inner}\n) AS {SOURCE}"
        with self.stored.server.session() as session:
            readings = [reading for _, reading in session.describe(query)[len(kept) :]]
        return self._over(query, definitions, dict(zip(named, readings, strict=True)))

    def with_columns(self, named: Mapping[str, pl.Expr | Sql | Expr]) -> ServerEngine:
        if any(isinstance(value, pl.Expr) for value in named.values()):
            raise SurveyError(
                f"A Polars expression cannot run on {self.name}. Write it as sv.sql(...), which works on every engine."
            )
        named = all_translated(named, self.columns)
        # All the values read the columns as they were, so the server's own SQL first goes under other names.
        texts = {name: value for name, value in named.items() if isinstance(value, Sql)}
        waiting = {name: f"{HIDDEN}waiting_{place}" for place, name in enumerate(texts)}
        engine = self._with_own_sql({waiting[name]: value for name, value in texts.items()}) if texts else self
        values = {name: value if isinstance(value, Expr) else _column(waiting[name]) for name, value in named.items()}
        engine = engine._with({name: engine._defined(value) for name, value in values.items()})
        return engine._only([name for name in engine.columns.types if name not in waiting.values()])

    def _only(self, names: Sequence[str]) -> ServerEngine:
        columns = Columns({name: self.columns.types[name] for name in names})
        return replace(self, definitions={name: self.definitions[name] for name in names}, columns=columns)

    def with_running(self, named: Mapping[str, Expr], order: Expr, code: Expr) -> ServerEngine:
        def texts(order: str, code: str, *values: str) -> list[str]:
            return [self.stored.dialect.templates["running"].format(value, order, code) for value in values]

        return self._windowed([*named], pl.Float64(), [order, code, *named.values()], texts)

    def numbered(self, name: str) -> ServerEngine:
        keys = [
            Expr("position", _column(key), value=tuple(kind.categories)) if isinstance(kind, pl.Enum) else _column(key)
            for key, kind in self.columns.types.items()
            if kind_of(kind) not in ("other", "null")
        ]

        def texts(*order: str) -> list[str]:
            return [f"row_number() OVER (ORDER BY {', '.join(f'{key} ASC NULLS FIRST' for key in order)})"]

        return self._windowed([name], pl.Int64(), keys, texts)

    def counted(self, name: str, keys: Sequence[Expr]) -> ServerEngine:
        def texts(*listed: str) -> list[str]:
            return [f"row_number() OVER (PARTITION BY {', '.join(listed)} ORDER BY {listed[0]})"]

        return self._windowed([name], pl.Int64(), keys, texts)

    def filtered(self, where: Expr) -> ServerEngine:
        if where == TRUE:
            return self
        layers, _, items, definitions = self._subquery((), where)
        return self._over(layers.select(items), definitions, {})

    def head(self, rows: int) -> ServerEngine:
        return replace(self, source=f"(SELECT * FROM {self.source} AS {SOURCE} LIMIT {rows})")

    def export(self, added: Mapping[str, Expr], where: Expr) -> DatabaseTable:
        engine = self.filtered(where).with_columns(added)
        return DatabaseTable(engine._only([*dict.fromkeys([*self.columns.visible, *added])]))

    def as_query(self) -> str:
        """The SELECT of all the columns under their names."""
        pairs = self.definitions.items()
        layers = Layers(self.stored.dialect, self.source, [v.args[0] if v.op == "read" else v for _, v in pairs])
        names = map(self.stored.dialect.quote_name, self.definitions)
        return layers.select([f"{text} AS {name}" for text, name in zip(layers.texts, names, strict=True)])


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
