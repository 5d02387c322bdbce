"""From the statistics that a user asks for to the rows of the result."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from svypolars.errors import SurveyError
from svypolars.estimates.measures import Target
from svypolars.estimates.statistics.base import Statistic
from svypolars.expressions.coding import Factor
from svypolars.expressions.tree import TRUE, Expr
from svypolars.expressions.variables import Variable
from svypolars.survey.sample import Sample
from svypolars.survey.survey import Survey

Request = tuple[Statistic, tuple[str, ...]]
"""A statistic with the columns of one of its terms."""


def bind(sample: Sample, statistics: Sequence[Statistic]) -> tuple[Sample, list[Request]]:
    """Expand selectors and add computed columns, and check what can be checked without reading rows."""
    requests: list[Request] = []
    for statistic in statistics:
        if not isinstance(statistic, Statistic):
            raise SurveyError(f"Expected a statistic such as sv.mean('y'), not {statistic!r}.")
        sample, terms = statistic.bind(sample)
        if statistic.name and len(terms) > 1:
            raise SurveyError(f"alias({statistic.name!r}) names one term, but this {statistic.kind} has {len(terms)}.")
        requests += [(statistic, term) for term in terms]
    if not requests:
        raise SurveyError("Name at least one statistic, such as sv.mean('y').")
    return sample, requests


def factors_of(survey: Survey, names: Sequence[str], where: Expr) -> dict[str, Factor]:
    """The levels of some columns in a domain, from one pass."""
    columns = survey.columns
    variables = {
        name: Variable(
            columns.title(name), columns.key(name), columns.present(name), True, words=columns.labels._of(name).words
        )
        for name in names
    }
    return survey.engine.factors(variables, where)


def _all_levels(survey: Survey, names: Sequence[str]) -> Iterator[tuple[str, Factor]]:
    """The levels that a column's type declares, or else those that are labelled or in any of the design's rows."""
    for name, factor in factors_of(survey, names, TRUE).items():
        kind = survey.columns.types[name]
        declared = kind.categories if isinstance(kind, pl.Enum) else [False, True] if kind == pl.Boolean else None
        if declared is None and factor.variable.words and (kind.is_numeric() or kind == pl.String):
            labelled = pl.Series([*factor.variable.words]).cast(kind, strict=False).drop_nulls()
            declared = pl.concat([factor.table.frame.to_series(), labelled]).unique().sort()
        yield name, factor if declared is None else Factor.of(factor.variable, pl.Series(declared).cast(kind))


def targets_of(survey: Survey, requests: Sequence[Request]) -> Iterator[tuple[Statistic, Target]]:
    """The targets, in the order of the results."""
    wanted = [pair for statistic, names in requests for pair in statistic.levels_of(names).items()]
    factors = {
        False: factors_of(survey, [name for name, every in wanted if not every], survey.domain),
        True: dict(_all_levels(survey, [name for name, every in wanted if every])),
    }
    for statistic, names in requests:
        levels = {name: factors[every][name] for name, every in statistic.levels_of(names).items()}
        for target in statistic.targets(survey.columns, names, levels):
            yield statistic, replace(target, term=statistic.name or target.term)
