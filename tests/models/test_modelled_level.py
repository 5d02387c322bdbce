"""Whatever shows a fit of a response with levels says which level is modelled."""

import numpy as np
import polars as pl
import pytest

import svypolars as sv


def design_of(no, yes, kind=None):
    """`yes` grows more likely with x."""
    random = np.random.default_rng(4)
    x = random.normal(size=240)
    answer = pl.Series([yes if happens else no for happens in x + random.logistic(size=240) > 0], dtype=kind)
    return sv.design(pl.DataFrame({"answer": answer, "x": x, "x2": x + 0.1 * np.cos(9 * x), "g": ["a", "b"] * 120}))


@pytest.mark.parametrize(
    ("no", "yes", "kind", "level", "sign"),
    [
        ("well", "ill", None, "well", -1),
        ("well", "ill", pl.Enum(["well", "ill"]), "ill", 1),
        (2, 1, None, "2", -1),
        (False, True, None, "true", 1),
        (0, 1, None, "1", 1),
    ],
)
def test_every_print_names_the_level_that_the_coefficients_are_for(no, yes, kind, level, sign):
    d = design_of(no, yes, kind)
    fit = d.glm("answer ~ x", family="binomial")
    grouped = d.group_by("g").glm("answer ~ x", family="binomial")
    pooled = d.with_imputations(z=["x", "x2"]).glm("answer ~ z", family="binomial")
    assert np.sign(fit.coef[1]) == sign
    fits = [fit, grouped, grouped["a"], pooled, d.weighted_ml("answer ~ x")]
    averages = [fit.margins({"x": 0}), fit.slopes("x"), grouped.slopes("x"), pooled.slopes("z")]
    for result in (*fits, *averages, fit.wald_test("x"), fit.lr_test("x"), fit.score_test("g")):
        assert f"answer = {level}" in str(result)
    for result in averages:
        assert set(result.tidy()["level"]) == {None if level in ("1", "true") else level}


def test_a_chosen_reference_changes_the_level_that_is_named():
    assert "answer = ill (against well)" in str(
        design_of("well", "ill").glm("C(answer, 'well') ~ x", family="binomial")
    )


def test_an_ordinal_fit_gives_the_order_of_its_levels():
    assert "in the order well, ill" in str(design_of("well", "ill", pl.Enum(["well", "ill"])).ordinal("answer ~ x"))
