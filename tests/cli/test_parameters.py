"""A job's parameters are values, wherever they stand and whatever they hold."""

import datetime
import io
import json
from pathlib import Path

import duckdb
import polars as pl
import pyarrow.parquet as pq
import pytest

import svypolars as sv
from svypolars.expressions.templates import filled
from tests.cli.test_jobs import HEAD
from tests.samples import design, same

AWKWARD = ["O'Brien", "a' OR g <> 'a", 'say "a"', "back\\", "${other}", "x -- y", "a; b", "/* 2^3", "two\nlines"]


def job(parameters, keys, head=HEAD):
    return f'{head}[parameters]\n{parameters}\n[analyses.a]\nmethod = "estimate"\nformat = "arrow"\n{keys}\n'


def result(done):
    assert done.code == 0, done.err
    return pl.read_ipc(io.BytesIO(done.out))


def test_set_comes_before_the_environment_and_that_before_the_default(run, people, monkeypatch):
    text = job("cut = 0.0", 'mean = "y"\nfilter = "x > ${cut}"')
    same(result(run(text)), design(people).filter(pl.col("x") > 0).mean("y"))
    monkeypatch.setenv("SVYPOLARS_CUT", "0.5")
    same(result(run(text)), design(people).filter(pl.col("x") > 0.5).mean("y"))
    same(result(run(text, "--set", "cut=-1")), design(people).filter(pl.col("x") > -1).mean("y"))


def test_values_of_every_type_in_every_kind_of_key(run, people):
    people.with_columns(day=pl.date(2026, 1, pl.col("h") + 1), q2="y").write_parquet("wave2.parquet")
    parameters = """
        wave = 1
        level = 0.95
        deff = false
        since = 2026-01-01
        kept = ["a"]
        groups = { type = "text", list = true }
        shift = -1"""
    keys = """
        mean = ["q${wave}", "x-${shift}"]
        confidence = "${level}"
        deff = "${deff}"
        by = "${groups}"
        filter = ["day >= ${since}", "g IN ${kept}", "g IN (${kept})", "number = 2"]
        steps = [{ step = "with_columns", columns = { number = "${wave}" } }]"""
    settings = ["wave=2", "level=0.9", "deff=TRUE", "since=2026-01-03", "kept=a, c", "groups=g,k"]
    text = job(parameters, keys, HEAD.replace("people.csv", "wave${wave}.parquet"))
    table = result(run(text, *(f"--set={setting}" for setting in settings)))
    domain = design(people).filter(pl.col("h") >= 2, pl.col("g") != "b").with_columns(moved=pl.col("x") + 1)
    expected = domain.group_by("g", "k").agg(sv.mean(["y", "moved"]), confidence=0.9, deff=True)
    same(table.drop("term"), expected.drop("term"))


@pytest.mark.parametrize("source", ["people.parquet", "people.duckdb"])
def test_text_stays_one_value_in_sql(run, people, source):
    rows = people.with_columns(g=pl.Series([*AWKWARD, "a"]).gather(pl.int_range(people.height, eager=True) % 10))
    rows.write_parquet("people.parquet")
    with duckdb.connect("people.duckdb") as connection:
        connection.sql("CREATE TABLE t AS FROM 'people.parquet'")
    query = 'input.query = "SELECT *, g = ${name} AS named FROM t"\n' * source.endswith("duckdb")
    keys = """mean = "g = ${name}"\ntotal = "('<' || g) = '<${name}'"\n"""
    keys += 'geometric_mean = "1 + CAST(named AS INTEGER)"' * bool(query)
    for name in AWKWARD:
        table = result(
            run(job('name = "a"', keys, HEAD.replace("people.csv", source) + query), "--set", f"name={name}")
        )
        total = rows.filter(g=name)["w"].sum()
        share = total / rows["w"].sum()
        assert table["estimate"].to_list() == pytest.approx([share, total, 2**share][: table.height])


@pytest.mark.parametrize("keys", ['mean = "${v}"', 'mean = ["y", "${v}"]', 'count = true\nby = "${v}"'])
def test_a_parameter_names_a_column_but_is_never_an_expression(run, keys):
    assert run(job('v = "k"', keys)).code == 0
    done = run(job('v = "k"', keys), "--set", "v=x > 0")
    assert done.code == 1
    assert "no column 'x > 0'" in done.err


def test_a_parameter_is_never_a_whole_condition(run):
    assert run(job('v = "x > 0"', 'mean = "y"\nfilter = "${v}"')).code == 1


