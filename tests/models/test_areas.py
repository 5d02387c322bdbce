"""Fay and Herriot's model against plain matrix algebra, and its scales, smoothing, benchmarks and faults."""

import pickle

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special, stats

import svypolars as sv
from tests.samples import close, clustered, design, same
from tests.studies import areas as study


def districts(count=30, seed=0):
    """The last three have no sample."""
    rng = np.random.default_rng(seed)
    x, n = rng.normal(size=count), rng.integers(5, 60, count)
    errors = rng.uniform(0.8, 1.2, count) / np.sqrt(n)
    columns = {"name": [f"d{place:02}" for place in range(count)], "x": x, "region": np.arange(count) % 3, "n": n}
    y = np.r_[(2 + 0.5 * x + rng.normal(0, 0.3, count) + errors * rng.normal(size=count))[:-3], [np.nan] * 3]
    frame = pl.DataFrame(columns | {"y": y, "se": errors + 0 * y, "people": rng.uniform(100, 900, count)})
    return frame.fill_nan(None).with_columns(p=pl.col("y") / 5, p_se=pl.col("se") / 5)


AREAS = districts()
ROW = pl.int_range(pl.len())


def fit(frame=AREAS, formula="y ~ x", **options):
    return sv.fay_herriot(frame, formula, **{"std_error": "se"} | options)


def of_shares(frame=AREAS, **options):
    return fit(frame, "p ~ x", std_error="p_se", **options)


def test_estimates_and_errors_follow_from_the_restricted_likelihood():
    everywhere = np.column_stack([np.ones(30), AREAS["x"]])
    x, y, d = everywhere[:-3], AREAS["y"].to_numpy()[:-3], AREAS["se"].to_numpy()[:-3] ** 2
    contrasts = np.linalg.svd(x)[0][:, 2:]

    def deviance(a):
        return -stats.multivariate_normal.logpdf(y @ contrasts, cov=contrasts.T * (a + d) @ contrasts)

    a = optimize.minimize_scalar(deviance, bounds=(0, 5), options={"xatol": 1e-10}).x
    q, b = np.linalg.inv(x.T / (a + d) @ x), np.r_[d / (a + d), 1, 1, 1]
    beta, third = q @ x.T @ (y / (a + d)), np.r_[4 / (a + d) / np.sum((a + d) ** -2.0), 0, 0, 0]
    result, table = fit(), fit().predict()
    close(result.glance().row(0), [30, 27, 25, 2, a], 1e-6)
    close(result.tidy()[["estimate", "std_error"]], np.column_stack([beta, np.diag(q) ** 0.5]), 1e-6)
    close(table["estimate"], (1 - b) * np.r_[y, 0, 0, 0] + b * (everywhere @ beta), 1e-6)
    close(table["std_error"] ** 2, a * b + b**2 * (np.diag(everywhere @ q @ everywhere.T) + third), 1e-6)
    df = np.minimum(table["std_error"].to_numpy() ** 4 / b**4 * np.sum((a + d) ** -2.0), 25)
    close(table["conf_high"] - table["estimate"], stats.t.ppf(0.975, df) * table["std_error"].to_numpy(), 1e-6)
    assert df.min() < 25
    close(table["direct_weight"], 1 - b, 1e-6)
    assert table["name"].equals(AREAS["name"])


def test_blocks_of_areas_give_the_same_fit(monkeypatch):
    usual = fit().predict()
    monkeypatch.setattr("svypolars.models.areas.model._BLOCK", 13)
    same(fit().predict(), usual)


def test_units_and_offsets_change_nothing():
    usual = fit().predict()
    moved = fit(AREAS.with_columns(y=pl.col("y") * 1e-6 + 1, se=pl.col("se") * 1e-6, x=pl.col("x") * 1e6 + 1e9))
    close(moved.predict()["std_error"], usual["std_error"] * 1e-6, 1e-6)
    same(fit(formula="y ~ x + offset(2 * x)").predict(), usual, 1e-7)
    assert repr(pickle.loads(pickle.dumps(fit(formula="y ~ poly(x, 2)")))).count("poly(x, 2)") == 3


