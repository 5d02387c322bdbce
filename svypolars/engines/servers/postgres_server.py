"""The ways to reach a PostgreSQL server: a URI, the user's connection, or a SQLAlchemy engine's pool."""

from __future__ import annotations

import contextlib
import os
import re
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NoReturn

import psycopg
from psycopg.conninfo import conninfo_to_dict

from svypolars.calls import shared_in_call
from svypolars.engines.servers.postgres_session import PostgresSession
from svypolars.errors import SurveyError

_SECRETS = ("password", "sslpassword")
# Without these, a server that has gone silent is waited for for hours.
_PATIENCE = {"connect_timeout": "30", "keepalives_idle": "30", "keepalives_interval": "10", "keepalives_count": "6"}
_turns: weakref.WeakKeyDictionary[Any, threading.RLock] = weakref.WeakKeyDictionary()
Connect = Callable[[], AbstractContextManager[psycopg.Connection[Any]]]


class _Parameters(dict[str, Any]):
    """Connection parameters that no traceback or debugger prints."""

    def __repr__(self) -> str:
        return "<connection parameters>"


class PostgresServer:
    """See `Server`. Tables that were given the same source share a call's session."""

    def __init__(self, key: Hashable, connect: Connect, secrets: _Parameters) -> None:
        self._key, self._connect, self._secrets = key, connect, secrets

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PostgresServer) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> NoReturn:
        raise SurveyError("A connection to PostgreSQL cannot be pickled.")

    def _hidden(self, message: str) -> str:
        for secret in (*map(self._secrets.get, _SECRETS), os.environ.get("PGPASSWORD")):
            message = message.replace(secret, "***") if secret else message
        return message

    @contextlib.contextmanager
    def _opened(self) -> Iterator[PostgresSession]:
        with contextlib.ExitStack() as stack:
            try:
                connection, failure = stack.enter_context(self._connect()), None
            except Exception as error:  # noqa: BLE001  (a pool may call any function of the user's)
                failure = " ".join(self._hidden(str(getattr(error, "orig", error))).split())
            if failure is not None:
                # Outside the handler, since the frames and attributes of that error hold the password.
                raise SurveyError(f"Could not connect to PostgreSQL: {failure}")
            stack.enter_context(_turns.setdefault(connection, threading.RLock()))
            yield stack.enter_context(PostgresSession(connection, self._hidden).snapshot())

    def session(self) -> AbstractContextManager[PostgresSession]:
        """See `Server`."""
        return shared_in_call(self._key, self._opened)


def _parsed(text: str) -> _Parameters | None:
    """None if the text cannot be read, or if part of a password could be taken for a host or a database."""
    text = re.sub(r"^postgres(?:ql)?(?:\+\w+)?://", "postgresql://", text.strip())
    if uri := re.fullmatch(r"postgresql://(?:[^@/]*@)?(.*)", text, re.DOTALL):
        if "@" in uri[1] or re.match(r"postgresql://[^@/]*\?[^@/]*=[^@/]*@", text):
            return None
    elif not re.match(r"\w+\s*=", text):
        return None
    try:
        parameters = _Parameters(conninfo_to_dict(text))
    except (psycopg.Error, ValueError):
        return None
    return parameters if re.fullmatch(r"[\d,]*", str(parameters.get("port", ""))) and "\0" not in text else None


def _of_parameters(parameters: _Parameters) -> PostgresServer:
    def connect() -> AbstractContextManager[psycopg.Connection[Any]]:
        defaults = _PATIENCE | {"fallback_application_name": "svypolars", "client_encoding": "UTF8"}
        if "PGCONNECT_TIMEOUT" in os.environ:
            del defaults["connect_timeout"]
        return contextlib.closing(psycopg.connect(**defaults | parameters, autocommit=True))  # type: ignore[arg-type, unused-ignore]

    return PostgresServer(hash(frozenset(parameters.items())), connect, parameters)


def _of_pool(engine: Any) -> PostgresServer:
    @contextlib.contextmanager
    def connect() -> Iterator[psycopg.Connection[Any]]:
        with contextlib.closing(engine.raw_connection()) as lent:
            try:
                yield lent.driver_connection
            finally:
                if lent.driver_connection.closed:
                    lent.invalidate()

    return PostgresServer(engine, connect, _Parameters({**engine.url.query, "password": engine.url.password}))


def server_for(source: Any) -> PostgresServer | str:
    """The server or, so that no traceback has a frame that holds the source, the reason why there is none."""
    if isinstance(source, str):
        if (parameters := _parsed(source)) is not None:
            return _of_parameters(parameters)
        return (
            "The database's URI cannot be read, and is not shown since it may hold a password. Its form is "
            "postgresql://user:password@host:5432/name; within those parts write @ as %40, / as %2F and % as %25. "
            "For a DuckDB file, use sv.scan."
        )
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(source).__mro__}
    if kinds & {("sqlalchemy", "Engine"), ("sqlalchemy", "Connection")}:
        if (source.dialect.name, source.dialect.driver, source.dialect.is_async) != ("postgresql", "psycopg", False):
            return (
                f"The SQLAlchemy engine is for {source.dialect.name}+{source.dialect.driver}, and sv.database needs "
                "one for postgresql+psycopg://."
            )
        if ("sqlalchemy", "Engine") in kinds:
            return _of_pool(source)
        if source.closed:
            return "The SQLAlchemy connection is closed. Give sv.database an open one, or its engine."
        source = source.connection.driver_connection
    if not isinstance(source, psycopg.Connection):
        return (
            "sv.database takes a URI, a connection of psycopg 3 or a SQLAlchemy engine, not "
            f"{type(source).__module__.partition('.')[0]}'s {type(source).__name__}."
        )
    secrets = _Parameters({} if source.closed else {"password": source.info.password})
    return PostgresServer(source, lambda: contextlib.nullcontext(source), secrets)
