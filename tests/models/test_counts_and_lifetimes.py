"""The negative binomial model, and what a survival model of one's own inherits."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

import svypolars as sv
from svypolars.equations.indexed import Index
from svypolars.equations.likelihood import Derivatives, Likelihood
from svypolars.equations.regression import Regression
from svypolars.equations.survival import SurvivalSpecification
from svypolars.models.negative_binomial import _rising
from tests.samples import close, clustered, design, same


def visits(theta, mean=1.0):
    rows, rng = clustered(), np.random.default_rng(3)
    means = mean * (rows["k"] * (0.4 * rows["x"]).exp()).to_numpy()
    return rows.with_columns(n=rng.poisson(means * rng.gamma(theta, 1 / theta, rows.height)))


@pytest.mark.sampled
@pytest.mark.parametrize(("theta", "mean"), [(0.05, 3), (2, 1), (400, 5000), (0.5, 1e6)])
def test_the_fit_maximizes_the_weighted_likelihood(on, theta, mean):
    rows = visits(theta, mean)
    fit, (n, x, k, w) = (
        design(on(rows)).negative_binomial("n ~ x + offset(log(k))"),
        rows["n", "x", "k", "w"].to_numpy().T,
    )

    def deviance(at):
        size = np.exp(at[2])
        return -2 * w @ stats.nbinom.logpmf(n, size, size / (size + k * np.exp(at[0] + at[1] * x))) / w.mean()

    best = optimize.minimize(deviance, fit.coef + 0.01, method="Nelder-Mead", options={"xatol": 1e-6})
    np.testing.assert_allclose(fit.coef, best.x, atol=1e-4)
    close(fit.glance()["deviance"], [deviance(fit.coef)])
    assert fit.terms == ["Intercept", "x", "log(theta)"]


@pytest.mark.parametrize("theta", [3.0, 99.0, 101.0, 1e4, 1e9])
def test_the_gamma_functions_keep_their_digits_as_theta_grows(theta):
    steps = np.arange(40.0)
    sums = np.log1p(steps / theta).sum(), -(steps / (theta + steps)).sum(), (steps * theta / (theta + steps) ** 2).sum()
    close(np.ravel(_rising(np.array([40.0]), theta)), sums, 1e-7)


@pytest.mark.parametrize("variance", [lambda d: d, lambda d: d.to_replicates("fay")])
def test_counts_without_overdispersion_get_poissons_slopes_and_a_warning(people, variance):
    d = variance(design(people))
    with pytest.warns(sv.SurveyWarning, match="no overdispersion") as caught:
        table = d.negative_binomial("k ~ x").tidy()
    assert (len(caught), table["estimate"][2]) == (1, None)
    same(table[:2], d.glm("k ~ x", family="poisson").tidy(), 1e-5)


def test_replicates_without_overdispersion_cost_only_the_error_of_theta():
    d = design(visits(20)).to_replicates("brr")
    with pytest.warns(sv.SurveyWarning, match=r"no standard error for 'log\(theta\)'"):
        table = d.negative_binomial("n ~ x + offset(log(k))").tidy()
    close(table["std_error"][:2], d.glm("n ~ x + offset(log(k))", family="poisson").tidy()["std_error"], 0.15)


def test_theta_is_no_rate_ratio_in_a_table():
    shown = str(sv.regression_table(design(visits(2)).negative_binomial("n ~ x"), exponentiate=True))
    assert "Rate ratio" in shown
    assert "log(theta)" not in shown.partition("\n")[2].split("Rate ratio")[1].splitlines()[1]


@pytest.mark.parametrize(
    ("formula", "message"), [("x ~ z", "must count"), ("g ~ z", "has levels"), ("I(0 * m) ~ z", "is 0 in all")]
)
def test_a_response_that_is_no_count_is_refused(people, formula, message):
    with pytest.raises(sv.SurveyError, match=message):
        design(people).negative_binomial(formula)


@dataclass(frozen=True, kw_only=True)
class ConstantHazard(Likelihood):
    def derivatives(self, batch, etas, second):
        time, event = batch.stack(self.outcomes)
        expected = time * np.exp(etas[0])
        return Derivatives(event * etas[0] - expected, [event - expected], {(0, 0): expected})

    def guesses(self, batch, domain):
        return [0.0]


class ConstantHazardRequest(SurvivalSpecification):
    description = "constant hazard"

    def model(self, frame, domain, factors):
        index = Index(self.terms[0].columns(factors), source=0)
        return ConstantHazard(indices=(index,), outcomes=self.lifetimes.inputs)


def test_a_survival_model_of_ones_own_gets_the_checks_of_surv(people):
    d = design(people).with_columns(time=pl.col("m") + 1)

    def fit(formula):
        return d._fit(ConstantHazardRequest.parsed(d._sample.columns, formula, "full"), Regression)

    same(fit("Surv(time, k == 2) ~ x").tidy(), d.glm("I(k - 1) ~ x + offset(log(time))", family="poisson").tidy(), 1e-6)
    with pytest.raises(sv.SurveyError, match="must be 0 or 1.*k == 2"):
        fit("Surv(time, k) ~ x")
    with pytest.raises(sv.SurveyError, match="is negative"):
        fit("Surv(z, b) ~ x")
    with pytest.raises(sv.SurveyError, match="takes no Surv"):
        d.glm("Surv(time, b) ~ x")