def test_a_job_without_parameters_keeps_its_dollars_and_braces(run, people, monkeypatch):
    monkeypatch.setenv("SVYPOLARS_G", "b")
    people.with_columns(pl.col("g").replace({"a": "${g}", "b": "$${g}"})).write_csv("${g}.csv")
    plain = job("", """mean = "y"\nfilter = "g = '${g}'" """, HEAD.replace("people", "${g}"))
    expected = design(people).filter(g="a").mean("y")
    same(result(run(plain.replace("[parameters]", ""))), expected)
    same(result(run(plain.replace("${", "$${").replace("[parameters]", "[parameters]\nunused = 1"))), expected)
    same(result(run(plain.replace("[parameters]", "").replace("'$", "'$$"))), design(people).filter(g="b").mean("y"))


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        ("1-${minus}", "1- (-2)"),
        ("E${text}", "E 'it''s'"),
        ("${text}${text}", "'it''s'  'it''s'"),
        ("\"q ${name}\" LIKE '${text}%' -- ${text}", "\"q a\"\"b\" LIKE 'it''s%'  "),
        ("day IN (${days})", "day IN (DATE '2026-01-02', DATE '2026-01-02')"),
    ],
)
def test_constants_keep_apart_from_their_neighbours(template, expected):
    values = {"minus": -2, "text": "it's", "name": 'a"b', "days": [datetime.date(2026, 1, 2)] * 2}
    assert filled(template, values).as_sql() == expected


@pytest.mark.parametrize("template", ["$$ ${v} $$", "E'${v}'", "`${v}`", "'${v}", "/* /* */ ${v} */"])
def test_quotes_that_engines_read_differently_are_refused(template):
    with pytest.raises(sv.SurveyError, match="plain, closed quotes"):
        sv.sql(filled(template, {"v": "a"}))


def test_a_value_stays_within_its_part_of_a_uri():
    assert filled("postgresql://me:${v}@host/db", {"v": "p@ss/1"}) == "postgresql://me:p%40ss%2F1@host/db"


@pytest.mark.parametrize(
    ("parameters", "flags", "message"),
    [
        ("wave = 1", ["--set", "wav=2"], "no parameter 'wav'. Did you mean 'wave'?"),
        ("", ["--set", "wave=2"], "Declare it"),
        ("wave = 1", ["--set", "wave=1 OR true"], "takes a whole number"),
        ("wave = 1.0", ["--set", "wave=nan"], "finite number"),
        ("wave = 1", ["--set", "wave"], "NAME=VALUE"),
        ("wave = 1", ["--set", "wave=1", "--set", "wave=2"], "two values"),
        ('wave = "a"', ["--set", "wave="], "gives it no value"),
        ('wave = { type = "integer", env = "THE_WAVE" }', [], "Give --set wave=VALUE, or set THE_WAVE"),
        ('wave = { type = "integer", default = "a" }', [], "not of the type integer"),
        ("wave = { defualt = 1 }", [], "Did you mean 'default'?"),
        ("wave = []", [], "at least one item"),
        ("waves = 1", [], "no parameter 'wave'"),
    ],
)
def test_a_wrong_parameter_is_a_fault_of_the_job(run, parameters, flags, message):
    done = run(job(parameters, 'mean = "y"\nfilter = "k IN (${wave})"'), *flags)
    assert done.code == 2
    assert message in done.err


def test_an_unused_parameter_is_warned_of(run):
    assert "does not use its parameter 'wave'" in run(job("wave = 1", 'mean = "y"'), "--set", "wave=2").err


@pytest.mark.parametrize("declared", ["key = { secret = true }", "key = { secret = true, type = 'integer' }"])
@pytest.mark.parametrize("condition", ["g <> ${key}", "absent = ${key}", "g = ${key} ^ 2"])
def test_a_secret_reaches_no_message_report_or_metadata(run, monkeypatch, declared, condition):
    monkeypatch.setenv("SVYPOLARS_KEY", "blue'heron\\7")
    done = run(job(declared, f'mean = "y"\nfilter = "{condition}"\noutput = "a.parquet"'), "--report", "run.json", "-v")
    written = str(pq.read_schema("a.parquet").metadata) if done.code == 0 else ""
    assert (done.code == 0) == ("type" not in declared and "<>" in condition)
    assert "heron" not in done.err + written + Path("run.json").read_text()
    assert done.code or json.loads(Path("run.json").read_text())["parameters"]["key"]["value"] == "***"
