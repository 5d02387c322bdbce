"""Estimates and tests against their definitions, written out in NumPy."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import svypolars as sv
from tests.oracles import estimates as plain
from tests.oracles import variances
from tests.samples import between_psus, close, clustered, design

ROWS = clustered().with_columns(income=(0.5 * pl.col("y")).exp())
W = ROWS["w"].to_numpy()


@pytest.mark.parametrize("share", [0.6, 0.8])
def test_a_poverty_rate_counts_the_error_of_its_line_through_a_kernel(share):
    y, inside = ROWS["income"].to_numpy(), ROWS["k"].to_numpy() == 2
    low, median, high = np.quantile(y, [0.25, 0.5, 0.75], weights=W, method="inverted_cdf")
    kernel = stats.norm(y, 0.79 * (high - low) / len(y) ** 0.2).pdf
    poor, lower = y < share * median, y <= median
    rate = np.average(poor, weights=W * inside)
    median_moves = (np.average(lower, weights=W) - lower) / (W @ kernel(median))
    influence = (inside * (poor - rate) + share * (W * inside) @ kernel(share * median) * median_moves) / (W @ inside)
    row = design(ROWS).group_by("k").poverty_rate("income", share).select("estimate", "std_error").row(1)
    close(row, [rate, np.sqrt(between_psus(ROWS, W * influence))])


def test_a_pooled_design_effect_counts_the_spread_of_the_imputations():
    names, (means, within, effects) = ["x", "z", "v"], np.zeros((3, 3))
    for place, y in enumerate(ROWS.select(names).to_numpy().T):
        means[place] = np.average(y, weights=W)
        within[place] = between_psus(ROWS, W * (y - means[place]) / W.sum())
        simple = (1 - len(y) / W.sum()) * np.average((y - means[place]) ** 2, weights=W) / (len(y) - 1)
        effects[place] = within[place] / simple
    inflation = 1 + (1 + 1 / 3) * means.var(ddof=1) / within.mean()
    close(design(ROWS).with_imputations(score=names).mean("score", deff=True)["deff"], [effects.mean() * inflation])


def standardized_weights(column):
    """For each group of the column, its rows and their weights, with 30% of those in the first class of k."""
    for level in ROWS[column].unique().sort():
        rows = ROWS.filter(pl.col(column) == level)
        yield rows, plain.standardized(rows["w"].to_numpy(), rows["k"].to_numpy() - 1, [0.3, 0.7])


def naive_statistic(test):
    return test.tidy("naive")["statistic"].item()


def test_the_naive_test_of_standardized_means_is_the_pooled_t_test():
    n, means, spreads = np.transpose(
        [
            [len(w), plain.mean(y := rows["y"].to_numpy(), w), plain.variance(y, w, len(w))]
            for rows, w in standardized_weights("b")
        ]
    )
    test = design(ROWS).standardize("k", {1: 3, 2: 7}).t_test("y", by="b")
    close(naive_statistic(test), np.diff(means)[0] ** 2 / (np.average(spreads, weights=n) * (1 / n).sum()))


def test_the_naive_test_of_standardized_shares_is_pearson_s():
    counts = [
        len(w) * plain.shares(rows["m"].to_numpy().clip(0, 2), range(3), w) for rows, w in standardized_weights("g")
    ]
    d = design(ROWS.with_columns(pl.col("m").clip(0, 2))).standardize("k", {1: 3, 2: 7})
    close(naive_statistic(d.crosstab("g", "m", normalize="rows").test()), stats.chi2_contingency(counts).statistic)


def test_the_design_effect_of_a_total_is_against_a_simple_random_sample_of_its_size():
    y, n = ROWS["y"].to_numpy(), ROWS.height
    simple = W.sum() ** 2 * (1 - n / W.sum()) * plain.variance(y, W, n) / n
    close(design(ROWS).total("y", deff=True)["deff"], [between_psus(ROWS, W * y) / simple])


def test_a_separate_ratio_estimator_counts_the_error_of_the_strata_s_sizes():
    (y, size, h), known = ROWS.select("y", "income", "h").to_numpy().T, np.linspace(4, 7, 10)

    def estimate(w):
        sizes, tops, bottoms = (np.bincount(h.astype(int), w * values) for values in (1, y, size))
        return np.array([np.average(known * tops / bottoms, weights=sizes)])

    effects = variances.derivatives(2 * h + ROWS["c"].to_numpy(), lambda copies: estimate(copies * W))
    row = design(ROWS).ratio_mean("y", "income", dict(enumerate(known))).select("estimate", "std_error").row(0)
    close(row, [*estimate(W), np.sqrt(between_psus(ROWS, effects))], 1e-6)


def test_a_pooled_test_s_leave_out_count_exceeds_the_plain_one_as_the_imputations_do():
    def counts(d, response):
        return d.glm(f"{response} ~ g + z").wald_test("g + z").tidy(["rao_scott_leave_out", "rao_scott_f"])["df"]

    d = design(clustered(seed=2))
    gains = [np.divide(*counts(d, name)) for name in ("y", "v")]
    left_out, plain_count = counts(d.with_imputations(score=["y", "v"]), "score")
    assert plain_count < left_out < 3
    close(left_out / plain_count, np.mean(gains))


def test_a_mean_that_is_exactly_its_tested_value_prints_that_value():
    d = sv.design(pl.DataFrame({"y": [1.0, 2.0, 3.0, 6.0]}))
    assert float(str(d.means_test({"y": 3})).splitlines()[2].split()[-1]) == 3
