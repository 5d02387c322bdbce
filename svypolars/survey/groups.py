"""The general loop over a survey's groups. Subtotals are more groups."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from svypolars.expressions.tree import KeyTable
from svypolars.inference.grouped import Groups
from svypolars.survey.survey import Survey

T = TypeVar("T")


def each_set(survey: Survey) -> Iterator[Survey]:
    """The survey by the columns of each level of detail; without subtotals, by its groups."""
    return map(survey.by, survey.sample.sets or [survey.sample.groups])


def groups_of(survey: Survey, level: Survey, table: KeyTable) -> Groups:
    """The groups of one `level` of detail, among those of the whole survey."""
    columns = dict(zip(level.sample.groups, table.frame.get_columns(), strict=True))
    if not survey.sample.sets:
        return Groups([column.alias(name) for name, column in columns.items()])
    return Groups.of_set(columns, {name: survey.columns.types[name] for name in survey.sample.groups}, table.size)


def each_group(survey: Survey) -> Iterator[Survey]:
    """The domain of each group of a survey without subtotals, in order."""
    table = survey.group_table()
    return (survey.within(table, place) for place in range(table.size))


def on_each_group(survey: Survey, method: Callable[[Survey], T], what: str) -> tuple[Groups, dict[int, T]]:
    """The groups in order, and what the method gives on each one's own domain, unless it fails there."""
    levels = [(level, level.group_table()) for level in each_set(survey)]
    groups = Groups.stacked([groups_of(survey, *level) for level in levels])
    domains = [level.within(table, place) for level, table in levels for place in range(table.size)]
    groups = groups.take(order := groups.order())
    return groups, groups.each({place: partial(method, domains[at]) for place, at in enumerate(order.tolist())}, what)
