"""Rates, and estimates at the edges of scale and size."""

import warnings

import numpy as np
import polars as pl
import pytest
from scipy import stats

import svypolars as sv
from tests.samples import between_psus, close, design, same


def test_every_statistic_says_what_it_was_asked_for():
    fields = [
        (statistic.kind, statistic.denominators, statistic.probabilities, statistic.interval)
        for statistic in (sv.mean("y"), sv.ratio("y", "x"), sv.quantile("y", 0.1), sv.proportion("g"))
    ]
    assert fields == [
        ("mean", (), (), None),
        ("ratio", ("x",), (), None),
        ("quantile", (), (0.1,), None),
        ("proportion", (), (), "logit"),
    ]


@pytest.mark.parametrize("then", [lambda d: d, lambda d: d.poststratify("g", {"a": 1, "b": 2, "c": 3}).to_replicates()])
def test_a_standardized_rate_is_the_standard_s_mean_of_the_classes_rates(on, people, then):
    d = then(design(on(people)))
    table = d.standardize("k", {1: 1, 2: 3}).group_by("g").agg(sv.rate("b", "m", per=100))
    expected = d.group_by("g", "k").estimate(sv.ratio("b", "m")).contrast(np.kron(np.eye(3), [25, 75]))
    close(table.select("estimate", "std_error"), expected.select("estimate", "std_error"))
    close(
        np.log(table["conf_high"] / table["estimate"]), stats.t.ppf(0.975, 10) * table["std_error"] / table["estimate"]
    )
    close(d.agg(sv.rate("b", "m", per=100))["std_error"], 100 * d.ratio("b", "m")["std_error"])
    with pytest.warns(sv.SurveyWarning, match="use rate"):
        d.standardize("k", {1: 1, 2: 3}).ratio("b", "m")


def test_a_poverty_rate_s_design_effect_counts_the_line_on_both_sides():
    rng = np.random.default_rng(0)
    d = sv.design(pl.DataFrame({"y": rng.lognormal(0, 0.5, 3000), "g": rng.integers(0, 2, 3000)}))
    for each in (d, d.group_by("g")):
        close(each.agg(sv.poverty_rate("y", 0.9), deff="with_replacement")["deff"], 1, 1e-3)


def test_debts_are_named_as_the_reason_for_no_share_ratio():
    with pytest.warns(sv.SurveyWarning, match="0 or negative"):
        table = sv.design(pl.DataFrame({"y": np.arange(-5.0, 15)})).quantile_share_ratio("y")
    assert table["estimate"].item() is None


@pytest.mark.parametrize(
    ("formula", "slope"),
    [
        ("log(x + 1)", lambda x: 1 / (x + 1)),
        ("sqrt(x + 2)", lambda x: 0.5 / np.sqrt(x + 2)),
        ("I(1 / (x + 1))", lambda x: -1 / (x + 1) ** 2),
    ],
)
def test_a_slope_s_step_suits_rows_near_0_in_a_column_of_millions(people, formula, slope):
    rows = people.with_columns(x=(pl.col("x").exp() * 1e6) * (pl.col("k") == 1))
    fit = design(rows).glm(f"y ~ {formula}")
    expected = fit.coef[1] * np.average(slope(rows["x"].to_numpy()), weights=rows["w"])
    close(fit.slopes("x").tidy()["estimate"].item(), expected, 1e-6)


def test_groups_curves_are_right_with_very_many_distinct_times():
    times, group = np.random.default_rng(0).random(33_000), np.arange(33_000) % 3
    curves = (
        sv.design(pl.DataFrame({"t": times, "died": 1, "g": group})).group_by("g").survival("t", "died", at=[0.2, 0.7])
    )
    close(curves["estimate"], [np.mean(times[group == g] > at) for g in range(3) for at in (0.2, 0.7)])


def test_pooled_degrees_of_freedom_follow_neither_order_nor_rounding(people):
    rows = people.with_columns(few=pl.col("h") < 2, many=(pl.col("h") < 2) | (pl.col("z") > 1))
    tables = [
        design(rows)
        .with_imputations(group=order)
        .with_variance("bias_reduced")
        .group_by("group")
        .estimate(sv.mean("y"))
        .compare("group")
        for order in (["few", "many"], ["many", "few"])
    ]
    same(*tables)
    stack = pl.concat(
        people.with_row_index("id").sample(fraction=1, shuffle=True, seed=j).with_columns(copy=j) for j in (1, 2, 3)
    )
    fit = design(stack).with_imputations(by="copy", id="id").glm("b ~ v", family="binomial")
    assert fit.slopes("v").tidy()["df"].item() == 10


@pytest.mark.parametrize("scale", [1e290, 1e-290])
def test_weights_whose_squares_are_no_numbers_are_refused(people, scale):
    with pytest.raises(sv.SurveyError, match="Rescale"):
        design(people.with_columns(pl.col("w") * scale)).mean("y")
    table = design(people.with_columns(pl.col("w") * 1e60)).total("y")
    close(table["std_error"] ** 2, 1e120 * between_psus(people, people["w"] * people["y"]))


def test_the_limit_on_coefficients_counts_every_level_of_the_response():
    rows = pl.DataFrame({"job": np.arange(600) % 101, "place": np.arange(600) % 51})
    with pytest.raises(sv.SurveyError, match="5,100 coefficients"):
        sv.design(rows).multinomial("job ~ C(place)")


@pytest.mark.parametrize("seed", range(4))
def test_under_negative_weights_a_quantile_is_the_first_value_to_reach_its_share(on, seed):
    rng = np.random.default_rng(seed)
    rows = pl.DataFrame({"y": rng.integers(0, 6, 300) + 1e-7 * rng.normal(size=300), "x": rng.normal(size=300)})
    d = sv.design(on(rows.with_columns(w=pl.lit(1.0))), weights="w")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sv.SurveyWarning)
        d = d.calibrate("~ x", {"Intercept": 300, "x": 4000})
        quantiles, shares = d.quantile("y", [0.1, 0.3, 0.5, 0.7, 0.9])["estimate"], np.array([0.1, 0.3, 0.5, 0.7, 0.9])
        weights = sv.design(rows.with_columns(w=pl.lit(1.0)), weights="w").calibrate(
            "~ x", {"Intercept": 300, "x": 4000}
        )
        y, w = weights.frame().sort("y").collect().select("y", "final_weight").to_numpy().T
    assert (w < 0).mean() > 0.3
    assert quantiles.to_list() == y[(np.cumsum(w) >= 300 * shares[:, None]).argmax(axis=1)].tolist()


def test_classes_of_single_precision_match_their_totals(on):
    rows = pl.DataFrame({"g": pl.Series([0.1, 0.1, 2.7, 2.7], dtype=pl.Float32), "w": 1.0, "y": [1.0, 2, 4, 8]})
    d = sv.design(on(rows), weights="w").poststratify("g", {0.1: 10, 2.7: 30})
    assert d.total("y")["estimate"].item() == pytest.approx(195)
    assert d.proportion("g")["level"].to_list() == ["0.1", "2.7"]
