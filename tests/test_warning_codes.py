"""Every warning has a code, and docs/warnings.md explains every code.

To give a warning one, write `warn(message, "code")`, with a code from svypolars/warning_codes.py.
"""

import ast
import pickle
import re
from typing import get_args

import polars as pl
import pytest

import svypolars as sv
from svypolars.warning_codes import WarningCode
from tests.samples import ROOT

CODES = set(get_args(WarningCode))
PLACE_OF_CODE = {"warn": 1, "warn_about": 2, "notice": 0}


def calls():
    """Where each warning is given, and the expression of its code or None."""
    for path in (ROOT / "svypolars").rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        for node in ast.walk(ast.parse(text)) if path.name != "errors.py" and re.search("warn|notice", text) else ():
            name = isinstance(node, ast.Call) and getattr(node.func, "id", getattr(node.func, "attr", None))
            if name in PLACE_OF_CODE:
                codes = node.args[PLACE_OF_CODE[name] :] + [each.value for each in node.keywords if each.arg == "code"]
                default = ast.Constant("null_estimate") if name == "warn_about" else None
                yield f"{path.relative_to(ROOT)}:{node.lineno}", next(iter(codes), default)


def test_every_warning_names_a_listed_code_and_every_code_is_in_use():
    codes = dict(calls())
    assert [place for place, code in codes.items() if code is None] == []
    named = {node.value for code in codes.values() for node in ast.walk(code) if isinstance(node, ast.Constant)}
    assert named == CODES - {"other"}


def test_the_docs_explain_each_code_once():
    page = (ROOT / "docs/warnings.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)) == sorted(CODES - {"other"})


@pytest.fixture
def design():
    y = [1.0, 4.0, 2.0, 8.0, 5.0, 7.0, 3.0, 9.0]
    x = [0.0, 1.0, 3.0, 2.0] * 2
    return sv.design(pl.DataFrame({"y": y, "y2": y[::-1], "x": x, "twice": [2 * v for v in x], "g": [*"aaaabbbb"]}))


def test_a_code_outlives_groups_imputations_and_pickling(design):
    imputed = design.with_imputations(z=["y", "y2"])
    for fit in (
        lambda: design.glm("y ~ x + twice"),
        lambda: design.group_by("g").glm("y ~ x").score_test("twice + y2"),
        lambda: imputed.glm("z ~ x + twice"),
        lambda: imputed.glm("y ~ x + twice"),
    ):
        with pytest.warns(sv.SurveyWarning) as caught:
            fit()
        assert [pickle.loads(pickle.dumps(each.message)).code for each in caught] == ["collinear_terms"]