@pytest.mark.filterwarnings("ignore:The standard errors rest on")
def test_grouped_estimates_join_the_area_data_by_hand_or_by_argument(on):
    estimates = design(on(clustered())).filter(sv.sql("h < 9")).group_by("h").mean("y")
    data = pl.DataFrame({"size": np.arange(10) % 4, "h": np.arange(10)})[::-1]
    by_hand = sv.fay_herriot(data.join(estimates, on="h", how="left", maintain_order="left"), "estimate ~ size")
    table = sv.fay_herriot(on(estimates), "estimate ~ size", areas=on(data.cast({"h": pl.Float64}))).predict()
    same(table.drop("h"), by_hand.predict().drop("h", "size", strict=False))
    assert table["h"].to_list() == [*range(9, -1, -1)]
    assert table["direct"].is_null().arg_true().to_list() == [0]
    with pytest.raises(sv.SurveyError, match="area data are missing in area.s. '0'"):
        sv.fay_herriot(estimates, "estimate ~ size", areas=data[:-1])
    with pytest.raises(sv.SurveyError, match="repeats in area.s. '0', '1'"):
        sv.fay_herriot(design(clustered()).group_by("h").proportion("g"), "estimate ~ 1")
    with pytest.raises(sv.SurveyError, match="subtotals"):
        sv.fay_herriot(design(clustered()).rollup("h").mean("y"), "estimate ~ 1")
    with pytest.raises(sv.SurveyError, match="needs scale='log'"):
        sv.fay_herriot(design(clustered()).group_by("h").total("y"), "estimate ~ 1", smooth=True)


P, ERROR = AREAS["p"].to_numpy(), AREAS["p_se"].to_numpy()
SIZE = P * (1 - P) / ERROR**2
SCALES = {
    "log": (np.log(P), ERROR / P, np.exp),
    "logit": (special.logit(P), ERROR / (P * (1 - P)), special.expit),
    "arcsine": (np.arcsin(((SIZE * P + 0.25) / (SIZE + 0.5)) ** 0.5), 0.5 / SIZE**0.5, lambda t: np.sin(t) ** 2),
}


@pytest.mark.parametrize("scale", SCALES)
def test_a_scale_is_the_linear_model_there_and_its_mean_back(scale):
    y, errors, back = SCALES[scale]
    there, table = fit(AREAS.with_columns(y=y, se=errors)).predict(), of_shares(scale=scale).predict()
    close(table[["conf_low", "conf_high"]], back(there[["conf_low", "conf_high"]].to_numpy()))
    nodes, masses = special.roots_hermitenorm(40)
    values = back(there["estimate"].to_numpy()[:, None] + there["std_error"].to_numpy()[:, None] * nodes)
    close(table["estimate"], values @ masses / masses.sum(), 1e-6)
    close(table["std_error"] ** 2 + table["estimate"] ** 2, values**2 @ masses / masses.sum(), 1e-6)


def test_shares_of_zero_and_one_stay_inside_with_an_error():
    edges = AREAS.with_columns(p=pl.when(ROW < 2).then(ROW).otherwise("p"), p_se=pl.col("p_se") * (ROW > 1))
    with pytest.warns(sv.SurveyWarning, match="0 or null in area.s. 'd00', 'd01'"):
        table = of_shares(edges, scale="arcsine").predict()
    assert table.select((pl.col("estimate", "std_error") > 0).all(), pl.col("conf_high").max() <= 1).row(0) == (1, 1, 1)
    with pytest.raises(sv.SurveyError, match="no logit, in area.s. 'd00', 'd01'"):
        of_shares(edges, scale="logit")
    with pytest.warns(sv.SurveyWarning, match="outside 0 to 1 in area.s. 'd29'"):
        of_shares(AREAS.with_columns(x=pl.when(ROW == 29).then(-9).otherwise("x")))


def test_smoothing_pools_one_design_effect():
    n, usable = AREAS["n"].to_numpy(), slice(1, -3)
    frame = AREAS.with_columns(pl.when(ROW > 0).then(name).alias(name) for name in ("se", "p_se"))
    smoothed = np.sqrt(np.average((n * AREAS["se"].to_numpy() ** 2)[usable], weights=n[usable] - 1) / n)
    columns = ["estimate", "std_error"]
    same(fit(frame, smooth=True).predict()[columns], fit(AREAS.with_columns(se=smoothed)).predict()[columns])
    with pytest.warns(sv.SurveyWarning, match="a smoothed one takes its place"):
        mended = fit(frame).predict()
    same(mended[columns], fit(frame.with_columns(pl.col("se").fill_null(smoothed[0]))).predict()[columns])
    effect = ((n - 1) * n * ERROR**2)[usable].sum() / ((n - 1) * P * (1 - P))[usable].sum()
    plain = of_shares(AREAS.with_columns(p_se=np.sqrt(effect * P * (1 - P) / n)), scale="arcsine")
    same(of_shares(frame, scale="arcsine", smooth=True).predict()[columns], plain.predict()[columns])


@pytest.mark.parametrize("scale", ["linear", *SCALES])
def test_benchmarked_estimates_add_up_and_count_their_move(scale):
    result, people = of_shares(scale=scale), AREAS["people"].to_numpy()
    before = result.predict()
    target = 1.03 * np.average(before["estimate"], weights=people)
    after = result.benchmark(mean=pl.DataFrame({"estimate": [target]}), size="people").predict()
    close(np.average(after["estimate"], weights=people), target, 1e-10)
    same(result.benchmark(total=target * people.sum(), size="people").predict(), after)
    assert (after["std_error"] > before["std_error"] * 0.99).all()
    if scale == "linear":
        moves = (after["estimate"] - before["estimate"]).to_numpy()
        close(after["std_error"] ** 2, before["std_error"] ** 2 + moves**2)
        assert np.ptp(np.log(moves / (people * before["std_error"].to_numpy() ** 2))) < 1e-9
    regions = result.benchmark(total={0: 4.0, 1: 4.1, 2: 3.9}, by="region").predict()
    close(np.bincount(AREAS["region"], regions["estimate"]), [4.0, 4.1, 3.9], 1e-10)


