"""The folder sql/ as a dbt package, in a project that dbt-duckdb builds."""

import os
import re
import shutil
import subprocess

import duckdb
import pytest

import svypolars as sv
from tests.engines.test_macros import agree
from tests.samples import ROOT

# dbt holds many packages to narrow versions, so .ci/run gives it an environment of its own.
DBT = shutil.which(os.environ.get("DBT", "dbt"))
PAGE = (ROOT / "docs/sql.md").read_text(encoding="utf-8")


def definitions(connection):
    """The words of each macro. DuckDB prints the items of a REPLACE in no fixed order."""
    rows = connection.sql("SELECT function_name, macro_definition FROM duckdb_functions() WHERE NOT internal")
    return {name: sorted(re.findall(r"\w+|\S", text)) for name, text in rows.fetchall()}


def test_dbt_installs_every_file_and_reads_no_sql_as_its_own():
    installed = re.findall(r"svypolars\.(\w+)\(\)", (ROOT / "sql/dbt/install.sql").read_text())
    texts = [path.read_text(encoding="utf-8") for path in sorted((ROOT / "sql").glob("*.sql"))]
    assert [re.findall(r"{[{%#].*", text) for text in texts] == [
        [f"{{% macro {name}() %}}", "{% endmacro %}"] for name in installed
    ]


def test_the_docs_name_every_public_macro():
    text = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "sql").glob("*.sql"))
    assert set(re.findall(r"MACRO (svy_(?!private)\w+)", text)) == set(re.findall(r"`(svy_(?!private)\w+)`", PAGE))


@pytest.mark.skipif(DBT is None, reason="needs dbt-duckdb: put dbt on the PATH, or its path in the variable DBT")
def test_a_dbt_project_gets_the_same_macros_and_pythons_results(tmp_path):
    shutil.copytree(ROOT / "sql", tmp_path / "svypolars/sql")
    (project := tmp_path / "project").joinpath("models").mkdir(parents=True)
    files = {
        "dbt_project.yml": "name: health\nprofile: health\nflags:\n  send_anonymous_usage_stats: false\n",
        "profiles.yml": "health:\n  target: dev\n  outputs:\n"
        "    dev: { type: duckdb, path: health.duckdb, schema: marts, threads: 2 }\n",
        "packages.yml": re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1],
        "models/people.sql": f"select * from '{ROOT / 'data/nhanes.csv'}'",
        "models/cholesterol.sql": re.search(r"```jinja\n(.*?)```", PAGE, re.DOTALL)[1],
        "models/adults.sql": "{{ config(materialized='ephemeral') }} "
        "select *, agecat > '1' as adult from {{ ref('people') }}",
        "models/tested.sql": "{{ config(materialized='table') }} select * from "
        "svy_independence_test('{{ ref('adults') }}', HI_CHOL, race, WTMEC2YR, SDMVSTRA, SDMVPSU, domain := adult)",
    }
    for name, text in files.items():
        (project / name).write_text(text)
    quiet = {**os.environ, "DO_NOT_TRACK": "1", "DBT_SEND_ANONYMOUS_USAGE_STATS": "false", "DBT_PROFILES_DIR": "."}
    for task in ("deps", "build"):
        done = subprocess.run([DBT, task], cwd=project, env=quiet, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stdout + done.stderr
        assert "WARNING" not in done.stdout

    d = sv.design(sv.scan(ROOT / "data/nhanes.csv"), weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
    with duckdb.connect(project / "health.duckdb", read_only=True) as built, duckdb.connect() as plain:
        agree(built.sql("FROM marts.cholesterol").pl().rename({"grp": "race"}), d.group_by("race").mean("HI_CHOL"))
        test = d.filter(sv.sql("agecat > '1'")).independence_test("HI_CHOL", "race")
        agree(built.sql("FROM marts.tested").pl(), test.tidy("rao_scott_f").drop("recommended"))
        sv.install_macros(plain)
        assert definitions(built) == definitions(plain)
