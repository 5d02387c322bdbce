"""A throwaway PostgreSQL server on this machine, and tables in it."""

import contextlib
import importlib.util
import io
import itertools
import os
import shutil
import socket
import subprocess
from dataclasses import dataclass

import polars as pl

import svypolars as sv

MISSING = None
if not shutil.which("pg_virtualenv"):
    MISSING = "PostgreSQL's pg_virtualenv is not installed"
elif not importlib.util.find_spec("psycopg"):
    MISSING = "the extra 'postgres' is not installed"

_TYPES = {pl.String: "text", pl.Boolean: "boolean", pl.Float64: "float8", pl.Float32: "float4", pl.Date: "date"}
_TYPES |= {pl.Int8: "int2", pl.Int16: "int2", pl.Int32: "int4", pl.Int64: "int8", pl.UInt32: "int8"}
_TYPES |= {pl.Datetime: "timestamp", pl.Duration: "interval", pl.Enum: "text", pl.Categorical: "text"}
_numbers = itertools.count()


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


@dataclass
class Server:
    """The tests write as its owner. The package gets the role `reader`, which may only read."""

    port: str
    password: str
    reader_password = "s3cret-of-reader"

    def uri(self, user="reader"):
        password = self.reader_password if user == "reader" else self.password
        return f"postgresql://{user}:{password}@127.0.0.1:{self.port}/postgres"

    def connect(self, user="owner", **options):
        import psycopg

        return psycopg.connect(self.uri(user), **options)

    def run(self, statements):
        with self.connect(autocommit=True) as connection:
            cursor = connection.execute(statements)
            return cursor.fetchall() if cursor.description else None

    def store(self, frame, name=None):
        """Copy a frame to a new table, and give its name."""
        name, text = name or f"rows_{next(_numbers)}", io.BytesIO()
        kinds = (
            f"numeric({kind.precision}, {kind.scale})" if kind.is_decimal() else _TYPES[kind.base_type()]
            for kind in frame.dtypes
        )
        columns = ", ".join(f"{quoted(column)} {kind}" for column, kind in zip(frame.columns, kinds, strict=True))
        frame.with_columns(pl.col(pl.Duration).dt.to_string("iso")).write_csv(text, include_header=False)
        with self.connect() as connection:
            connection.execute(f"CREATE TABLE {quoted(name)} ({columns})")
            with connection.cursor().copy(f"COPY {quoted(name)} FROM STDIN (FORMAT csv)") as copy:
                copy.write(text.getvalue())
            connection.execute(f"ANALYZE {quoted(name)}")
        return name

    def table(self, frame):
        return sv.database(self.uri(), table=self.store(frame))

    def rows_sent(self, work):
        """What `work` gives, and how many rows the server sent to the reader meanwhile, by its own count."""
        self.run("SELECT pg_stat_statements_reset()")
        result = work()
        sent = self.run("SELECT sum(rows) FROM pg_stat_statements WHERE userid = 'reader'::regrole")
        return result, int(sent[0][0])


@contextlib.contextmanager
def throwaway_server():
    """pg_virtualenv keeps the server for as long as its command lasts, and that ends when its input is closed."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    settings = [
        "listen_addresses=localhost",
        "shared_preload_libraries=pg_stat_statements",
        "autovacuum=off",
        "ssl=off",
    ]
    command = ["pg_virtualenv", "-t", "-i", "--encoding=UTF8 --locale=C"]
    command += [part for setting in settings for part in ("-o", setting)]
    command += ["sh", "-c", 'echo "ready $PGUSER $PGPASSWORD"; read line || true']
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PG")} | {"PGPORT": port}
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, text=True
    ) as process:
        try:
            _, user, password = next(line for line in process.stdout if line.startswith("ready ")).split()
            with Server(port, password).connect(user, autocommit=True) as connection:
                connection.execute(
                    f"CREATE ROLE owner SUPERUSER LOGIN PASSWORD '{password}';"
                    f"CREATE ROLE reader LOGIN PASSWORD '{Server.reader_password}' IN ROLE pg_read_all_data;"
                    "REVOKE ALL ON DATABASE postgres FROM public; GRANT CONNECT ON DATABASE postgres TO reader;"
                    "CREATE EXTENSION pg_stat_statements"
                )
            yield Server(port, password)
        finally:
            process.communicate()
