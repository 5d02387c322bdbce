"""Entropy, Atkinson, poverty, Lorenz and concentration; and quantiles that each replicate finds again."""

import numpy as np
import polars as pl
import pytest

import svypolars as sv
from svypolars.engines import folds
from tests.oracles import estimates as plain
from tests.samples import close, clustered, design, replicated, same, with_replicates

ROWS = with_replicates(clustered().with_columns(income=(pl.col("y") / 2).exp()), count=6)
FOUR = pl.DataFrame({"y": [1.0, 1.0, 2.0, 4.0], "rank": [1, 2, 2, 3], "line": [2, 1, 4, 4]})


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("statistic", "value"),
    [
        (sv.generalized_entropy("y", 0), np.log(2) / 4),
        (sv.generalized_entropy("y", 1), np.log(2) / 4),
        (sv.generalized_entropy("y", 2), 3 / 16),
        (sv.generalized_entropy("y", -1), 3 / 16),
        (sv.atkinson("y", 1), 1 - 8**0.25 / 2),
        (sv.atkinson("y", 2), 3 / 11),
        (sv.lorenz("y", 0.6), 2.8 / 8),
        (sv.concentration("y", "rank"), 9 / 32),
        (sv.poverty_rate("y", line=2), 1 / 2),
        (sv.poverty_gap("y", line=2, power=0), 3 / 4),
        (sv.poverty_gap("y", line=2), 1 / 4),
        (sv.poverty_gap("y", line=2, power=2), 1 / 8),
        (sv.poverty_gap("y", line="line"), 1 / 4),
        (sv.poverty_rate("y", line="line"), 1 / 2),
    ],
)
def test_four_incomes_give_what_the_definition_does(on, statistic, value):
    close(sv.design(on(FOUR)).agg(statistic)["estimate"], [value])


def test_ranking_by_the_column_itself_gives_the_gini_and_an_enum_gives_its_order(on):
    rows = ROWS.with_columns(
        band=pl.col("g").cast(pl.Enum([*"cab"])), place=pl.col("g").replace_strict([*"cab"], [1, 2, 3])
    )
    for d in (design(on(rows)), replicated(on(rows))):
        same(d.concentration("m", "m")[:, 3:], d.gini("m")[:, 3:])
    d = replicated(rows)
    same(d.concentration("m", "band")[:, 3:], d.concentration("m", "place")[:, 3:])


def test_ties_that_span_blocks_of_rows_count_as_ties(monkeypatch):
    d = replicated(ROWS).group_by("k")
    whole = d.concentration("income", "m")
    monkeypatch.setattr(folds, "block_rows", lambda *_: 7)
    same(d.concentration("income", "m"), whole)


def test_the_ends_of_a_lorenz_curve_are_exact():
    for d in (design(ROWS), replicated(ROWS)):
        ends = d.estimate(sv.lorenz("income", [0, 0.5, 1])).tidy()[[0, 2]]
        assert ends.select("estimate", "std_error", "conf_high").rows() == [(0, 0, 0), (1, 0, 1)]


@pytest.mark.parametrize("statistic", [sv.generalized_entropy("m", 0), sv.atkinson("m", 1), sv.atkinson("m", 2)])
def test_an_income_of_zero_under_a_log_is_an_error(statistic):
    with pytest.raises(sv.SurveyError, match="the value 0, which has no (logarithm|power -1)"):
        design(ROWS).agg(statistic)


def test_theils_index_counts_zeros_by_their_limit(on):
    with pytest.warns(sv.SurveyWarning, match="values of 0"):
        theil = design(on(ROWS)).generalized_entropy("m")
    close(theil[0, 3:5].row(0), design(ROWS).generalized_entropy("m", 1 + 1e-6)[0, 3:5].row(0), 1e-5)


