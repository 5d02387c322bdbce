import numpy as np
import polars as pl
import pytest
from scipy import special, stats

import svypolars as sv
from tests.samples import close, clustered, design, same

ROWS = clustered().with_columns(b2=(pl.col("v") > 0.2).cast(int), rare=(pl.col("y") > 6.2).cast(int))
DESIGNS = {
    "linearized": lambda d: d,
    "raked": lambda d: d.rake({"k": {1: 1, 2: 1}}).filter(sv.sql("z > -1.5")),
    "replicates": lambda d: d.to_replicates("fay"),
    "imputed": lambda d: d.with_imputations(s=["b", "b2"]).with_columns(b=sv.sql("s")),
    "bias-reduced": lambda d: d.with_variance("bias_reduced"),
}


@pytest.fixture(params=DESIGNS)
def d(request):
    return DESIGNS[request.param](design(ROWS))


def test_a_pair_is_the_later_level_less_the_earlier(d):
    means = d.group_by("g").estimate(sv.mean("b"))
    every = means.compare("g", pairs="all")
    assert every.select("g", "reference").rows() == [("b", "a"), ("c", "a"), ("c", "b")]
    numbers = ("estimate", "std_error", "df", "p_value")
    same(every.select(numbers), means.contrast([[-1, 1, 0], [-1, 0, 1], [0, -1, 1]]).select(numbers))
    same(means.compare("g", pairs="successive"), every[[0, 2]])


def test_adjusted_p_values():
    means = design(ROWS).group_by("k", "g").estimate(sv.mean("y", "x"))
    p = means.compare("g", pairs="all")["p_value"].to_numpy()
    close(means.compare("g", pairs="all", adjust="fdr")["p_adjusted"], stats.false_discovery_control(p))
    close(means.compare("g", pairs="all", adjust="bonferroni")["p_adjusted"], np.minimum(12 * p, 1))
    holm = [min(1, max((p >= q).sum() * q for q in p[p <= each])) for each in p]
    close(means.compare("g", pairs="all", adjust="holm")["p_adjusted"], holm)


@pytest.mark.parametrize("kind", ["linearized", "raked", "imputed"])
def test_an_odds_ratio_is_that_of_a_logistic_fit(kind):
    d = DESIGNS[kind](design(ROWS))
    found = d.group_by("g").estimate(sv.mean("b")).compare("g", how="odds_ratio")
    fitted = d.glm("b ~ g", family="binomial").tidy(exponentiate=True)[1:]
    same(*(table.select("estimate", "conf_low", "conf_high", "p_value") for table in (found, fitted)), 1e-6)


def test_an_odds_ratio_needs_shares():
    with pytest.raises(sv.SurveyError, match="compares shares"):
        design(ROWS).group_by("k").estimate(sv.mean("y")).compare("k", how="odds_ratio")


def test_contrasts_and_transforms_within_groups(d):
    means = d.group_by("g", "k").estimate(sv.mean("b"))
    for method, argument in (("contrast", {1: -1, 2: 1}), ("transform", "e2 / e1")):
        stacked = getattr(means, method)(argument, by="g")
        for g in "abc":
            alone = d.filter(pl.col("g") == g).group_by("k").estimate(sv.mean("b"))
            same(stacked.filter(g=g).drop("g"), getattr(alone, method)(argument), 1e-6)


def test_a_risk_s_intervals_stay_between_0_and_1(d):
    fit = d.glm("rare ~ k + x", family="binomial")
    margins = fit.margins({"x": [-3, 0]}).tidy()
    assert (margins["estimate"] < 2 * margins["std_error"]).any()
    for table in (margins, fit.predict(pl.DataFrame({"k": [1, 2], "x": [-3.0, 9.0]}))):
        assert table["conf_low"].min() >= 0
        assert table["conf_high"].max() <= 1


def test_a_margin_of_a_saturated_model_has_the_share_s_logit_interval():
    d = design(ROWS)
    found, row = d.glm("rare ~ 1", family="binomial").margins({}).tidy(), d.proportion("rare").row(1, named=True)
    close(found.select("conf_low", "conf_high").row(0), [row["conf_low"], row["conf_high"]], 1e-6)
    close(special.logit(found.select("conf_low", "conf_high").row(0)).mean(), special.logit(row["estimate"]), 1e-6)


def test_every_shortcut_takes_the_options_of_agg():
    d = design(ROWS)
    same(d.median("y", deff=True), d.agg(sv.median("y"), deff=True))
    same(d.mean("b", reliability="nchs"), d.agg(sv.mean("b"), reliability="nchs"))
    same(d.gini("m", confidence=0.9, deff=True), d.agg(sv.gini("m"), confidence=0.9, deff=True))
