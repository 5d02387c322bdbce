"""Waves whose columns and types drift, and the column that tells them apart."""

import gzip
import json
import warnings

import duckdb
import polars as pl
import pytest

import svypolars as sv
from svypolars.cli.main import main
from tests.files.test_folders import WRITERS, read, save


def save_as(kind, path, **columns):
    if kind == "delta":
        pytest.importorskip("deltalake")
        pl.DataFrame(columns).write_delta(path)
    elif kind == "duckdb":
        with duckdb.connect(f"{path}.duckdb") as connection:
            connection.from_arrow(pl.DataFrame(columns).to_arrow()).create("people")
    else:
        save(path.with_suffix(f".{kind}"), **columns)


@pytest.mark.parametrize("kind", [*WRITERS, "delta", "duckdb"])
def test_a_union_has_every_column_and_names_each_rows_file(tmp_path, kind):
    save_as(kind, tmp_path / "01", w=[1, 99], old=["a", "b"])
    save_as(kind, tmp_path / "99", new=[7], w=[2.5])
    rows = read(tmp_path / "*", union=True, source="wave", null_values=99)
    expected = {"w": [1, None, 2.5], "old": ["a", "b", None], "new": [None, None, 7], "wave": ["01", "01", "99"]}
    assert [*rows.items()] == [*expected.items()]
    typed = read(tmp_path / "*", union=True, source="wave", columns=["new"], types={"wave": "integer"})
    assert typed == {"new": [None, None, 7], "wave": [1, 1, 99]}
    assert read(next(tmp_path.glob("01*")), source="wave")["wave"] == ["01", "01"]
    with pytest.raises(sv.SurveyError, match="has a column 'new' already"):
        sv.scan(tmp_path / "*", union=True, source="new", columns=["w"])


def test_names_come_from_the_path_below_the_glob(tmp_path):
    for name in ("2025/people.csv", "2026/people.v2.csv"):
        save(tmp_path / name, w=[1])
    (tmp_path / "2026/late.csv.gz").write_bytes(gzip.compress(b"w\n1\n"))
    expected = ["2025/people", "2026/late", "2026/people.v2"]
    assert read(tmp_path, source="s")["s"] == read(tmp_path / "20*/*", source="s")["s"] == expected
    (tmp_path / "2026/late.csv").write_text("w\n1\n")
    assert read(tmp_path / "2026/late*", source="s")["s"] == ["late.csv", "late.csv.gz"]


def test_alike_parquet_files_are_named_too(tmp_path):
    for year in (2025, 2026):
        save(tmp_path / f"year={year}/a.parquet", w=[1])
    assert read(tmp_path, source="s") == {"w": [1, 1], "year": [2025, 2026], "s": ["year=2025/a", "year=2026/a"]}


def test_a_union_warns_of_what_it_cannot_settle(tmp_path):
    save(tmp_path / "1.parquet", Q_1=[1], zip=[501], x=[1], X=[1])
    save(tmp_path / "2.parquet", q1=[2], zip=["00501"], x=[2])
    with warnings.catch_warnings(record=True, action="always") as caught:
        rows = read(tmp_path, union=True)
    assert (rows["Q_1"], rows["q1"], rows["zip"]) == ([1, None], [None, 2], ["501", "00501"])
    assert [each.message.code for each in caught] == ["respelt_column", "mixed_types"]
    assert "'x'" not in str(caught[0].message)
    assert read(tmp_path, union=True, columns=["zip"], types={"zip": "integer"}) == {"zip": [501, 501]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "union=True"),
        ({"union": "no"}, "True or False"),
        ({"source": True}, "name of a new column"),
        ({"format": "delta"}, "_delta_log"),
    ],
)
def test_wrong_options(tmp_path, options, message):
    save(tmp_path / "1.csv", a=[1])
    save(tmp_path / "2.csv", b=[1])
    with pytest.raises(sv.SurveyError, match=message):
        sv.scan(tmp_path, **options)


def test_a_glob_may_not_mix_delta_tables_with_files(tmp_path):
    save_as("delta", tmp_path / "1", w=[1])
    save_as("parquet", tmp_path / "2", w=[1])
    with pytest.raises(sv.SurveyError, match="matches Delta tables, but also"):
        sv.scan(tmp_path / "*")


def test_a_job_and_a_command_read_waves_and_report_a_delta_tables_version(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_as("delta", tmp_path / "waves/a", y=[9, 9])
    pl.DataFrame({"y": [1, 3]}).write_delta("waves/a", mode="overwrite")
    save_as("delta", tmp_path / "waves/b", y=[2.5, 3.5], new=[0, 1])
    (tmp_path / "job.toml").write_text(
        'version = 1\ninput = { path = "waves/*", union = true, source = "wave" }\ndesign.strata = "wave"\n'
        'analyses.a = { method = "estimate", mean = "y", by = "wave", output = "job.csv" }'
    )
    flags = "waves/* --union --source wave --strata wave --mean y --by wave -o flags.csv"
    assert main(["run", "job.toml", "--report", "run.json"]) == main(["estimate", *flags.split()]) == 0
    assert pl.read_csv("job.csv").select("wave", "estimate").rows() == [("a", 2), ("b", 3)]
    assert pl.read_csv("job.csv").equals(pl.read_csv("flags.csv"))
    files = json.loads((tmp_path / "run.json").read_text())["files"]
    assert files == [{"path": "waves/a", "version": 1}, {"path": "waves/b", "version": 0}]
