"""Margins, slopes, splines and functions of coefficients. The margins' variances are held to the laws in `oracles`."""

import numpy as np
import polars as pl
import pytest
from scipy import interpolate

import svypolars as sv
from tests.samples import close, design, same
from tests.studies import selection as study

NUMBERS = ["estimate", "std_error"]
VARIANCES = [lambda d: d, lambda d: d.poststratify("k", {1: 9, 2: 5}).filter(sv.sql("v > -1")).to_replicates("fay")]


@pytest.mark.sampled
@pytest.mark.parametrize("variance", VARIANCES)
def test_margins_of_a_saturated_model_are_the_groups_means(on, people, variance):
    d = variance(design(on(people)))
    for found, expected in (
        (d.glm("b ~ g", family="binomial").margins("g"), d.group_by("g").mean("b")),
        (d.glm("b ~ g * x", family="binomial").margins({}, by="g"), d.group_by("g").mean("b")),
        (d.multinomial("g ~ C(k)").margins("k"), d.group_by("k").proportion("g")),
        (d.group_by("k").glm("m ~ g", family="poisson").margins("g"), d.group_by("k", "g").mean("m")),
        (d.glm("y ~ g * C(k)").margins(["k", "g"]), d.group_by("k", "g").mean("y")),
    ):
        same(found.tidy().select(NUMBERS), expected.select(NUMBERS), 1e-5)


@pytest.mark.sampled
@pytest.mark.parametrize("variance", VARIANCES)
def test_slopes_contrasts_and_differences_of_margins_agree(on, people, variance):
    fit = variance(design(on(people))).glm("b ~ I(x * z) + g * x + offset(z / 9)", family="binomial", link="probit")
    same(fit.slopes("g", by="k").tidy().select(NUMBERS), fit.margins("g", by="k").compare("g").select(NUMBERS), 1e-7)
    line = variance(design(on(people))).glm("y ~ x + I(x^2) + I(x * z)")
    same(line.slopes("z").tidy().select(NUMBERS), line.margins({"z": [0, 1]}).compare("z").select(NUMBERS), 1e-6)


def test_a_margin_is_the_weighted_mean_prediction_over_the_fit_s_rows(on, people):
    rows = people.with_columns(z=pl.when(pl.col("v") < 1).then("z"))
    fit, kept = (
        design(on(rows)).glm("m ~ rcs(x, 3) * g + I(x > z) + offset(x / 4)", family="poisson"),
        rows.drop_nulls(),
    )
    expected = np.average(fit.predict(kept.with_columns(x=0.5))["estimate"], weights=kept["w"])
    close(fit.margins({"x": 0.5}).tidy().select("estimate", "n").row(0), [expected, kept.height])


@pytest.mark.parametrize("model", ["ordinal", "multinomial"])
def test_shares_sum_to_1_and_their_slopes_to_0(people, model):
    fit = getattr(design(people.with_columns(pl.col("m").clip(0, 3))), model)("m ~ x + g")
    close(fit.margins("g").tidy().group_by("g").agg(pl.sum("estimate"))["estimate"], [1, 1, 1])
    assert abs(fit.slopes("x").tidy()["estimate"].sum()) < 1e-9
    each = 1 if model == "ordinal" else 3
    assert fit.anova().select("term", "coefficients").rows() == [("x", each), ("g", 2 * each)]


def test_a_slope_does_not_depend_on_units_or_origin(people):
    rows = people.with_columns(small=pl.col("x") * 1e-6, late=pl.col("x") + 1e6, size=(3 * pl.col("x")).exp())
    expected = design(rows).glm("b ~ x", family="binomial").slopes("x").tidy().select(NUMBERS).to_numpy()
    for name, unit in (("small", 1e6), ("late", 1)):
        close(
            design(rows).glm(f"b ~ {name}", family="binomial").slopes(name).tidy().select(NUMBERS),
            expected * unit,
            1e-5,
        )
    fit = design(rows).glm("y ~ log(size)")
    close(fit.slopes("size").tidy()["estimate"], fit.coef[1] * np.average(1 / rows["size"], weights=rows["w"]), 1e-5)


@pytest.mark.parametrize(("family", "response"), [("binomial", "b"), ("poisson", "m")])
def test_margins_average_over_a_random_intercept(people, family, response):
    rows = people.with_columns(w=1, m=pl.col("m") + pl.col("c") * pl.col("b") * 3, b=pl.col("b") * (pl.col("h") > 1))
    fit = design(rows).weighted_ml(f"{response} ~ z", family=family, dependence=sv.RandomIntercept())
    eta = fit.coef[0] + np.exp(fit.coef[2]) * np.polynomial.hermite_e.hermegauss(60)[0]
    expected = np.average(
        np.exp(eta) / (1 + np.exp(eta) * (family == "binomial")), weights=np.polynomial.hermite_e.hermegauss(60)[1]
    )
    close(fit.margins({"z": 0}).tidy()["estimate"], expected, 1e-7)


def test_only_the_margins_that_need_an_empty_cell_are_null(people):
    with pytest.warns(sv.SurveyWarning, match="Dropped"):
        fit = design(people).filter(sv.sql("k = 1 OR g <> 'c'")).glm("y ~ C(k) * g")
    with pytest.warns(sv.SurveyWarning, match="1 margin"):
        assert fit.margins("g").tidy()["std_error"].is_null().to_list() == [False, False, True]


