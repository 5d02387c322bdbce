import numpy as np
import polars as pl
import polars.selectors as cs
import pyarrow as pa
import pytest

import svypolars as sv
from tests.samples import DESIGN, close, design, same


def test_building_a_design_reads_no_rows(people):
    def refuse(_):
        raise AssertionError("rows were read")

    d = design(people.lazy().map_batches(refuse)).filter(pl.col("x") > 0).with_columns(u=pl.col("x") * 2)
    d = d.join(pl.DataFrame({"g": ["a"], "t": [1]}), on="g").poststratify("k", {1: 5, 2: 6}).to_replicates()
    assert "post-stratification" in repr(d.group_by("g"))


def test_designs_are_immutable(people):
    d = design(people)
    before = d.mean("y")
    d.filter(pl.col("x") > 0).with_columns(y=pl.col("x")).group_by("g").mean("y")
    same(d.mean("y"), before)


def test_a_filter_is_not_moved_by_later_columns(on, people):
    d = design(on(people)).with_columns(keep=sv.sql("x > 0")).filter("keep", sv.sql("z > 0"))
    same(d.with_columns(keep=sv.sql("x < 0"), z=sv.sql("-z")).mean("y"), d.mean("y"))


def test_filters_by_keyword_and_constant_columns(on, people):
    d = design(on(people))
    same(d.filter(g="a", k=2).mean("y"), d.filter(sv.sql("g = 'a' AND k = 2")).mean("y"))
    close(d.with_columns(half=0.5).total("half")["estimate"], people["w"].sum() / 2)
    with pytest.raises(sv.SurveyError, match="cannot be '2'"):
        d.filter(k="2")


def test_a_contrast_by_label(on, people):
    d = design(on(people))
    by_group, two = d.group_by("g").estimate(sv.mean("y")), d.group_by("k").estimate(sv.mean("y", "x"))
    same(by_group.contrast({"c": 1, "a": -1}), by_group.contrast([-1, 0, 1]))
    same(two.contrast({(2, "y"): 1, (1, "x"): -1}), two.contrast([0, -1, 1, 0]))
    with pytest.raises(sv.SurveyError, match="The labels are 'a', 'b', 'c'"):
        by_group.contrast({"d": 1})


def test_the_namespace_and_selectors(on, people):
    expected = design(people).mean("x", "z", "v")
    same(people.lazy().svy.design(**DESIGN).mean(cs.by_name("x", "z", "v")), expected)
    same(design(on(people)).mean(cs.float() - cs.by_name("w", "y")), expected)


@pytest.mark.parametrize("how", ["left", "inner"])
def test_a_join_looks_columns_up(on, people, how):
    lookup = pl.DataFrame({"g": ["a", "b"], "factor": [2.0, 3.0]})
    found = design(on(people)).join(on(lookup), on="g", how=how).agg(sv.total("factor"), sv.count())
    joined = design(people.join(lookup, on="g", how="left"))
    joined = joined.filter(pl.col("g") != "c") if how == "inner" else joined
    same(found, joined.agg(sv.total("factor"), sv.count()))


def test_describe_names_lonely_strata(on, people):
    found = design(on(people[20:])).describe().row(0, named=True)
    assert [found[key] for key in ("rows", "strata", "psus", "df", "lonely_labels")] == [380, 10, 19, 9, "0"]
    w = people["w"][20:].to_numpy()
    close([found["weight_sum"], found["kish_deff"]], [w.sum(), 1 + w.var() / w.mean() ** 2])


@pytest.mark.parametrize(
    ("survey", "weight", "pattern", "count", "multiplier"),
    [
        ("acs", "PWGTP", "PWGTP{}", 80, 4 / 80),
        ("acs_household", "wgtp", "wgtp{}", 80, 4 / 80),
        ("acs_ipums", "PERWT", "REPWTP{}", 80, 4 / 80),
        ("cps_asec", "MARSUPWT", "PWWGT{}", 160, 4 / 160),
        ("pisa", "W_FSTUWT", "W_FSTURWT{}", 80, 0.05),
        ("naep", "ORIGWT", "SRWT{:02}", 62, 1),
        ("recs", "NWEIGHT", "NWEIGHT{}", 60, 59 / 60),
        ("chis", "RAKEDW0", "RAKEDW{}", 80, 1),
    ],
)
def test_presets_use_the_published_multipliers(on, survey, weight, pattern, count, multiplier):
    weights = np.random.default_rng(0).uniform(5, 9, (count + 1, 30))
    names = [weight, *map(pattern.format, range(1, count + 1))]
    rows = pl.DataFrame(dict(zip(names, weights, strict=True))).with_columns(REPWTP=1)
    totals = weights.sum(axis=1)
    close(sv.preset_design(on(rows), survey).count()["std_error"] ** 2, multiplier * np.sum((totals - totals[0]) ** 2))


def test_results_print_and_export_arrow(people):
    d = design(people.with_columns(pl.col("g").replace("b", "<script>")))
    fit = d.glm("y ~ g")
    for result in (fit, fit.score_test("x"), d.estimate(sv.proportion("g")), d.group_by("g").glm("y ~ x")):
        same(pl.DataFrame(pa.table(result)), result.tidy())
        assert ("p = " if isinstance(result, sv.HypothesisTest) else result.tidy().columns[-1]) in repr(result)
        assert "<script>" not in result._repr_html_()


def test_explain_shows_each_pass(on, people):
    d = design(on(people)).group_by("g")
    text = d.explain(sv.mean("y"))
    assert (text.count("-- Pass"), d.explain(sv.variance("y")).count("-- Pass")) == (1, 3)
    assert ("GROUP BY" if "DuckDB" in repr(d) else "AGGREGATE") in text
