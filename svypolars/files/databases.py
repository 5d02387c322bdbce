"""A table or a query in a DuckDB file, which is only read."""

from __future__ import annotations

import contextlib
import json
import os
import re
import shutil
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import duckdb
import polars as pl

from svypolars.engines.polars import unstable
from svypolars.engines.portable import quote_name, quote_text
from svypolars.engines.sql.duckdb import DuckDBEngine, from_arrow, reported
from svypolars.engines.sql.queries import SOURCE
from svypolars.errors import SurveyError, listing, one_of
from svypolars.files.options import Options, option
from svypolars.files.reads import noted
from svypolars.files.sources import held_descriptor

_ACTS = re.compile(
    r"\b((?:en|dis)able_(?:logging|profiling)|\w*checkpoint|json_execute_serialized_sql|truncate_duckdb_logs|"
    r"\w+_external_resource\w*|\w+_grammar_extension|write_log|nextval|setval)\"?\s*\(",
    re.IGNORECASE,
)
_WRITES = re.compile("COPY|INSERT|UPDATE|DELETE|MERGE_INTO|CREATE|EXPORT")
# One thread must not close a file while another has found it open and is about to share it.
_OPENING = threading.RLock()
_DEFINITIONS = """
    SELECT view_name, sql FROM duckdb_views() WHERE NOT internal
    UNION ALL SELECT function_name, macro_definition FROM duckdb_functions() WHERE NOT internal"""


def _select(connection: Any, path: Path, options: Options) -> str:
    if options.query is not None:
        if [statement.type for statement in duckdb.extract_statements(options.query)] != [duckdb.StatementType.SELECT]:
            raise SurveyError("The query must be one SELECT statement.")
        return options.query
    found = connection.sql(
        "SELECT table_schema, table_name FROM information_schema.tables "
        "WHERE table_catalog = current_database() ORDER BY ALL"
    ).fetchall()
    tables = {name if schema == "main" else f"{schema}.{name}": (schema, name) for schema, name in found}
    if options.table is None and len(tables) != 1:
        raise SurveyError(
            f"{path} has {'the tables ' + listing(tables, 12) if tables else 'no tables'}. "
            f"Give {option('table')} or {option('query')}."
        )
    wanted = next(iter(tables)) if options.table is None else options.table.removeprefix("main.")
    return "SELECT * FROM " + ".".join(map(quote_name, tables[one_of(wanted, tables, "table")]))


def _with_definitions(connection: Any, text: str) -> str:
    """The query, and the text of each view and macro that it may lead to."""
    left = [(name, body) for name, body in connection.sql(_DEFINITIONS).fetchall() if body]
    while used := [own for own in left if re.search(rf"(?i)(?<!\w){re.escape(own[0])}(?!\w)", text)]:
        text, left = "\n".join([text, *(body for _, body in used)]), [own for own in left if own not in used]
    return text


def _operators(nodes: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for node in nodes:
        yield node
        yield from _operators(node["children"])


def _examine(connection: Any, path: Path, text: str) -> None:
    """Refuse a query that would change anything, and note the tables and files that it reads."""
    whole = _with_definitions(connection, text)
    if acting := _ACTS.search(whole):
        raise SurveyError(f"A query may only read, and {acting[1]} does more.")
    # The optimizer drops tables that it has no need of today.
    connection.execute("PRAGMA disable_optimizer")
    plan = connection.execute(f"EXPLAIN (FORMAT json) {text}").fetchall()[-1][1]
    connection.execute("PRAGMA enable_optimizer")
    reads = noted()
    for node in _operators(json.loads(plan)):
        about = node["extra_info"]
        if _WRITES.search(node["name"]) or _ACTS.search(f"{about.get('Function', '')}("):
            raise SurveyError(f"A query may only read, and this one has the step {node['name'].strip()}.")
        if table := re.search(r'\.main\.(?:"(.*)"|(.*))$', str(about.get("Table", "")), re.DOTALL):
            reads.tables.add((path, (table[2] or table[1].replace('""', '"')).lower()))
    for mark, inner in re.findall(r"""(['"])((?:(?!\1).|\1\1)*)\1""", whole):
        if "." in inner or "/" in inner:
            reads.places.add(Path(os.path.expanduser(inner.replace(mark * 2, mark))))


def _connected(path: Path, stack: contextlib.ExitStack) -> Any:
    """Closing a second handle would release this process's lock. So an open file is shared, or else copied."""
    if (held := held_descriptor(path)) is not None:
        import fcntl

        read_only = fcntl.fcntl(held, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY
        with contextlib.suppress(duckdb.Error):
            return stack.enter_context(duckdb.connect(str(path), read_only=read_only))
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="svypolars-"))) / "copy.duckdb"
        with copy.open("wb") as file:
            while block := os.pread(held, 2**22, file.tell()):
                file.write(block)
        with contextlib.suppress(FileNotFoundError):
            shutil.copyfile(f"{path}.wal", f"{copy}.wal")
        path = copy
    connection = stack.enter_context(duckdb.connect())
    connection.execute(f"ATTACH {quote_text(str(path))} AS survey_file (TYPE duckdb, READ_ONLY); USE survey_file")
    return connection


@contextlib.contextmanager
def relation_in(path: Path, options: Options) -> Iterator[Any]:
    """The relation, for as long as the block lasts."""
    stack = contextlib.ExitStack()
    try:
        with reported():
            with _OPENING:
                connection = _connected(path.absolute(), stack)
            connection.execute("SET enable_progress_bar = false")  # it would draw on standard output
            _examine(connection, path, text := _select(connection, path, options))
            relation = connection.sql(text)
        yield relation
    finally:
        with _OPENING:
            stack.close()


def scan_database(path: Path, options: Options) -> pl.LazyFrame:
    """A lazy frame that reads only the columns asked for, and holds the file only while it reads."""
    path = path.absolute()
    with relation_in(path, options) as relation:
        engine = DuckDBEngine(relation)
        types = {name: kind for name, kind in engine.columns.types.items() if kind != pl.Object}
        items = {name: f"{engine.column(name)} AS {quote_name(name)}" for name in types}

    def read(names: list[str]) -> Iterator[pl.DataFrame]:
        with relation_in(path, options) as relation:
            with reported():
                batches = relation.set_alias(SOURCE).project(", ".join(map(items.__getitem__, names)))
                batches = iter(batches.to_arrow_reader(122_880))
            while True:
                with reported():
                    batch = next(batches, None)
                if batch is None:
                    return
                yield pl.DataFrame([part.cast(types[part.name]) for part in from_arrow(batch).get_columns()])

    return unstable.source(read, types)
