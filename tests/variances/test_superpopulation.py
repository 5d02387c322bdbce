"""Graubard and Korn's (2002) variances, against their equations written out plainly and against simulation."""

import itertools

import numpy as np
import polars as pl
import pytest

import svypolars as sv
from tests.samples import close, clustered, design, replicated, same, with_replicates
from tests.studies import nulls
from tests.studies import superpopulation as study

ROWS = clustered(strata=4, psus=3, size=10).with_columns(N=pl.col("h") * 50 + 60, y=pl.col("y") + pl.col("h"))
STRATA = ROWS.group_by("h").agg(k=pl.len(), N=pl.first("N"), mean=pl.mean("y"), s2=pl.var("y")).sort("h")
k, N, MEAN, S2 = (STRATA[name].to_numpy() for name in ("k", "N", "mean", "s2"))
K = N.sum()
# Equation 2.8: the variance of the population's own mean.
OF_POPULATION = N @ (MEAN - N @ MEAN / K) ** 2 / (K * (K - 1)) + (N * (1 - (K - N) / ((K - 1) * k))) @ S2 / K**2


def variance(table):
    return table["std_error"].item() ** 2


def stratified(data):
    return sv.design(data, strata="h", population="N")


def test_a_stratified_mean_adds_the_population_s_own_variance(on):
    found = stratified(on(ROWS)).compare_variances(sv.mean("y"))
    within = (N / K) ** 2 * S2 / k
    expected = [within @ (1 - k / N), within.sum(), within @ (1 - k / N) + OF_POPULATION]
    assert found["variance"].to_list()[:3] == ["design", "with_replacement", "superpopulation"]
    close(found["std_error"][:3] ** 2, expected)
    close(found["shortfall"][:3], 1 - np.sqrt(expected) / np.sqrt(expected[2]))


@pytest.mark.parametrize("known", [2.5, {0: 2.4, 1: 2.9, 2: 2.5, 3: 2.6}], ids=["combined", "separate"])
def test_a_ratio_estimator_adds_the_same(on, known):
    rows = ROWS.with_columns(size=pl.col("m") + 1)
    d, w = stratified(on(rows)), pl.col("N") / pl.len().over("h")
    over = "h" if isinstance(known, dict) else pl.lit(0)
    mean = pl.col("h").replace_strict(known) if isinstance(known, dict) else known
    slope = ((w * pl.col("y")).sum() / (w * pl.col("size")).sum()).over(over)
    gain = mean / ((w * pl.col("size")).sum() / w.sum()).over(over)
    residuals = rows.with_columns(e=gain * (pl.col("y") - slope * pl.col("size")))
    plain = d.ratio_mean("y", "size", known)
    close(plain["estimate"], rows.select((w * slope * mean).sum() / K).item())
    close(variance(plain), variance(stratified(residuals).mean("e")))
    close(variance(d.with_variance("superpopulation").ratio_mean("y", "size", known)), variance(plain) + OF_POPULATION)


def test_a_poststratified_mean_adds_the_population_s_own_variance(on):
    """Section 2.2, where the post-strata's shares replace the sample's."""
    sizes = np.array([60, 240, 100, 200])
    d = sv.design(on(ROWS), population=600).poststratify("h", dict(enumerate(sizes)))
    shares, within = sizes / 600, S2 * (k - 1) / k
    close(variance(d.mean("y")), (1 - 120 / 600) * 120 / 119 * (shares**2 / k) @ within)
    added = variance(d.with_variance("superpopulation").mean("y")) - variance(d.mean("y"))
    close(added, 120 / 119 * shares @ (within + (MEAN - shares @ MEAN) ** 2) / 600)


def test_case_control_slopes_need_no_more_than_replacement_but_intercepts_do(on):
    rows = clustered(size=100).with_columns(N=pl.when(b=1).then(1_500).otherwise(40_000))
    d = sv.design(on(rows), strata="b", population="N")
    found = d.compare_variances(d.glm("b ~ x", family="binomial")).filter(variance="with_replacement")
    intercept, slope = found["shortfall"]
    assert intercept > 0.1
    assert abs(slope) < 0.005


def test_unequal_probabilities_with_given_pairs(on):
    chance = [0.2, 0.3, 0.5]
    rows = ROWS.with_columns(p=pl.col("c").replace_strict(dict(enumerate(chance))))
    pairs = [(h, a, b, 0.8 * chance[a] * chance[b]) for h in range(4) for a, b in itertools.combinations(range(3), 2)]
    joint = pl.DataFrame(pairs, ["h", "psu_a", "psu_b", "probability"], orient="row")
    d = sv.design(on(rows), strata="h", psu="c", inclusion="p", joint=joint)
    w, y = 1 / rows["p"].to_numpy(), rows["y"].to_numpy()
    t = (w * (y - w @ y / w.sum()) / w.sum()).reshape(4, 3, 10).sum(axis=2)
    yates_grundy = sum(0.25 * (t[h, a] - t[h, b]) ** 2 for h, a, b, _ in pairs)
    psus = 4 * sum(1 / p for p in chance)
    close(variance(d.mean("y")), yates_grundy)
    expected = yates_grundy + psus / (psus - 1) * (t**2 @ chance).sum()
    close(variance(d.with_variance("superpopulation").mean("y")), expected)


