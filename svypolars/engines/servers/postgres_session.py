"""A read-only snapshot on a psycopg connection, which is left as it was found."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Any

import psycopg
from psycopg.pq import ExecStatus, TransactionStatus
from psycopg.rows import tuple_row

from svypolars.engines.servers.dialect import Dialect, Reading
from svypolars.engines.servers.postgres_sql import CHECK_FAILED, POSTGRES, reading_of
from svypolars.errors import OutOfRangeError, SurveyError, listing, suggestion, warn

_OLDEST = 14
_SETTINGS = {
    "transaction_read_only": "on",
    # Compiling hundreds of sums takes longer than running them.
    "jit": "off",
    # A lookup that is joined by a loop takes as long as the rows times its entries.
    "enable_nestloop": "off",
    "cursor_tuple_fraction": "1",
    "extra_float_digits": "1",
    # So that a backslash in a value of a job's query cannot end its quotes.
    "standard_conforming_strings": "on",
    "DateStyle": "ISO",
}
_SET = "; ".join(f"SET LOCAL {name} = {value}" for name, value in _SETTINGS.items())
_TABLES = """
    SELECT n.nspname::text, c.relname::text, pg_catalog.pg_table_is_visible(c.oid)
    FROM pg_catalog.pg_class AS c JOIN pg_catalog.pg_namespace AS n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND {}"""
_TYPES = """
    SELECT t.oid::int8, t.typname::text, t.typcategory::text,
        ARRAY(SELECT enumlabel::text FROM pg_catalog.pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder)
    FROM pg_catalog.pg_type AS t WHERE t.oid IN ({})"""
# The database's own collation may know the cases of ASCII alone.
_CASES = """
    SELECT collname::text FROM pg_catalog.pg_collation
    WHERE collname IN ('pg_c_utf8', 'und-x-icu') AND current_setting('server_encoding') = 'UTF8' ORDER BY 1 LIMIT 1"""


def _spellings(schema: str, table: str, is_visible: bool) -> list[str]:
    tables, schemas = ([name, POSTGRES.quote_name(name)] for name in (table, schema))
    return [*tables * is_visible, *map(".".join, itertools.product(schemas, tables))]


class PostgresSession:
    """See `Session`. `hidden` takes any password out of a message."""

    def __init__(self, connection: psycopg.Connection[Any], hidden: Callable[[str], str]) -> None:
        self._connection, self._hidden = connection, hidden
        self._cursors = itertools.count()
        self._is_open = False

    @contextlib.contextmanager
    def snapshot(self) -> Iterator[PostgresSession]:
        """In a transaction of its own or, if the user has one open, in a savepoint of that."""
        status = self._checked_status()
        if status == TransactionStatus.IDLE:
            begin, end = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", "ROLLBACK"
        else:
            begin, end = "SAVEPOINT svypolars_call", "ROLLBACK TO svypolars_call; RELEASE svypolars_call"
        try:
            self._control(f"{begin}; {_SET}; SAVEPOINT svypolars_query")
            self._is_open = True
            first = None if status == TransactionStatus.IDLE else self._moving_snapshot()
            yield self
            if first and first != self._moving_snapshot():
                warn(
                    "Other transactions committed during this call, and its passes may have seen different rows: your "
                    "connection has a READ COMMITTED transaction open, which cannot hold a snapshot. Commit it first, "
                    "or begin it as REPEATABLE READ.",
                    "moving_snapshot",
                )
        finally:
            self._is_open = False
            with contextlib.suppress(SurveyError):
                self._control(end)

    def _checked_status(self) -> TransactionStatus:
        if self._connection.closed:
            raise SurveyError("The connection to PostgreSQL is closed or was lost. Give sv.database an open one.")
        info = self._connection.info
        if info.server_version < _OLDEST * 10_000:
            raise SurveyError(
                f"The server is PostgreSQL {info.server_version // 10_000}; {_OLDEST} or later is needed."
            )
        if info.transaction_status == TransactionStatus.INERROR:
            raise SurveyError("The connection's transaction has failed. Roll it back first.")
        if info.transaction_status == TransactionStatus.ACTIVE or info.pipeline_status:
            raise SurveyError("The connection is busy with another command, or in a pipeline. Finish that first.")
        return info.transaction_status

    def _moving_snapshot(self) -> str | None:
        """The present snapshot, if each query takes a new one."""
        query = "SELECT current_setting('transaction_isolation'), pg_catalog.pg_current_snapshot()::text"
        level, snapshot = self.fetch(query)[0]
        return snapshot if level.startswith("read") else None

    def _control(self, commands: str) -> None:
        """Past psycopg, which would begin a transaction itself, and at a rollback drop the prepared statements."""
        try:
            with self._connection.lock:
                if self._connection.pgconn.transaction_status == TransactionStatus.ACTIVE:
                    self._connection.cancel()
                result = self._connection.pgconn.exec_(commands.encode())
            failure = None if result.status == ExecStatus.COMMAND_OK else result.get_error_message()
        except psycopg.Error as error:
            failure = str(error)
        if failure is not None:
            raise self._error(failure, None)

    def _error(self, message: str, state: str | None) -> SurveyError:
        message = self._hidden(" ".join(message.split())).rstrip(".")
        if self._connection.closed:
            return SurveyError(f"The connection to PostgreSQL was lost: {message}.")
        if state == "22003":
            return OutOfRangeError(
                f"PostgreSQL could not compute with the data: {message}. Where a sum passes 1e308 it gives an error, "
                "and no infinity. Rescale the columns that are so large."
            )
        if CHECK_FAILED in message:
            message = message.partition(CHECK_FAILED)[2].removesuffix('"')
        return SurveyError(f"PostgreSQL could not read the data: {message}.")

    def _run(self, query: str) -> psycopg.Cursor[Any]:
        """A binary result needs the protocol that takes one statement only. Ctrl-C makes psycopg cancel the query."""
        if not self._is_open:
            raise SurveyError("These rows were to be read within a call that has ended.")
        cursor = psycopg.Cursor(self._connection, row_factory=tuple_row)
        try:
            return cursor.execute(query, prepare=False, binary=True)  # type: ignore[arg-type, unused-ignore]
        except psycopg.Error as error:
            parts = (error.diag.message_primary or str(error), error.diag.message_hint)
            failure = self._error(". ".join(filter(None, parts)), error.sqlstate)
        except UnicodeEncodeError as error:
            failure = SurveyError(
                f"The connection's encoding, {error.encoding}, cannot hold a name or value. Use UTF8."
            )
        with contextlib.suppress(SurveyError):
            self._control("ROLLBACK TO svypolars_query")
        # Outside the handler, since psycopg's error holds the connection and so its password.
        raise failure

    def fetch(self, query: str) -> list[tuple[Any, ...]]:
        """See `Session`."""
        with self._run(query) as cursor:
            return cursor.fetchall()

    def stream(self, query: str, rows: int) -> Generator[list[tuple[Any, ...]]]:
        """See `Session`."""
        name = f"svypolars_cursor_{next(self._cursors)}"
        self._run(f"DECLARE {name} NO SCROLL CURSOR FOR\n{query}").close()
        try:
            while True:
                yield (batch := self.fetch(f"FETCH {rows} FROM {name}"))
                if len(batch) < rows:
                    return
        finally:
            with contextlib.suppress(SurveyError):
                self._run(f"CLOSE {name}").close()

    def describe(self, query: str) -> list[tuple[str, Reading]]:
        """See `Session`."""
        with self._run(f"{query}\nLIMIT 0") as cursor:
            columns = cursor.description or []
        numbers = ", ".join({str(column.type_code) for column in columns}) or "0"
        types = {number: about for number, *about in self.fetch(_TYPES.format(numbers))}
        return [
            (column.name, reading_of(*types[column.type_code], column.precision, column.scale))  # type: ignore[call-arg]
            for column in columns
        ]

    def dialect(self) -> Dialect:
        """With `lower` and `upper` from a collation that knows all of Unicode, if the server has one."""
        for (name,) in self.fetch(_CASES):
            forms = {key: POSTGRES.templates[key].replace('"default"', f'"{name}"') for key in ("lower", "upper")}
            return replace(POSTGRES, templates={**POSTGRES.templates, **forms})
        return POSTGRES

    def table(self, name: str) -> str:
        """The name is only ever compared with those in the catalogue: as it is, or else in lower case as SQL has it."""
        text = POSTGRES.quote_text(name.replace('""', '"').lower())
        near = self.fetch(_TABLES.format(f"(strpos({text}, lower(c.relname)) > 0 OR c.relname !~ '^[ -~]*$')"))
        for wanted in (name, name.lower()):
            if len(matches := [row[:2] for row in near if wanted in _spellings(*row)]) == 1:
                return ".".join(map(POSTGRES.quote_name, matches[0]))
            if matches:
                quoted = (".".join(map(POSTGRES.quote_name, match)) for match in matches)
                raise SurveyError(f"The table {name!r} may be any of {listing(quoted)}. Write it with those quotes.")
        readable = "n.nspname !~ '^(pg_[^t]|information_schema)' AND has_table_privilege(c.oid, 'SELECT')"
        names = sorted(_spellings(*row)[0] for row in self.fetch(_TABLES.format(readable) + " LIMIT 10000"))
        raise SurveyError(self._hidden(f"The database has no table {name!r}. {suggestion(name, names)}"))
