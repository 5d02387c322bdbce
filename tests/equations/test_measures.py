"""Measures of fit, variance inflation factors, the test of lack of fit, and attributable fractions."""

import numpy as np
import polars as pl
import pytest

import svypolars as sv
from svypolars.engines import folds
from tests.samples import close, design, same
from tests.studies import lack_of_fit


def measures(fit):
    return dict(fit.measures().rows())


def test_a_linear_fit_has_the_weighted_r_squared_and_mallows_penalty(on, people):
    fit, w = design(on(people)).glm("y ~ x"), people["w"].to_numpy() / people["w"].mean()
    (xx, xy), (_, yy) = np.cov(people["x"], people["y"], aweights=w, bias=True)
    squares = people.height * (yy - xy**2 / xx)
    expected = {"r_squared": xy**2 / (xx * yy), "aic": squares + 2 * fit.vcov[1, 1] * people.height * xx}
    assert measures(fit) == pytest.approx(expected)


def test_a_logistic_fit_has_pseudo_r_squared_and_the_penalty_of_its_design_effects(people):
    d = design(people)
    fit, n = d.glm("b ~ x + g", family="binomial"), people.height
    deviance, null = (each.glance()["deviance"][0] for each in (fit, d.glm("b ~ 1", family="binomial")))
    got, cox_snell = measures(fit), 1 - np.exp((deviance - null) / n)
    close([got["cox_snell"], got["nagelkerke"]], [cox_snell, cox_snell / (1 - np.exp(-null / n))])
    close(got["aic"], deviance + 2 * fit.wald_test("x + g").eigenvalues.sum())
    for other in (d.ordinal("b ~ x + g"), d.multinomial("b ~ x + g")):
        same(other.measures(), fit.measures()[:3], 1e-6)


def test_the_null_model_keeps_the_offset(people):
    d = design(people)
    assert measures(d.glm("m ~ offset(x / 3)", family="poisson"))["cox_snell"] == pytest.approx(0, abs=1e-12)
    close(measures(d.glm("y ~ 0 + g"))["r_squared"], measures(d.glm("y ~ g"))["r_squared"])


@pytest.mark.sampled
@pytest.mark.parametrize("rows", [7, 1000])
@pytest.mark.parametrize("formula", ["b ~ g + k", "b ~ x"])
def test_the_auc_is_the_weighted_share_of_pairs_in_order(on, people, monkeypatch, formula, rows):
    fit = design(on(people)).glm(formula, family="binomial")
    risk, w, b = fit.predict(people)["estimate"].round(12).to_numpy(), *people.select("w", "b").to_numpy().T
    monkeypatch.setattr(folds, "block_rows", lambda *_: rows)
    close(
        measures(fit)["auc"],
        (w * b) @ (np.sign(risk[:, None] - risk) + 1) @ (w - w * b) / (2 * (w @ b) * (w @ (1 - b))),
    )


def test_only_a_binary_response_has_an_auc(people):
    d = design(people).with_columns(share=pl.col("m").clip(0, 3) / 3)
    assert "auc" not in measures(d.glm("share ~ x", family="quasibinomial"))
    assert measures(d.glm("b ~ 1", family="binomial"))["auc"] == 0.5
    close(measures(d.glm("b ~ k", family="poisson", link="inverse"))["auc"], measures(d.glm("b ~ k"))["auc"])


@pytest.mark.sampled
@pytest.mark.parametrize(("terms", "rows"), [("x", 1000), ("x", 50), ("g", 7)])
def test_concordance_counts_the_pairs_at_risk_within_strata(on, people, monkeypatch, terms, rows):
    data = people.with_columns(exit=pl.col("m") + 1, entry=(pl.col("m") * (pl.col("v") > 0.5) * 0.6).floor())
    fit = design(on(data)).cox(f"Surv(entry, exit, b) ~ {terms} + strata(k)")
    hazard = fit.predict(data)["estimate"].round(12).to_numpy()
    w, b, k, entry, exit_ = data.select("w", "b", "k", "entry", "exit").to_numpy().T
    at = exit_[:, None]
    pairs = np.outer(w * b, w) * (k[:, None] == k) * (entry < at) * ((exit_ > at) | ((exit_ == at) & (b == 0)))
    fit.tidy()
    monkeypatch.setattr(folds, "block_rows", lambda *_: rows)
    close(measures(fit)["concordance"], (pairs * (np.sign(hazard[:, None] - hazard) + 1)).sum() / (2 * pairs.sum()))


