"""An agency's table holds the estimates of `agg`, on the scales that it names."""

import pickle
import re

import polars as pl
import pytest
from scipy import stats

import svypolars as sv
from svypolars.cli.main import main
from tests.samples import close, design, same

NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "df", "n"]


def lines_of(table):
    return [" ".join(line.split()) for line in str(table).splitlines()]


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.poststratify("b", {0: 9, 1: 5}).filter(sv.sql("v > -1")).to_replicates(),
        lambda d: d.with_columns(a="y", o="x").with_imputations(u=["a", "o"]).with_columns(z="u"),
    ],
    ids=["replicates", "imputations"],
)
def test_characteristics_are_stacked_under_the_overall_row(on, people, change):
    d, statistics = change(design(on(people))), [sv.mean("z"), sv.count()]
    table = d.estimate_table(statistics, by=["g", "k"]).tidy()
    same(table.select(NUMBERS), pl.concat(d.group_by(*by).agg(statistics).select(NUMBERS) for by in ([], "g", "k")))
    assert table["variable", "category"].rows()[::2] == [(None, None), *zip("gggkk", "abc12", strict=True)]


def test_groups_and_subtotals_are_sections(people):
    d = design(people).with_labels({"k": {"question": "Kind", "values": {1: "Z", 2: "A"}}, "b": {0: "No", 1: "Yes"}})
    table = d.rollup("k").estimate_table(sv.median("y"), by="b", distribution=True)
    medians = table.tidy().filter(statistic="median", variable="b")
    same(medians.select(NUMBERS), d.grouping_sets(["k", "b"], ["b"]).median("y").select(NUMBERS))
    same(table.tidy().filter(statistic="share").select(NUMBERS), d.rollup("k").proportion("b").select(NUMBERS))
    assert [line.split(" ")[0] for line in lines_of(table)[3:9]] == ["Kind", "Overall", "b", "No", "Yes", "Kind"]
    assert lines_of(pickle.loads(pickle.dumps(table))) == lines_of(table)


def test_a_columns_own_shares_go_down_the_side(people):
    d = design(people)
    table = d.estimate_table(sv.count(), sv.proportion("g"), by="g", show="std_error", scale="thousands", digits=1)
    count, share = (frame.row(0, named=True) for frame in (d.group_by("g").count(), d.proportion("g")))
    lines = lines_of(table)
    assert lines[1] == "Number in thousands (SE) Percent distribution (SE) n"
    assert lines[2].endswith(" 100.0 400")
    figures = [count[name] / 1000 for name in NUMBERS[:2]] + [share[name] * 100 for name in NUMBERS[:2]]
    assert lines[4] == "a {:.1f} ({:.1f}) {:.1f} ({:.1f}) {}".format(*figures, count["n"])


def test_without_characteristics_the_terms_go_down_the_side(people):
    d = design(people.with_columns(c1=pl.col("k") == 1))
    table = d.estimate_table(sv.total("b", "c1"), sv.mean("b", "c1"), show="estimate", digits={"total": 0})
    total, share = d.agg(sv.total("c1"), sv.mean("c1"))["estimate"]
    assert lines_of(table)[1:4:2] == ["Total Percent n", f"c1 {total:,.0f} {100 * share:.1f} 400"]


def test_a_margin_is_half_the_symmetric_interval_and_never_nothing(people):
    d = design(people.with_columns(b=pl.col("b") * (pl.col("g") != "a")))
    table = d.estimate_table(sv.mean("b"), by="g", show="margin", confidence=0.9)
    rows, lines = table.tidy(), lines_of(table)
    assert lines[2] == "Percent ± 90% margin n"
    margin = 100 * rows["std_error"][0] * stats.t.ppf(0.95, 10)
    assert lines[3] == f"Overall {100 * rows['estimate'][0]:.1f} ±{margin:.1f} 400"
    assert lines[5].startswith(f"a 0.0 ±{100 * rows['conf_high'][1]:.1f}")
    assert rows["conf_high"][1] > 0.01


def test_a_rate_has_each_groups_own_population(people):
    sizes = pl.DataFrame({"k": [1, 1, 2, 2], "b": [0, 1, 0, 1], "population": [1e3, 2e3, 3e3, 4e3]})
    d, rate = design(people), sv.rate("m", population=sizes, per=100)
    table = d.group_by("k").estimate_table(rate, by="b")
    totals = people.group_by("k", "b").agg((pl.col("w") * pl.col("m")).sum()).sort("k", "b")["w"]
    close(table.tidy().drop_nulls("variable")["estimate"], 100 * totals / sizes["population"])
    assert "Rate per 100 (95% CI)" in str(table)


def test_unreliable_estimates_are_hidden_and_differing_bases_are_shown(people):
    rows = people.with_columns(pl.col("m").clip(0, 5), y=pl.when(pl.col("v") > 0).then("y"))
    table = design(rows).estimate_table(sv.mean("b", "y"), by="m", reliability="nchs", scale={"b": 1000})
    lines = lines_of(table)
    assert lines[2] == "Mean per 1,000 (95% CI) Mean (95% CI) b y"
    assert lines[3].endswith(f" 400 {rows['y'].count()}")
    assert sum(" * " in line for line in lines) == len(table.tidy().filter(reliability="suppress")) > 0


def test_any_estimates_can_be_saved(people, tmp_path):
    d = design(people).with_labels({"k": {"question": "Kind", "values": {1: "One", 2: "Two"}}})
    tables = [
        d.rollup("b", "k").estimate(sv.mean("y"), confidence=0.9),
        d.estimate(sv.proportion("k"), sv.total("m")),
        d.group_by("k").mean("y"),
        d.group_by("k").estimate(sv.survival("m", "b")),
        d.glm("b ~ g", family="binomial").margins("g"),
    ]
    sv.save_tables(tables, tmp_path / "book.html")
    text = " ".join(re.sub("<.*?>", " ", (tmp_path / "book.html").read_text(encoding="utf-8")).split())
    assert "Kind Mean (90% CI) n b = 0 One" in text
    share = 100 * d.proportion("k")["estimate"][1]
    assert f"Two {share:.1f} (" in text.partition("Kind: percent One")[2]


def test_a_job_makes_the_same_table(people, tmp_path, capfd):
    people.write_parquet(path := tmp_path / "people.parquet")
    flags = "--weights w --strata h --psu c --mean y --count --by g,k --show margin --own-scale thousands"
    assert main(["estimate-table", str(path), *flags.split(), "--distribution"]) == 0
    options = {"by": ["g", "k"], "show": "margin", "scale": "thousands", "distribution": True}
    assert capfd.readouterr().out.strip() == str(design(people).estimate_table(sv.mean("y"), sv.count(), **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": 1000}, "would multiply the totals"),
        ({"scale": {"cuont": "thousands"}}, "Did you mean 'count'"),
        ({"digits": -1}, "whole number"),
        ({"distribution": True}, "needs by"),
        ({"titles": {"q": "Q"}}, "Unknown column or term"),
    ],
)
def test_a_bad_request(people, options, message):
    with pytest.raises(sv.SurveyError, match=message):
        design(people).estimate_table(sv.count(), **options)