def with_certainty(paired, certain):
    """Strata of two PSUs out of 20, and then strata whose one PSU is certain."""
    unit = pl.int_range(pl.len()) // 4
    rows = clustered(strata=2 * paired + certain, psus=1, size=4).with_columns(c=unit, e=pl.int_range(pl.len()))
    sampled = unit < 2 * paired
    return rows.with_columns(
        h=pl.when(sampled).then(unit // 2).otherwise(unit), N=pl.when(sampled).then(20).otherwise(1)
    )


def test_certainty_psus_count_as_one_stratum_in_the_degrees_of_freedom(on):
    d = design(on(with_certainty(73, 52)), population="N").with_variance("superpopulation")
    assert d.mean("y")["df"].item() == 124


def test_redrawing_strata_equals_relabelling_them(on):
    rows, h, certain = with_certainty(3, 5), pl.col("h"), pl.col("N") == 1
    d = design(on(rows), psu=["c", "e"], population="N").with_variance("with_replacement")
    for redrawn, labels in (
        (d.pair_certainty_psus(), {"h": h.replace({7: 6, 9: 8, 10: 8})}),
        (d.divide_certainty_psus(), {"c": pl.when(certain).then("e").otherwise("c")}),
        (d.pool_strata([0, 6, 7], [8, 9, 10]), {"h": h.replace({6: 0, 7: 0, 9: 8, 10: 8})}),
    ):
        same(redrawn.mean("y"), design(rows.with_columns(**labels)).mean("y"))


def test_a_total_has_no_superpopulation_value(on):
    with pytest.raises(sv.SurveyError, match="total"):
        stratified(on(ROWS)).with_variance("superpopulation").total("y")


def test_the_paper_s_underestimates():
    """In a population 200 times as large, one sample gives each variance as closely as the mean of 200 would."""
    d, _ = study.rows(np.random.default_rng(0), 400_000)
    tables = (d.with_variance(kind).mean("y", "half") for kind in study.KINDS)
    design, replacement, both = (200 * table["std_error"].to_numpy() ** 2 for table in tables)
    # The true variances: 1/500 within strata, or 3/500 for the domain, and 1/2000 between them.
    truth = np.array([0.0025, 0.0065])
    close(both, truth, 0.02)
    assert [1 - design[0] / truth[0], *(1 - replacement / truth)] == pytest.approx([0.4, 0.2, 0.077], abs=0.015)


@pytest.mark.parametrize("name", ["`poststratify`", "nonresponse, then raking"])
def test_after_an_adjustment_the_population_s_own_variance_is_added(name):
    d, population = nulls.of_new_population(np.random.default_rng(0), name, 40_000)
    added = variance(d.with_variance("superpopulation").mean("y")) - variance(d.mean("y"))
    # Nonresponse happens in a census too, so its variance within the classes is no part of the design's.
    within = (1 / (0.7 + 0.1 * pl.col("g")) - 1) * (pl.col("y") - pl.mean("y").over("g")) ** 2 * ("nonresponse" in name)
    close(added, population.select(pl.var("y") + within.mean()).item() / population.height, 0.04)


@pytest.mark.long
def test_superpopulation_intervals_cover_and_design_ones_do_not():
    simulated = study.summary(pl.concat(study.simulate((name, 0, 200)) for name in study.SAMPLES))
    margin = 3 * np.sqrt(0.95 * 0.05 / 200)
    own = simulated.filter(kind="superpopulation")
    assert own["coverage"].is_between(0.95 - margin, 0.95 + margin).all()
    assert abs(own["coverage"].mean() - 0.95) < margin / 2
    assert abs(own["shortfall"].mean()) < 0.15
    close(own.filter(sample="rows")["variance"][:2], [0.0025, 0.0065], 0.02)
    assert simulated.filter(kind="design", target="mean")["coverage"].max() < 0.95 - margin


@pytest.mark.long
@pytest.mark.parametrize("name", ["`poststratify`", "nonresponse, then raking"])
def test_superpopulation_intervals_cover_after_an_adjustment(name):
    _, by_design, own = nulls.simulate((nulls.superpopulation, name, 80)).row(0)
    assert by_design < own >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 80)


@pytest.mark.sampled
@pytest.mark.parametrize("known", [2.5, {0: 2.4, 1: 2.9, 2: 2.5, 3: 2.6}], ids=["combined", "separate"])
def test_a_ratio_estimator_s_replicates_are_the_estimator_on_each(on, known):
    rows = ROWS.with_columns(size=pl.col("m") + 1)
    over, mean = ("h", pl.col("h").replace_strict(known)) if isinstance(known, dict) else (pl.lit(0), known)

    def estimator(w):
        slope = ((w * pl.col("y")).sum() / (w * pl.col("size")).sum()).over(over)
        return rows.select((w * slope * mean).sum() / w.sum()).item()

    w = pl.col("w")
    left_out = [
        pl.when(pl.col("h") != h).then(w).when(pl.col("c") != psu).then(w * 3 / 2).otherwise(0)
        for h, psu in rows.select("h", "c").unique().rows()
    ]
    deviations = np.array([estimator(weights) for weights in left_out]) - estimator(w)
    found = design(on(rows)).to_replicates("jackknife").ratio_mean("y", "size", known)
    close(variance(found), 2 / 3 * deviations @ deviations)


def test_a_ratio_estimator_reads_supplied_replicates(on):
    rows, known = with_replicates(ROWS.with_columns(size=pl.col("m") + 1)), 2.5
    values = np.array([known * rows[w].dot(rows["y"]) / rows[w].dot(rows["size"]) for w in ["w", *rows.columns[-12:]]])
    close(
        variance(replicated(on(rows)).ratio_mean("y", "size", known)), 4 / 12 * np.square(values[1:] - values[0]).sum()
    )
