"""Bar charts hold the estimates, in the answers' order and words, and nothing that is suppressed."""

import io

import polars as pl
import pytest

import svypolars as sv
from tests.samples import close, clustered, design

SCALE = {1: "Bad", 2: "Poor", 3: "Fair", 4: "Good", 5: "</script>", 9: "Don't know"}
ROWS = clustered(size=60).with_columns(q=pl.Series([1, 2, 2, 3, 4, 4, 4, 5, 9, 3, 2] * 110)[:1200])
LABELS = {"q": {"question": "Rate - Buses", "values": SCALE}, "r": {"question": "Rate - Trams", "values": SCALE}}
D = design(ROWS.with_columns(r=pl.col("q").reverse())).with_labels(LABELS | {"k": {"question": "Area"}})


def values_of(chart):
    return pl.DataFrame(max(chart.to_dict()["datasets"].values(), key=len), infer_schema_length=None)


@pytest.mark.parametrize("style", ["bars", "stacked", "diverging"])
def test_a_chart_has_the_wording_percentages_and_bases(style):
    chart = sv.plot_bars(estimates := D.group_by("k").estimate(sv.proportion("q")), style=style)
    chart.save(drawn := io.StringIO(), format="svg")
    words = ("Rate - Buses", "Area", "Poor", "20%", f"n = {estimates.tidy()['n'][0]}")
    assert all(f">{word}<" in drawn.getvalue() for word in words)
    assert "</script>" not in chart.to_json()
    close(values_of(chart)["estimate" if style == "bars" else "share"], estimates.tidy()["estimate"])


@pytest.mark.parametrize(
    ("options", "left", "first"),
    [
        ({}, [1, 1, 0.5, 0, 0, 0], "Bad"),
        ({"neutral": "Poor"}, [1, 0.5, 0, 0, 0, 0], "Bad"),
        ({"negative": [4, 5]}, [0, 0, 0.5, 1, 1, 0], "<\u200b/script>"),
        ({"negative": ["Bad", "Poor", "Fair"]}, [1, 1, 1, 0, 0, 0], "Bad"),
    ],
)
def test_diverging_bars_start_where_the_scale_turns(options, left, first):
    shares = D.estimate(sv.proportion("q"))
    parts = values_of(sv.plot_bars(shares, style="diverging", **options))
    close(parts["start"][0], -shares.tidy()["estimate"].to_numpy() @ left)
    close(parts["start"][1:], parts["end"][:-1])
    assert parts["answer"][[0, 5]].to_list() == [first, "Don't know"]


def test_questions_on_one_scale_share_a_chart():
    chart = sv.plot_bars(D.proportion("q", "r"), style="stacked")
    assert chart.to_dict()["vconcat"][0]["title"]["text"] == ["Rate"]
    assert values_of(chart)["label"].to_list() == ["Buses"] * 6 + ["Trams"] * 6


def test_answers_stay_in_order_where_the_first_group_lacks_one():
    shares = D.group_by("k").proportion("q").remove(k=1, level="Poor")
    assert values_of(sv.plot_bars(shares, style="stacked"))["answer"][5:8].to_list() == ["Bad", "Poor", "Fair"]


@pytest.mark.parametrize("style", ["bars", "stacked"])
def test_a_suppressed_estimate_is_marked_and_not_in_the_chart(style):
    table = D.group_by(few=pl.int_range(pl.len()) % 60 == 0).proportion("k", reliability="nchs")
    assert table["reliability"].to_list() == ["ok", "ok", "suppress", "suppress"]
    text = sv.plot_bars(table, style=style).to_json()
    assert "suppressed*" in text
    assert [f"{value:.9f}"[:8] in text for value in table["estimate"]] == [True, True, False, False]


@pytest.mark.parametrize(("normalize", "bars"), [("rows", 3), ("columns", 2)])
def test_a_crosstab_is_stacked_along_its_shares(normalize, bars):
    parts = values_of(sv.plot_bars(D.crosstab("g", "k", normalize=normalize), style="stacked"))
    close(parts.group_by("label").agg(pl.max("end"))["end"], [1] * bars)


def test_the_totals_of_a_crosstab_are_one_more_bar():
    parts = values_of(sv.plot_bars(D.crosstab("g", "k", normalize="rows", totals=True), style="stacked"))
    close(parts.filter(label="Total")["share"], D.proportion("k")["estimate"])


def test_a_banner_stacks_its_answers_without_nets_and_has_plain_bars_for_the_rest():
    asked = [sv.question("q", nets={"Good (net)": [4, 5]}, mean=True), sv.multiple(["q", "r"], selected=[4])]
    chart = sv.plot_bars(D.banner(asked, by=["k", "g"]), style="stacked")
    assert ['"answer"' in part.to_json() for part in chart.vconcat] == [True, False, False]
    parts = values_of(chart)
    assert parts["label"].unique(maintain_order=True)[:2].to_list() == ["Overall", "Area: 1"]
    close(parts["share"][6:18], D.group_by("k").proportion("q")["estimate"])


def test_a_banner_of_waves_says_which_is_drawn():
    assert "The figures are for wave 2." in sv.plot_bars(D.banner("q", wave="k")).to_dict()["title"]["text"]


def test_an_agency_table_has_a_bar_for_each_group():
    table = D.estimate_table(sv.mean("y"), by=["k", "g"])
    close(values_of(sv.plot_bars(table))["estimate"], table.tidy()["estimate"])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: sv.plot_bars(D.mean("y"), style="stacked"), "Only the shares of answers"),
        (lambda: sv.plot_bars(D.proportion("q"), neutral=3), "for style='diverging'"),
        (lambda: sv.plot_bars(D.proportion("q"), style="diverging", neutral="Fare"), "Did you mean 'Fair'"),
        (lambda: sv.plot_bars(D.group_by("k").estimate(sv.mean("y")).compare("k")), "use plot_estimates"),
    ],
)
def test_what_cannot_be_bars_is_refused(draw, message):
    with pytest.raises(sv.SurveyError, match=message):
        draw()
