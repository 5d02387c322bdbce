import duckdb
import numpy as np
import polars as pl
import pytest

import svypolars as sv
from tests.samples import between_psus, close, clustered, design, same

ROWS = clustered().with_columns(y1=pl.col("y") + 0.3 * pl.col("v"), y2=pl.col("y") - 0.2 * pl.col("z"))
DESIGNS = {
    "linearized": lambda d: d,
    "calibrated": lambda d: d.poststratify("b", {0: 3000, 1: 3100}).filter(sv.sql("z > -1")),
    "jackknife": lambda d: d.to_replicates(),
    "imputed": lambda d: d.with_imputations(s=["y1", "y2"]).with_columns(y=sv.sql("s")),
}


def test_the_rows_are_those_of_sql_s_grouping_sets(on):
    d, counted = design(on(ROWS)), lambda table: table.select("g", "k", "grouping", "n")
    for words, grouped in {
        "ROLLUP (g, k)": d.rollup("g", "k"),
        "CUBE (g, k)": d.cube("g", "k"),
        "GROUPING SETS ((), (g), (k))": d.grouping_sets([], ["g"], ["k"]),
    }.items():
        expected = duckdb.from_arrow(ROWS).query(
            "rows", f"SELECT g, k, grouping(g, k), count(*) FROM rows GROUP BY {words} ORDER BY 1, 2"
        )
        assert counted(grouped.mean("y")).rows() == expected.fetchall()


@pytest.mark.parametrize("kind", DESIGNS)
def test_a_subtotal_is_the_sum_of_its_parts_in_the_joint_covariance(on, kind):
    totals = DESIGNS[kind](design(on(ROWS))).rollup("g").estimate(sv.total("y"))
    close(totals.vcov[3], totals.vcov[:3].sum(axis=0))
    close(totals.contrast({"a": 1, "b": 1, "c": 1})["std_error"], totals.tidy()["std_error"][3:])


@pytest.mark.sampled
@pytest.mark.parametrize("kind", DESIGNS)
@pytest.mark.parametrize(
    "statistic", [sv.median("y"), sv.gini("m"), sv.proportion("b"), sv.survival("m", "b", 1)], ids=str
)
def test_each_level_of_detail_is_its_own_group_by(kind, statistic):
    d = DESIGNS[kind](design(ROWS))
    for table in (d.cube("g", "k").agg(statistic), d.cube("g", "k").estimate(statistic).tidy()):
        same(table.filter(grouping=2).drop("g", "grouping"), d.group_by("k").agg(statistic), 1e-6)
        same(table.filter(grouping=3).drop("g", "k", "grouping"), d.agg(statistic), 1e-6)


def test_a_group_against_the_whole_that_holds_it():
    w, y, inside = ROWS["w"].to_numpy(), ROWS["y"].to_numpy(), (ROWS["g"] == "a").to_numpy()
    group, whole = (weight * (y - np.average(y, weights=weight)) / weight.sum() for weight in (w * inside, w))
    found = design(ROWS).rollup("g").estimate(sv.mean("y")).compare("g", pairs="overall")
    assert found.select("g", "reference").rows() == [(g, "overall") for g in "abc"]
    close(found["std_error"][0] ** 2, between_psus(ROWS, group - whole))


def test_tables_have_subtotals():
    d = design(ROWS)
    for make in (lambda d: d.crosstab("g", "b"), lambda d: d.summary_table(["y", "g"], by="b")):
        table = make(d.rollup("k"))
        same(table.tidy().filter(grouping=1).drop("k", "grouping"), make(d).tidy())
        assert "Overall" in str(table)


@pytest.mark.sampled
@pytest.mark.parametrize("kind", DESIGNS)
def test_qcut_cuts_at_the_domain_s_quantiles(on, kind):
    d = DESIGNS[kind](design(on(ROWS))).filter(k=1)
    classes = d.qcut("y", 4, name="q").group_by("q").count()
    assert classes["q"].to_list() == [1, 2, 3, 4]
    assert (classes["estimate"] / classes["estimate"].sum() - 0.25).abs().max() < 0.012
    if kind != "imputed":
        cut = d.quantile("y", 0.25)["estimate"].item()
        close(classes["estimate"][0], d.filter(sv.sql(f"y <= {cut!r}")).count()["estimate"].item())


def test_qcut_within_groups_and_on_ties():
    classes = design(ROWS.with_columns(y=pl.col("y") + 50 * pl.col("k"))).group_by("k").qcut("y", 2)
    assert classes.group_by("k", "y_class").count().height == 4
    with pytest.warns(sv.SurveyWarning, match="tied"):
        assert design(ROWS).qcut("b", 4).group_by("b_class").count().height == 2
    missing = design(ROWS.with_columns(y=pl.when(k=1).then("y"))).qcut("y", 2).group_by("y_class").count()
    assert missing["y_class"].to_list() == [1, 2, None]
