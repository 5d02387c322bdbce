"""A table or a query in a DuckDB file, which is opened read-only."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import duckdb
import polars as pl
from polars.io.plugins import register_io_source

from svypolars.engines.duckdb import DuckDBEngine, reported
from svypolars.engines.portable import quote_name
from svypolars.errors import SurveyError, listing, one_of
from svypolars.files.options import Options, option


def _select(connection: Any, path: Path, options: Options) -> str:
    if options.query is not None:
        if [statement.type for statement in duckdb.extract_statements(options.query)] != [duckdb.StatementType.SELECT]:
            raise SurveyError("The query must be one SELECT statement.")
        return options.query
    found = connection.sql("SELECT table_schema, table_name FROM information_schema.tables ORDER BY ALL").fetchall()
    tables = {name if schema == "main" else f"{schema}.{name}": (schema, name) for schema, name in found}
    if options.table is None and len(tables) != 1:
        raise SurveyError(
            f"{path} has {'the tables ' + listing(tables, 12) if tables else 'no tables'}. "
            f"Give {option('table')} or {option('query')}."
        )
    wanted = next(iter(tables)) if options.table is None else options.table.removeprefix("main.")
    return "SELECT * FROM " + ".".join(map(quote_name, tables[one_of(wanted, tables, "table")]))


@contextlib.contextmanager
def relation_in(path: Path, options: Options) -> Iterator[Any]:
    """The relation, for as long as the block lasts."""
    with contextlib.ExitStack() as stack:
        with reported():
            connection = stack.enter_context(duckdb.connect())
            # Attaching, unlike connecting, also works while this process has the file open in another mode.
            location = str(path.absolute()).replace("'", "''")
            connection.execute("SET enable_progress_bar = false")  # it would draw on standard output
            connection.execute(f"ATTACH '{location}' AS survey_file (TYPE duckdb, READ_ONLY); USE survey_file")
            relation = connection.sql(_select(connection, path, options))
        yield relation


def scan_database(path: Path, options: Options) -> pl.LazyFrame:
    """A lazy frame that reads only the columns asked for, and holds the file only while it reads."""
    with relation_in(path, options) as relation:
        engine = DuckDBEngine(relation)
        types = {name: kind for name, kind in engine.columns.types.items() if kind != pl.Object}

    def read(
        columns: list[str] | None, predicate: pl.Expr | None, rows: int | None, _batch_size: int | None
    ) -> Iterator[pl.DataFrame]:
        names = columns or list(types)
        select = ", ".join(f"{engine.column(name)} AS {quote_name(name)}" for name in names)
        with relation_in(path, options) as relation, reported():
            query = relation.set_alias("survey_rows").project(select)
            for batch in (query if rows is None else query.limit(rows)).to_arrow_reader(122_880):
                parts = pl.DataFrame(batch).get_columns()
                frame = pl.DataFrame([part.cast(types[part.name]) for part in parts])
                yield frame if predicate is None else frame.filter(predicate)

    return register_io_source(read, schema=types)