def test_a_replicate_without_a_level_spares_the_other_margins(people):
    rows = people.with_columns(g=pl.when((pl.col("h") == 0) & (pl.col("c") == 0)).then(pl.lit("z")).otherwise("g"))
    fit = design(rows).to_replicates().glm("y ~ g + x")
    assert fit.margins({"x": 1}).tidy()["std_error"].item() > 0
    with pytest.warns(sv.SurveyWarning, match="single PSU"):
        assert fit.margins("g").tidy()["std_error"].is_null().to_list() == [False, False, False, True]


def test_anova_contrast_and_transform_are_wald_s(on, people):
    fit = design(on(people)).glm("b ~ x + g", family="binomial")
    close(fit.anova()["p_value"], [fit.wald_test(term).p_value for term in "xg"])
    close(fit.anova(test="lr")["p_value"], [fit.lr_test(term).p_value for term in "xg"])
    gap = {"g[T.c]": 1, "g[T.b]": -1}
    close(fit.contrast({"gap": gap})["p_value"], fit.wald_test(gap).p_value)
    same(fit.transform({"gap": "`g[T.c]` - `g[T.b]`"}), fit.contrast({"gap": gap}), 1e-7)
    close(fit.transform(np.exp)["std_error"], np.exp(fit.coef) * fit.tidy()["std_error"], 1e-7)


@pytest.mark.parametrize(
    ("term", "shares"), [("ns(x, df=3)", [0, 1 / 3, 2 / 3, 1]), ("rcs(x, 4)", [0.05, 0.35, 0.65, 0.95])]
)
def test_a_spline_is_the_natural_one_at_the_quantiles_and_keeps_its_knots(on, people, term, shares):
    knots, grid = np.quantile(people.filter(k=1)["x"], shares), np.array([-1.0, 0.2, 1.1])
    basis = interpolate.CubicSpline(knots, np.eye(4), bc_type="natural")

    def columns(x):
        inside = np.clip(x, knots[0], knots[-1])
        return basis(inside) + basis(inside, 1) * (x - inside)[:, None]

    x, y, root = people.filter(k=1).select("x", "y", pl.col("w").sqrt()).to_numpy().T
    expected = columns(grid) @ np.linalg.lstsq(columns(x) * root[:, None], y * root)[0]
    close(design(on(people)).filter(k=1).glm(f"y ~ {term}").predict(pl.DataFrame({"x": grid}))["estimate"], expected)


def test_a_polynomial_is_orthonormal_in_the_rows(on, people):
    d, (q, r) = design(on(people)), np.linalg.qr(np.vander(people["x"].to_numpy(), 4, increasing=True))
    rows = people.with_columns(pl.DataFrame((q * np.sign(np.diag(r)))[:, 1:], ["p1", "p2", "p3"]))
    same(d.glm("y ~ poly(x, 3)").tidy().drop("term"), design(rows).glm("y ~ p1 + p2 + p3").tidy().drop("term"), 1e-7)
    null = d.glm("y ~ z")
    close(null.score_scan(["poly(x, 2)"])["p_value"], null.score_test("x + I(x^2)").p_value, 1e-7)
    with pytest.warns(sv.SurveyWarning, match=r"Dropped 'rcs\(x, 4\)\[1\]'"):
        assert len(d.glm("y ~ x").score_test("rcs(x, 4)").eigenvalues) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.glm("y ~ x").margins("g"), "no covariate 'g'"),
        (lambda d: d.glm("y ~ x").slopes("y"), "no covariate 'y'"),
        (lambda d: d.glm("y ~ x").margins("x"), "many values"),
        (lambda d: d.glm("y ~ g").margins({"g": "q"}), "did not see: 'q'"),
        (lambda d: d.glm("y ~ log(w)").margins({"w": 0}), "as a log is at 0"),
        (lambda d: d.glm("y ~ I(x > 0)").slopes("x"), "jumps"),
        (lambda d: d.glm("y ~ rcs(x, 1, 0, 2)"), "must increase"),
        (lambda d: d.glm("y ~ rcs(x, 1, 2)"), "three or more knots"),
        (lambda d: d.glm("y ~ poly(k, 2)"), "more than 2 distinct"),
        (lambda d: d.glm("y ~ ns(x, z)"), "plain numbers"),
        (lambda d: d.glm("poly(y, 2) ~ x"), "not the response"),
    ],
)
def test_a_bad_request(people, call, message):
    with pytest.raises(sv.SurveyError, match=message):
        call(design(people))


def test_a_semiparametric_fit_s_overall_margin_has_the_error_of_the_population_s_share():
    rng = np.random.default_rng(0)
    population = study.binary(rng, 20_000)[0]
    margin = study.sampled(rng, population, pl.col("y"), 2_000).semiparametric("y ~ x + s").margins({}).tidy()
    close(margin["std_error"], population["y"].std() / np.sqrt(population.height), 0.1)


@pytest.mark.long
def test_a_semiparametric_fit_s_margins_have_honest_errors():
    """The overall margin is nearly the population's share of cases, so there the covariances matter most."""
    rng, found = np.random.default_rng(0), []
    for _ in range(120):
        fit = study.sampled(rng, study.binary(rng, 20_000)[0], pl.col("y"), 400).semiparametric("y ~ x + s")
        found.append(pl.concat(own.tidy().select(NUMBERS) for own in (fit.margins({}), fit.margins("s"))))
    estimates, errors = np.transpose(found, (2, 0, 1))
    close(np.sqrt(np.mean(errors**2, axis=0)), estimates.std(axis=0), 0.18)
