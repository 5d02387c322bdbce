"""Jobs and the command on a PostgreSQL server."""

import json

import polars as pl
import pytest

from svypolars.cli.main import main
from tests.samples import clustered, design, same

ROWS = clustered()
JOB = """
version = 1
parameters = {{ class = "a" }}
input = {{ path = "{uri}", query = "SELECT * FROM {table} WHERE g <> ${{class}}" }}
design = {{ weights = "w", strata = "h", psu = "c" }}
steps = [{{ step = "trim", upper = 22 }}]
analyses.means = {{ method = "estimate", mean = "y", output = ["means.parquet", "means.json", "all.duckdb"] }}
analyses.fit = {{ method = "glm", formula = "y ~ x", output = "fit.parquet" }}
analyses.rows = {{ method = "frame", output = "rows.arrow" }}
"""


def test_a_job_reads_a_query_and_saves_no_password(server, tmp_path, capsys):
    (tmp_path / "job.toml").write_text(JOB.format(uri=server.uri(), table=server.store(ROWS)))
    report = tmp_path / "run.json"
    assert main(["run", str(tmp_path / "job.toml"), "--set", "class=b", "--report", str(report), "--verbose"]) == 0
    d = design(kept := ROWS.filter(pl.col("g") != "b")).trim(upper=22)
    same(pl.read_parquet(tmp_path / "means.parquet"), d.mean("y"))
    same(pl.read_parquet(tmp_path / "fit.parquet"), d.glm("y ~ x").tidy())
    assert json.loads(report.read_text())["input_rows"] == pl.read_ipc(tmp_path / "rows.arrow").height == kept.height
    written = [path.read_bytes() for path in tmp_path.iterdir() if path.name != "job.toml"]
    assert server.reader_password.encode() not in b"".join([*written, "".join(capsys.readouterr()).encode()])


def test_the_command_reads_a_table(server, capsys):
    flags = ["--weights", "w", "--strata", "h", "--psu", "c", "--mean", "y", "--format", "csv"]
    assert main(["estimate", server.uri(), "--table", server.store(ROWS), *flags]) == 0
    same(pl.read_csv(capsys.readouterr().out.encode())[:, 3:7], design(ROWS).mean("y")[:, 3:7])


@pytest.mark.parametrize(
    ("form", "flags", "message"),
    [
        ("reader:a hush@127.0.0.1:{}/postgres", ["--table", "t"], "Could not connect|cannot be read"),
        ("reader@127.0.0.1:{}/postgres?password=a'hush", ["--table", "t"], "Could not connect"),
        ("reader:hush@127.0.0.1:{}/postgres", [], "needs table"),
        ("reader:hush@127.0.0.1:{}/postgres", ["--table", "t", "--separator", ";"], "does not apply to PostgreSQL"),
    ],
)
def test_a_failure_shows_no_password(server, tmp_path, capsys, form, flags, message):
    uri, report = "postgresql://" + form.format(server.port), tmp_path / "run.json"
    assert main(["estimate", uri, *flags, "--mean", "y", "--report", str(report)]) == 1
    said = capsys.readouterr().err
    assert any(words in said for words in message.split("|"))
    assert "hush" not in said + report.read_text()
