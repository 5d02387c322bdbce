"""What a regression table says of a factor besides its coefficients: the events in each level, and a test of trend."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from svypolars.engines.base import COUNT, sum_of
from svypolars.equations.fits.fit import Fit
from svypolars.equations.fits.fitting import fit_whole
from svypolars.errors import SurveyError, each_warning_once, held_warnings, listing, names_of, one_of, warn
from svypolars.expressions.coding import Factor
from svypolars.expressions.tree import Expr, compare, when
from svypolars.expressions.variables import Variable
from svypolars.imputations.loop import pool
from svypolars.limits import finite
from svypolars.tables.terms import Names
from svypolars.tables.testing import p_value_of


class Events(NamedTuple):
    """A fit's unweighted events. `levels` has the events and the rows, by a factor's title and its level's words."""

    total: int
    levels: Mapping[tuple[str, str | None], tuple[int, int]]


def _main_factors(fit: Fit) -> dict[str, Factor]:
    """The factors that are terms by themselves, by their keys."""
    keys = {term[0] for terms in fit._request.terms[:1] for term in terms.terms if len(term) == 1}
    return {key: factor for key, factor in fit._factors.items() if key in keys}


def _counts(fit: Fit, names: Names) -> dict[tuple[str, str | None], tuple[float, float]] | None:
    """None unless the response is binary or a count, or there are lifetimes. The key ("", None) has the whole."""
    frame, where, engine = fit._frame, fit._solution.domain.where, fit._survey.engine
    has_levels = any(len(factor.used) > 2 for factor in frame.levels)
    if len(frame.outcomes) != 1 or has_levels or not (frame.is_risk or fit._request.ratio_name):
        return None
    y = frame.outcomes[0]
    events, others = sum_of(y), sum_of(when(compare(Expr("floor", Expr("abs", y)), "!=", y), 1.0))
    whole = engine.aggregate("count the events", [], [events, others], where)
    counts: dict[tuple[str, str | None], tuple[float, float]] = {("", None): (whole[events][0], whole[COUNT][0])}
    for factor in _main_factors(fit).values():
        totals, codes = (
            engine.aggregate("count the events", factor.table.keys, [events], where),
            dict(factor.labelled()),
        )
        for at, *sums in zip(
            factor.table.positions(totals.keys, totals.size), totals[events], totals[COUNT], strict=True
        ):
            counts[names.variable(factor.variable), names.level(factor.variable, codes[at])] = sums[0], sums[1]
    return None if whole[others].any() else counts


def events_of(fits: Mapping[str, Fit], rename: Mapping[str, str]) -> dict[str, Events]:
    """Those of each fit that has events. With imputations they are the means, rounded."""
    events = {}
    for name, fit in fits.items():
        if all(each := [_counts(part, Names(fit._labels, rename)) or {} for part in fit._ordinary]):
            keys = dict.fromkeys(key for counts in each for key in counts)
            means = {key: np.mean([counts.get(key, (0, 0)) for counts in each], axis=0) for key in keys}
            levels = {key: (round(sums[0]), round(sums[1])) for key, sums in means.items()}
            events[name] = Events(levels.pop(("", None))[0], levels)
    if not events:
        raise SurveyError("events needs a model of a binary response, of a count or of lifetimes.")
    return events


def _scores(factor: Factor, given: Sequence[float] | None) -> np.ndarray:
    """One for each entry of the factor's table."""
    levels, label = factor.table.frame.to_series(), factor.variable.label
    if given is not None:
        if not isinstance(given, Sequence) or len(given) != len(levels) or len({*given}) < 2:
            raise SurveyError(
                f"p_trend needs a score for each level of {label!r}, not all alike: {listing(levels, 12)}."
            )
        return np.array([finite(score, f"Each score of {label!r}") for score in given])
    if levels.dtype.is_numeric():
        return levels.cast(float).to_numpy()
    starts = [re.match(r"[0-9]+(\.[0-9]+)?", str(level)) for level in levels]
    rises = all(a and b and float(a[0]) < float(b[0]) for a, b in itertools.pairwise(starts))
    if str(levels.dtype).startswith(("String", "Categorical")) and len(levels) > 2 and not rises:
        warn(
            f"The trend in {label!r} takes its levels in sorted order: {listing(levels, 12)}. Make it an Enum, or "
            "give p_trend a dict with their scores in that order.",
            "level_order_assumed",
        )
    return np.arange(len(levels), dtype=float)


def _with_score(fit: Fit, key: str, scores: Sequence[float] | None) -> Fit:
    """The same model of the same rows, with a number in the place of one factor."""
    request, factor = fit._request, fit._factors[key]
    score = Variable(
        factor.variable.label, factor.table.lookup(_scores(factor, scores)), factor.variable.present, False
    )
    terms = replace(request.terms[0], variables={**request.terms[0].variables, key: score}, intercept=True)
    with held_warnings():  # The fit itself has given them.
        return fit_whole(fit._survey, replace(request, terms=(terms,)), type(fit))


def _trend(fit: Fit, key: str, scores: Sequence[float] | None) -> float | None:
    first = fit._ordinary[0]
    terms, label = first._request.terms, first._factors[key].variable.label
    model = first._solution.model
    if len(terms) > 1 or model.model_based or "level" in model.labels:
        raise SurveyError(f"There is no test of trend for this model: {first._request.description}.")
    if any(key in term and len(term) > 1 for term in terms[0].terms):
        raise SurveyError(f"{label!r} is in an interaction, so it has no one trend. Fit the model by group.")
    refit = pool([_with_score(each, key, scores) for each in fit._ordinary], "A trend")
    return p_value_of(functools.partial(refit.wald_test, {label: 1}))


def trends_of(
    fits: Mapping[str, Fit], trend: str | Sequence[str] | Mapping[str, Sequence[float]], rename: Mapping[str, str]
) -> dict[str, dict[str, float | None]]:
    """By model, and by a factor's title, the p-value of its score's coefficient."""
    factors = {name: _main_factors(fit._ordinary[0]) for name, fit in fits.items()}
    known = dict.fromkeys(factor.variable.label for each in factors.values() for factor in each.values())
    given = trend if isinstance(trend, Mapping) else dict.fromkeys(names_of(trend, "p_trend"))
    scores = {one_of(label, known, "factor for a trend"): values for label, values in given.items()}
    with each_warning_once():
        return {
            name: {
                Names(fit._labels, rename).variable(factor.variable): _trend(fit, key, scores[factor.variable.label])
                for key, factor in factors[name].items()
                if factor.variable.label in scores
            }
            for name, fit in fits.items()
        }
