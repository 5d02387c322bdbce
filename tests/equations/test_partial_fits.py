"""A fit loses only what cannot be estimated."""

import numpy as np
import polars as pl
import pytest

import svypolars as sv
from tests.samples import close, clustered, design, same

pytestmark = pytest.mark.filterwarnings("ignore:.*(replicates have no estimate|No result for):svypolars.SurveyWarning")
RARE = pl.int_range(pl.len()) % 37 == 0
FITS = {
    "logit": lambda d, terms: d.glm(f"b ~ {terms}", family="binomial"),
    "probit": lambda d, terms: d.glm(f"b ~ {terms}", family="binomial", link="probit"),
    "cloglog": lambda d, terms: d.glm(f"b ~ {terms}", family="binomial", link="cloglog"),
    "cauchit": lambda d, terms: d.glm(f"b ~ {terms}", family="binomial", link="cauchit"),
    "poisson": lambda d, terms: d.glm(f"m ~ {terms}", family="poisson"),
    "ordinal": lambda d, terms: d.ordinal(f"m ~ {terms}"),
    "likelihood": lambda d, terms: d.weighted_ml(f"b ~ {terms}"),
}


def without_events(people, label):
    rows = people.with_columns(g=pl.when(RARE).then(pl.lit(label)).otherwise("g"), m=pl.col("m").clip(0, 3))
    return rows.with_columns(pl.col("b", "m") * ~RARE, rare=RARE)


@pytest.mark.sampled
@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("variance", [lambda d: d, lambda d: d.to_replicates("fay")], ids=["linearized", "replicated"])
def test_a_level_without_events_leaves_the_fit_of_the_other_rows(people, name, variance):
    d = variance(design(without_events(people, "z")))
    with pytest.warns(sv.SurveyWarning, match=r"No finite estimate of 'g\[T.z\]':"):
        fit = FITS[name](d, "x + g")
    others, table = FITS[name](d.filter(~pl.col("rare")), "x + g"), fit.tidy()
    assert table.filter(term="g[T.z]").select("estimate", "std_error", "p_value").row(0) == (None, None, None)
    same(table.filter(pl.col("term") != "g[T.z]"), others.tidy(), 2e-4)
    for test in (lambda own: own.wald_test("x"), lambda own: own.lr_test("x"), lambda own: own.score_test("z + v")):
        close(test(fit).p_value, test(others).p_value, 2e-3)
    with pytest.warns(sv.SurveyWarning, match="no finite estimate"):
        assert fit.wald_test("g").p_value is None


def test_a_reference_level_without_events_spares_contrasts_predictions_and_added_terms(on, people):
    d, new = design(on(without_events(people, "_"))), pl.DataFrame({"x": 0.5, "g": ["a", "_"]})
    others = FITS["logit"](d.filter(sv.sql("NOT rare")), "x + g")
    with pytest.warns(sv.SurveyWarning, match="choose another"):
        fit = FITS["logit"](d, "x + g")
    assert np.isnan(fit.coef).tolist() == [True, False, True, True, True]
    close(fit.wald_test({"g[T.b]": 1, "g[T.a]": -1}).p_value, others.wald_test("g[T.b]").p_value, 1e-6)
    with pytest.warns(sv.SurveyWarning, match="1 prediction"):
        found = fit.predict(new)
    same(found[:1], others.predict(new[:1]), 1e-6)
    assert found.row(1) == (None,) * 4
    with pytest.warns(sv.SurveyWarning, match="Dropped 'x:g"):
        close(fit.score_test("x:g").tidy("f")["p_value"], others.score_test("x:g").tidy("f")["p_value"], 1e-6)
    close(fit.score_scan(["z"])["p_value"], others.score_test("z").p_value, 1e-6)
    close(fit.score_interval("x").row(0)[1:], others.score_interval("x").row(0)[1:], 1e-6)


def test_the_weights_test_leaves_out_a_level_without_events(people):
    d = design(without_events(people, "z"))
    with pytest.warns(sv.SurveyWarning, match="No finite estimate"):
        found = d.weights_test("b ~ x + g", family="binomial")
    expected = d.filter(~pl.col("rare")).weights_test("b ~ x + g", family="binomial")
    same(found.components(), expected.components(), 1e-5)
    close(found.p_value, expected.p_value, 1e-5)


