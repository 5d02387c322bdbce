"""Where the engines' own dialects disagree, SQL keeps one meaning, and says so if that may surprise."""

import datetime
import math

import duckdb
import polars as pl
import pytest

import svypolars as sv
from tests.expressions.test_subset import computed

GRADES = ("poor", "fair", "good")
ROWS = pl.DataFrame(
    {
        "row": [0, 1, 2, 3],
        "age": [17, 26, -38, 49],
        "x": [0.5, 2.7, math.nan, 4.0],
        "code": [1.0, 2.0, 2.0, None],
        "s": ["12", " 3", "2.5", "n/a"],
        "now": pl.Series([*GRADES, None], dtype=pl.Enum(GRADES)),
        "before": pl.Series(["good", "poor", "fair", "fair"], dtype=pl.Enum(GRADES)),
        "at": pl.Series([datetime.datetime(2021, 3, 1, 22)] * 4).dt.replace_time_zone("America/Lima"),
    }
)


@pytest.fixture(params=["polars", "duckdb"])
def graded(request):
    if request.param == "polars":
        yield ROWS
        return
    with duckdb.connect() as connection:
        enums = f"now::ENUM{GRADES} AS now, before::ENUM{GRADES} AS before"
        yield connection.from_arrow(ROWS.to_arrow()).project(f"* REPLACE ({enums})")


RANKED = {
    "now >= 'fair'": [False, True, True, None],
    "now > 'fair'": [False, False, True, None],
    "'fair' > now": [True, False, False, None],
    "now <= 'poor'": [True, False, False, None],
    "now BETWEEN 'poor' AND 'fair'": [True, True, False, None],
    "'fair' NOT BETWEEN now AND before": [False, True, True, None],
    "now > before": [False, True, True, None],
    "coalesce(now, 'poor') < 'fair'": [True, False, False, True],
    "now >= CASE WHEN age > 20 THEN 'good' ELSE 'poor' END": [True, False, True, None],
    "least(now, before)": ["poor", "poor", "fair", "fair"],
    "greatest(now, 'fair')": ["fair", "fair", "good", "fair"],
    "CAST(now AS VARCHAR) > 'fair'": [True, False, True, None],
    "now = 'unknown'": [False, False, False, None],
    "coalesce(now, 'unknown')": [*GRADES, "unknown"],
}


def test_an_enum_and_its_labels_go_by_its_order(graded):
    assert dict(zip(RANKED, (values.to_list() for values in computed(graded, [*RANKED])), strict=True)) == RANKED


@pytest.mark.parametrize("text", ["coalesce(now, 'poor')", "if(age > 20, before, now)", "greatest(now, before)"])
def test_a_choice_among_an_enums_labels_keeps_its_levels(graded, text):
    shares = sv.design(graded).with_columns(grade=sv.sql(text)).proportion("grade", levels="all")
    assert tuple(shares["level"]) == GRADES


@pytest.mark.parametrize("text", ["CAST(age / 10 AS INTEGER)", "(age / 10)::INT", "TRY_CAST(abs(age / 10) AS BIGINT)"])
def test_a_cast_of_a_quotient_rounds_and_warns_once(on, text):
    d = sv.design(on(ROWS.filter(pl.col("age") > 0)))
    with pytest.warns(sv.SurveyWarning, match=r"quotient.*rounds.*floor\(a / b\), or a // b") as said:
        totals = d.with_columns(**dict.fromkeys("ab", sv.sql(f"{text} + 0 * {text}"))).total("a", "b")
    assert totals["estimate"].to_list() == [2 + 3 + 5] * 2
    assert len(said) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("TRY_CAST(x AS INT)", "cast to an integer rounds"),
        ("CAST(age * 0.1 AS INT)", "cast to an integer rounds"),
        ("code // 2", "keeps the fraction"),
        ("round(x)", "half away from zero"),
        ("TRY_CAST(s AS INT)", "spaces around"),
        ("greatest(x, 0)", "takes NaN for a value"),
        ("substr(s, -1)", "counts from the end"),
        ('hour("at")', "read in UTC"),
    ],
)
def test_a_meaning_that_polars_does_not_share_is_pointed_out(text, message):
    with pytest.warns(sv.SurveyWarning, match=message):
        sv.design(ROWS).with_columns(z=sv.sql(text))


def test_a_cast_of_a_quotient_outside_the_subset_is_pointed_out_too(on):
    with pytest.warns(sv.SurveyWarning, match="rounds on DuckDB, and drops the fraction on Polars"):
        sv.design(on(ROWS)).with_columns(z=sv.sql("CAST(age / 10 AS INT) + strpos(s, '2')"))


def test_rows_that_are_not_in_memory_may_have_fractions():
    with pytest.warns(sv.SurveyWarning, match="cast to an integer rounds"):
        sv.design(ROWS.lazy()).with_columns(z=sv.sql("CAST(x AS INT)"))


PLAIN = {
    "CAST(floor(age / 10) AS INT)": [1, 2, -4, 4],
    "CAST(round(age / 10) AS INT)": [2, 3, -4, 5],
    "CAST(age // 10 AS INT)": [1, 2, -3, 4],
    "CAST(code AS INT)": [1, 2, 2, None],
    "(age * age) // 100": [2, 6, 14, 24],
    "(age * row) % (row * row)": [None, 0, 0, 3],
    "CAST(age * row AS VARCHAR)": ["0", "26", "-76", "147"],
    "coalesce(age, CAST(s AS INT))": [17, 26, -38, 49],
}


def test_integers_stay_integers_and_a_clear_cast_needs_no_warning(on):
    assert dict(zip(PLAIN, (values.to_list() for values in computed(on(ROWS), [*PLAIN])), strict=True)) == PLAIN
