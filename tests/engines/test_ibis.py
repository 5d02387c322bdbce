"""An Ibis table runs on its own back end if that is one of the engines."""

import sqlite3

import duckdb
import polars as pl
import pytest

import svypolars as sv
from tests.samples import clustered, design, same

ibis = pytest.importorskip("ibis", reason="Ibis is not installed")
ROWS = clustered()


def check_on(engine, table):
    """For a table of `ROWS`."""
    d = design(table.filter(table.z > -1).mutate(y=table.y * 2))
    assert repr(d).startswith(f"Survey design on {engine}")
    expected = design(ROWS.filter(pl.col("z") > -1).with_columns(pl.col("y") * 2))
    same(d.group_by("g").agg(sv.mean("y"), sv.median("x")), expected.group_by("g").agg(sv.mean("y"), sv.median("x")))


def test_on_duckdb():
    with duckdb.connect() as connection:
        connection.from_arrow(ROWS.to_arrow()).create("people")
        check_on("DuckDB", ibis.duckdb.from_connection(connection).table("people"))


def test_in_memory():
    check_on("DuckDB", ibis.memtable(ROWS.to_arrow()))


def test_a_polars_expression_still_works_by_copying_the_rows():
    def mean(data):
        d = design(data).filter(sv.sql("z > -1")).with_imputations(u=["x", "v"])
        return d.with_columns(pl.col("y") * 2).mean(pl.col("y") + pl.col("u"))

    with pytest.warns(sv.SurveyWarning, match="copied out of DuckDB") as said:
        same(mean(ibis.memtable(ROWS.to_arrow())), mean(ROWS))
    assert len(said) == 1


def test_on_polars():
    check_on("Polars", ibis.polars.connect().create_table("rows", ROWS))


def test_on_postgres(server):
    with server.connect(autocommit=True) as connection:
        check_on("PostgreSQL", ibis.postgres.from_connection(connection).table(server.store(ROWS)))


def test_any_other_back_end_is_copied_with_a_warning():
    ROWS.to_pandas().to_sql("people", connection := sqlite3.connect(":memory:"), index=False)
    table = ibis.sqlite.from_connection(connection).table("people")
    with pytest.warns(sv.SurveyWarning, match="copied out of sqlite"):
        check_on("Polars", table)
    labels = table.select("k", twice=table.k * 2).distinct()
    assert design(ROWS).join(labels, on="k").mean("twice").height == 1


def test_a_table_without_a_back_end_is_refused():
    with pytest.raises(sv.SurveyError, match="Ibis cannot run"):
        sv.design(ibis.table({"y": "float64"}, name="rows"))
