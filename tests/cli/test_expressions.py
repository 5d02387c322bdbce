"""A job's text stands for a column or for SQL wherever Python takes either, and its weights can be read back."""

import json
from pathlib import Path

import duckdb
import polars as pl
import pyarrow.parquet
import pytest

import svypolars as sv
from tests.samples import design, same

NUMBERS = ["estimate", "std_error"]
HIGH = sv.sql("x > 0")


def run(command, analysis, step="", output="'out.parquet'"):
    Path("job.toml").write_text(
        "version = 1\ninput.path = 'people.csv'\ndesign = { weights = 'w', strata = 'h', psu = 'c' }\n"
        f"steps = [{step}]\nanalyses.result = {{ {analysis}, output = {output} }}\n"
    )
    return command("run", "job.toml")


@pytest.mark.parametrize(
    ("step", "analysis", "expected"),
    [
        (
            "{ step = 'adjust_nonresponse', responded = 'x > 0', by = 'g' }",
            "method = 'estimate', mean = 'y'",
            lambda d: d.adjust_nonresponse(HIGH, by="g").mean("y"),
        ),
        (
            "{ step = 'second_phase', selected = 'x > 0' }",
            "method = 'estimate', mean = 'y'",
            lambda d: d.second_phase(HIGH).mean("y"),
        ),
        ("", "method = 'estimate', mean = ['y', 'x > 0']", lambda d: d.mean("y", HIGH)),
        ("", "method = 'estimate', ratio = ['y * 2', 'm']", lambda d: d.ratio(sv.sql("y * 2"), "m")),
        (
            "",
            "method = 'estimate', mean = 'y', by = ['x > 0', 'g']",
            lambda d: d.with_columns(a=HIGH).group_by("a", "g").mean("y"),
        ),
        ("", "method = 'crosstab', first = 'x > 0', second = 'g'", lambda d: d.crosstab(HIGH, "g").tidy()),
        ("", "method = 'summary_table', variables = ['y'], by = 'x > 0'", lambda d: d.summary_table("y", HIGH).tidy()),
    ],
)
def test_sql_goes_wherever_python_takes_an_expression(command, people, step, analysis, expected):
    assert run(command, analysis, step).code == 0
    same(pl.read_parquet("out.parquet").select(NUMBERS), expected(design(people)).select(NUMBERS))


@pytest.mark.parametrize("name", ["x - z", "^g$", "*"])
def test_a_columns_name_comes_before_sql_and_patterns(command, people, name):
    people.rename({"m": name}).write_csv("people.csv")
    assert run(command, f"method = 'estimate', mean = '{name}'").code == 0
    same(pl.read_parquet("out.parquet").select(NUMBERS), design(people).mean("m").select(NUMBERS))
    people.rename({"g": name}).write_csv("people.csv")
    outputs = "['out.parquet', 'out.csv', 'out.json', 'out.xlsx', 'out.duckdb']"
    assert run(command, f"method = 'estimate', mean = 'y', by = '{name}'", output=outputs).code == 0
    assert Path("out.csv").read_text().splitlines()[1].startswith("a,mean,y,")


def test_a_misspelt_name_is_still_answered_with_the_nearest(command):
    assert "Did you mean 'y'?" in run(command, "method = 'estimate', mean = 'yy'").err


def test_a_table_of_replicate_weights_holds_the_arguments_that_read_it_back(command, people):
    rows = people.with_columns(c=pl.col("c") + 2 * (pl.col("h") == 1), h=pl.col("h").clip(1))
    rows.write_csv("people.csv")
    analysis, step = "method = 'frame', prefix = 'r'", "{ step = 'to_replicates', method = 'jackknife' }"
    assert "warning" not in run(command, analysis, step, "['out.parquet', 'out.duckdb']").err
    with duckdb.connect("out.duckdb") as connection:
        [(comment,)] = connection.sql("SELECT comment FROM duckdb_tables()").fetchall()
    for text in (comment, pyarrow.parquet.read_schema("out.parquet").metadata[b"svypolars"]):
        again = sv.replicate_design(pl.read_parquet("out.parquet"), **json.loads(text)["replicate_options"])
        same(again.mean("y"), design(rows).to_replicates("jackknife").mean("y"))
    assert "unequal multipliers" in run(command, analysis, step, "'out.csv'").err
