import numpy as np
import polars as pl
import pytest
from scipy import stats

import svypolars as sv
from svypolars.inference.intervals import proportion_interval
from tests.oracles import estimates as plain
from tests.samples import ROOT, close, clustered, design, same

ROWS = clustered().with_columns(income=(pl.col("y") / 2).exp())
DATA = ROOT.parent / "shared/reference/data"
ORDERED = sv.gini("income"), sv.gini("m"), sv.poverty_rate("income"), sv.quantile_share_ratio("income"), sv.median("y")


def test_order_statistics_depend_on_neither_the_engine_nor_the_rows_order(on):
    shuffled = ROWS.sample(fraction=1, shuffle=True, seed=1)
    for change in (lambda d: d, lambda d: d.filter(sv.sql("v > -1")).group_by("g"), lambda d: d.to_replicates("fay")):
        for data in (on(shuffled), shuffled.lazy()):
            same(change(design(data)).agg(*ORDERED), change(design(ROWS)).agg(*ORDERED))


def test_a_replicate_s_gini_spans_many_blocks():
    rows = clustered(size=3_000, strata=3).with_columns(pl.col("y").abs())
    d = design(rows).to_replicates("bootstrap", count=40, seed=1).group_by("k")

    def gini(c, w):
        order = np.argsort(c["y"])
        y, w = c["y"][order], w[order]
        return w * y @ (2 * np.cumsum(w) - w - w.sum()) / (w.sum() * (w @ y))

    same(d.gini("y").drop("statistic"), d.replicated(gini, "y").tidy().drop("statistic"))


def test_every_group_has_the_whole_domain_s_poverty_line():
    d = design(ROWS)
    line = 0.5 * d.median("income")["estimate"].item()
    close(
        d.group_by("g").poverty_rate("income", 0.5)["estimate"],
        d.group_by("g").mean(pl.col("income") < line)["estimate"],
    )


@pytest.mark.long
@pytest.mark.parametrize("replicated", [False, True])
def test_the_poverty_rate_and_share_ratio_have_honest_errors(replicated):
    """One group is poorer, and the line's own error is a large part of its rate's."""
    rng, found = np.random.default_rng(0), []
    for _ in range(150):
        g = rng.random(1_500) < 0.7
        rows = pl.DataFrame(
            {"y": rng.lognormal(-0.5 * g, 0.5), "g": g, "w": rng.uniform(1, 3, 1_500), "c": np.arange(1_500) % 50}
        )
        d = sv.design(rows, weights="w", psu="c")
        d = d.to_replicates() if replicated else d
        found.append(
            d.group_by("g").agg(sv.poverty_rate("y", 0.8), sv.quantile_share_ratio("y")).select("estimate", "std_error")
        )
    estimates, errors = np.transpose(found, (2, 0, 1))
    close(np.sqrt(np.mean(errors**2, axis=0)), estimates.std(axis=0), 0.16)


@pytest.mark.parametrize("change", [lambda d: d, lambda d: d.standardize("g", {"a": 1, "b": 1, "c": 3})])
def test_a_function_of_one_s_own_is_the_built_in_statistic(on, change):
    d = change(design(on(ROWS)).poststratify("b", {0: 9, 1: 5}).filter(sv.sql("v > -1")).group_by("k"))
    found = d.replicated(
        lambda c, w: {"r": plain.correlation(c["x"], c["y"], w), "m": plain.mean(c["y"], w)}, ["x", "y"]
    )
    expected = d.to_replicates("brr").estimate(sv.correlation("x", "y").alias("r"), sv.mean("y").alias("m"))
    close(found.vcov, expected.vcov)
    same(found.compare("k").drop("measure"), expected.compare("k").drop("measure"))


def test_the_rank_test_with_equal_weights_ranks_as_scipy_does(on):
    d, rank = design(on(ROWS.with_columns(w=2))), (stats.rankdata(ROWS["m"]) - 0.5) / 400
    expected = design(ROWS.with_columns(w=2, rank=rank)).glm("rank ~ g").wald_test("g")
    same(d.rank_test("m", by="g").tidy(["naive", "f", "fay_1"]), expected.tidy(["naive", "f", "fay_1"]), 1e-6)


def test_the_rank_test_takes_an_enum_s_order():
    rows = ROWS.with_columns(pl.col("g").cast(pl.Enum(["b", "a", "c"]))).with_columns(code=pl.col("g").to_physical())
    same(design(rows).rank_test("g", by="k").tidy(), design(rows).rank_test("code", by="k").tidy())


def test_comparisons_are_contrasts_and_transforms(on):
    found = design(on(ROWS)).group_by("k", "g").estimate(sv.mean("y"), sv.total("m"))
    numbers = ["estimate", "std_error", "df", "p_value", "conf_low", "conf_high"]
    differences, ratios = found.compare("g", reference="b"), found.compare("k", how="ratio")
    assert differences.select("k", "g", "measure", "reference").rows()[1:3] == [
        (1, "a", "total", "b"),
        (1, "c", "mean", "b"),
    ]
    same(differences[2].select(numbers), found.contrast(np.eye(12)[4] - np.eye(12)[2]).select(numbers))
    same(ratios[0].select(numbers[:3]), found.transform("e7 / e1").select(numbers[:3]))
    logs = found.transform(lambda e: {"log": np.log(e[6] / e[0])})
    same(ratios[0].select(numbers[3:]), logs.select("p_value", pl.col("conf_low", "conf_high").exp()))


