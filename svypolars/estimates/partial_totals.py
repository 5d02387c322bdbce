"""The warning for a total of only some cycles, when the weights were divided to average over them all."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from svypolars.engines.base import sum_of
from svypolars.errors import warn
from svypolars.estimates.measures import Target
from svypolars.estimates.statistics.base import Statistic
from svypolars.expressions.tree import Expr, when
from svypolars.survey.survey import Survey


def _is_partial(survey: Survey, name: str, members: Sequence[Expr]) -> bool:
    """Whether some total has no row in a cycle, or a group column only tells cycles apart."""
    groups, counts = survey.sample.groups, [sum_of(when(survey.domain & member, 1.0)) for member in members]
    if name in groups:
        return True
    cells = survey.engine.aggregate("find each total's cycles", [*map(survey.columns.key, (name, *groups))], counts)
    cycles = cells.keys[0].alias("cycle")
    for has_rows in (pl.Series(cells[count] > 0) for count in counts):
        if 0 < cycles.filter(has_rows).n_unique() < cycles.n_unique():
            return True
        for pairs in (pl.DataFrame([cycles, keys.alias("group")]).filter(has_rows).unique() for keys in cells.keys[1:]):
            if pairs["group"].n_unique() > 1 and pairs["cycle"].is_unique().all():
                return True
    return False


def warn_of_partial_totals(survey: Survey, requested: Sequence[tuple[Statistic, Target]]) -> None:
    """For the statistics that grow with the population. A cross-tabulation's counts name the columns of their cells."""
    totals = [(statistic, target) for statistic, target in requested if statistic.grows]
    members = [*dict.fromkeys(target.member for _, target in totals)]
    cells = {column for statistic, _ in totals for column in statistic.columns if isinstance(column, str)}
    for name in survey.sample.structure.averaged if members else ():
        if name in cells or _is_partial(survey, name, members):
            warn(
                f"The weights were divided to average over all of {name!r}, so a total or count for only some of its "
                "values is that much too small. For those, combine with weights='sum'. Means and shares are right.",
                "partial_total",
            )
