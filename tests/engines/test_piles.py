"""Long sources bring each cluster's rows together through a temporary file."""

import tempfile

import duckdb
import polars as pl
import pytest

import svypolars as sv
from svypolars.engines import base, piles
from svypolars.engines.polars import keeping
from tests.models.test_mixed import DATA, of_family
from tests.samples import design, same


@pytest.fixture(params=[pl.scan_parquet, duckdb.read_parquet], ids=["polars", "duckdb"])
def long_source(request, tmp_path, monkeypatch):
    for module, name, size in [(base, "KEPT_BYTES", 0), (keeping, "COLUMN_BYTES", 0), (piles, "_PILE_BYTES", 3_000)]:
        monkeypatch.setattr(module, name, size)
    DATA.sample(fraction=1, shuffle=True, seed=0).write_parquet(path := tmp_path / "pupils.parquet", row_group_size=50)
    return request.param(str(path))


def test_piles_give_the_fit_of_rows_in_memory(long_source):
    def tables(data):
        fits = of_family(
            design(data).filter(sv.sql("z < 1")).poststratify("k", {0: 5, 1: 9}).group_by(late=sv.sql("h > 2")),
            "gaussian",
        )
        return fits.tidy(), fits.random_effects()

    for ours, theirs in zip(tables(long_source), tables(DATA), strict=True):
        same(ours, theirs, 1e-6)


def test_a_temporary_folder_that_cannot_be_written_is_named(long_source, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(sv.SurveyError, match=r"absent.*Point TMPDIR"):
        of_family(design(long_source), "gaussian")