def test_a_variance_inflation_factor_follows_from_the_r_squared_on_the_others(people):
    d = design(people)
    factors = d.glm("v ~ y + x + g").vif()
    close(factors["vif"][0], 1 / (1 - measures(d.glm("y ~ x + g"))["r_squared"]))
    same(d.glm("v ~ I(3 * y + 1e6) + x + C(g, 'b')").vif()[:, 1:], factors[:, 1:], 1e-6)
    close(factors["vif_per_coefficient"][2] ** 2, factors["vif"][2])
    fit = d.glm("v ~ y + x")
    close(fit.vif(covariance="design")["vif"], [1 / (1 - fit.vcov[1, 2] ** 2 / (fit.vcov[1, 1] * fit.vcov[2, 2]))] * 2)


def test_a_singular_design_covariance_gives_no_inflation_factors(people):
    with pytest.warns(sv.SurveyWarning, match="singular"):
        assert design(people).filter(pl.col("h") < 2).glm("y ~ x + z + v").vif(covariance="design")["vif"].count() == 0


def test_measures_go_by_group_and_are_averaged_over_imputations(people):
    d = design(people).to_replicates("fay").group_by("k")
    for method in ("measures", "vif"):
        pooled = getattr(d.with_imputations(u=["x", "z"]).glm("b ~ u + v", family="binomial"), method)().filter(k=2)
        each = [getattr(d.group_by().filter(k=2).glm(f"b ~ {u} + v", family="binomial"), method)() for u in "xz"]
        close(pooled[:, -1], (each[0][:, -1] + each[1][:, -1]) / 2, 1e-6)


def test_lack_of_fit_is_the_score_test_of_the_fitted_groups(on, people):
    fit = design(on(people)).glm("b ~ x + z", family="binomial")
    d = design(people.with_columns(risk=fit.predict(people)["estimate"])).qcut("risk", 5, name="fifth")
    same(fit.lack_of_fit_test(5).tidy(), d.glm("b ~ x + z", family="binomial").score_test("C(fifth)").tidy(), 1e-6)


def test_few_fitted_values_make_fewer_groups_or_none(people):
    d = design(people)
    same(
        d.glm("b ~ g + k", family="binomial").lack_of_fit_test(50).tidy("f"),
        d.glm("b ~ g + k", family="binomial").score_test("g:k").tidy("f"),
        1e-6,
    )
    for terms in ("1", "g"):
        with pytest.raises(sv.SurveyError, match="fits each group"):
            d.glm(f"b ~ {terms}", family="binomial").lack_of_fit_test()


@pytest.mark.long
def test_lack_of_fit_is_found_far_more_often_than_it_is_imagined():
    _, size, power = lack_of_fit.simulate(("15 strata", 20)).row(0)
    assert size <= 0.15 < 0.5 <= power


def test_the_attributable_fraction_of_a_crude_model_is_levins(on, people):
    d = design(on(people)).with_columns(spared=sv.sql("CASE WHEN k = 1 THEN b END"))
    crude = d.estimate(sv.mean("spared", "b")).transform("1 - e1 / e2")
    fraction = d.glm("b ~ C(k)", family="binomial").attributable_fraction({"k": 1}).tidy()
    close(fraction["estimate", "std_error"], crude["estimate", "std_error"])
    close((1 - fraction["conf_low"]) * (1 - fraction["conf_high"]), (1 - fraction["estimate"]) ** 2)


def test_each_groups_fractions_and_subgroups_keep_their_lonely_psus(people):
    d = design(people[20:], lonely_psu="average").filter((pl.col("h") > 0) | (pl.col("k") == 1))
    grouped = d.group_by("k").glm("b ~ x + g", family="binomial")
    same(grouped.attributable_fraction("g").tidy()[:3, 1:], grouped[1].attributable_fraction("g").tidy())
    table = d.glm("b ~ x + g", family="binomial").subgroups("x", by="k").tidy()
    close(table["std_error"][1:], grouped.tidy().filter(term="x")["std_error"])
    assert 0 < table["p_interaction"][1] < 1


def test_a_cox_fits_attributable_fraction_is_of_the_events_so_far(people):
    fit = design(people).to_replicates("fay").cox("Surv(m, b) ~ x + k")
    changed, actual = (1 - fit.margins(at, by="g", times=[1, 2]).tidy()["estimate"] for at in ({"k": 1}, {}))
    close(fit.attributable_fraction({"k": 1}, by="g", times=[1, 2]).tidy()["estimate"], 1 - changed / actual)
    linearized = design(people).cox("Surv(m, b) ~ x + k").attributable_fraction({"k": 1}, times=2).tidy()
    close(linearized["std_error"], fit.attributable_fraction({"k": 1}, times=2).tidy()["std_error"], 0.05)


def test_an_attributable_fraction_needs_a_change_and_a_positive_mean(people):
    with pytest.raises(sv.SurveyError, match="needs the values"):
        design(people).glm("y ~ x").attributable_fraction({})
    with pytest.warns(sv.SurveyWarning, match="not positive"):
        assert design(people).glm("I(-y) ~ x").attributable_fraction({"x": 0}).tidy()["estimate"][0] is None
