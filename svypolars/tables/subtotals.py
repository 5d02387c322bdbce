"""A table with subtotals: one of its kind for each level of detail, below one another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import polars as pl

from svypolars.inference.grouped import Groups
from svypolars.survey.groups import each_set
from svypolars.survey.survey import Survey
from svypolars.tables.report import Report
from svypolars.tables.sheet import Row, Sheet

R = TypeVar("R", bound=Report)


@dataclass(frozen=True, repr=False, eq=False)
class Subtotals(Report):
    """It has the methods of its `_tables` that give frames."""

    _kinds: dict[str, pl.DataType]
    _sets: Sequence[Sequence[str]]
    _tables: Sequence[Report]

    def _stacked(self, method: str) -> pl.DataFrame:
        frames, groups = [getattr(table, method)() for table in self._tables], []
        for names, frame in zip(self._sets, frames, strict=True):
            groups.append(Groups.of_set(dict(zip(names, frame.get_columns(), strict=False)), self._kinds, frame.height))
        rest = pl.concat(
            [pl.DataFrame(frame.get_columns()[len(names) :]) for names, frame in zip(self._sets, frames, strict=True)],
            how="diagonal",
        )
        return Groups.stacked(groups).beside(rest)

    def tidy(self) -> pl.DataFrame:
        """Each level of detail in turn, with `grouping` last."""
        return self._stacked("tidy")

    def __getattr__(self, name: str) -> Any:
        if name not in ("counts", "tests") or not hasattr(self._tables[0], name):
            raise AttributeError(f"A table with subtotals has no attribute {name!r}")
        return lambda: self._stacked(name)

    def _sheet(self) -> Sheet:
        sheets, rows = [table._sheet() for table in self._tables], list[Row]()
        for names, sheet in zip(self._sets, sheets, strict=True):
            rows += (
                sheet.rows if names else [Row("Overall"), *(row._replace(depth=row.depth + 1) for row in sheet.rows)]
            )
        return replace(sheets[0], rows=rows, notes=[*dict.fromkeys(note for sheet in sheets for note in sheet.notes)])


def with_subtotals(survey: Survey, make: Callable[[Survey], R]) -> R:
    """The table of a survey, at each of its levels of detail."""
    if not (sets := survey.sample.sets):
        return make(survey)
    kinds = {name: survey.columns.types[name] for name in survey.sample.groups}
    return cast("R", Subtotals(kinds, sets, [*map(make, each_set(survey))]))
