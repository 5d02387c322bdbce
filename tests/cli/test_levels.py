"""Two-level and small-area models in jobs and as commands."""

import polars as pl
import pytest

import svypolars as sv
from svypolars.cli.main import main
from tests.models.test_areas import AREAS
from tests.models.test_mixed import DATA, fit
from tests.samples import design, same

JOB = """
version = 1
[input]
path = "pupils.parquet"
[design]
weights = "w"
strata = "h"
psu = "c"

[analyses.model]
method = "mixed"
formula = "y ~ x + (1 | school)"
cluster_weights = "cw"
output = "model.html"

[analyses.effects]
method = "random_effects"
fit = "model"
output = "effects.parquet"
chart = "effects.html"

[analyses.areas]
method = "fay_herriot"
mean = "m"
by = "h"
areas = "strata.parquet"
formula = "estimate ~ people"
smooth = true
benchmark_mean = 2.5
benchmark_size = "people"
output = "areas.parquet"
chart = "areas.html"
"""


@pytest.mark.filterwarnings("ignore:The variance between areas")
def test_a_job_gives_what_python_does(tmp_path):
    pytest.importorskip("vl_convert")
    strata = pl.DataFrame({"h": range(7), "people": [5, 3, 8, 6, 4, 9, 7]})
    strata.write_parquet(tmp_path / "strata.parquet")
    DATA.write_parquet(tmp_path / "pupils.parquet")
    (tmp_path / "job.toml").write_text(JOB)
    assert main(["run", str(tmp_path / "job.toml")]) == 0
    same(pl.read_parquet(tmp_path / "effects.parquet"), fit(DATA).random_effects(), 1e-6)
    areas = sv.fay_herriot(design(DATA).group_by("h").mean("m"), "estimate ~ people", areas=strata, smooth=True)
    same(pl.read_parquet(tmp_path / "areas.parquet"), areas.benchmark(mean=2.5, size="people").predict(), 1e-6)
    assert "var(Residual)" in (tmp_path / "model.html").read_text(encoding="utf-8")
    assert "school, by rank" in (tmp_path / "effects.html").read_text(encoding="utf-8")
    assert "modelled estimate" in (tmp_path / "areas.html").read_text(encoding="utf-8")


def test_the_commands_give_variances_and_take_a_table_of_areas(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.write_parquet("pupils.parquet")
    flags = ["--weights", "w", "--strata", "h", "--psu", "c", "--cluster-weights", "cw", "--variances"]
    assert main(["mixed", "pupils.parquet", "--formula", "y ~ x + (1 | school)", *flags, "-o", "one.parquet"]) == 0
    same(pl.read_parquet("one.parquet"), fit(DATA).variances(), 1e-6)
    AREAS.write_parquet("areas.parquet")
    assert main(["fay-herriot", "areas.parquet", "--formula", "y ~ x", "--std-error", "se", "-o", "two.parquet"]) == 0
    same(pl.read_parquet("two.parquet"), sv.fay_herriot(AREAS, "y ~ x", std_error="se").predict())
