"""An error of 0, an interval of no width or a tiny p-value must be earned by the design."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import svypolars as sv
from tests.samples import close, clustered, design, same

ROWS = clustered(strata=8).with_columns(
    place=pl.when((pl.col("h") == 0) & (pl.col("c") == 0)).then(pl.lit("village")).otherwise(pl.lit("town")),
    grade=pl.col("m").clip(0, 2),
    time=pl.col("y").abs(),
)


def supplied(d):
    d = d.to_replicates("fay")
    return sv.replicate_design(d.frame().collect(), **d.replicate_options())


DESIGNS = {
    "linearized": lambda d: d,
    "calibrated": lambda d: d.poststratify("k", {1: 2000, 2: 2500}),
    "half-samples": lambda d: d.to_replicates("fay"),
    "supplied": supplied,
    "bias-reduced": lambda d: d.with_variance("bias_reduced"),
    "imputed": lambda d: d.with_columns(first="y").with_imputations(y=["first", "x"]),
}
TESTS = {
    "t": lambda d: d.t_test("y", by="place"),
    "ranks": lambda d: d.rank_test("y", by="place"),
    "independence": lambda d: d.independence_test("place", "b"),
    "table": lambda d: d.crosstab("place", "b").test(),
    "log-rank": lambda d: d.logrank_test("time", "b", by="place"),
    "Wald": lambda d: d.glm("y ~ z + place").wald_test("place"),
    "likelihood ratio": lambda d: d.glm("b ~ z + place", family="binomial").lr_test("place"),
    "ordinal": lambda d: d.ordinal("grade ~ z + place").wald_test("place"),
    "Cox": lambda d: d.cox("Surv(time, b) ~ z + place").wald_test("place"),
    "nonlinear": lambda d: d.nonlinear("y ~ a + k * (place == 'town')", start={"a": 0, "k": 0}).wald_test("k"),
    "own equations": lambda d: d.estimating_equations(
        ["y - a - k * (place == 'town')", "(y - a - k) * (place == 'town')"], start={"a": 0, "k": 0}
    ).wald_test("k"),
}


@pytest.mark.sampled
@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("kind", [name for name in DESIGNS if name != "bias-reduced"])
def test_a_group_inside_one_psu_has_no_p_value(kind, test):
    with pytest.warns(sv.SurveyWarning, match="PSU"):
        assert TESTS[test](DESIGNS[kind](design(ROWS))).p_value is None


def test_table_1_has_no_p_value_for_a_group_inside_one_psu(on):
    with pytest.warns(sv.SurveyWarning):
        table = design(on(ROWS)).summary_table(["y", "g", "x"], by="place", kinds={"x": "median"}).tidy()
    assert table["p_value"].is_null().all()


@pytest.mark.parametrize("kind", ["linearized", "half-samples", "supplied"])
def test_only_what_rests_on_the_one_psu_loses_its_error(kind):
    d = DESIGNS[kind](design(ROWS))
    fit, others = d.glm("y ~ place"), d.filter(place="town").mean("y")
    with pytest.warns(sv.SurveyWarning, match="PSU|one sampling unit"):
        tables = [
            fit.margins("place").tidy(),
            fit.predict(pl.DataFrame({"place": ["town", "village"]})),
            d.group_by("place").mean("y"),
            d.glm("y ~ place").margins({}, by="place").tidy(),
        ]
    for table in tables:
        assert table["std_error"][1] is table["conf_low"][1] is None
        close(table["std_error"][0], others["std_error"][0], 1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_fixed_effect_for_each_psu_harms_no_other_slope_or_margin(on, family):
    fit = design(on(ROWS.with_columns(psu=2 * pl.col("h") + pl.col("c")))).glm("b ~ C(k) + C(psu)", family=family)
    assert fit.margins("k").tidy()["std_error"].min() > 0.01
    assert fit.wald_test("k").p_value > 0
    with pytest.warns(sv.SurveyWarning, match="single PSU"):
        assert fit.tidy().filter(pl.col("std_error").is_not_null())["term"].to_list() == ["k[T.2]"]


def test_a_level_of_one_row_has_no_error_where_rows_are_the_units(on):
    rows = ROWS.with_columns(odd=pl.int_range(pl.len()) == 7)
    with pytest.warns(sv.SurveyWarning, match="single PSU"):
        table = sv.design(on(rows), weights="w").group_by("h").glm("y ~ z + odd").tidy().filter(h=0)
    assert table["std_error"].is_null().to_list() == [False, False, True]


@pytest.mark.parametrize("kind", ["linearized", "calibrated", "half-samples"])
def test_values_that_do_not_vary_show_no_error(kind):
    d = DESIGNS[kind](design(ROWS.with_columns(same=pl.when(pl.col("g") == "a").then(0.1).otherwise("y"))))
    statistics = sv.mean("same"), sv.median("same"), sv.variance("same"), sv.total(pl.col("same") - 0.1)
    with pytest.warns(sv.SurveyWarning, match="do not vary"):
        table = d.group_by("g").agg(statistics)
    assert table["std_error"].is_null().to_list() == table["conf_high"].is_null().to_list() == [True] * 4 + [False] * 8
    with pytest.warns(sv.SurveyWarning, match="fitted exactly"):
        assert d.glm("same ~ 0 + g").tidy()["std_error"].is_null().to_list() == [True, False, False]
    with pytest.warns(sv.SurveyWarning, match="only one value"):
        assert d.filter(pl.col("g") != "c").t_test("same", by="g").p_value is None


@pytest.mark.parametrize(
    "call",
    [
        lambda d: d.poststratify("k", {1: 1100, 2: 1300}).filter(h=0, c=0).mean("y"),
        lambda d: d.filter(h=0, c=0).survival("m", "b", at=1),
        lambda d: d.filter(h=0, c=0).replicated(lambda c, w: np.average(c["y"], weights=w), ["y"]),
        lambda d: d.filter(h=0, c=0).ratio_mean("y", "w", 15),
        lambda d: d.with_columns(twice=2 * pl.col("w")).ratio_mean("twice", "w", 15),
        lambda d: d.with_columns(same=pl.lit(2.7)).gini("same"),
        lambda d: d.with_columns(same=pl.lit(2.7)).std("same"),
        lambda d: d.with_columns(same=pl.lit(2.7)).replicated(lambda c, w: w @ c["same"] / w.sum(), ["same"]),
    ],
)
def test_supplied_replicates_hide_neither_one_unit_nor_one_value(call):
    with pytest.warns(sv.SurveyWarning):
        table = call(DESIGNS["supplied"](design(ROWS)))
    assert (table if isinstance(table, pl.DataFrame) else table.tidy())["std_error"].to_list() == [None]


def test_a_level_in_a_few_psus_is_warned_of_and_bias_reduction_allows_for_it():
    d = design(ROWS.with_columns(few=pl.int_range(pl.len()).is_in([3, 25, 140])))
    with pytest.warns(sv.SurveyWarning, match="5 PSUs or fewer"):
        assert d.t_test("y", by="few").tidy("f")["df_denominator"].item() > 5
    with pytest.warns(sv.SurveyWarning) as caught:
        d.summary_table(["x", "y", "z"], by="few")
    assert sum("5 PSUs or fewer" in str(item.message) for item in caught) == 1
    assert d.with_variance("bias_reduced").t_test("y", by="few").tidy("f")["df_denominator"].item() < 3


def test_an_exact_fit_has_no_p_values():
    with pytest.warns(sv.SurveyWarning, match="fitted exactly"):
        assert design(ROWS).glm("I(2 * x + 1) ~ x + z").tidy()["p_value"].is_null().all()


def test_what_the_design_fixes_keeps_its_error_of_0():
    census = design(ROWS.with_columns(one=1.5), population=2)
    assert census.mean("one", "y")["std_error"].to_list() == [0, 0]
    assert DESIGNS["calibrated"](design(ROWS)).mean("k")["std_error"].item() == 0


def test_a_mean_of_zeros_and_ones_is_bounded_as_a_share_is_and_so_is_its_comparison(on):
    rows = ROWS.with_columns(few=pl.int_range(pl.len()).is_in([0, 20, 40, 60])).with_columns(
        b=pl.col("b") * ~pl.col("few")
    )
    means = design(on(rows)).group_by("few").estimate(sv.mean("b"))
    others, few = means.tidy().rows(named=True)
    close([few["conf_low"], few["conf_high"]], [0, 1 - 0.025 ** (1 / 4)])
    gap = means.compare("few").row(0, named=True)
    close(gap["std_error"], np.hypot(others["std_error"], few["conf_high"] / stats.norm.ppf(0.975)))
    assert gap["p_value"] > 0.05


def test_a_quantile_at_the_greatest_value_has_only_a_lower_bound(on):
    with pytest.warns(sv.SurveyWarning, match="none lies beyond"):
        row = sv.design(on(pl.DataFrame({"y": np.arange(1.0, 21)}))).quantile("y", 0.99).row(0, named=True)
    assert (row["estimate"], row["std_error"], row["conf_high"]) == (20, None, None)
    assert row["conf_low"] == np.ceil(20 * 0.025 ** (1 / 20))


def test_a_curve_that_falls_to_0_is_bounded_by_those_at_risk(on):
    rows = pl.DataFrame({"t": np.arange(1.0, 101), "died": [1] * 20 + [0] * 78 + [1, 1]})
    curve = sv.design(on(rows)).survival("t", "died", at=[100, 150])
    close(curve["conf_high"], [1 - 0.025**0.4] * 2)
    close(sv.design(on(rows)).survival("t", sv.sql("t > 0"), at=100)["conf_high"], [1 - 0.025**0.01])
    with pytest.warns(sv.SurveyWarning, match="does not fall that far"):
        assert sv.design(on(rows)).survival("t", "died", quantiles=0.7)["conf_high"].item() is None


def test_a_cox_fit_knows_no_error_before_the_first_event():
    fit = design(ROWS.with_columns(pl.col("time") + 1)).cox("Surv(time, b) ~ z + g")
    with pytest.warns(sv.SurveyWarning, match="before the first event"):
        tables = (
            fit.survival(ROWS[:1], at=[0.5, 4]),
            fit.margins({}, times=[0.5, 4]).tidy(),
            fit.slopes("z", times=[0.5, 4]).tidy(),
        )
    for table in tables:
        assert table["conf_low"].is_null().to_list() == [True, False]


def test_split_ties_give_the_tails_of_the_lorenz_curve_and_their_own_error():
    rows = ROWS.with_columns(income=pl.Series(np.resize([10.0, 20, 20, 20, 40, 40, 60, 90, 90, 90, 150], len(ROWS))))

    def lorenz_ratio(columns, w):
        order = np.argsort(columns["income"])
        people, income = (np.append(0, np.cumsum(part[order])) / part.sum() for part in (w, w * columns["income"]))
        return (1 - np.interp(0.8, people, income)) / np.interp(0.2, people, income)

    expected = design(rows).to_replicates("fay", rho=0.999).replicated(lorenz_ratio, "income").tidy()
    table = design(rows).quantile_share_ratio("income", ties="split")
    close(table.select("estimate", "std_error"), expected.select("estimate", "std_error"), 1e-3)
    with pytest.warns(sv.SurveyWarning, match="ties='split'"):
        table = design(rows).quantile_share_ratio("income")
    income = pl.col("income")
    expected = design(rows).ratio(income * (income > 90), income * (income <= 20))
    close(table.select("estimate", "std_error"), expected.select("estimate", "std_error"))


@pytest.mark.parametrize("share", [1.0, 0.6])
def test_a_heap_at_the_median_or_at_the_poverty_line_is_reported(share):
    y = np.random.default_rng(0).lognormal(3, 0.6, 3000)
    sv.design(pl.DataFrame({"y": y})).poverty_rate("y")
    y[np.flatnonzero(np.abs(y / np.median(y) - share) < 0.07)] = share * np.median(y)
    with pytest.warns(sv.SurveyWarning, match="heaped"):
        sv.design(pl.DataFrame({"y": y})).poverty_rate("y")


@pytest.mark.parametrize("cases", [(0, 0, 0, 2), (1, 6), (0, 0)])
def test_a_rare_share_of_imputations_has_an_interval_near_their_own(cases):
    rows = pl.DataFrame({f"top{j}": np.arange(2000) < count for j, count in enumerate(cases)})
    d = sv.design(rows).with_imputations(top="^top.$")
    row = d.proportion("top", levels="all").row(1, named=True)
    assert row["conf_low"] <= row["estimate"] < row["conf_high"] < 0.15
    assert d.mean("top")["conf_high"].item() > 0


def test_a_lone_unit_at_a_stage_that_the_variance_does_not_use_is_no_fault():
    rows = ROWS.with_columns(unit=(pl.int_range(pl.len()) % 2) * (pl.col("h") > 0))
    stages, first = design(rows, psu=["c", "unit"], population=[10, 5]), design(rows, population=10)
    with pytest.warns(sv.SurveyWarning, match="first stage only"):
        same(stages.to_replicates().mean("y"), first.to_replicates().mean("y"))
    same(*(d.with_variance("with_replacement").mean("y") for d in (stages, first)))
