"""Runs the examples of each page in order. A `text` block holds what the block before it prints."""

import re
import shlex
import shutil
from pathlib import Path

import duckdb
import pytest

import svypolars as sv
from svypolars.cli.analyses import METHODS
from svypolars.cli.main import main
from svypolars.cli.steps import STEPS
from tests.samples import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|sql|toml)\n(.*?)^```\n(?:```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)


def run_block(language, code, names):
    if language == "python":
        exec(code, names)
    elif language == "toml":
        Path("job.toml").write_text(code)
    elif language == "sql":
        with duckdb.connect() as connection:
            sv.install_macros(connection)
            for statement in duckdb.extract_statements(code):
                assert connection.execute(statement).fetchall() or "CREATE" in statement.query
    else:
        for arguments in re.findall(r"(?:^|/)svypolars (.*)", code.replace("\\\n", ""), re.MULTILINE):
            assert main(shlex.split(arguments)) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capfd):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code, shown in BLOCK.findall(page.read_text(encoding="utf-8")):
        run_block(language, code, names)
        printed = capfd.readouterr().out
        assert not shown or printed.split() == shown.split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_references_name_everything():
    def named_in(page):
        return set(re.findall(r"`(\w+)", (ROOT / "docs" / page).read_text(encoding="utf-8")))

    assert {*sv.__all__, *(name for name in dir(sv.Design) if name[0] != "_")} <= named_in("interface.md")
    parts = {**METHODS, **STEPS}
    assert {*parts, *(key for part in parts.values() for key in part.keys)} <= named_in("jobs.md")
