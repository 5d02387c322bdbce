"""Trends are contrasts of the estimates, held here to NumPy's polynomials and to orthogonal contrasts."""

import datetime
import io

import numpy as np
import polars as pl
import pytest

import svypolars as sv
from svypolars.cli.main import main
from tests.samples import close, clustered, design, same

TIMES = {0: 2001, 1: 2003, 2: 2004, 3: 2010, 4: 2013}
YEARS = np.array([*TIMES.values()])
ROWS = clustered(size=30).with_columns(wave=pl.int_range(600) % 5).with_columns(y=pl.col("y") + 2 + pl.col("wave") / 4)
NUMBERS = ["estimate", "std_error", "p_value", "df"]


@pytest.fixture(scope="module")
def means():
    return design(ROWS).group_by("wave").estimate(sv.mean("y"))


def test_each_term_is_the_highest_coefficient_of_its_polynomial(means):
    weights = np.array([np.polyfit(YEARS - 2000, np.eye(5), degree)[0] for degree in (1, 2, 3)])
    table = means.trend("wave", times=TIMES, degree=3)
    assert table["trend"].to_list() == ["linear", "quadratic", "cubic"]
    same(table[NUMBERS], means.contrast(weights)[NUMBERS], 1e-7)


def test_evenly_spaced_times_give_the_tests_of_the_textbook_contrasts(means):
    textbook = means.contrast([[-2, -1, 0, 1, 2], [2, -1, -2, -1, 2]])
    close(means.trend("wave", degree=2)["p_value"], textbook["p_value"])


def test_the_log_scale_gives_the_percentage_change(means):
    table = means.trend("wave", times=TIMES, scale="log")
    slope = means.transform(lambda values: np.polyfit(YEARS, np.log(values), 1)[0])
    for name in ("estimate", "conf_low", "conf_high"):
        close(table[name], 100 * np.expm1(slope[name].to_numpy()), 1e-6)
    close(table["p_value"], slope["p_value"], 1e-5)
    close(table["std_error"], (100 + table["estimate"]) * slope["std_error"], 1e-6)


def test_knots_give_the_slopes_of_lines_that_meet(means):
    hinges = np.column_stack([np.ones(5), YEARS - 2000, np.maximum(YEARS - 2004, 0)])
    _, slope, change = np.linalg.pinv(hinges)
    table = means.trend("wave", times=TIMES, knots=2004)
    assert table["trend"].to_list() == ["slope before 2004", "slope after 2004", "change in slope at 2004"]
    same(table[NUMBERS], means.contrast([slope, slope + change, change])[NUMBERS], 1e-7)
    same(table, means.trend("wave", times=TIMES, knots=["2"]))


@pytest.mark.parametrize(
    "values",
    [
        [f"{year}-{year + 1}" for year in YEARS],
        [f"{year - 2}–{(year - 1) % 100:02}" for year in YEARS],
        [str(year) for year in YEARS],
        [datetime.date(year, 1, 1) for year in YEARS],
    ],
)
def test_times_are_read_from_the_values(means, values):
    named = design(ROWS.with_columns(wave=pl.Series(values).gather(ROWS["wave"])))
    same(named.group_by("wave").estimate(sv.mean("y")).trend("wave"), means.trend("wave", times=TIMES))


def test_labels_that_are_years_are_the_times(means):
    labelled = design(ROWS).with_labels({"wave": {code: str(year) for code, year in TIMES.items()}})
    estimates, expected = labelled.group_by("wave").estimate(sv.mean("y")), means.trend("wave", times=TIMES)[NUMBERS]
    same(estimates.trend("wave")[NUMBERS], expected)
    same(estimates.trend("wave", times=TIMES)[NUMBERS], expected)


@pytest.mark.parametrize("order", [("k", "wave"), ("wave", "k")])
def test_each_group_and_subtotal_has_its_own_trend(on, order):
    d = design(on(ROWS)).poststratify("g", {"a": 3000, "b": 2000, "c": 4000}).to_replicates()
    table = d.cube(*order).estimate(sv.mean("y")).trend("wave")
    assert table.select("k", "grouping").rows() == [(1, 0), (2, 0), (None, 1)]
    alone = [part.group_by("wave").estimate(sv.mean("y")).trend("wave") for part in (d.filter(k=1), d.filter(k=2), d)]
    same(table[NUMBERS], pl.concat(alone)[NUMBERS])