def test_a_benchmark_that_cannot_be_meant_is_named():
    with pytest.warns(sv.SurveyWarning, match="is far from"):
        fit().benchmark(total=2.0, size="people")
    for arguments, message in [
        ({"mean": 1.5, "size": "people"}, "No estimates on this scale can add up"),
        ({"mean": 0.4}, "needs size="),
        ({}, "either total= or mean="),
        ({"total": {0: 4, 1: 4}, "by": "region"}, "'2' lacks one"),
        ({"total": 3.0, "size": "y"}, "missing or negative in area.s. 'd27'"),
    ]:
        with pytest.raises(sv.SurveyError, match=message):
            of_shares(scale="arcsine").benchmark(**arguments)


def test_errors_from_few_psus_call_for_smoothing():
    with pytest.warns(sv.SurveyWarning, match="fewer than 10 .* 'd00'.*smooth=True"):
        fit(AREAS.with_columns(df=3))


def test_a_short_study_covers_and_beats_the_direct_estimates():
    settings = {name: study.SETTINGS[name] for name in ("mean, smoothed", "share, arcsine, smoothed")}
    for _, coverage, _, share in study.summary(study.one_run(seed, settings) for seed in range(8)).rows():
        assert 0.9 < coverage < 0.99
        assert share < 0.5


def test_no_variance_between_areas_gives_the_regression_and_a_warning():
    with pytest.warns(sv.SurveyWarning, match="estimated as 0"):
        table = fit(AREAS.with_columns(pl.col("se") * 10)).predict()
    assert (table["direct_weight"] == 0).all()
    assert (table["std_error"] > 0).all()


def test_a_level_without_a_sample_has_no_estimates_and_collinear_terms_are_dropped():
    with pytest.warns(sv.SurveyWarning, match="No estimate for area.s. 'd29'"):
        table = fit(AREAS.with_columns(remote=ROW == 29), "y ~ x + remote").predict()
    same(table[:-1], fit().predict()[:-1])
    assert table["estimate"][-1] is None
    with pytest.warns(sv.SurveyWarning, match="Dropped 'I.2 . x.'"):
        same(fit(formula="y ~ x + I(2 * x)").predict(), fit().predict())


FAULTS = {
    "repeated": (pl.concat([AREAS, AREAS[3]]), "repeats in area.s. 'd03'"),
    "all repeated": (pl.concat([AREAS, AREAS]), "repeats in area.s. 'd00'"),
    "missing covariate": (AREAS.with_columns(x=pl.when(ROW != 28).then("x")), "'x' is missing in area.s. 'd28'"),
    "no names": (AREAS.drop("name").with_columns(x=pl.when(ROW != 4).then("x")), "'x' is missing in row.s. 4"),
    "infinite covariate": (AREAS.with_columns(x=1 / (ROW - 2.0)), "infinite or undefined in area.s. 'd02'"),
    "too few": (AREAS[-7:], "too few areas.*needs 5 .* there are 4: area.s. 'd23', 'd24'"),
    "none sampled": (AREAS[-3:], "too few areas"),
    "empty": (AREAS.clear(), "no areas"),
    "negative error": (AREAS.with_columns(pl.col("se") - (ROW == 1)), "negative or infinite in area.s. 'd01'"),
    "error of 0": (AREAS.drop("n").with_columns(pl.col("se") * (ROW != 1)), "0 or null in area.s. 'd01'. Give n="),
    "no errors": (AREAS.drop("se"), "no column 'se'"),
    "text": (AREAS.with_columns(y=pl.col("name")), "must be numbers"),
}


@pytest.mark.parametrize(("frame", "message"), FAULTS.values(), ids=FAULTS)
def test_faults_name_their_areas(frame, message):
    with pytest.raises(sv.SurveyError, match=message):
        fit(frame)


def test_the_chart_has_each_sampled_area_in_both_panels():
    pytest.importorskip("altair")
    chart, table = sv.plot_areas(fit()).to_dict(), fit().predict()[:-3]
    points = [rows for rows in chart["datasets"].values() if "area" in rows[0]]
    assert [[row["area"] for row in rows] for rows in points] == [table["name"].to_list()] * 2
    close([[row["direct"] for row in rows] for rows in points], table[["direct", "direct_std_error"]].to_numpy().T)
    close([[row["modelled"] for row in rows] for rows in points], table[["estimate", "std_error"]].to_numpy().T)
