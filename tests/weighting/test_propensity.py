"""Response and treatment models. Their weights and variances are held to plain NumPy in tests/oracles."""

import numpy as np
import polars as pl
import pytest

import svypolars as sv
from tests.oracles.weighting import Treatment
from tests.samples import close, clustered, design, same
from tests.weighting.test_reference import numerical_variance

ROWS = clustered(6).with_columns(responded=pl.col("v") + 0.5 * pl.col("z") < 0.7)


def test_a_model_of_classes_is_the_adjustment_by_class(on):
    d = design(on(ROWS))
    by_class = d.adjust_nonresponse("responded", by="g").total("y")
    same(d.adjust_nonresponse("responded", model="~ g").total("y"), by_class)
    # Tied propensities share a class, so there are no more classes than levels.
    same(d.adjust_nonresponse("responded", model="~ g", classes=10).total("y"), by_class)


@pytest.mark.parametrize("target", ["all", "treated", "overlap"])
def test_the_treatment_models_error_counts(target):
    rows = ROWS.with_columns(a="x", half="b")
    columns = {name: rows[name].to_numpy() for name in ("a", "k", "half", "y")}
    variance = numerical_variance(rows, lambda w: w * Treatment(target).factors(columns, 1, w) @ columns["y"])
    close(Treatment(target).applied(design(rows)).total("y")["std_error"] ** 2, [variance], 1e-6)


def test_a_covariate_far_from_0_and_tiny_weights_change_nothing():
    moved = ROWS.with_columns(pl.col("z") * 1e3 + 1e9, pl.col("w") * 1e-6)
    same(*(design(rows).adjust_nonresponse("responded", model="~ z + g").mean("y") for rows in (ROWS, moved)), 1e-6)


def test_overlap_weights_balance_the_covariates_exactly():
    means = design(ROWS).weight_treatment("b ~ z + g", target="overlap").group_by("b").mean("z")
    close(*means["estimate"])


def test_a_level_in_which_everyone_responds_keeps_its_weights():
    rows = ROWS.with_columns(responded=pl.col("responded") | (pl.col("g") == "a"))
    d = design(rows)
    same(
        d.adjust_nonresponse("responded", model="~ g").mean("y"),
        d.adjust_nonresponse("responded", by="g").mean("y"),
        1e-7,
    )


def test_a_propensity_near_0_is_warned_of_and_one_of_0_refused():
    steep = design(ROWS.with_columns(responded=pl.col("v") + 1.5 * pl.col("z") < 0.7))
    with pytest.warns(sv.SurveyWarning, match="chance of responding that is near 0.*classes=5"):
        steep.adjust_nonresponse("responded", model="~ z").count()
    silent = design(ROWS.with_columns(responded=pl.col("responded") & (pl.col("g") != "b")))
    with pytest.raises(sv.SurveyError, match=f"{(ROWS['g'] == 'b').sum()} row.s. have no chance of responding"):
        silent.adjust_nonresponse("responded", model="~ z + g").count()


def test_a_level_whose_respondents_one_replicate_lacks_is_warned_of():
    rare = pl.col("h") == 0
    d = design(ROWS.with_columns(rare=rare, responded=pl.col("responded") & ~(rare & (pl.col("c") == 0))))
    with pytest.warns(sv.SurveyWarning, match="In 1 replicate.s., the first of which is 2"):
        assert np.isfinite(
            d.adjust_nonresponse("responded", model="~ rare").to_replicates().mean("y")["std_error"].item()
        )


def test_only_the_target_that_needs_them_minds_rows_without_a_counterpart():
    d = design(ROWS.with_columns(b=pl.col("b") * (pl.col("g") != "a")))
    with pytest.raises(sv.SurveyError, match="no chance of b = 1.*overlap"):
        d.weight_treatment("b ~ g").count()
    for target in ("treated", "overlap"):
        wanted = d.filter(sv.sql("g <> 'a'")).weight_treatment("b ~ g", target=target).group_by("b").mean("y")
        close(
            d.weight_treatment("b ~ g", target=target).group_by("b").mean("y")["std_error"], wanted["std_error"], 1e-6
        )


def test_text_that_may_sort_the_wrong_way_is_warned_of():
    d = design(ROWS.with_columns(arm=pl.col("b").replace_strict({1: "treated", 0: "untreated"})))
    with pytest.warns(sv.SurveyWarning, match="'untreated' count as the treated"):
        d.weight_treatment("arm ~ z", target="treated").count()
    same(*(d.weight_treatment(f"{arm} ~ z", target="treated").mean("y") for arm in ("(arm == 'treated')", "b")))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.adjust_nonresponse("responded", by="g", model="~ z"), "not both"),
        (lambda d: d.adjust_nonresponse("responded", classes=5), "needs a model"),
        (lambda d: d.adjust_nonresponse("m", model="~ z").count(), "must be 0 or 1"),
        (lambda d: d.adjust_nonresponse(sv.sql("z > 9"), model="~ z").count(), "no row as a respondent"),
        (lambda d: d.with_columns(u=sv.sql("nullif(k, 1)")).weight_treatment("b ~ u").count(), "'u' is missing in"),
        (lambda d: d.weight_treatment("g ~ z").count(), "two values, but has 3"),
        (lambda d: d.weight_treatment("(z > 0) ~ z", target="overlap").count(), "tell the outcome for certain"),
        (lambda d: d.weight_treatment("b ~ z", target="ate"), "target"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sv.SurveyError, match=message):
        call(design(ROWS))
