import contextlib
import shutil
import socket
import subprocess
import sys

import polars as pl
import pyarrow.parquet as pq
import pytest

import svypolars as sv
from tests.engines.methods import METHODS, ROWS
from tests.expressions.random_sql import POSITIONS, SLICES, TABLE, expressions
from tests.expressions.test_long_sql import LONG
from tests.expressions.test_long_sql import ROWS as SHORT_ROWS
from tests.expressions.test_subset import check_against_duckdb, check_alike, computed
from tests.samples import design, long_if, same, short_and_long

sql = pytest.importorskip("pyspark.sql", reason="the extra 'spark' is not installed")
pytestmark = pytest.mark.skipif(shutil.which("java") is None, reason="Spark needs Java, which is not installed")


@pytest.fixture(scope="module")
def frame():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    settings = {
        "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": False,
        "spark.ui.showConsoleProgress": False,
        "spark.sql.shuffle.partitions": 2,
        # On a few rows, planning each stage anew and compiling for a long run take longer than the queries.
        "spark.sql.adaptive.enabled": False,
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC",
    }
    with sql.SparkSession.builder.master("local[2]").config(map=settings).getOrCreate() as session:
        yield session.createDataFrame(ROWS.to_arrow(compat_level=pl.CompatLevel.oldest())).repartition(2).cache()


@pytest.fixture(scope="module")
def remote(frame):
    """The same rows, through the session's own Connect server."""
    for module in ("grpc", "grpc_status", "zstandard"):
        pytest.importorskip(module, reason="Spark Connect needs pyspark[connect], which is not installed")
    from pyspark.sql.connect.session import SparkSession

    session = SparkSession(f"sc://127.0.0.1:{frame.sparkSession.conf.get('spark.connect.grpc.binding.port')}")
    yield session.createDataFrame(ROWS.to_arrow(compat_level=pl.CompatLevel.oldest()))
    session.stop()


@contextlib.contextmanager
def configured(session, settings):
    try:
        for name, value in settings.items():
            session.conf.set(name, value)
        yield
    finally:
        for name in settings:
            session.conf.unset(name)


# These ask Spark for no kind of pass that the others do not.
ALIKE = {"superpopulation", "poststratified jackknife", "order", "order on replicates", "margins", "refits"}
ALIKE |= {"table test", "likelihood", "semiparametric", "imputations", "second phase", "drawn PSUs", "ordinal"}
ALIKE |= {"multinomial", "own equations", "survival", "subgroups", "lack of fit", "counts", "table 1"}


@pytest.mark.parametrize("name", [pytest.param(name, marks=long_if(name in ALIKE)) for name in METHODS])
def test_spark_agrees_with_polars(frame, name):
    same(METHODS[name](frame), METHODS[name](ROWS), 1e-7)


def test_no_rows_come_to_the_driver(frame, monkeypatch):
    sizes, fetch = [], type(frame).toArrow

    def counted(self):
        sizes.append((table := fetch(self)).num_rows)
        return table

    monkeypatch.setattr(type(frame), "toArrow", counted)
    for name in ("rows as units", "score test"):
        METHODS[name](frame)
    assert 0 < max(sizes) <= 12


def test_bad_input_is_a_survey_error(frame):
    with pytest.raises(sv.SurveyError, match="negative"):
        design(frame, weights="x").mean("y")
    with pytest.raises(sv.SurveyError, match="nothing"):
        design(frame).filter(sv.sql("nothing > 1")).mean("y")


@pytest.mark.filterwarnings("ignore:In .*, :svypolars.SurveyWarning")
@pytest.mark.parametrize("count", short_and_long(25, 80))
@pytest.mark.parametrize("ansi", ["true", "false"])
def test_random_expressions_mean_the_same_on_spark(frame, ansi, count):
    session, texts = frame.sparkSession, expressions(count, int(ansi == "true"))
    rows = session.createDataFrame(
        TABLE.with_columns(pl.col("t").cast(pl.String)).to_arrow(compat_level=pl.CompatLevel.oldest())
    )
    settings = {"spark.sql.ansi.enabled": ansi, "spark.sql.session.timeZone": "America/New_York"}
    with configured(session, settings):
        found = computed(rows.withColumn("t", rows["t"].cast("timestamp_ntz")), texts)
    check_alike(texts, found, computed(TABLE, texts))


