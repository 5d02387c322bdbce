"""Rewritten files, and the types that Arrow tables and streams declare."""

import polars as pl
import pyarrow as pa
import pytest

import svypolars as sv
from svypolars.engines.polars import freshness


def write(path, count):
    pl.DataFrame({"x": range(count)}).write_parquet(path, row_group_size=2)


SCANS = {
    "plain": pl.scan_parquet,
    "pattern": lambda path: pl.scan_parquet(path.parent / "*.parquet"),
    "joined": lambda path: pl.scan_parquet(path).join(pl.LazyFrame({"x": range(9)}), on="x"),
    "with a misleading column": lambda path: pl.scan_parquet(path).with_columns(pl.lit(1).alias("PYTHON DF [")),
}


@pytest.mark.parametrize("longest", [2**22, 0])
@pytest.mark.parametrize("name", SCANS)
def test_a_rewritten_file_is_read_as_it_now_is(tmp_path, monkeypatch, name, longest):
    monkeypatch.setattr(freshness, "_SHORT_PLAN", longest)
    (folder := tmp_path / "waves 1, 2 (final)").mkdir()
    write(path := folder / "rows.parquet", 2)
    frame = SCANS[name](path)
    assert frame.collect().height == 2
    write(path, 4)
    d = sv.design(frame)
    assert d.total("x")["estimate"].item() == 6
    write(path, 6)
    assert d.total("x")["estimate"].item() == 15
    assert d.frame().collect().height == 6


@pytest.mark.parametrize("kind", ["parquet", "ipc", "csv"])
def test_a_pattern_finds_a_file_that_came_later(tmp_path, kind):
    save = getattr(pl.DataFrame({"x": [1, 2]}), f"write_{kind}")
    save(tmp_path / "a.data")
    d = sv.design(getattr(pl, f"scan_{kind}")(tmp_path / "*.data"))
    assert d.count()["n"].item() == 2
    save(tmp_path / "b.data")
    assert d.count()["n"].item() == 4


def test_a_plan_that_cannot_be_renewed_is_refused_once_its_file_changes(tmp_path):
    write(path := tmp_path / "rows.parquet", 2)
    with path.open("rb") as file:
        frame = pl.concat([pl.scan_parquet(path), pl.scan_parquet(file).head(0)])
    d = sv.design(frame)
    assert d.count()["n"].item() == 2
    write(path, 6)
    with pytest.raises(sv.SurveyError, match=r"rows.parquet.* changed"):
        d.count()


def test_a_stream_keeps_the_order_of_its_levels_as_they_grow():
    def batch(labels, codes):
        return pa.record_batch({"size": pa.DictionaryArray.from_arrays(codes, labels, ordered=True)})

    batches = [batch(["small", "medium"], [1, 0]), batch(["small", "medium", "large"], [2, 0])]
    shares = sv.design(pa.RecordBatchReader.from_batches(batches[0].schema, batches)).proportion("size")
    assert shares.select("level", "estimate").rows() == [("small", 0.5), ("medium", 0.25), ("large", 0.25)]


def numeric(*texts):
    return pa.ExtensionArray.from_storage(pa.opaque(pa.string(), "numeric", "PostgreSQL"), pa.array(texts))


@pytest.mark.parametrize(
    "form",
    [lambda table: table, lambda table: table.to_reader(2), pl.DataFrame, lambda table: pl.DataFrame(table).lazy()],
)
def test_extension_types_are_what_they_stand_for(form):
    table = pa.table(
        {
            "w": numeric("0.5", "2", "3.25", "1"),
            "y": numeric("10", "-2", "NaN", None),
            "kept": pa.ExtensionArray.from_storage(pa.bool8(), pa.array([1, 2, 1, 0], pa.int8())),
            "note": pa.array(["[]"] * 4, pa.json_()),
        }
    )
    totals = sv.design(form(table), weights="w").filter("kept").group_by("note").total("y")
    assert totals.select("note", "estimate", "n").row(0) == ("[]", 1, 2)


def test_long_numeric_identifiers_stay_apart():
    table = pa.table({"id": numeric(*(str(10**17 + last) for last in (1, 1, 2, 2))), "y": [1, 2, 3, 5]})
    assert sv.design(table, psu="id").mean("y")["df"].item() == 1
