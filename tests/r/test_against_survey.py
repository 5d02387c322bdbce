"""The values in values.json are R's survey's; make_values.R writes them and two_stage.csv."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import svypolars as sv
from tests.samples import close, design

HERE = Path(__file__).parent
VALUES = json.loads((HERE / "values.json").read_text())
ROWS = pl.read_csv(HERE / "two_stage.csv", infer_schema_length=None)
BY_G, BY_K = {"a": 700, "b": 800, "c": 900}, {"u": 1000, "v": 1400}
TOTALS = {"Intercept": 2400, "x": 100, "z": 4900}


def chisq(test):
    return test.tidy("chisq")["statistic"]


def interval(table):
    return table.select("conf_low", "conf_high").row(-1)


def logistic(d, formula="b ~ x + g", **options):
    return d.glm(formula, family="binomial", **options)


NHANES = {
    "nhanes_mean": lambda d: d.mean("HI_CHOL"),
    "nhanes_groups": lambda d: d.group_by("race").mean("HI_CHOL"),
    "nhanes_domain_total": lambda d: d.filter(sv.sql("race = 4 AND agecat = '60+'")).total("HI_CHOL"),
    "nhanes_proportions": lambda d: d.proportion("agecat"),
    "nhanes_logistic": lambda d: logistic(d, "HI_CHOL ~ agecat + factor(race) * RIAGENDR").tidy(),
    "nhanes_deff": lambda d: d.mean("HI_CHOL", deff=True)["deff"],
    "nhanes_independence": lambda d: d.independence_test("race", "agecat").tidy("rao_scott_f")["p_value"],
}
CLUSTERED = {
    "deff_with_replacement": lambda d: d.mean("y", deff="with_replacement")["deff"],
    **{
        f"ordinal_{name}": lambda d, link=link: (
            d.with_columns(grade=sv.sql("least(m, 3)")).ordinal("grade ~ x + k", link=link).tidy()
        )
        for name, link in (("logistic", "logit"), ("probit", "probit"), ("cloglog", "cloglog"))
    },
    "ratio": lambda d: d.ratio("y", "z"),
    "variance": lambda d: d.variance("y"),
    "quantiles": lambda d: d.quantile("y", [0.25, 0.5, 0.9])["estimate"],
    "quantile_interval": lambda d: interval(d.quantile("y")),
    "logit_interval": lambda d: interval(d.proportion("b")),
    "korn_graubard_interval": lambda d: interval(d.proportion("b", interval="korn_graubard")),
    "contrast": lambda d: d.group_by("g").estimate(sv.mean("y")).contrast([1, -1, 0]),
    "gaussian": lambda d: d.glm("y ~ x * g").tidy(),
    "probit": lambda d: logistic(d, "b ~ x + z", link="probit").tidy(),
    "cloglog": lambda d: logistic(d, "b ~ x + z", link="cloglog").tidy(),
    "poisson_offset": lambda d: d.glm("m ~ x + offset(log(z))", family="poisson").tidy(),
    "gamma": lambda d: d.glm("t ~ x + k", family="gamma").tidy(),
    "inverse_gaussian": lambda d: d.glm("t ~ x", family="inverse_gaussian", link="log").tidy(),
    "prediction": lambda d: logistic(d).predict(pl.DataFrame({"x": [0, 1], "g": ["a", "c"]})),
    "wald": lambda d: chisq(logistic(d).wald_test("g")),
    "t_test": lambda d: chisq(d.t_test("y", by="k")),
    "score": lambda d: chisq(logistic(d, "b ~ x").score_test("z + g")),
    "jackknife_score": lambda d: chisq(logistic(d.to_replicates(), "b ~ x").score_test("z + g")),
    "jackknife_ratio": lambda d: d.to_replicates().ratio("y", "z"),
    "jackknife_logistic": lambda d: logistic(d.to_replicates()).tidy(),
    "poststratified": lambda d: d.poststratify("g", BY_G).mean("y"),
    "poststratified_jackknife": lambda d: d.poststratify("g", BY_G).to_replicates().mean("y"),
    "poststratified_fit": lambda d: logistic(d.poststratify("g", BY_G), "b ~ x").tidy(),
    "raked_jackknife": lambda d: d.to_replicates().rake({"g": BY_G, "k": BY_K}).mean("y"),
    "calibrated": lambda d: d.calibrate("~ x + z", TOTALS).total("y"),
    "calibrated_raking": lambda d: d.calibrate("~ x + z", TOTALS, method="raking").total("y"),
    "calibrated_logit": lambda d: d.calibrate("~ x + z", TOTALS, method="logit", bounds=(0.5, 2)).total("y"),
}
DESIGNS = {
    "average_in_a_domain": lambda on: design(on(ROWS[24:]), lonely_psu="average").filter(sv.sql("h < 4")).total("y"),
    "two_stages": lambda on: sv.design(on(ROWS), strata="h", psu=["c", "id"], population=["N1", "N2"]).total("y"),
    "rows": lambda on: design(on(ROWS.with_columns(N=pl.col("N1") * 10)), psu=None, population="N").mean("y"),
    "brewer": lambda on: design(on(ROWS), weights=None, inclusion="p").total("y"),
    "lonely_certainty": lambda on: design(on(ROWS[24:]), lonely_psu="certainty").mean("y"),
    "lonely_average": lambda on: design(on(ROWS[24:]), lonely_psu="average").mean("y"),
}


def stratified_cox(d):
    return d.cox("Surv(entry, time, e) ~ x + g + strata(k)")


def kaplan_meier(d):
    curve, median = (d.survival("time", "e", entry="entry", **more) for more in ({}, {"quantiles": 0.5}))
    return [*curve["estimate"], *curve["at_risk_weighted"] / ROWS["w"].mean(), *median["estimate"]]


SURVIVAL = {
    "cox_efron": lambda d: d.cox("Surv(time, e) ~ x + g + offset(z / 3)").tidy(),
    "cox_late_strata": lambda d: d.cox("Surv(entry, time, e) ~ x * strata(k) + z", ties="breslow").tidy(),
    "cox_calibrated": lambda d: d.poststratify("k", BY_K).cox("Surv(t, e) ~ x + g").tidy(),
    "cox_curve": lambda d: stratified_cox(d).survival(pl.DataFrame({"x": [0.5], "g": "b", "k": "v"}), [3, 6])[
        "estimate"
    ],
    "cox_drift": lambda d: [
        stratified_cox(d).hazards_test(transform=scale).tidy("naive")["statistic"][0] for scale in ("identity", "log")
    ],
    "kaplan_meier": kaplan_meier,
}


def agree(name, result):
    if isinstance(result, pl.DataFrame):
        result = np.concatenate([result["estimate"], result["std_error"]])
    close(result, VALUES[name], 1e-6)


def test_every_stored_value_is_used():
    assert {*NHANES, *CLUSTERED, *DESIGNS, *SURVIVAL, "survey version"} == VALUES.keys()


@pytest.mark.parametrize("name", NHANES)
def test_nhanes(on, nhanes, name):
    agree(name, NHANES[name](sv.preset_design(on(nhanes), "nhanes")))


@pytest.mark.sampled
@pytest.mark.parametrize("name", CLUSTERED)
def test_a_clustered_sample(on, name):
    agree(name, CLUSTERED[name](design(on(ROWS))))


@pytest.mark.parametrize("name", DESIGNS)
def test_other_designs(on, name):
    agree(name, DESIGNS[name](on))


@pytest.mark.sampled
@pytest.mark.parametrize("name", SURVIVAL)
def test_survival(on, name):
    rows = ROWS.with_columns(time=(2 * pl.col("t")).ceil(), entry=(pl.col("z") - 1).floor() / 2, e=pl.col("m") > 0)
    agree(name, SURVIVAL[name](design(on(rows))))
