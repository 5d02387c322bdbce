"""An Ibis table, as the table of its own back end where that is one of our engines."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from svypolars.engines.servers.database import database
from svypolars.errors import SurveyError, warn

_OURS: dict[str, Callable[[Any, Any], Any]] = {
    "duckdb": lambda backend, compiled: backend.con.sql(compiled),
    "postgres": lambda backend, compiled: database(backend.con, query=compiled),
    "pyspark": lambda backend, compiled: backend._session.sql(compiled),
    "polars": lambda backend, compiled: compiled,
}


def native_table(table: Any, may_be_large: bool) -> Any:
    """The same rows, unread. Those of any other back end are copied, with a warning if they `may_be_large`."""
    import ibis

    try:
        backend = ibis.get_backend(table)
        if backend.name in _OURS:
            # As before its own queries, Ibis tells the back end of the expression's in-memory tables and functions.
            backend._run_pre_execute_hooks(table)
            return _OURS[backend.name](backend, backend.compile(table))
    except ibis.IbisError as error:
        raise SurveyError(f"Ibis cannot run this table: {error}") from error
    if may_be_large:
        warn(
            f"The rows of this Ibis table are copied out of {backend.name}, which is not one of the engines: DuckDB, "
            "PostgreSQL, Spark and Polars. Select only the columns that you need.",
            "rows_copied",
        )
    return table.to_pyarrow()
