"""Imports point down the list in docs/development.md, and never in a circle."""

import ast
import functools
import graphlib
import re

from tests.samples import ROOT

PACKAGE = ROOT / "svypolars"
LAYOUT = ("tables.cells", "tables.sheet", "tables.report", "tables.formats", "tables.writers")
LAYOUT += ("tables.statistics", "tables.words")
"""These know nothing of surveys, so a fit may lay out a table with them."""


@functools.cache
def imports():
    """What each module imports when it is loaded or run."""
    return list(read_imports())


def read_imports():
    names = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    for name, path in names.items():
        nodes = [
            node for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        wanted = (f"{node.module}{end}" for node in nodes for item in node.names for end in ("", f".{item.name}"))
        yield name, {each.removeprefix("svypolars.") for each in wanted if each.startswith("svypolars.")} & names.keys()


def test_no_import_goes_in_a_circle():
    graph = dict(imports())
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) == len(graph)


def test_imports_point_down_the_list():
    table = (ROOT / "docs/development.md").read_text(encoding="utf-8").partition("| Part |")[2].partition("\n\n")[0]
    parts = [name for cell in re.findall(r"^\| (.*?) \|", table, re.MULTILINE) for name in re.findall(r"`(\w+)", cell)]
    rank = {name: place for place, name in enumerate(parts)}
    assert {path.name for path in PACKAGE.iterdir() if (path / "__init__.py").exists()} <= rank.keys()

    def level(module, otherwise):
        return rank["files"] if module.startswith(LAYOUT) else rank.get(module.partition(".")[0], otherwise)

    pairs = ((name, other) for name, others in imports() for other in others)
    assert not {(name, other) for name, other in pairs if level(name, -1) > level(other, len(rank))}
