"""Tests that means or shares are equal in several groups, from those estimates' own covariance.

Standardized estimates need that, and so does a bias-reduced variance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from svypolars.errors import SurveyError, listing
from svypolars.estimates.computing import TableOptions, compute
from svypolars.estimates.statistics.moments import Variance
from svypolars.estimates.statistics.shares import Proportion
from svypolars.estimates.statistics.totals import Mean
from svypolars.estimates.tests.mean_tests import levels_to_compare
from svypolars.expressions.tree import all_of
from svypolars.imputations.loop import pooled
from svypolars.inference.arrays import whitener
from svypolars.inference.hypothesis_test import HypothesisTest, hypothesis, no_perturbation
from svypolars.survey.survey import Survey


@pooled
def standardized_test(
    survey: Survey, name: str, by: str | None, null: float = 0.0, *, shares: bool = False, exactly_two: bool = False
) -> HypothesisTest:
    """θ is each group's values less the first's or, without groups, the mean itself. The naive variance is pooled."""
    columns, groups = survey.columns, () if by is None else (by,)
    classes, title = survey.sample.standard.columns if survey.sample.standard else (), columns.title(name)
    where = survey.domain & all_of(map(columns.present, (name, *groups, *classes)))
    pairs = [title] if by is None else levels_to_compare(survey, by, where, exactly_two)[1]
    survey = replace(survey.by(groups), domain=where)
    kinds = [Proportion] if shares else [Mean, Variance]
    estimates = compute(survey, [(kind((name,)), (name,)) for kind in kinds], TableOptions(joint=True))
    table, count = estimates.tidy(), len(pairs) + len(groups)
    values, n = estimates._vector.values.reshape(count, -1), table["n"].to_numpy().reshape(count, -1)[:, 0]
    if np.isnan(values[:, 0]).any():
        raise SurveyError(f"{title!r} cannot be tested, since a group lacks a class of the standard.")
    pooled, each = n @ np.nan_to_num(values) / n.sum(), np.eye(values.shape[1])
    pick = each[1:] if shares else each[:1]
    unit = np.diag(pooled[1:]) - np.outer(pooled[1:], pooled[1:]) if shares else pooled[1:, None]
    differences = np.eye(count)[1:] - np.eye(count)[0] if groups else np.eye(1)
    terms = [f"{pair}: {level}" for pair in pairs for level in table["level"][1 : len(pooled)]] if shares else pairs
    vector = estimates._vector.combined(np.kron(differences, pick), terms)
    whiten = whitener(np.kron(differences / n @ differences.T, unit))
    perturb = no_perturbation("the estimates are standardized, or their variance is bias-reduced")
    tested, df = replace(vector, values=vector.values - null), survey.count(where).tested_df
    test = hypothesis(tested, whiten, df, perturb, [title] * len(terms))
    heading = (
        f"Test of the {'shares' if shares else 'mean'} of {title!r}"
        + f", standardized by {listing(classes)}" * bool(classes)
    )
    return HypothesisTest(heading, test, int(n.sum()), _about="difference" if groups else "mean", _null=null)
