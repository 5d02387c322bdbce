import numpy as np
import polars as pl
import pytest

import svypolars as sv
from tests.samples import close, clustered, design, same


def listed(count):
    """Rows in no order, whose values follow their `place` in the list."""
    rng = np.random.default_rng(count)
    return pl.DataFrame(
        {"y": np.arange(count) / 20 + rng.normal(size=count), "place": np.arange(count), "w": 5.0}
    ).sample(fraction=1, shuffle=True, seed=1)


def ring(rows):
    totals = (rows.sort("place")["y"] * 5).to_numpy()
    return np.square(totals - np.roll(totals, 1)).sum() / 2


def test_with_fewer_units_than_replicates_the_variance_is_that_of_successive_differences(on):
    d = sv.design(on(listed(60)), weights="w", fraction=0.2).to_replicates("sdr", order="place")
    close(d.total("y")["std_error"] ** 2, [0.8 * ring(listed(60))])


def test_with_many_units_it_is_near_that_and_the_factors_are_the_census_bureaus():
    d = sv.design(listed(400), weights="w").to_replicates("sdr", count=160, order="place")
    total = d.total("y")
    assert total["std_error"].item() ** 2 == pytest.approx(ring(listed(400)), rel=0.2)
    assert total["df"].item() == 159
    rows = d.frame().collect()
    factors = rows.select(pl.col("^replicate.*$")).to_numpy() / 5
    close(np.unique(factors.round(12)), 1 + np.array([-1, 0, 1]) / np.sqrt(2))
    close(factors.std(axis=1), 0.5)
    same(sv.replicate_design(rows, weights="final_weight", replicates="^replicate.*$", method="sdr").total("y"), total)


def test_without_an_order_rows_gain_nothing_from_how_they_lie():
    d = sv.design(listed(400), weights="w")
    assert d.to_replicates("sdr").total("y")["std_error"].item() == pytest.approx(
        d.total("y")["std_error"].item(), rel=0.2
    )


def test_strata_of_two_psus_give_the_usual_variance():
    d = design(clustered(), population=5)
    same(d.to_replicates("sdr", count=24).total("y"), d.total("y"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 50}, "Use count=56"),
        ({"order": "x"}, "one value in each PSU"),
        ({"method": "brr", "order": "c"}, "order belongs"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(sv.SurveyError, match=message):
        design(clustered()).to_replicates(**{"method": "sdr"} | options).count()
