"""Finite-population corrections, and designs that the random pipelines do not draw."""

import numpy as np
import polars as pl
import pytest

import svypolars as sv
from tests.samples import between_psus, close, clustered, design

ROWS = clustered(size=3)


@pytest.mark.parametrize(
    ("method", "options", "tolerance"), [("brr", {}, 1e-8), ("fay", {}, 1e-8), ("bootstrap", {"count": 4000}, 0.1)]
)
def test_half_samples_and_the_bootstrap_carry_the_correction(method, options, tolerance):
    d = design(ROWS, population=3).to_replicates(method, **options, **({"seed": 1} if options else {}))
    close(d.total("y")["std_error"] ** 2, [(1 - 2 / 3) * between_psus(ROWS, ROWS["w"] * ROWS["y"])], tolerance)


def test_the_bias_reduced_variance_keeps_a_second_stage_s_part():
    """A total's PSU totals need no correction, so both stages give what they do by default."""
    d = design(ROWS.with_row_index(), psu=["c", "index"], population=[3, 90])
    close(d.with_variance("bias_reduced").total("y")["std_error"], d.with_variance("design").total("y")["std_error"])


def test_very_many_psus_of_one_row_keep_their_crossed_strata():
    n = 210_000
    place = np.arange(n)
    y = np.random.default_rng(0).normal(size=n) + 5 * (place % 4)
    rows = pl.DataFrame({"person": place, "region": place % 2, "urban": place // 2 % 2, "y": y})
    total = sv.design(rows, strata=["region", "urban"], psu="person").total("y")
    close(total.select(pl.col("std_error") ** 2, "df").row(0), [n / 4 * y.reshape(-1, 4).var(0, ddof=1).sum(), n - 4])
