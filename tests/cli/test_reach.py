"""Whatever a design or a fit can do, a job can."""

import inspect

import svypolars as sv
from svypolars.cli.analyses import GROUPINGS, METHODS
from svypolars.cli.signatures import methods_of, returned
from svypolars.cli.statistics import STATISTIC_KEYS
from svypolars.cli.steps import STEPS
from svypolars.equations.fits.fit import Fit

UNDER_OTHER_NAMES = {"agg", "tidy", "glance", "replicate_options"}
NEED_A_PYTHON_FUNCTION = {"explain", "pipe", "quadratic_test", "replicated"}


def test_every_method_is_a_step_an_analysis_or_a_key():
    results = map(returned, methods_of(sv.Design).values())
    fits = [kind for kind in results if inspect.isclass(kind) and issubclass(kind, Fit)]
    names = {name for owner in (sv.Design, *fits) for name in methods_of(owner)}
    assert names - {*METHODS, *STEPS, *STATISTIC_KEYS, *GROUPINGS} == UNDER_OTHER_NAMES | NEED_A_PYTHON_FUNCTION
