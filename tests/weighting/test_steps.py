"""Trimming at quantiles, normalizing, households, totals for every level, and steps on a part of the rows."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import svypolars as sv
from svypolars.expressions.tree import Expr
from tests.samples import close, clustered, design, same

ROWS = clustered(5).with_columns(home=pl.int_range(pl.len()) // 4)
HOMES = ROWS.with_columns(pl.col("w").first().over("home"))


def rows_of(d):
    rows = d.frame()
    return (rows.collect() if isinstance(rows, pl.LazyFrame) else rows.pl()).sort("y")


@pytest.mark.parametrize("keep_total", [False, True])
def test_each_group_is_trimmed_at_its_own_quantiles(on, keep_total):
    trimmed = design(on(ROWS)).trim(lower_quantile=0.1, upper_quantile=0.8, by="g", keep_total=keep_total)
    for _, rows in rows_of(trimmed).group_by("g"):
        weights = rows["final_weight"]
        close([weights.min(), weights.max()], np.quantile(rows["w"], [0.1, 0.8], method="inverted_cdf"))
        assert np.isclose(weights.sum(), rows["w"].sum()) == keep_total


def test_a_quantiles_own_error_counts():
    """With every weight held to the median, the total is the rows times a median."""
    weights = np.random.default_rng(1).uniform(10, 20, 4000)
    d = sv.design(pl.DataFrame({"w": weights}), weights="w")
    flat = d.trim(lower_quantile=0.4999, upper_quantile=0.5, keep_total=False).count()
    assert flat["std_error"].item() == pytest.approx(4000 * 10 * 0.5 / np.sqrt(4000), rel=0.15)


def test_a_cap_among_tied_weights_follows_the_steps_before_it():
    d, totals = design(ROWS.with_columns(w=pl.col("w") // 10 * 10 + 5)), {"a": 900, "b": 2000, "c": 4000}
    trimmed = d.poststratify("g", totals).trim(upper_quantile=0.83, keep_total=False)
    linearized, replicated = (each.count()["std_error"].item() for each in (trimmed, trimmed.to_replicates()))
    assert linearized == pytest.approx(replicated, rel=0.1)


def test_normalized_weights_average_1_and_change_no_mean(on):
    d = design(on(ROWS)).filter(sv.sql("v < 1"))
    counts = d.normalize(by="g").group_by("g").count()
    close(counts["estimate"], counts["n"])
    for each in (d, d.to_replicates()):
        same(each.normalize().mean("y"), each.mean("y"))


@pytest.mark.parametrize(
    "totals",
    [
        {"g": {"a": 2000, "b": 2100, "c": 1900}, "z": 10},
        {"g[a]": 2000, "g[b]": 2100, "g[c]": 1900, "z": 10, "Intercept": 6000},
        {"g[T.a]": 2000, "g[T.b]": 2100, "g[T.c]": 1900, "z": 10},
    ],
)
def test_totals_may_cover_all_of_a_factors_levels(totals):
    plain = {"Intercept": 6000, "g[T.b]": 2100, "g[T.c]": 1900, "z": 10}
    same(design(ROWS).calibrate("~ g + z", totals).mean("y"), design(ROWS).calibrate("~ g + z", plain).mean("y"))


def test_totals_of_every_cell_give_those_of_the_margins_and_must_agree_with_them():
    cells = {(g, k): 900 + 100 * k + 50 * place for place, g in enumerate("abc") for k in (1, 2)}
    totals = {f"g[{g}]:k[{k}]": total for (g, k), total in cells.items()}
    same(design(ROWS).calibrate("~ g * C(k)", totals).mean("y"), design(ROWS).poststratify(["g", "k"], cells).mean("y"))
    with pytest.raises(sv.SurveyError, match="sum to 6,600, but that of 'Intercept' is 7,000"):
        design(ROWS).calibrate("~ g * C(k)", totals | {"Intercept": 7000}).count()


def test_members_of_a_household_keep_one_weight(on):
    totals = {"g": {"a": 2000, "b": 2100, "c": 1900}, "z": 300}
    d = design(on(HOMES)).calibrate("~ g + z", totals, method="raking", equal_within="home")
    assert rows_of(d).group_by("home").agg(pl.col("final_weight").n_unique())["final_weight"].max() == 1
    for each in (d, d.to_replicates()):
        total = each.total("z")
        close([total["estimate"].item(), total["std_error"].item()], [300, 0])


def test_households_must_start_equal_and_lie_within_the_replicates_units():
    totals = {"Intercept": 6000, "z": 0}
    with pytest.raises(sv.SurveyError, match="already equal within 'home', but they differ in 0, 1"):
        design(ROWS).calibrate("~ z", totals, equal_within="home").count()
    with pytest.warns(sv.SurveyWarning, match="members of one 'home' differently"):
        design(HOMES[:80], psu=None).calibrate(
            "~ z", totals, method="raking", equal_within="home"
        ).to_replicates().mean("y")


@pytest.mark.parametrize("replicates", [False, True])
def test_a_step_on_some_strata_leaves_the_others_as_they_are(on, replicates):
    def weighted(rows):
        d = design(rows).to_replicates() if replicates else design(rows)
        return d, d.adjust_nonresponse(sv.sql("v < 1"), model="~ z").poststratify("k", {1: 1000, 2: 2000})

    rows = ROWS.with_columns(early=pl.col("h") < 5)
    sample = weighted(on(rows))[1]._sample
    steps = tuple(replace(step, within=Expr("column", value="early")) for step in sample.adjustments)
    whole = sv.Design(sample.reweighted(adjustments=steps)).total("y")
    parts = pl.concat([weighted(rows.filter("early"))[1].total("y"), weighted(rows.filter(early=False))[0].total("y")])
    close(
        [whole["estimate"].item(), whole["std_error"].item() ** 2],
        [parts["estimate"].sum(), (parts["std_error"] ** 2).sum()],
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.trim(upper=9, upper_quantile=0.9), "not as both"),
        (lambda d: d.trim(upper_quantile=99), "between 0 and 1"),
        (lambda d: d.trim(lower_quantile=0.9, upper_quantile=0.5), "lower below upper"),
        (lambda d: d.trim(lower=24, upper_quantile=0.5).count(), "lower bound 24 is above"),
        (lambda d: d.trim(upper_quantile=0.2, by="g").count(), "present total in 'a', 'b', 'c'"),
        (lambda d: d.rake({"k": {1: 1, 2: 2}}, missing="drop"), "missing values"),
        (lambda d: d.rake({"k": {1: 1, 2: 2}}, by="k"), "one more"),
        (lambda d: d.rake(d.mean("y")), "not of 'mean'"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(sv.SurveyError, match=message):
        call(design(ROWS))