@pytest.mark.filterwarnings("ignore:In .*, :svypolars.SurveyWarning")
def test_slices_at_every_position(frame):
    rows = frame.sparkSession.createDataFrame(POSITIONS.to_arrow(compat_level=pl.CompatLevel.oldest()))
    check_against_duckdb(rows, POSITIONS, SLICES)


UNUSUAL = {
    "spark.sql.groupByOrdinal": "false",
    "spark.sql.orderByOrdinal": "false",
    "spark.sql.groupByAliases": "false",
    "spark.sql.retainGroupColumns": "false",
    "spark.sql.caseSensitive": "true",
    "spark.sql.ansi.enabled": "false",
    "spark.sql.session.timeZone": "Pacific/Auckland",
    "spark.sql.legacy.exponentLiteralAsDecimal.enabled": "true",
    "spark.sql.execution.arrow.useLargeVarTypes": "true",
    "spark.sql.parser.escapedStringLiterals": "true",
}


def test_a_session_keeps_its_cache_gains_no_view_and_may_have_any_settings(frame):
    def result(data):
        return design(data).filter(sv.sql("z / 3.5 > -0.3")).group_by("g").agg(sv.mean("y"), sv.median("x"))

    with configured(frame.sparkSession, UNUSUAL):
        same(result(frame), result(ROWS), 1e-7)
    assert frame.storageLevel.useMemory
    assert frame.sparkSession.sql("SHOW VIEWS").count() == 0


def test_long_expressions_mean_the_same_on_spark(frame):
    rows = frame.sparkSession.createDataFrame(SHORT_ROWS.to_arrow(compat_level=pl.CompatLevel.oldest()))
    names = ["sum, divided", "nullif", "reciprocal", "cast not reached"]
    d = sv.design(rows).with_columns(**{name: sv.sql(LONG[name][0]) for name in names})
    values = pl.DataFrame(d.frame().where("nullif IS NULL OR nullif > 0").toArrow()).sort("k")
    assert [values[name].to_list() for name in names] == [pytest.approx(LONG[name][1]) for name in names]


def test_spark_connect_takes_a_long_chain_of_verbs(remote):
    def result(data):
        d = design(data)
        for step in range(30):
            d = d.filter(sv.sql(f"z > {step / 100 - 2}"))
        return d.with_columns(z=sv.sql("z + 1")).with_columns(x=sv.sql("z * 2"), z="x").mean("x", "z")

    same(result(remote), result(ROWS), 1e-7)


def test_a_filter_sees_a_nan_in_parquet(frame, tmp_path):
    pq.write_table(pl.DataFrame({"x": [1.0, float("nan"), 1.0]}).to_arrow(), tmp_path / "rows.parquet")
    d = sv.design(frame.sparkSession.read.parquet(str(tmp_path / "rows.parquet")))
    assert [d.filter(sv.sql(text)).frame().count() for text in ("isnan(x)", "x <> 1", "x > cbrt(8)")] == [1, 1, 1]


def test_the_engine_loads_without_py4j():
    script = "import sys, pyspark.errors; sys.modules['py4j'] = sys.modules['py4j.protocol'] = None\n"
    subprocess.run([sys.executable, "-c", script + "import svypolars.engines.sql.spark"], check=True)


def test_an_ibis_table_runs_on_its_session(frame):
    from tests.engines import test_ibis

    rows = test_ibis.ROWS.to_arrow(compat_level=pl.CompatLevel.oldest())
    frame.sparkSession.createDataFrame(rows).createTempView("for_ibis")
    try:
        with configured(frame.sparkSession, {"spark.sql.session.timeZone": "UTC"}):
            test_ibis.check_on("Spark", test_ibis.ibis.pyspark.connect(frame.sparkSession).table("for_ibis"))
    finally:
        frame.sparkSession.catalog.dropTempView("for_ibis")
