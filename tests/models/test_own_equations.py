import numpy as np
import polars as pl
import pytest
from scipy import special

import svypolars as sv
from tests.samples import close, design, same

START = {"a": 0, "s": 0}
METHODS = ["chisq", "f", "rao_scott_f"]


def logit(c, theta):
    return (c["b"] - special.expit(theta[0] + theta[1] * c["x"]))[:, None] * np.column_stack([c["x"] ** 0, c["x"]])


def logit_slopes(c, theta):
    p, x = special.expit(theta[0] + theta[1] * c["x"]), np.column_stack([c["x"] ** 0, c["x"]])
    return -np.einsum("r,ri,rj->rij", p * (1 - p), x, x)


WAYS = {
    "numerical": lambda d, **more: d.estimating_equations(logit, ["b", "x"], START, **more),
    "jacobian": lambda d, **more: d.estimating_equations(logit, ["b", "x"], START, logit_slopes, **more),
    "opposite sign": lambda d, **more: d.estimating_equations(lambda c, t: -logit(c, t), ["b", "x"], START, **more),
    "written": lambda d, **more: d.estimating_equations(
        ["b - 1 / (1 + exp(-a - s * x))", "x * (b - 1 / (1 + exp(-a - s * x)))"], start=START, **more
    ),
}


@pytest.mark.sampled
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("refit", [None, "full", "one_step"])
def test_logistic_scores_give_the_glm(on, people, way, refit):
    d = design(on(people)).to_replicates() if refit else design(on(people))
    fit, glm = WAYS[way](d, refit=refit or "full"), d.glm("b ~ x", family="binomial", refit=refit or "full")
    close(fit.coef, glm.coef, 1e-6)
    close(fit.vcov, glm.vcov, 1e-6)
    expected = d.glm("b ~ 1", family="binomial", refit=refit or "full").score_test("x", null=0.4).tidy(METHODS)
    same(fit.score_test("s", null=0.4).tidy(METHODS), expected, 1e-5)
    same(WAYS[way](d, refit=refit or "full", fixed={"s": 0.4}).score_test("s").tidy(METHODS), expected, 1e-5)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("way", WAYS)
def test_the_score_interval_is_the_glm_s(people, way):
    found, expected = WAYS[way](design(people)), design(people).glm("b ~ x", family="binomial")
    same(found.score_interval("s").drop("term"), expected.score_interval("x").drop("term"), 1e-6)


@pytest.mark.parametrize("change", [pl.col("x") * 1e6, pl.col("x") * 1e-6, pl.col("x") + 2000], ids=str)
def test_the_numerical_derivative_finds_each_parameter_s_scale(people, change):
    d = design(people.with_columns(change))
    close(WAYS["numerical"](d).tidy()["std_error"], d.glm("b ~ x", family="binomial").tidy()["std_error"], 1e-4)


def test_a_parameter_may_be_a_function_of_the_others_and_a_column_may_be_text(on, people):
    def scores(c, t):
        return np.column_stack(
            [(c["g"] == "a") * (c["y"] - t[0]), (c["g"] == "b") * (c["y"] - t[1]), t[0] - t[1] - t[2] + 0 * c["y"]]
        )

    d = design(on(people))
    found = d.estimating_equations(scores, ["y", "g"], {"a": 0, "b": 0, "gap": 0}).tidy()[2]
    same(found.drop("term"), d.group_by("g").estimate(sv.mean("y")).contrast([1, -1, 0]).drop("term"), 1e-6)


def test_the_naive_test_takes_the_scores_own_variance_and_fay_s_procedures_follow(people):
    d = design(people.with_columns(w=2))
    fit = d.estimating_equations(lambda c, t: c["y"] - t[0], "y", {"mean": 0})
    close(
        fit.wald_test("mean", null=2.9).tidy("naive")["statistic"],
        400 * (people["y"].mean() - 2.9) ** 2 / people["y"].var(ddof=0),
    )
    names = ["naive", "fay_1", "fay_2", "fay_3"]
    same(fit.wald_test("mean", null=2.9).tidy(names), d.means_test({"y": 2.9}).tidy(names), 1e-5)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda c, t: logit(c, t).T, r"rows by parameters, here \(400, 2\).*\(2, 400\)"),
        (lambda c, t: logit(c, t).sum(axis=0), "rows by parameters"),
        (lambda c, t: None, "NoneType"),
        (lambda c, t: logit(c, t) * np.sqrt(c["x"])[:, None], "NaN or infinite scores for 'a', 's' in"),
        (lambda c, t: logit(c, t) - c["x"].mean(), "change with the other rows"),
        (lambda c, t: np.exp(logit(c, t)), "no root"),
        (lambda c, t: np.column_stack([c["x"] ** 2 + t[0] ** 2, c["x"] - t[1]]), "no root"),
        (lambda c, t: np.column_stack([c["x"] - t[0] - t[1]] * 2), "no single one"),
        (lambda c, t: np.column_stack([(c["x"] <= t[0]) - 0.3, c["x"] - t[1]]), "must be smooth"),
        (lambda c, t: c["y"], "asked for 'y', but the columns are 'b', 'x'"),
        (lambda c, t: t[2], "theta is an array of 'a', 's'"),
        (["x - a"], "one score for each of 'a', 's'"),
    ],
)
def test_a_bad_function_is_explained(people, function, message):
    with pytest.raises(sv.SurveyError, match=message):
        design(people).estimating_equations(function, ["b", "x"], START)


def test_there_is_no_likelihood_ratio(people):
    with pytest.raises(sv.SurveyError, match="needs a deviance"):
        WAYS["numerical"](design(people)).lr_test("s")
