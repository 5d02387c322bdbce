"""Several files as one table: waves, partitions, and folders that have a log."""

import datetime as dt
import gzip
import json
import sys

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import svypolars as sv

WRITERS = {
    "parquet": pl.DataFrame.write_parquet,
    "arrow": pl.DataFrame.write_ipc,
    "csv": pl.DataFrame.write_csv,
    "sav": lambda frame, path: pyreadstat.write_sav(frame.to_pandas(), path),
}
HEALTH = ["poor", "fair", "good"]


def save(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    WRITERS[path.suffix[1:]](pl.DataFrame(columns), path)
    return path


def read(path, **options):
    return sv.scan(path, **options).collect().to_dict(as_series=False)


@pytest.mark.parametrize("kind", WRITERS)
def test_waves_with_different_questions(tmp_path, kind):
    save(tmp_path / f"1.{kind}", w=[1], old=["a"])
    save(tmp_path / f"2.{kind}", new=[7], w=[2.5])
    assert read(tmp_path, columns=["w"]) == {"w": [1, 2.5]}
    with pytest.warns(sv.SurveyWarning, match=f"'new' is not in .*1.{kind}"):
        assert read(tmp_path, columns=["new", "w"]) == {"new": [None, 7], "w": [1, 2.5]}
    with pytest.warns(sv.SurveyWarning, match="'new' is not in"):
        assert read(tmp_path, columns=["new"]) == {"new": [None, 7]}
    with pytest.raises(sv.SurveyError, match="Did you mean 'new'"):
        sv.scan(tmp_path, columns=["neww"])


def test_parquet_files_may_gain_and_lose_columns(tmp_path):
    save(tmp_path / "1.parquet", w=[1], old=["a"])
    save(tmp_path / "2.parquet", new=[7], w=[2])
    with pytest.warns(sv.SurveyWarning, match="'old' is not in .* holds for 'new'"):
        assert read(tmp_path) == {"w": [1, 2], "old": ["a", None], "new": [None, 7]}


@pytest.mark.parametrize(
    ("first", "second", "options", "expected"),
    [
        (pl.Series([0.1, 9.9], dtype=pl.Float32), [0.1], {"null_values": 9.9}, [0.1, None, 0.1]),
        ([dt.time(1)], [dt.timedelta(days=2)], {}, [dt.timedelta(hours=1), dt.timedelta(days=2)]),
        ([dt.time(1)], [30.0], {"types": {"x": "float"}}, [3600, 30]),
        (["1", "-"], [2.0], {"types": {"x": "integer"}, "null_values": "-"}, [1, None, 2]),
        (pl.Series([None], dtype=pl.String), [2.5], {}, [None, 2.5]),
        ([None], [2.5], {}, [None, 2.5]),
    ],
)
def test_a_column_whose_type_differs_between_waves(tmp_path, first, second, options, expected):
    save(tmp_path / "1.parquet", x=first)
    save(tmp_path / "2.parquet", x=second)
    assert read(tmp_path, **options) == {"x": expected}


def test_numbers_are_not_silently_stacked_with_text_or_dates(tmp_path):
    save(tmp_path / "1.arrow", x=[1.0])
    save(tmp_path / "2.arrow", x=["1"])
    with pytest.warns(sv.SurveyWarning, match="Float64 in .*String in .*types="):
        assert read(tmp_path) == {"x": ["1", "1"]}
    save(tmp_path / "2.arrow", x=[dt.date(2020, 1, 1)])
    with pytest.raises(sv.SurveyError, match="Float64 in .*Date in .*types="):
        sv.scan(tmp_path)


def save_ordered(path, values, levels):
    frame = pd.DataFrame({"health": pd.Categorical(values, levels, ordered=True)})
    table = pa.table(frame)
    if path.suffix == ".duckdb":
        with duckdb.connect(path) as connection:
            connection.execute("CREATE TABLE t AS FROM frame")
    elif path.suffix == ".parquet":
        pq.write_table(table, path, row_group_size=1)
    elif path.suffix == ".gz":
        pq.write_table(table, path)
        path.write_bytes(gzip.compress(path.read_bytes()))
    else:
        with (pa.ipc.new_stream if path.suffix == ".arrows" else pa.ipc.new_file)(path, table.schema) as writer:
            writer.write_table(table, max_chunksize=1)
    return path


@pytest.mark.parametrize("kind", ["parquet", "parquet.gz", "feather", "arrows", "duckdb"])
def test_ordered_levels_keep_their_order_in_one_file_and_across_several(tmp_path, kind):
    first = save_ordered(tmp_path / f"1.{kind}", ["good", None, "poor"], ["poor", "good"])
    second = save_ordered(tmp_path / f"2.{kind}", ["good", "fair"], HEALTH)
    assert [sv.scan(path).collect_schema()["health"] for path in (first, second, tmp_path)] == [
        pl.Enum(["poor", "good"]),
        pl.Enum(HEALTH),
        pl.Enum(HEALTH),
    ]
    assert read(tmp_path) == {"health": ["good", None, "poor", "good", "fair"]}
    assert sv.scan(second, null_values="fair").collect()["health"].dtype == pl.Enum(["poor", "good"])


def test_an_order_that_cannot_be_known_is_announced(tmp_path):
    path = save_ordered(tmp_path / "1.parquet", HEALTH, HEALTH)
    save_ordered(tmp_path / "2.parquet", HEALTH, HEALTH[::-1])
    with pytest.warns(sv.SurveyWarning, match="disagree on the order"):
        assert read(tmp_path) == {"health": HEALTH * 2}
    pq.write_table(pq.read_table(path), path, use_dictionary=False)
    with pytest.warns(sv.SurveyWarning, match="without the order of 'health'"):
        assert read(path) == {"health": HEALTH}


def test_a_stream_without_its_end_mark_may_be_cut_short(tmp_path):
    path = save_ordered(tmp_path / "1.arrows", HEALTH, HEALTH)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.warns(sv.SurveyWarning, match="may be cut short"):
        assert read(path) == {"health": HEALTH}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("above", ["plain", "w=9/plain"])
def test_partitions_are_the_folders_below_the_path(tmp_path, kind, above):
    table = tmp_path / above
    for weight, county in enumerate(["007", "110"], 1):
        file = save(table / f"county={county}/part.{kind}", w=[weight])
    for path in (table, table / "*" / f"*.{kind}", table / "county=*/part.*", table / "**/*"):
        assert read(path) == {"w": [1, 2], "county": ["007", "110"]}
    assert read(table, columns=["county"]) == {"county": ["007", "110"]}
    assert read(file) == read(file.parent) == {"w": [2]}


@pytest.mark.parametrize(
    ("folders", "values"),
    [
        (["2019", "2020"], [2019, 2020]),
        (["1.5", "2"], [1.5, 2]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["1E2", "2E1"], ["1E2", "2E1"]),
        (["false", "true"], [False, True]),
        (["2020-01-31", "__HIVE_DEFAULT_PARTITION__"], [dt.date(2020, 1, 31), None]),
        (["2020-01-31 10%3A00%3A00"], [dt.datetime(2020, 1, 31, 10)]),
        (["New%20York", "a%2Fb"], ["New York", "a/b"]),
    ],
)
def test_the_type_of_a_partition_loses_nothing(tmp_path, folders, values):
    for folder in folders:
        save(tmp_path / f"key={folder}/part.parquet", w=[1])
    assert read(tmp_path)["key"] == values


@pytest.mark.parametrize("kind", ["parquet", "arrow", "csv"])
def test_a_partition_never_replaces_a_column(tmp_path, kind):
    save(tmp_path / f"state=06/part.{kind}", state=[6])
    assert read(tmp_path) == {"state": [6]}
    save(tmp_path / f"state=08/part.{kind}", state=[9])
    with pytest.warns(sv.SurveyWarning, match="starts with '9', but its folder says '08'"):
        assert read(tmp_path) == {"state": [6, 9]}


def test_what_spark_leaves_beside_its_parts_is_no_data(tmp_path):
    save(tmp_path / "part-0.csv", w=[1])
    (tmp_path / "_SUCCESS").write_text("{}")
    assert read(tmp_path / "*") == {"w": [1]}
    (empty := tmp_path / "part-1.csv").touch()
    with pytest.warns(sv.SurveyWarning, match="part-1.csv is empty"):
        assert read(tmp_path) == {"w": [1]}
    empty.unlink()
    save(tmp_path / "_temporary/0/part-2.csv", w=[2])
    for path in (tmp_path, tmp_path / "**/*.csv"):
        with pytest.warns(sv.SurveyWarning, match="has not finished"):
            assert read(path) == {"w": [1]}


def test_a_spark_stream_has_only_the_files_in_its_log(tmp_path):
    save(tmp_path / "part-failed.parquet", w=[1])
    kept = save(tmp_path / "part-retried.parquet", w=[1])
    (tmp_path / "_spark_metadata").mkdir()
    (tmp_path / "_spark_metadata/0").write_text("v1\n" + json.dumps({"path": kept.as_uri(), "action": "add"}))
    assert read(tmp_path) == {"w": [1]}


@pytest.mark.parametrize(
    ("kind", "marker"),
    [("Delta", "_delta_log/0.json"), ("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/hoodie.properties")],
)
def test_the_files_of_a_table_with_a_log_are_not_read_without_it(tmp_path, monkeypatch, kind, marker):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    table = tmp_path / "table"
    file = save(table / "data/part.parquet", w=[1])
    (table / marker).parent.mkdir()
    (table / marker).touch()
    for path in (table, tmp_path, table / "data", table / "*/*.parquet"):
        with pytest.raises(sv.SurveyError, match=f"{kind} (table|format)"):
            sv.scan(path)
    assert read(file) == {"w": [1]}


def test_a_delta_table_is_its_present_version(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    table, rows = tmp_path / "wave 1, 100%", pl.DataFrame({"w": [1.0, 2, 9], "county": ["007", "110", "110"]})
    rows.write_delta(table, delta_write_options={"partition_by": ["county"]})
    rows.write_delta(table, mode="overwrite")
    deltalake.DeltaTable(table).create_checkpoint()
    deltalake.DeltaTable(table).delete("w = 2")
    assert sv.scan(table, null_values=9).sort("county").collect().rows() == [(1, "007"), (None, "110")]
    assert sv.design(sv.scan(table), weights="w").count()["estimate"].item() == 10
    max(table.glob("_delta_log/*.json")).write_text("{")
    with pytest.raises(sv.SurveyError, match="Cannot read the Delta table"):
        sv.scan(table)


@pytest.mark.parametrize("kind", [pl.Float32, pl.Float64])
def test_a_missing_code_matches_a_value_that_was_stored_in_single_precision(tmp_path, kind):
    path = save(tmp_path / "a.parquet", x=pl.Series([99.9, 99.8], dtype=pl.Float32).cast(kind))
    assert read(path, null_values=99.9)["x"] == [None, pytest.approx(99.8)]


def test_a_missing_code_does_not_match_its_neighbours(tmp_path):
    path = save(tmp_path / "a.parquet", id=[10**17 - 1, 10**17, 9], income=[1e8, 99_999_999, 9])
    assert read(path, null_values=[10**17 - 1, 99_999_999, 9.0]) == {
        "id": [None, 10**17, None],
        "income": [1e8, None, None],
    }
