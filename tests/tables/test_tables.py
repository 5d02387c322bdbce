import zipfile

import polars as pl
import pytest

import svypolars as sv
from tests.samples import close, design, same

NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "df", "n"]
HOSTILE = r"=<i>&{{x^2}}_\input"


@pytest.mark.sampled
@pytest.mark.parametrize("variance", [lambda d: d, lambda d: d.poststratify("b", {0: 9, 1: 5}).to_replicates()])
def test_a_cross_tabulation_is_the_same_as_grouped_estimates(on, people, variance):
    d = variance(design(on(people))).filter(sv.sql("b = 1 OR k = 1")).group_by("b")
    rows, columns, whole = (d.crosstab("g", "k", normalize=how) for how in ("rows", "columns", None))
    same(rows.tidy().select(NUMBERS), d.group_by("b", "g").proportion("k").select(NUMBERS))
    same(columns.tidy().select(NUMBERS), d.group_by("b", "k").proportion("g").sort("b", "level", "k").select(NUMBERS))
    counts = d.group_by("b", "g", "k").count(interval="log")
    with pytest.warns(sv.SurveyWarning, match="cannot show the error"):
        weighted = whole.counts()
    assert weighted["std_error"].is_null().to_list() == (weighted["cell_n"] == 0).to_list()
    same(
        weighted.filter(pl.col("cell_n") > 0).select("b", "g", "k", *NUMBERS[:2], n="cell_n"),
        counts.select("b", "g", "k", *NUMBERS[:2], "n"),
    )
    close(whole.tidy().group_by("b").agg(pl.sum("estimate"))["estimate"], [1, 1])
    with pytest.warns(sv.SurveyWarning, match="only one level"):
        assert whole.tests()["p_value"].to_list() == [
            None,
            pytest.approx(d.group_by().filter(b=1).independence_test("g", "k").p_value),
        ]


def test_a_summary_table_holds_each_estimate_and_test(on, people):
    rows = people.with_columns(y=pl.when(pl.col("v") < 1).then("y"), w=pl.col("w") * (pl.col("z") < 2))
    d = design(on(rows))
    table = d.summary_table(["y", "x", "k"], by="g", kinds={"x": "median"}, titles={"y": "Income"})
    found, statistics = (
        table.tidy(),
        [sv.mean("y"), sv.std("y"), sv.quantile("x", [0.5, 0.25, 0.75]), sv.proportion("k")],
    )
    same(found.select(NUMBERS), pl.concat([own.agg(statistics).select(NUMBERS) for own in (d, d.group_by("g"))]))
    tests = d.glm("y ~ g").wald_test("g"), d.rank_test("x", by="g"), d.independence_test("g", "k")
    close(found["p_value"].gather([0, 2, 5]), [test.p_value for test in tests])
    kept = rows.filter(pl.col("w") > 0)
    assert (found["missing"][0], found["cell_n"][5]) == (kept["y"].null_count(), kept.filter(k=1).height)
    lines = [" ".join(line.split()) for line in repr(table).splitlines()]
    assert f"Income, mean (SD) {found['estimate'][0]:.1f} ({found['estimate'][1]:.1f})" in lines[4]
    assert lines[8].startswith(f"1 {found['cell_n'][5]} ({100 * found['estimate'][5]:.1f}%)")


def test_rows_without_a_group_are_counted_in_a_warning(people):
    with pytest.warns(sv.SurveyWarning, match="10 row.*lack 'k'"):
        table = design(people.with_columns(k=pl.when(pl.int_range(400) >= 10).then("k"))).summary_table("y", by="k")
    assert table.tidy()["n"][0] == 390


def test_a_formatted_table_hides_what_the_frame_keeps(people):
    table = design(people).crosstab(pl.col("m").clip(0, 5), "k", normalize="rows", reliability="nchs")
    hidden = table.tidy().filter(reliability="suppress")
    assert hidden["estimate"].null_count() == 0 < hidden.height == repr(table).count("*") - 1


