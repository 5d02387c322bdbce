"""The test that goes beside a table's rows."""

from __future__ import annotations

import math
from collections.abc import Callable

from svypolars.errors import SurveyError, warn
from svypolars.estimates.tests.standardized_tests import standardized_test
from svypolars.estimates.tests.table_tests import independence_test
from svypolars.inference.hypothesis_test import HypothesisTest
from svypolars.survey.survey import Survey
from svypolars.variances.estimators import compares_estimates


def shares_test(survey: Survey, name: str, by: str) -> HypothesisTest:
    """That a column's shares are the same in all groups of another."""
    return (
        standardized_test(survey, name, by, shares=True)
        if compares_estimates(survey)
        else independence_test(survey, by, name)
    )


def p_value_of(test: Callable[[], HypothesisTest]) -> float | None:
    """A test that cannot be made costs the table only its own p-value."""
    try:
        p_value = test().p_value
    except SurveyError as error:
        warn(f"A p-value is null: {error}", "no_test")
        return None
    return None if p_value is None or math.isnan(p_value) else p_value
