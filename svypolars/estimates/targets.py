"""Every statistic as a weighted total of a row value, or as a ratio of two."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from svypolars.errors import SurveyError
from svypolars.estimates.statistics import Statistic
from svypolars.expressions.coding import Factor
from svypolars.expressions.tree import ONE, TRUE, Expr, compare, when
from svypolars.expressions.variables import Variable
from svypolars.sample import Sample
from svypolars.variances.survey import Survey

Request = tuple[Statistic, tuple[str, ...]]
"""A statistic with the column, or the two columns, of one of its terms."""


@dataclass(frozen=True)
class Target:
    """One row of each group's result: Σ w value / Σ w denominator over the rows where `member` holds.

    A variance or a quantile starts out as the mean of its column, and gets its own value once that is known.
    """

    statistic: str
    term: str | None
    member: Expr
    value: Expr
    denominator: Expr | None = ONE
    level: str | None = None
    probability: float = 0.0
    interval: str | None = None
    deviation: Expr | None = None
    """For a variance, the value whose square is averaged."""

    @property
    def name(self) -> str:
        """What messages call it."""
        level = "" if self.level is None else f" ({self.level})"
        return self.statistic if self.term is None else f"the {self.statistic} of {self.term!r}{level}"


def bind(sample: Sample, statistics: Sequence[Statistic]) -> tuple[Sample, list[Request]]:
    """Expand selectors and add computed columns, and check what can be checked without reading rows."""
    requests: list[Request] = []
    for statistic in statistics:
        if not isinstance(statistic, Statistic):
            raise SurveyError(f"Expected a statistic such as sv.mean('y'), not {statistic!r}.")
        sample, names = sample.bind(statistic.columns)
        sample, denominators = sample.bind(statistic.denominators)
        for name in (*names, *denominators):
            (sample.columns.key if statistic.kind == "proportion" else sample.columns.number)(name)
        terms = itertools.product(*filter(None, (names, denominators)))
        requests += [(statistic, term) for term in terms]
    if not requests:
        raise SurveyError("Name at least one statistic, such as sv.mean('y').")
    return sample, requests


def factors_of(survey: Survey, names: Sequence[str], where: Expr) -> dict[str, Factor]:
    """The levels of some columns in a domain, from one pass."""
    columns = survey.columns
    variables = {name: Variable(columns.title(name), columns.key(name), columns.present(name), True) for name in names}
    return survey.engine.factors(variables, where)


def targets_of(survey: Survey, requests: Sequence[Request]) -> Iterator[Target]:
    """The targets, in the order of the results."""
    columns = survey.columns
    factors = factors_of(survey, [names[0] for item, names in requests if item.kind == "proportion"], survey.domain)
    for statistic, names in requests:
        kind, term = statistic.kind, "/".join(map(columns.title, names))
        if kind in ("total", "count") and survey.is_superpopulation:
            raise SurveyError(
                f"A population {kind} has no superpopulation value, since it grows with the population. "
                "Estimate a mean or a proportion, or use with_variance('design')."
            )
        if kind == "count":
            yield Target(kind, None, TRUE, ONE, None)
            continue
        member = columns.present(names[0]) & columns.present(names[-1])
        if kind == "proportion":
            factor = factors[names[0]]
            for position, label in factor.labelled() or [(-1, None)]:  # type: ignore[list-item]
                value = when(compare(factor.table.code, "==", position), 1.0)
                yield Target(kind, term, member, value, level=label, interval=statistic.interval)
        elif kind == "quantile":
            for p in statistic.probabilities:
                yield Target(kind, term, member, columns.number(names[0]), level=f"{p:.12g}", probability=p)
        else:
            denominator = {"total": None, "ratio": columns.number(names[-1])}.get(kind, ONE)
            yield Target(kind, term, member, columns.number(names[0]), denominator)
