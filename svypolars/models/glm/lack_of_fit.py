"""Groups of rows by their fitted values, whose indicators a test of lack of fit adds to the model."""

from __future__ import annotations

import numpy as np

from svypolars.engines.base import Aggregate, sum_of
from svypolars.engines.searches import Search, find
from svypolars.equations.fits.fit import Fit
from svypolars.equations.reports.measures import is_constant, linear_predictor
from svypolars.expressions.terms import Terms
from svypolars.expressions.tree import TRUE, ZERO, compare, named, total_of, when
from svypolars.expressions.variables import Variable

_LABEL = "fitted group"


def fitted_groups(fit: Fit, count: int) -> Terms | None:
    """A factor of up to `count` groups of equal weight, along the linear predictor; None if that is constant."""
    engine, domain = fit._survey.engine, fit._solution.domain
    if is_constant(eta := named(linear_predictor(fit._solution))):
        return None
    wanted = [Aggregate("min", (eta,)), Aggregate("max", (eta,)), sum_of(domain.weight)]
    *ends, weight = map(engine.aggregate("find the fitted range", [], wanted, domain.where).__getitem__, wanted)
    searches = [Search.of(eta, domain.weight, ZERO, ends, weight, place / count) for place in range(1, count)]
    # A value on a cut goes below it, however an engine rounds.
    cuts = np.unique(find(engine.rows(domain.where), searches)) + 1e-9 * (ends[1] - ends[0])
    if not (cuts := cuts[cuts < ends[1]]).size:
        return None
    group = total_of([when(compare(eta, ">", cut), 1.0) for cut in cuts.tolist()]) + 1
    return Terms(((_LABEL,),), {_LABEL: Variable(_LABEL, group, TRUE, True)}, (), True)
