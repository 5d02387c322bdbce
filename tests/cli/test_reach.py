"""Whatever a design or a fit can do, a job can."""

import inspect
from pathlib import Path

import polars as pl

import svypolars as sv
from svypolars.cli.analyses import GROUPINGS, METHODS
from svypolars.cli.signatures import methods_of, returned
from svypolars.cli.statistics import STATISTIC_KEYS
from svypolars.cli.steps import STEPS
from svypolars.equations.fits.fit import Fit
from tests.cli.test_jobs import HEAD
from tests.samples import design, same

UNDER_OTHER_NAMES = {"agg", "tidy", "glance", "replicate_options"}
NEED_A_PYTHON_FUNCTION = {"explain", "pipe", "quadratic_test", "replicated"}


def test_every_method_is_a_step_an_analysis_or_a_key():
    results = map(returned, methods_of(sv.Design).values())
    fits = [kind for kind in results if inspect.isclass(kind) and issubclass(kind, Fit)]
    names = {name for owner in (sv.Design, *fits) for name in methods_of(owner)}
    assert names - {*METHODS, *STEPS, *STATISTIC_KEYS, *GROUPINGS} == UNDER_OTHER_NAMES | NEED_A_PYTHON_FUNCTION


def test_several_fits_go_side_by_side(run, people):
    text = """
        analyses.crude = { method = "glm", formula = "y ~ x", format = "none" }
        analyses.adjusted = { method = "glm", formula = "y ~ x + z", filter = "k = 1", format = "none" }
        [analyses.both]
        method = "regression_table"
        fit = ["crude", "adjusted"]
        hide = "z"
        output = ["a.arrow", "a.tex"]"""
    assert run(HEAD + text).code == 0
    fits = {"crude": design(people).glm("y ~ x"), "adjusted": design(people).filter(k=1).glm("y ~ x + z")}
    same(pl.read_ipc("a.arrow"), (table := sv.regression_table(fits, hide="z")).tidy())
    table.save("b.tex")
    assert Path("a.tex").read_text() == Path("b.tex").read_text()
    assert "no analysis 'crud'" in run(HEAD + text.replace('["crude"', '["crud"')).err
    assert "one or more" in run(HEAD + text.replace('["crude", "adjusted"]', "[]")).err
