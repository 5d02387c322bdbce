"""Ordinal and multinomial fits. Their variances are held to the two laws in `oracles`, and to R in `r`."""

import numpy as np
import polars as pl
import pytest

import svypolars as sv
from tests.oracles import estimates as plain
from tests.samples import between_psus, close, clustered, design, same

ROWS = clustered().with_columns(o=(pl.col("y") / 2).floor().clip(0, 2).cast(int))
NEW = pl.DataFrame({"x": [-1.0, None, 2.0], "g": "b"})
METHODS = ["chisq", "naive", "rao_scott_f", "fay_1"]


@pytest.mark.parametrize(("link", "sign"), [("logit", 1), ("probit", 1), ("cloglog", -1)])
def test_with_two_levels_an_ordinal_fit_is_a_binomial_one(on, link, sign):
    d, response = design(on(ROWS)), "b" if sign > 0 else "I(b == 0)"
    fit = d.ordinal("b ~ x + g + offset(0 * z)", link=link)
    glm = d.glm(f"{response} ~ x + g", family="binomial", link=link, information="observed")
    assert fit.terms == ["x", "g[T.b]", "g[T.c]", "0|1"]
    close(fit.coef, sign * np.append(glm.coef[1:], -glm.coef[0]), 1e-6)
    close(np.diag(fit.vcov), np.roll(np.diag(glm.vcov), -1), 1e-5)
    same(
        fit.predict(NEW.with_columns(z=0.0)).filter(level=str(int(sign > 0))).select("estimate", "std_error"),
        glm.predict(NEW).select("estimate", "std_error"),
        1e-5,
    )


def test_with_two_levels_a_multinomial_fit_is_a_logistic_one(on):
    fit, glm = design(on(ROWS)).multinomial("b ~ x + g"), design(ROWS).glm("b ~ x + g", family="binomial")
    same(fit.tidy().drop("level"), glm.tidy(), 1e-6)
    same(fit.score_interval("1:x").drop("term"), glm.score_interval("x").drop("term"), 1e-6)
    for test in (
        lambda own: own.score_test("z + v", null=0.1),
        lambda own: own.wald_test("g"),
        lambda own: own.lr_test("g"),
    ):
        same(test(fit).tidy(METHODS), test(glm).tidy(METHODS), 1e-4)


@pytest.mark.parametrize("model", ["ordinal", "multinomial"])
def test_a_fit_without_terms_predicts_the_shares(on, model):
    d = design(on(ROWS)).poststratify("k", {1: 10, 2: 30})
    columns = ["level", "estimate", "std_error", "conf_low", "conf_high"]
    same(getattr(d, model)("o ~ 1").predict(NEW[:1]).select(columns), d.proportion("o").select(columns), 1e-6)


def test_the_reference_level_changes_no_prediction_or_joint_test():
    fits = [design(ROWS).multinomial("o ~ x + g", reference=level) for level in (None, 2)]
    assert [fit.levels for fit in fits] == [["0", "1", "2"], ["2", "0", "1"]]
    assert fits[1].tidy().select("level", "term").rows()[3:5] == [("0", "g[T.c]"), ("1", "Intercept")]
    same(*(fit.predict(NEW).sort("row", "level") for fit in fits), 1e-6)
    close(fits[0].predict(NEW).group_by("row").agg(pl.sum("estimate")).sort("row")["estimate"], [1, 0, 1])
    for test in (lambda own: own.score_test("z"), lambda own: own.wald_test("g"), lambda own: own.lr_test("x")):
        same(*(test(fit).tidy(METHODS[:3]) for fit in fits), 1e-5)


@pytest.mark.parametrize("model", ["ordinal", "multinomial"])
def test_units_and_origins_change_no_inference(model):
    moved = ROWS.with_columns(pl.col("x") * 1e6 + 1e10, pl.col("w") * 1e-6)
    fits = [getattr(design(rows), model)("o ~ x + g") for rows in (ROWS, moved)]
    for test in (
        lambda own: own.score_test("z + x:g"),
        lambda own: own.wald_test("x + g"),
        lambda own: own.lr_test("g"),
    ):
        same(*(test(fit).tidy(METHODS[:3]) for fit in fits), 1e-5)