def test_a_regression_table_sets_fits_side_by_side(people):
    fits = {
        "crude": design(people).glm("b ~ g", family="binomial"),
        "full": design(people).glm("b ~ g + x", family="binomial"),
    }
    table, row = sv.regression_table(fits, exponentiate=True), fits["full"].tidy(exponentiate=True)[-1]
    same(table.tidy()[-1].drop("model"), row)
    lines = [line.split() for line in repr(table).splitlines()]
    assert ["a", "reference", "reference"] in lines
    assert [
        "x",
        *"{:.2f} ({:.2f}, {:.2f})".format(*row.select(NUMBERS[0], *NUMBERS[2:4]).row(0)).split(),
        "<0.001",
    ] in lines
    assert "k = 2: c" in repr(sv.regression_table(design(people).group_by("k").multinomial("g ~ x")))


@pytest.mark.parametrize(
    "make",
    [
        lambda d: d.crosstab("g", HOSTILE),
        lambda d: d.summary_table(["g", "y"], by=HOSTILE),
        lambda d: sv.regression_table({HOSTILE: d.glm("y ~ g"), "other": d.glm("y ~ x")}),
    ],
)
def test_users_text_stays_text(people, make, tmp_path):
    rows = people.with_columns(pl.col("g").replace("b", HOSTILE), (HOSTILE + pl.col("k").cast(str)).alias(HOSTILE))
    table = make(design(rows))
    for suffix in ("html", "tex", "xlsx"):
        table.save(tmp_path / f"table.{suffix}")
    for page in ((tmp_path / "table.html").read_text(encoding="utf-8"), table._repr_html_()):
        assert "&lt;i&gt;&amp;" in page
        assert "<i>" not in page
        assert "<sup" not in page
    assert r"\input" not in (tmp_path / "table.tex").read_text(encoding="utf-8")
    with zipfile.ZipFile(tmp_path / "table.xlsx") as book:
        assert not any(b"<f>" in book.read(name) for name in book.namelist())
    close(sv.scan(tmp_path / "table.xlsx", sheet="numbers").collect()["estimate"], table.tidy()["estimate"])


def test_a_test_prints_its_estimate_interval_and_p_value_first(people):
    d = design(people)
    for test, expected in (
        (d.t_test("y", by="k", null=0.1), d.glm("y ~ C(k)").tidy()[1]),
        (d.glm("y ~ x").wald_test("x", null=1), d.glm("y ~ x").tidy()[1]),
        (d.t_test("y", null=3), d.mean("y")),
    ):
        lines = repr(test).splitlines()
        close([*map(float, lines[2].split()[-4:-1])], expected.select("estimate", "conf_low", "conf_high").row(0), 1e-4)
        close(float(lines[3].split()[2].rstrip(",")), test.p_value, 0.05)
    # In a linear model one Newton step reaches the estimate.
    close(
        float(repr(d.glm("y ~ x").score_test("z", null=1)).splitlines()[2].split()[1]), d.glm("y ~ x + z").coef[2], 1e-4
    )


def test_notebooks_get_escaped_tables(people):
    d = design(people.rename({"y": "<y>"})).group_by("g")
    for result in (d.estimate(sv.mean("<y>")), d.group_by().t_test("<y>"), d.glm("x ~ `<y>`"), d.group_by("<y>")):
        assert "<table>" in result._repr_html_()
        assert "&lt;y&gt;" in result._repr_html_()
        assert "<y>" not in result._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.crosstab("g", "g"), "two different columns"),
        (lambda d: d.crosstab("x", "y"), "160,000 cells"),
        (lambda d: d.filter(k=3).crosstab("g", "b"), "no complete row"),
        (lambda d: d.crosstab("g", "k").save("table.rtf"), "must end in"),
        (lambda d: d.summary_table("g", kinds={"g": "mean"}), "must hold numbers"),
        (lambda d: d.summary_table("g", titles={"q": "Q"}), "Unknown variable 'q'"),
        (lambda d: sv.regression_table(d), "takes fits"),
    ],
)
def test_a_bad_request(people, call, message):
    with pytest.raises(sv.SurveyError, match=message):
        call(design(people))