def test_a_ratio_to_or_of_0_keeps_the_other_rows():
    found = design(ROWS).group_by("g").estimate(sv.mean(pl.col("b") * (pl.col("g") != "b")))
    with pytest.warns(sv.SurveyWarning, match="no log"):
        assert found.compare("g", how="ratio")["conf_low"].is_null().to_list() == [True, False]


def test_the_interval_that_nchs_prints():
    error = np.sqrt(0.025 * 0.975 / 946.8) * stats.t.ppf(0.975, 588) / stats.t.ppf(0.975, 15)
    ends = proportion_interval("nchs", *np.array([[0.025], [error], [15], [589]]), 0.95)
    assert np.round(ends, 3).ravel().tolist() == [0.014, 0.041]


@pytest.mark.parametrize(
    ("cases", "n", "df", "verdict", "reason"),
    [
        (10, 29, 99, "suppress", "fewer than 30 rows"),
        (20, 40, 99, "suppress", "interval at least 30 points wide"),
        (4, 100, 99, "suppress", "interval wider than 130% of the estimate"),
        (96, 100, 99, "ok", "its complement is unreliable"),
        (0, 100, 99, "review", "estimate of 0 or 1"),
        (400, 1000, 7, "review", "fewer than 8 degrees of freedom"),
        (2, 1000, 99, "ok", None),
    ],
)
def test_the_standard_for_shares(cases, n, df, verdict, reason):
    d = sv.design(pl.DataFrame({"z": np.arange(n) < cases, "w": 50.0, "i": np.arange(n)}), weights="w", df=df)
    found = d.agg(sv.mean("z"), sv.proportion("z", levels="all"), sv.mean("i"), reliability="nchs", confidence=0.5)
    assert found[[0, 2, 3], -2:].rows() == [(verdict, reason)] * 2 + [(None, "no standard for this statistic")]


def test_clustering_and_uneven_weights_lower_the_effective_size():
    rows = pl.DataFrame({"c": np.arange(400) // 20}).with_columns(
        z=pl.col("c") < 9, w=pl.when(pl.int_range(400) == 0).then(500).otherwise(5)
    )
    found = sv.design(rows, weights="w", psu="c").agg(
        sv.mean("z"), sv.total("z"), sv.total(~pl.col("z")), reliability="nchs"
    )
    assert found["reliability_reason"].to_list() == [
        "effective sample size under 30",
        "effective sample size under 10",
        None,
    ]


@pytest.mark.skipif(not DATA.exists(), reason="the reference data are not beside this clone")
def test_the_published_nhis_and_eu_silc_figures(on):
    rows, parts = on(pl.read_parquet(DATA / "nhis.parquet")), {"weights": "wtfa_a", "strata": "pstrat", "psu": "ppsu"}
    d = sv.design(rows, **parts)
    level, numbers = {"dis3_indicator": "A lot of difficulty"}, pl.col("estimate", "std_error", "conf_low", "conf_high")
    # The printed interval of the count takes its critical value from the normal distribution.
    count = sv.design(rows, **parts, df=float("inf")).filter(**level).count(interval="log")
    assert count.select((numbers / 1000).round()).row(0) == (25_361, 675, 24_072, 26_719)
    sizes = [108151050, 37030152, 23961506, 18135514, 16573966]
    adjusted = d.standardize(
        "age_group_std", dict(zip(["18-44", "45-54", "55-64", "65-74", "75+"], sizes, strict=True))
    )
    table = adjusted.filter(sv.sql("sex_a IN ('Male', 'Female')")).crosstab(
        "sex_a", *level, normalize="rows", reliability="nchs"
    )
    found = table.tidy().filter(**level).select("cell_n", (numbers * 100).round(1))
    assert found.rows() == [(2_276, 9.8, 0.3, 9.3, 10.4), (1_463, 7.8, 0.3, 7.2, 8.4)]
    d = sv.design(on(pl.read_parquet(DATA / "eusilc.parquet")), weights="rb050", strata="db040", psu="rb030")
    found = d.agg(sv.poverty_rate("eqIncome"), sv.quantile_share_ratio("eqIncome"))
    close(found["estimate"], [0.14444, 3.970], 1e-4)
    close(found["std_error"], [0.00276, 0.0426], 0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.geometric_mean("m"), "value 0, which has no logarithm"),
        (lambda d: d.poverty_rate(pl.col("x") - 9), "must be positive"),
        (lambda d: d.quantile_share_ratio("y", 0.8), "at most 0.5"),
        (lambda d: d.agg(sv.mean("x", "y").alias("a")), "names one term"),
        (lambda d: d.group_by("g").estimate(sv.mean("y")).compare("g", reference="q"), "reference level 'q'"),
        (lambda d: d.group_by("g").estimate(sv.mean("y")).compare("k"), "column to compare by 'k'"),
        (lambda d: d.estimate(sv.mean("y")).transform(lambda e: np.log(0 * e)), "log of 0"),
        (lambda d: d.estimate(sv.mean("y")).transform(lambda e: e[3]), "array of 1 estimates"),
        (lambda d: d.replicated(lambda c, w: "a", "y"), "must give a number"),
        (lambda d: d.filter("x >= 1"), r"sv\.sql\('x >= 1'\)"),
        (lambda d: d.filter(k=1).rank_test("y", by="k"), "two groups or more"),
    ],
)
def test_a_bad_request(call, message):
    with pytest.raises(sv.SurveyError, match=message):
        call(design(ROWS))


def test_a_group_may_be_named_like_a_column_of_comparisons():
    found = design(ROWS).group_by(measure="k", reference="g").estimate(sv.mean("y")).compare("measure")
    assert found.columns[:3] == ["measure_group", "reference_group", "measure"]
