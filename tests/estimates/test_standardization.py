"""Its variances are held to the two laws in `oracles`."""

import numpy as np
import polars as pl
import pytest

import svypolars as sv
from tests.samples import close, design, same

STANDARD = {"a": 5, "b": 3, "c": 2}
VARIANCES = [lambda d: d, lambda d: d.poststratify("b", {0: 9, 1: 5}).to_replicates("fay")]


def test_a_standardized_mean_is_a_contrast_of_the_classes(on, people):
    d = design(on(people.with_columns(y=pl.when(pl.col("v") < 1).then("y"))))
    expected = d.group_by("k", "g").estimate(sv.mean("y")).contrast(np.kron(np.eye(2), [0.5, 0.3, 0.2]))
    for own in (d.standardize("g", STANDARD).group_by("k"), d.group_by("k").standardize("g", STANDARD)):
        same(*(table.select("estimate", "std_error") for table in (own.mean("y"), expected)))


@pytest.mark.sampled
@pytest.mark.parametrize("variance", VARIANCES)
def test_groups_filters_tables_and_tests_agree(on, people, variance):
    d, columns = variance(design(on(people))).standardize("g", STANDARD), ["estimate", "std_error", "df", "n"]
    statistics = sv.proportion("b"), sv.median("y"), sv.gini("m"), sv.total("y"), sv.quantile_share_ratio("y", 0.4)
    same(d.group_by("k").agg(*statistics).filter(k=2).drop("k"), d.filter(k=2).agg(*statistics))
    same(d.crosstab("k", "m", normalize="rows").tidy().select(columns), d.group_by("k").proportion("m").select(columns))
    test, gap = d.t_test("y", by="k"), d.group_by("k").estimate(sv.mean("y")).compare("k")
    close([test.p_value, d.summary_table("y", by="k").tidy()["p_value"][0]], [gap["p_value"].item()] * 2)


def test_a_standardized_median_uses_the_standard_s_weights(people):
    rows = people.with_columns(pl.col("w") / pl.sum("w").over("g") * pl.col("g").replace_strict(STANDARD))
    close(design(people).standardize("g", STANDARD).median("y")["estimate"], design(rows).median("y")["estimate"])


@pytest.mark.sampled
@pytest.mark.parametrize("variance", VARIANCES)
def test_a_group_that_lacks_a_class_is_null(on, people, variance):
    d = variance(design(on(people))).filter(sv.sql("k = 1 OR g <> 'c'")).standardize("g", STANDARD)
    statistics = sv.mean("y"), sv.median("y"), sv.std("y"), sv.gini("m"), sv.count()
    with pytest.warns(sv.SurveyWarning, match="in group 2.*a class of the standard has no rows"):
        found = d.group_by("k").agg(*statistics)
    assert found.filter(k=2).select("estimate", "std_error").null_count().row(0) == (5, 5)
    same(found.filter(k=1).drop("k"), d.filter(k=1).agg(*statistics))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.standardize("g", {"a": 1, "b": 1}).mean("y"), "lacks the class 'c' of 'g'"),
        (lambda d: d.standardize("g", {"a": -1, "b": 1}), "negative"),
        (lambda d: d.standardize("g", STANDARD).glm("y ~ x"), "add 'g' as a term and use margins"),
        (lambda d: d.standardize("g", STANDARD).frame(), "standardize applies to"),
        (lambda d: d.standardize("g", STANDARD).standardize("k", {1: 1}), "one call"),
        (lambda d: d.standardize("g", STANDARD).with_columns(g=1), "cannot be overwritten"),
    ],
)
def test_a_bad_request(people, call, message):
    with pytest.raises(sv.SurveyError, match=message):
        call(design(people))