def test_the_parallel_test_is_the_score_test_of_a_second_slope(on):
    fit = design(on(ROWS)).ordinal("o ~ x")
    x, y, w = (ROWS[name].to_numpy() for name in "xow")

    def logs(theta):
        below = 1 / (1 + np.exp(x * theta[0] - np.array([theta[1] + 0 * x, theta[2] + theta[3] * x])))
        return np.log(np.choose(y, [below[0], below[1] - below[0], 1 - below[1]]))

    def scores(theta):
        return np.array([logs(theta + h) - logs(theta - h) for h in 1e-5 * np.eye(4)]).T / 2e-5

    at = np.append(fit.coef, 0)
    slopes = np.array([w @ (scores(at + h) - scores(at - h)) for h in 1e-3 * np.eye(4)])
    z = w * (scores(at) @ np.append(-np.linalg.solve(slopes[:3, :3], slopes[:3, 3]), 1))
    close(fit.parallel_test().tidy("chisq")["statistic"], z.sum() ** 2 / between_psus(ROWS, z), 1e-4)


def test_the_parallel_test_finds_a_term_that_moves_only_one_threshold():
    rows = clustered(strata=40).with_columns(o=pl.when(pl.col("v") < -0.5).then(0).otherwise(1 + pl.col("b")))
    for d in (design(rows), design(rows).to_replicates("brr")):
        assert d.ordinal("o ~ x").parallel_test().p_value < 1e-3
        assert (
            d.with_columns(o=(pl.col("x") + pl.col("v")).round().clip(-1, 1))
            .ordinal("o ~ x", link="probit")
            .parallel_test()
            .p_value
            > 0.01
        )


@pytest.mark.parametrize(
    ("model", "scores", "start"), [("ordinal", plain.ordinal, [0, -1, 1]), ("multinomial", plain.multinomial, [0] * 4)]
)
def test_one_step_is_a_newton_step_in_each_replicate(on, model, scores, start):
    fit = getattr(design(on(ROWS)).to_replicates(), model)("o ~ x", refit="one_step")
    x, y, steps = np.column_stack([np.ones(400), ROWS["x"]]), ROWS["o"].to_numpy() * 1.0, []
    for h, c in np.ndindex(10, 2):
        w = ROWS.select(pl.col("w") * pl.when(pl.col("h") == h).then(2 * (pl.col("c") != c)).otherwise(1))[
            "w"
        ].to_numpy()
        slopes = [
            w @ (scores(x, y, fit.coef + e) - scores(x, y, fit.coef - e)) / 2e-6 for e in 1e-6 * np.eye(len(start))
        ]
        steps.append(np.linalg.solve(slopes, w @ scores(x, y, fit.coef)))
    close(fit.vcov, np.transpose(steps) @ steps / 2, 1e-5)


def test_levels_follow_an_enum_and_text_or_empty_levels_are_warned_of():
    names = {0: "low", 1: "middle", 2: "high"}
    rows = ROWS.with_columns(grade=pl.col("o").replace_strict(names))
    with pytest.warns(sv.SurveyWarning, match="sorted order: 'high', 'low', 'middle'"):
        design(rows).ordinal("grade ~ x")
    with pytest.warns(sv.SurveyWarning, match="No row has the level 'none'"):
        fit = design(rows.cast({"grade": pl.Enum(["none", *names.values()])})).ordinal("grade ~ x")
    assert fit.terms == ["x", "low|middle", "middle|high"]
    close(fit.coef, design(ROWS).ordinal("o ~ x").coef)


@pytest.mark.sampled
@pytest.mark.parametrize("model", ["ordinal", "multinomial"])
def test_a_group_without_a_level_gets_what_its_filter_would(on, model):
    d = design(on(ROWS)).filter(sv.sql("k = 1 OR o <> 1"))
    with pytest.warns(sv.SurveyWarning, match="in a group has the level '1'"):
        fits = getattr(d.group_by("k"), model)("o ~ x")
    alone = getattr(d.filter(k=2), model)("o ~ x")
    same(fits.tidy().filter(k=2).drop("k"), alone.tidy(), 1e-6)
    close(fits[2].score_test("z").p_value, alone.score_test("z").p_value, 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.filter(o=1).ordinal("o ~ x"), "only one level"),
        (lambda d: d.filter(o=1).multinomial("o ~ x"), "only one level"),
        (lambda d: d.multinomial("o ~ x", reference=7), "reference level '7'"),
        (lambda d: d.multinomial("o ~ y"), "separation"),
        (lambda d: d.ordinal("y ~ x"), "400 levels; the limit is 200"),
        (lambda d: d.ordinal("C(o, 1) ~ x"), "no reference level"),
        (lambda d: d.ordinal("b ~ x").parallel_test(), "three or more levels"),
    ],
)
def test_a_bad_request(call, message):
    with pytest.raises(sv.SurveyError, match=message):
        call(design(ROWS))
