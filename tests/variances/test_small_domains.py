"""Lonely PSUs, domains without degrees of freedom, and shares at the ends of their range."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import svypolars as sv
from tests.samples import between_psus, close, design, same


@pytest.mark.sampled
@pytest.mark.parametrize("policy", ["fail", "certainty", "adjust", "average"])
@pytest.mark.parametrize("method", [None, "jackknife"])
def test_a_lonely_stratum_outside_the_domain_plays_no_part(on, people, policy, method):
    d, plain = design(on(people[20:]), lonely_psu=policy).filter(sv.sql("h > 0")), design(people[40:])
    d, plain = (each.to_replicates(method) if method else each for each in (d, plain))
    same(d.total("y"), plain.total("y"))
    same(
        d.glm("y ~ x").score_test("z").tidy(["f", "fay_1"] if method else "f"),
        plain.glm("y ~ x").score_test("z").tidy(["f", "fay_1"] if method else "f"),
        1e-6,
    )


@pytest.mark.parametrize("method", ["brr", "bootstrap"])
def test_average_scales_the_multipliers_and_leaves_the_weights(people, method):
    designs = [
        design(people[20:], lonely_psu=policy).to_replicates(method, seed=1) for policy in ("average", "certainty")
    ]
    same(*(d.frame().collect() for d in designs))
    averaged, plain = (d.group_by(early=pl.col("h") < 4).mean("y")["std_error"] ** 2 for d in designs)
    close(averaged / plain, [1, 4 / 3])
    back = sv.replicate_design(designs[0].frame(), **designs[0].replicate_options())
    same(back.mean("y"), designs[0].mean("y"))


def test_independent_joint_probabilities_are_refused_and_replicates_say_that_they_ignore_any(people):
    rows = people.with_columns(p=0.3)
    pairs = pl.DataFrame({"h": range(10), "psu_a": 0, "psu_b": 1, "probability": 0.09})
    with pytest.raises(sv.SurveyError, match="Poisson sampling"):
        design(rows, inclusion="p", joint=pairs).total("y")
    with pytest.warns(sv.SurveyWarning, match="cannot use the joint probabilities"):
        design(rows, inclusion="p", joint=pairs.with_columns(probability=0.05)).to_replicates().total("y")


def test_a_domain_in_one_psu_of_each_stratum_has_errors_and_no_intervals(on, people):
    d, inside = design(on(people)).filter(c=1), people["c"] == 1
    with pytest.warns(sv.SurveyWarning, match="no degrees of freedom"):
        total, fit = d.total("y"), d.glm("y ~ 1").tidy()
    close(total["std_error"] ** 2, between_psus(people, people["w"] * people["y"] * inside))
    residuals = people["w"] * (people["y"] - fit["estimate"].item()) * inside / (people["w"] * inside).sum()
    close(fit["std_error"] ** 2, between_psus(people, residuals))
    assert total["conf_low"].item() is fit["p_value"].item() is None


def test_a_mean_within_one_psu_has_no_error_even_with_declared_degrees_of_freedom(on, people):
    with pytest.warns(sv.SurveyWarning, match="one sampling unit"):
        found = design(on(people), df=30).filter(h=0, c=1).agg(sv.mean("y"), sv.total("y"))
    assert found["std_error"].is_null().to_list() == [True, False]


@pytest.mark.parametrize("interval", ["logit", "korn_graubard", "wald"])
def test_a_share_of_0_or_1_has_the_exact_bound_for_its_rows(on, people, interval):
    d = design(on(people)).with_columns(high=sv.sql("x > 0")).filter("high")
    found = d.proportion("high", interval=interval, levels="all", confidence=0.9)
    bound = 0.05 ** (1 / found["n"][0])
    assert found["level"].to_list() == ["false", "true"]
    close(found.select("estimate", "conf_low", "conf_high").to_numpy(), [[0, 0, 1 - bound], [1, bound, 1]])


def test_all_levels_are_an_enum_s_or_else_the_table_s(people):
    for rows, levels in ((people, list("abc")), (people.cast({"g": pl.Enum(list("cdab"))}), list("cdab"))):
        found = design(rows).filter(g="a").proportion("g", levels="all")
        assert found.select("level", "estimate").rows() == [(level, level == "a") for level in levels]


def test_wilson_s_ends_lie_a_critical_value_of_their_own_standard_errors_away(people):
    row = design(people).proportion("g", interval="wilson").row(0, named=True)
    share, ends = row["estimate"], np.array([row["conf_low"], row["conf_high"]])
    size = share * (1 - share) / row["std_error"] ** 2
    close((ends - share) / np.sqrt(ends * (1 - ends) / size), stats.t.ppf([0.025, 0.975], 10))
