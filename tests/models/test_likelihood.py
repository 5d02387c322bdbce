"""Scott and Wild's weighted and semiparametric fits."""

import numpy as np
import polars as pl
import pytest
from scipy import special

import svypolars as sv
from tests.samples import close, design
from tests.studies import selection as study


@pytest.fixture(scope="module")
def case_control():
    rng = np.random.default_rng(0)
    rows = study.binary(rng)[0].with_columns(size=pl.len().over("y"))
    return rows.filter(pl.int_range(pl.len()).over("y") < 200)


def by_response(data, **changes):
    return sv.design(data, **{"strata": "y", "population": "size"} | changes)


def unweighted(rows, formula, **options):
    return sv.design(rows.with_columns(one=1), weights="one").glm(formula, family="binomial", **options)


def test_case_control_slopes_are_those_of_ordinary_logistic_regression(on, case_control):
    """Prentice and Pyke's result, with the intercept moved by the log of the sampling fractions' ratio."""
    fit, plain = by_response(on(case_control)).semiparametric("y ~ x + s"), unweighted(case_control, "y ~ x + s")
    controls, cases = (case_control.filter(y=y)["size"][0] for y in (0, 1))
    close(fit.coef, np.add(plain.coef, [np.log(cases / controls), 0, 0]), 1e-6)
    x = np.column_stack([np.ones(400), case_control.select("x", "s")])
    p = special.expit(x @ plain.coef)
    close(fit.vcov[1:, 1:], np.linalg.inv((x.T * p * (1 - p)) @ x)[1:, 1:], 1e-5)
    deviances = [unweighted(case_control, formula).glance()["deviance"].item() for formula in ("y ~ x", "y ~ x + s")]
    close(fit.lr_test("s").tidy("chisq")["statistic"], deviances[0] - deviances[1], 1e-6)
    close(fit.wald_test("s").tidy("chisq")["statistic"], fit.tidy()["statistic"][2] ** 2)
    close(fit.predict(pl.DataFrame({"x": [1.0], "s": [1]}))["estimate"], special.expit(fit.coef.sum()))


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_strata_sampled_whole_give_ordinary_maximum_likelihood(on, case_control, link):
    fit = by_response(on(case_control), population=200).semiparametric("y ~ x", link=link)
    close(fit.coef, unweighted(case_control, "y ~ x", link=link).coef, 1e-6)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_the_weighted_fit_is_a_glm_with_scott_and_wild_s_variance(on, case_control, link):
    d = by_response(on(case_control))
    fit = d.weighted_ml("y ~ x + s", link=link)
    glm = d.with_variance("scott_wild").glm("y ~ x + s", family="binomial", link=link, information="observed")
    close(fit.coef, glm.coef, 1e-6)
    close(fit.vcov, glm.vcov, 1e-5)


def test_the_weighted_gaussian_fit_is_least_squares(on, people):
    d = design(on(people))
    close(d.weighted_ml("y ~ x + g", family="gaussian").vcov[:4, :4], d.glm("y ~ x + g").vcov, 1e-5)


def test_the_random_intercept_likelihood_is_the_integral():
    rows = study.families(np.random.default_rng(0), 400)[0].with_columns(w=1)
    fit = sv.design(rows, weights="w", psu="unit").weighted_ml("y ~ x", dependence=sv.RandomIntercept())
    nodes, masses = np.polynomial.hermite_e.hermegauss(120)
    sign, starts = 2 * rows["y"].to_numpy()[:, None] - 1, np.flatnonzero(rows["proband"])

    def log_likelihood(a, b, log_sigma):
        index = a + b * rows["x"].to_numpy()[:, None] + np.exp(log_sigma) * nodes
        return np.log(np.multiply.reduceat(special.expit(sign * index), starts) @ masses / masses.sum()).sum()

    close(fit.glance()["log_likelihood"], log_likelihood(*fit.coef))
    for step in np.eye(3) * 1e-4:
        assert abs(log_likelihood(*fit.coef + step) - log_likelihood(*fit.coef - step)) < 1e-8


def test_strata_that_disagree_with_the_scheme_name_their_rows(on, case_control):
    rows = case_control.with_columns(
        stratum="y", y=pl.when(pl.int_range(pl.len()) == 17).then(1 - pl.col("y")).otherwise("y")
    )
    with pytest.raises(sv.SurveyError, match=r"row\(s\) 17,"):
        by_response(on(rows), strata="stratum").semiparametric("y ~ x")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.semiparametric("y ~ I(y + x / 100)"), "separation"),
        (lambda d: d.weighted_ml("y ~ I(y + x / 100)"), "separation"),
        (lambda d: d.semiparametric("y ~ x", dependence=sv.RandomIntercept()), "cannot be identified"),
        (lambda d: d.filter(sv.sql("s = 1")).semiparametric("y ~ x"), "filtered design"),
        (lambda d: d.to_replicates().semiparametric("y ~ x"), "no replicates"),
        (lambda d: d.semiparametric("y ~ x", selection=sv.ByCuts([0.5])), "ByCuts"),
    ],
)
def test_a_fit_that_cannot_be_made_is_an_error(on, case_control, call, message):
    with pytest.raises(sv.SurveyError, match=message):
        call(by_response(on(case_control)))


@pytest.mark.parametrize("scheme", study.SCHEMES)
def test_each_scheme_finds_the_truth_with_honest_errors(scheme):
    """A short version of the study: errors of 12 runs, in units of their own standard errors."""
    runs = study.simulate((scheme, 12)).with_columns(z=(pl.col("estimate") - pl.col("truth")) / pl.col("std_error"))
    assert runs.group_by("term").agg(pl.mean("z").abs())["z"].max() < 4 / np.sqrt(12)
    assert 0.6 < runs["z"].std() < 1.4
    assert runs["efficiency"].median() > 1