def test_one_level_of_a_multinomial_response_may_be_missing_from_a_cell(people):
    rows = people.with_columns(rare=pl.int_range(pl.len()) % 7 == 0)
    rows = rows.with_columns(g=pl.when("rare", g="c").then(pl.lit("a")).otherwise("g"))
    with pytest.warns(sv.SurveyWarning, match=r"No finite estimate of 'c:rare\[T.true\]':"):
        fit = design(rows).multinomial("g ~ rare")
    with pytest.warns(sv.SurveyWarning, match="1 prediction"):
        found = fit.predict(pl.DataFrame({"rare": [True]}))
    expected = design(rows).filter("rare").proportion("g").select("estimate", "std_error")
    same(found.select("estimate", "std_error")[:2], expected, 1e-6)


def test_a_replicate_that_separates_one_level_spares_the_rest(on, people):
    """The level's only event lies in the first PSU."""
    rows = without_events(people, "z").with_columns(b=pl.col("b") + (pl.int_range(pl.len()) == 0))
    fit = FITS["logit"](design(on(rows)).to_replicates(), "x + g")
    with pytest.warns(sv.SurveyWarning, match=r"separation .* 'g\[T.z\]'\."):
        table = fit.tidy()
    assert table["std_error"].is_null().to_list() == [False] * 4 + [True]
    close(fit.wald_test("x").p_value, table["p_value"][1])
    close(table["std_error"][1], FITS["logit"](design(rows), "x + g").tidy()["std_error"][1], 0.05)


def test_a_replicate_s_prediction_does_not_depend_on_the_reference_level(on, people):
    rows = people.with_columns(g=pl.when(h=0, c=0).then(pl.lit("_")).otherwise("g"), year=2000 + 10 * pl.col("x"))
    d, new = design(on(rows)).to_replicates(), pl.DataFrame({"g": ["b"], "year": [2010.0]})
    found = [d.glm(f"y ~ C(g, '{level}') + year").predict(new) for level in "_b"]
    same(*found, 1e-6)
    assert found[0]["std_error"].item() > 0


@pytest.mark.parametrize("reference", "abc")
def test_a_prediction_for_an_empty_cell_is_null(on, people, reference):
    d = design(on(people)).filter(sv.sql("k = 1 OR g <> 'c'"))
    with pytest.warns(sv.SurveyWarning, match="Dropped"):
        fit = d.glm(f"y ~ C(k) * C(g, '{reference}')")
    with pytest.warns(sv.SurveyWarning, match="1 prediction"):
        found = fit.predict(pl.DataFrame({"k": [1, 2, 2], "g": ["c", "a", "c"]}))
    means = d.group_by("k", "g").mean("y")["estimate"]
    close(found["estimate"][:2], means.gather([2, 3]))
    assert found["estimate"][2] is None


def test_groups_that_lack_the_reference_level_are_named(on, people):
    with pytest.warns(sv.SurveyWarning, match="lack 'a', the reference level of 'g'.*'b' in 2"):
        design(on(people)).filter(sv.sql("k = 1 OR g <> 'a'")).group_by("k").glm("y ~ g")


@pytest.mark.parametrize("link", ["log", "identity"])
def test_a_fit_on_the_boundary_says_so(people, link):
    rows = people.with_columns(u=pl.int_range(pl.len()) % 4)
    rows = rows.with_columns(b=(pl.col("u") == 3) | (pl.col("v") > 1 - 0.8 * pl.col("u")))
    with pytest.raises(sv.SurveyError, match=f"{link} link the estimate can lie on the boundary"):
        design(rows).glm("b ~ C(u)", family="binomial", link=link)


@pytest.mark.parametrize("name", sorted(FITS.keys() - {"poisson"}))
def test_complete_separation_is_an_error(people, name):
    with pytest.raises(sv.SurveyError, match="separation"):
        FITS[name](design(people.with_columns(b=pl.col("x") > 0, m=pl.col("x").round().clip(-1, 1))), "x + z")


def test_a_reference_level_of_three_rows_among_many_spares_the_slopes():
    rows = clustered(strata=2_000).with_columns(rare=pl.int_range(pl.len()) < 3)
    d = design(rows.with_columns(g=pl.when("rare").then(pl.lit("_")).otherwise("g"), b=pl.col("b") * ~pl.col("rare")))
    with pytest.warns(sv.SurveyWarning, match="No finite estimate"):
        found = FITS["logit"](d, "x + g").tidy()
    same(found.filter(term="x"), FITS["logit"](d.filter(~pl.col("rare")), "x + g").tidy().filter(term="x"), 1e-6)
