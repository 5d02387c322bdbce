import datetime

import numpy as np
import polars as pl
import pytest

import svypolars as sv
from svypolars.engines import folds
from svypolars.models.cox import hazards, model
from svypolars.variances import linearization
from tests.samples import ROOT, close, clustered, design, replicated, same, with_replicates
from tests.studies import survival as study

MORTALITY = ROOT.parent / "shared/reference/data/mortality.parquet"
rng = np.random.default_rng(4)
ROWS = with_replicates(clustered()).with_columns(u=(pl.col("x") / -2).exp() * pl.Series(rng.exponential(size=400)))
ROWS = ROWS.with_columns(t=(pl.col("u") * 10).ceil().clip(1, 25), e=pl.col("v") < 0.7).with_columns(s=pl.col("t") // 3)
FIT = "Surv(t, e) ~ x + g"
NUMBERS = pl.col("estimate", "std_error", "conf_low", "conf_high")


@pytest.mark.skipif(not MORTALITY.exists(), reason="the reference data are not beside this clone")
def test_the_published_hazard_ratios_of_caffeine(on):
    d = sv.design(on(pl.read_parquet(MORTALITY)), weights="survey_weight", strata="strata", psu="psu", df=np.inf)
    fit = d.filter("analytic", sex="Female").cox("Surv(stime, status) ~ C(caff, 'No consumption')")
    found = fit.tidy(exponentiate=True).select(pl.col("estimate", "conf_low", "conf_high").round(2))
    assert found.rows() == [(0.58, 0.42, 0.80), (0.61, 0.43, 0.86), (0.80, 0.62, 1.03)]


@pytest.mark.sampled
@pytest.mark.parametrize("make", [design, replicated, lambda rows: design(rows, psu=None)])
def test_without_censoring_the_curve_is_the_share_still_alive(on, make):
    d = make(on(ROWS)).filter(sv.sql("z > -1")).poststratify("k", {1: 50, 2: 70}).with_columns(all=1).group_by("g")
    curve = d.agg(sv.survival("t", "all")).filter(pl.col("time") < 9)
    shares = d.mean([sv.sql(f"t > {time}") for time in range(1, 9)])
    close(curve.select("estimate", "std_error", "df", "n"), shares.select("estimate", "std_error", "df", "n"))
    at_risk = d.total([sv.sql(f"t >= {time}") for time in range(1, 9)])["estimate"]
    close(curve["at_risk_weighted"], at_risk)
    assert curve.filter(time=1)["at_risk"].to_list() == curve.filter(time=1)["n"].to_list()


@pytest.mark.parametrize("psu", ["c", None])
def test_a_long_curve_in_small_pieces_is_its_points(monkeypatch, psu):
    d = design(ROWS, psu=psu).calibrate("z", {"Intercept": 6000, "z": 0}).group_by("k")
    joint = d.estimate(sv.survival("u", "e", entry=sv.sql("u * m / 20")))
    monkeypatch.setattr(linearization, "_CHUNK_CELLS", 140)
    monkeypatch.setattr(folds, "block_rows", lambda *_: 30)
    same(d.survival("u", "e", entry=sv.sql("u * m / 20")), joint.tidy(), 1e-7)


def test_sets_and_events_in_small_pieces_give_the_same_fit(monkeypatch):
    whole = replicated(ROWS).cox(FIT).margins("g", times=5).tidy()
    monkeypatch.setattr(model, "_TABLE_CELLS", 2000)
    monkeypatch.setattr(hazards, "_EVENTS_AT_ONCE", 7)
    same(replicated(ROWS).cox(FIT).margins("g", times=5).tidy(), whole)


def test_the_median_and_its_interval_are_read_off_the_band(on):
    d = design(on(ROWS)).group_by("k")
    curve, medians = d.survival("t", "e"), d.estimate(sv.survival("t", "e", quantiles=0.5))
    for name in ("estimate", "conf_low", "conf_high"):
        assert medians.tidy()[name].equals(
            curve.filter(pl.col(name) <= 0.5).group_by("k").agg(pl.min("time")).sort("k")["time"]
        )
    close(np.diag(medians.vcov), medians.tidy()["std_error"] ** 2)
    assert medians.compare("k")["std_error"][0] > 0


def test_curves_stand_beside_other_statistics():
    d = design(ROWS).group_by("g")
    found = d.agg(sv.mean("y"), sv.survival("t", "e", [0, 5]).alias("alive"))
    assert found["term"].to_list() == ["y", "alive", "alive"] * 3
    same(found.filter(term="y")[:, :10], d.mean("y"))
    assert found.filter(level="0").select("estimate", "std_error", "conf_high").unique().rows() == [(1, 0, 1)]
    # Without censoring, a curve is the share that lives longer.
    ended = d.with_columns(e=pl.lit(1), longer=pl.col("t") > 5)
    vcov = ended.estimate(sv.mean("longer"), sv.survival("t", "e", 5)).vcov
    close(vcov[::2, 1::2], vcov[::2, ::2])


def test_a_curve_is_unknown_after_its_last_time_unless_it_is_0():
    with pytest.warns(sv.SurveyWarning, match="null at 99"):
        assert design(ROWS).survival("t", "e", 99)["estimate"].to_list() == [None]
    assert design(ROWS).survival("t", sv.sql("t > 0"), 99)["estimate"].to_list() == [0]
    with pytest.warns(sv.SurveyWarning, match="past the last observed"):
        assert design(ROWS).cox(FIT).survival(ROWS[:1], [5, 99])["estimate"].is_null().to_list() == [False, True]


def results(d, time="t", entry="s", at=5):
    fit = d.cox(f"Surv({entry}, {time}, e) ~ x + g")
    tables = d.survival(time, "e", at, entry), fit.tidy(), fit.survival(ROWS[:2], at), fit.margins("g", times=at).tidy()
    tests = d.logrank_test(time, "e", "g", entry=entry), fit.hazards_test(), fit.lr_test("g"), fit.score_test("z")
    numbers = [table.select(NUMBERS).to_numpy().ravel() for table in tables]
    return [*np.concatenate(numbers), *(test.p_value for test in tests), fit.glance()["deviance"][0]]


def test_dates_durations_and_rescaled_weights_change_nothing(on):
    day, start = datetime.timedelta(days=1), datetime.date(1969, 12, 20)
    rows = ROWS.with_columns(lasted=pl.duration(days="t"), waited=pl.duration(days="s"), w=pl.col("w") * 1e6)
    rows = rows.with_columns(left=pl.lit(start) + pl.col("lasted"), came=pl.lit(start) + pl.col("waited"))
    rows = rows.with_columns(pl.col("left", "came").cast(pl.Datetime("us")).name.suffix("_at"))
    d, plain = design(on(rows)), results(design(ROWS))
    close(results(d, "lasted", "waited", 5 * day), plain, 1e-7)
    close(results(d, "left", "came", start + 5 * day), plain, 1e-7)
    close(results(d, "left_at", "came_at", str(start + 5 * day)), plain, 1e-7)
    assert d.survival("left", "e")["time"][0] == start + day


def test_splitting_the_follow_up_changes_no_estimate(on):
    halves = ROWS.with_columns(t=pl.col("t") - 0.5, e=False), ROWS.with_columns(s=pl.col("t") - 0.5)
    split, whole = design(on(pl.concat(halves))), design(ROWS)
    for call in (lambda d: d.cox("Surv(s, t, e) ~ rcs(x, -1, 0, 1)").tidy(), lambda d: d.survival("t", "e", entry="s")):
        same(call(split).select(NUMBERS), call(whole).select(NUMBERS))


def test_times_that_differ_by_rounding_are_tied():
    rows = ROWS.with_columns(age=(pl.col("m") + pl.col("t") / 12) - pl.col("m"))
    assert rows["age"].n_unique() > rows["t"].n_unique()
    same(design(rows).cox("Surv(age, e) ~ x + g").tidy(), design(ROWS).cox(FIT).tidy())


def test_a_covariate_far_from_0_changes_nothing():
    far = design(ROWS.with_columns(pl.col("x", "z") + 1e8)).cox(FIT + " + offset(0 * x + 900)")
    same(far.tidy(), (near := design(ROWS).cox(FIT)).tidy(), 1e-6)
    close(far.score_test("z").p_value, near.score_test("z").p_value, 1e-6)


def test_many_small_strata_are_a_conditional_logistic_fit():
    pairs = ROWS.with_columns(pair=pl.int_range(400) // 2, case=pl.int_range(400) % 2 == 0, one=1, w=1.0)
    gaps = pairs.with_columns(gap=pl.col("y") - pl.col("y").shift(-1)).filter("case")
    gaps = gaps.with_columns(one=pl.col("pair") % 2, gap=pl.col("gap") * (pl.col("pair") % 2 * 2 - 1))
    expected = design(gaps).glm("one ~ 0 + gap", family="binomial").tidy()
    same(design(pairs).cox("Surv(one, case) ~ y + strata(pair)").tidy().select(NUMBERS), expected.select(NUMBERS), 1e-7)


@pytest.mark.sampled(1)
def test_groups_are_their_filters_on_replicates(on):
    d = replicated(on(ROWS)).adjust_nonresponse(sv.sql("z < 1"), "g")
    fits, alone = (
        d.group_by("k").cox("Surv(s, t, e) ~ x + strata(g)"),
        d.filter(k=2).cox("Surv(s, t, e) ~ x + strata(g)"),
    )
    same(fits.tidy().filter(k=2).drop("k"), alone.tidy(), 1e-6)
    same(fits[2].survival(ROWS[:3], 5), alone.survival(ROWS[:3], 5), 1e-6)
    same(fits[2].hazards_test().tidy(), alone.hazards_test().tidy(), 1e-5)
    same(fits.margins("g", times=5).tidy().filter(k=2).drop("k"), alone.margins("g", times=5).tidy(), 1e-6)


def test_one_step_and_fay_are_near_the_full_refits():
    d = design(ROWS).to_replicates("fay", rho=0.95)
    close(d.cox(FIT, refit="one_step").tidy()["std_error"], d.cox(FIT).tidy()["std_error"], 2e-3)
    tests = [d.cox(FIT).score_test("z", refit=refit).tidy(["f", "fay_3"])["p_value"] for refit in ("full", "one_step")]
    close(*tests, 2e-3)


def test_a_stratified_log_rank_test_is_the_score_test():
    null = design(ROWS).cox("Surv(t, e) ~ strata(k)", ties="breslow")
    same(design(ROWS).logrank_test("t", "e", "g", strata="k").tidy(), null.score_test("g").tidy())


def test_a_level_without_events_loses_only_its_own_coefficient(on):
    rows = ROWS.with_columns(e=pl.col("e") & (pl.col("g") != "c"))
    with pytest.warns(sv.SurveyWarning, match=r"'g\[T.c\]'.*monotone likelihood"):
        fit = design(on(rows)).cox(FIT)
    rest = design(rows).filter(pl.col("g") != "c").cox(FIT)
    same(fit.tidy()[:2], rest.tidy(), 1e-6)
    with pytest.warns(sv.SurveyWarning, match="1 prediction"):
        found = fit.survival(new := pl.DataFrame({"x": [0, 0], "g": ["b", "c"]}), 5)
    same(found[:1], rest.survival(new[:1], 5), 1e-6)


def test_what_the_strata_absorb_is_dropped():
    with pytest.warns(sv.SurveyWarning, match="Dropped 'k'"):
        found = design(ROWS).cox("Surv(t, e) ~ k + x + strata(k)").tidy()
    same(found, design(ROWS).cox("Surv(t, e) ~ x + strata(k)").tidy())


def test_a_group_without_events_harms_no_other():
    d = design(ROWS.with_columns(e=pl.col("e") & (pl.col("k") == 1))).group_by("k")
    with pytest.warns(sv.SurveyWarning, match="group 2.*no events"):
        assert d.cox(FIT).keys() == [1]
    with pytest.warns(sv.SurveyWarning, match="no events in group 2"):
        assert d.survival("t", "e").filter(k=2).select("time", "estimate").rows() == [(25, 1)]


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.cox("Surv(t - 2, e) ~ x"), r"'t - 2' is negative in \d+ row.*t - 2 = -1"),
        (lambda d: d.survival("x", "e"), "'x' is negative"),
        (lambda d: d.cox("Surv(t / m, e) ~ x"), "infinite"),
        (lambda d: d.cox("Surv(t, t, e) ~ x"), "at or after the exit 't' in 400 row"),
        (lambda d: d.logrank_test("t", "e", "g", entry="m"), "entry 'm' is at or after"),
        (lambda d: d.cox("Surv(t, k) ~ x"), "'k' must be 0 or 1.*k = 2.*k == 2"),
        (lambda d: d.survival("t", "g"), "'g' must be 0 or 1.*text"),
        (lambda d: d.filter(e=False).cox(FIT), "'e' has no events"),
        (lambda d: d.cox("Surv(u, e) ~ u"), "'u' kept moving.*monotone"),
        (lambda d: d.cox("t ~ x"), r"must be Surv\(time, event\)"),
        (lambda d: d.cox("Surv(t, e) ~ log(m)"), "'log.m.' in"),
        (lambda d: d.cox("Surv(t, e) ~ 1").hazards_test(), "no terms"),
        (lambda d: d.survival("t", "e", -1), "cannot be negative"),
        (lambda d: d.survival("t", "e", 1, quantiles=0.5), "at or quantiles"),
        (lambda d: d.standardize("k", {1: 1, 2: 1}).survival("t", "e"), "cannot be standardized"),
        (lambda d: d.glm("y ~ x").margins({"x": 0}, times=1), "Cox fit"),
    ],
)
def test_faults_are_named(on, call, message):
    with pytest.raises(sv.SurveyError, match=message):
        call(design(on(ROWS)))


@pytest.mark.long
def test_curves_cover_and_tests_hold_their_size():
    found = study.simulate(("linearized", 60)).row(0, named=True)
    assert min(found[name] for name in study.COVERED) >= 0.85
    assert max(found[name] for name in study.TESTS) <= 0.15