def test_a_group_without_income_is_null_and_harms_no_other():
    d = design(ROWS.with_columns(pl.col("income") * (pl.col("k") - 1))).group_by("k")
    for statistic in (sv.atkinson("income", 0.5), sv.lorenz("income", 0.5), sv.concentration("income", "x")):
        with pytest.warns(sv.SurveyWarning, match="needs a positive one"):
            table = d.agg(statistic)
        assert table["estimate"][0] is None
        same(table[1:], d.filter(k=2).agg(statistic))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.poverty_gap("income", 0.5, line=3), "only one"),
        (lambda d: d.poverty_gap("income", power=0.5), "at least 1"),
        (lambda d: d.poverty_rate("income", line=0), "above 0"),
        (lambda d: d.poverty_rate("income", line="m"), "0 or less in some rows"),
        (lambda d: d.generalized_entropy("x", 0.5), "no power 0.5"),
        (lambda d: d.concentration("m", "g"), "must hold numbers"),
        (lambda d: d.lorenz("m", 2), "between 0 and 1"),
        (lambda d: d.median("y", interval="replicates"), "the design has none"),
        (lambda d: d.to_replicates("jackknife").median("y", interval="replicates"), "a jackknife cannot"),
    ],
)
def test_what_cannot_be_computed_is_refused(call, message):
    with pytest.raises(sv.SurveyError, match=message):
        call(design(ROWS))


def hostile_replicates():
    """Some replicate weights are 0 or negative, and some rows have weight only in the replicates."""
    place = pl.int_range(pl.len())
    return ROWS.with_columns(
        w=pl.col("w") * (place % 11 > 0), r1=pl.col("r1") * (place % 2), r2=pl.col("r2") - 7, tied=pl.col("y").round(1)
    )


def first_reaching(rows, column, weight, share):
    steps = rows.filter(pl.col(weight) != 0).group_by(column).agg(pl.sum(weight)).sort(column)
    return steps.filter(pl.col(weight).cum_sum() >= share * pl.sum(weight))[column][0]


@pytest.mark.sampled
@pytest.mark.parametrize("column", ["income", "tied"])
def test_each_replicate_finds_its_own_quantiles(on, column):
    rows, shares = hostile_replicates(), [0.1, 0.5, 0.8]
    each = np.array(
        [
            [
                first_reaching(part, column, weight, share)
                for part in rows.sort("k").partition_by("k")
                for share in shares
            ]
            for weight in ("w", *(f"r{r}" for r in range(1, 7)))
        ]
    )
    quantiles = replicated(on(rows)).group_by("k").estimate(sv.quantile(column, shares, interval="replicates"))
    close(quantiles.tidy()["estimate"], each[0])
    close(quantiles.vcov, 4 / 6 * (each[1:] - each[0]).T @ (each[1:] - each[0]))


def test_replicate_quantiles_follow_adjustments_a_standard_and_imputations():
    d = design(ROWS).to_replicates("fay").poststratify("b", {0: 3000, 1: 2000}).with_imputations(score=["y", "income"])
    d = d.standardize("k", {1: 1, 2: 3}).group_by("g")
    again = d.replicated(lambda c, w: plain.quantile(c["score"], w, 0.5), ["score"]).tidy()
    same(d.median("score", interval="replicates")[:, 4:], again[:, 4:])


def test_replicate_quantiles_have_about_woodruffs_design_effect():
    d = design(clustered(strata=40, size=40)).to_replicates("fay")
    close(d.median("y", interval="replicates", deff=True)["deff"], d.median("y", deff=True)["deff"], 0.4)


@pytest.mark.parametrize(
    ("share", "message"), [(0.3, "as in a heap"), (1, "none lies beyond"), (0, "none lies beyond")]
)
def test_replicates_that_cannot_move_a_quantile_give_it_no_error(share, message):
    column = "m" if share == 0.3 else "y"
    with pytest.warns(sv.SurveyWarning, match=message):
        table = design(ROWS).to_replicates("fay", rho=0.9).quantile(column, share, interval="replicates")
    assert table["std_error"].to_list() == [None]


def test_the_lorenz_chart_runs_from_corner_to_corner():
    chart = sv.plot_lorenz(design(ROWS).rollup("k").lorenz("income", 0.5)).to_dict()
    (rows,) = chart["datasets"].values()
    assert sorted((row["at"], row["estimate"] == row["at"]) for row in rows if row["color"] == "overall") == [
        (0, True),
        (0.5, False),
        (1, True),
    ]
