import numpy as np
import polars as pl
import pytest

import svypolars as sv
from tests.samples import between_psus, close, clustered, design, replicated, same, short_and_long, with_replicates


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("arguments", "multiplier"),
    [
        ({"method": "brr"}, 1 / 12),
        ({"method": "fay", "rho": 0.3}, 1 / (12 * 0.49)),
        ({"method": "jk1"}, 11 / 12),
        ({"method": "jk2"}, 1),
        ({"method": "jkn", "scale": [0.5] * 6 + [0.75] * 6}, np.repeat([0.5, 0.75], 6)),
        ({"method": "sdr"}, 4 / 12),
        ({"method": "bootstrap"}, 1 / 11),
        ({"method": "other", "scale": 0.7}, 0.7),
    ],
)
@pytest.mark.parametrize("center", ["estimate", "replicate_mean"])
def test_each_method_has_its_multiplier(on, people, arguments, multiplier, center):
    rows = with_replicates(people)
    weights = rows.select("w", r"^r\d+$").to_numpy()
    full, *means = rows["y"].to_numpy() @ weights / weights.sum(axis=0)
    expected = np.sum(multiplier * (means - (full if center == "estimate" else np.mean(means))) ** 2)
    factors = rows.with_columns(pl.col(r"^r\d+$") / pl.col("w"))
    for data, more in ((rows, {}), (factors, {"factors": True})):
        close(replicated(on(data), center=center, **arguments, **more).mean("y")["std_error"] ** 2, expected)


@pytest.mark.parametrize("strata", [1, 3, 10, 18, 27, 35, 50, 90])
@pytest.mark.parametrize("method", ["brr", "fay"])
def test_half_samples_are_balanced_for_any_number_of_strata(strata, method):
    rows = clustered(strata=strata, size=2)
    d = design(rows).to_replicates(method)
    close(d.total("y")["std_error"] ** 2, between_psus(rows, rows["w"] * rows["y"]))
    assert strata < d.describe()["replicates"].item() <= strata + 8


def test_the_bootstrap_is_seeded_and_near_the_linearized_variance(on):
    rows = clustered(psus=3)
    d = design(on(rows)).to_replicates("bootstrap", count=4000, seed=1)
    same(d.total("y"), design(rows.reverse()).to_replicates("bootstrap", count=4000, seed=1).total("y"))
    close(d.total("y")["std_error"], design(rows).total("y")["std_error"], 0.04)


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["jackknife", "brr", "fay", "bootstrap"])
def test_exported_replicates_read_back_to_the_same_errors(on, people, method):
    options = {"count": 30, "seed": 2} if method == "bootstrap" else {}
    d = design(on(people), population=9).to_replicates(method, **options).poststratify("k", {1: 3000, 2: 3300})
    back = sv.replicate_design(d.frame(), **d.replicate_options())
    same(back.agg(sv.mean("y"), sv.quantile("y")), d.agg(sv.mean("y"), sv.quantile("y")))
    same(*(each.glm("b ~ x", family="binomial").score_test("z").tidy() for each in (back, d)), 1e-6)


@pytest.mark.parametrize("psus", short_and_long(300, 1_000))
def test_a_jackknife_of_very_many_psus_needs_no_table_of_factors(psus):
    d = design(clustered(strata=100, psus=psus, size=2)).poststratify("k", {1: 1e6, 2: 2e6})
    jackknife = d.to_replicates()
    close(jackknife.group_by("g").mean("y")["std_error"], d.group_by("g").mean("y")["std_error"], 1e-3)
    tests = [each.glm("b ~ x", family="binomial", refit="one_step").score_test("v") for each in (jackknife, d)]
    close(*(test.vcov for test in tests), 1e-3)


@pytest.mark.parametrize("policy", ["certainty", "adjust", "average"])
def test_the_jackknife_follows_the_lonely_psu_policy(on, people, policy):
    d = design(on(people[20:]), lonely_psu=policy)
    same(d.to_replicates().total("y"), d.total("y"))


def test_a_lonely_psu_is_measured_from_the_mean_of_all_psus(on, people):
    rows = people[20:].with_columns(t=pl.col("w") * pl.col("y"))
    expected = between_psus(rows[20:], rows["t"][20:]) + (rows["t"][:20].sum() - rows["t"].sum() / 19) ** 2
    close(design(on(rows), lonely_psu="adjust").total("y")["std_error"] ** 2, expected)