def test_imputations_are_pooled_after_the_trend():
    rows = ROWS.with_columns(other=pl.col("y") + pl.col("v") / 2)
    pooled = design(rows).with_imputations(score=["y", "other"]).group_by("wave").estimate(sv.mean("score"))
    each = design(rows).group_by("wave").estimate(sv.mean("y", "other")).trend("wave")
    variance = (each["std_error"] ** 2).mean() + 1.5 * each["estimate"].var()
    close(pooled.trend("wave").select("estimate", "std_error").row(0), [each["estimate"].mean(), variance**0.5])


def test_a_series_with_gaps_says_so():
    gaps = ((pl.col("g") == "b") & (pl.col("wave") == 2)) | ((pl.col("g") == "c") & (pl.col("wave") > 0))
    estimates = design(ROWS).filter(~gaps).group_by("g", "wave").estimate(sv.mean("y"))
    with pytest.warns(sv.SurveyWarning) as caught:
        table = estimates.trend("wave")
    assert [str(each.message)[:25] for each in caught] == ["No trend for 'c, mean, y'", "The trend of 'b, mean, y'"]
    assert table.select("estimate", "std_error").row(2) == (None, None)
    close(table["estimate"][1], np.polyfit([0, 1, 3, 4], estimates.tidy().filter(g="b")["estimate"], 1)[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 5}, "needs estimates at 6 times, but 'wave' has 0, 1, 2, 3, 4"),
        ({"knots": 4}, "two times from each knot"),
        ({"knots": [1, 1.5]}, "two times from each knot"),
        ({"knots": 2, "degree": 2}, "lines are straight"),
        ({"knots": "2020"}, "Unknown knot"),
        ({"times": {0: 1, 1: 2}}, "times lacks '2', '3', '4'"),
        ({"times": TIMES | {1: 2001}}, "'0', '1' of 'wave' have the same time"),
        ({"times": [1, 2]}, "times is a dict"),
    ],
)
def test_a_trend_that_cannot_be_had_is_refused(means, options, message):
    with pytest.raises(sv.SurveyError, match=message):
        means.trend("wave", **options)


def test_unclear_times_and_logs_of_negative_estimates_are_refused():
    uneven = ROWS.with_columns(wave=pl.Series(["2013-2014", "2015-2016", "2017-2020"]).gather(ROWS["wave"] % 3))
    with pytest.raises(sv.SurveyError, match="do not show their times"):
        design(uneven).group_by("wave").estimate(sv.mean("y")).trend("wave")
    with pytest.raises(sv.SurveyError, match="0 or less has no log"):
        design(ROWS).group_by("wave").estimate(sv.mean(sv.sql("-y"))).trend("wave", scale="log")


def test_a_job_gives_the_trend_and_its_chart(means, tmp_path):
    ROWS.write_parquet(tmp_path / "rows.parquet")
    (tmp_path / "job.toml").write_text(
        'version = 1\ninput = {path = "rows.parquet"}\ndesign = {weights = "w", strata = "h", psu = "c"}\n'
        '[analyses.a]\nmethod = "estimate"\nmean = "y"\nby = "wave"\ntrend = "wave"\ntrend_scale = "log"\n'
        'trend_times = {0 = 2001, 1 = 2003, 2 = 2004, 3 = 2010, 4 = 2013}\noutput = "a.parquet"\nchart = "a.html"\n'
    )
    assert main(["run", str(tmp_path / "job.toml")]) == 0
    same(pl.read_parquet(tmp_path / "a.parquet"), means.trend("wave", times=TIMES, scale="log"))
    assert '"at": 2013' in (tmp_path / "a.html").read_text()


def test_the_chart_names_each_period_at_its_time():
    labels = {"wave": {"question": "Round", "values": {0: 'First "</script>'}}, "b": "Employed"}
    estimates = design(ROWS).with_labels(labels).rollup("k", "wave").estimate(sv.mean("b"))
    chart = sv.plot_trend(estimates, "wave", times=TIMES, percent=True)
    chart.save(drawn := io.StringIO(), format="svg")
    assert all(f">{word}" in drawn.getvalue() for word in ("Employed", "Round", "First ", "50%"))
    assert "</script>" not in chart.to_json()
    (rows,) = chart.to_dict()["datasets"].values()
    assert [row["at"] for row in rows] == [*YEARS] * 2
