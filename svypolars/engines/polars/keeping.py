"""A lazy Polars source whose columns stay in memory between the passes of one method, if they fit a budget."""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Iterator, Sequence

import polars as pl

from svypolars.engines.base import Aggregate, Engine
from svypolars.engines.folds import Batch
from svypolars.engines.polars.engine import PolarsEngine
from svypolars.errors import changed_data
from svypolars.expressions.tree import Expr, columns_in

COLUMN_BYTES = 256 * 2**20
# Results hold on to their engine, so only the latest keeps its columns, and the budget is the whole process's.
_kept: weakref.WeakKeyDictionary[Engine, PolarsEngine] = weakref.WeakKeyDictionary()


class KeepingEngine(PolarsEngine):
    """The first pass runs on the source, and counts its rows.

    A later one that needs a further column reads all of them again, so that no row mixes two readings.
    """

    def __init__(self, source: PolarsEngine) -> None:
        vars(self).update(vars(source), height=None)
        self._source: PolarsEngine = source._source if isinstance(source, KeepingEngine) else source
        self._needed: dict[str, None] = {}
        self._has_kept = False

    @property
    def origin(self) -> Engine:
        return self._source

    def _names(self, values: Iterable[Expr]) -> dict[str, None]:
        return self._needed | dict.fromkeys(columns_in(values))

    def holds(self, values: Sequence[Expr]) -> bool:
        kinds = [self.columns.types[name] for name in self._names(values)]
        if self.height is None or not kinds or any(kind.is_nested() or kind == pl.Object for kind in kinds):
            return False
        return self.height * sum(32 if kind in (pl.String, pl.Binary) else 8 for kind in kinds) <= COLUMN_BYTES

    def _reader(self, purpose: str, values: Sequence[Expr]) -> PolarsEngine:
        fits, names = self.holds(values), self._names(values)
        # The method's own columns stay. Those that a later test of its result adds give way to the next test's.
        self._needed, self._has_kept = self._needed if self._has_kept else names, self._has_kept or fits
        if not fits:
            _kept.pop(self, None)
            return self._source
        kept = _kept.get(self)
        if kept is None or not names.keys() <= kept.columns.types.keys():
            _kept.clear()
            kept, rows = None, self.frame.select(map(self.column, names)).head((self.height or 0) + 1)
            if (frame := self._run(f"keep the columns, to {purpose}", rows)).height != self.height:
                raise changed_data()
            _kept[self] = kept = PolarsEngine(frame)
        return kept

    def _aggregate(
        self, purpose: str, keys: Sequence[Expr], aggregates: Sequence[Aggregate], where: Expr, limit: int | None
    ) -> pl.DataFrame:
        reader = self._reader(purpose, [*keys, *(arg for item in aggregates for arg in item.args), where])
        return reader._aggregate(purpose, keys, aggregates, where, limit)

    def levels(self, wanted: Sequence[tuple[Expr, Expr]], where: Expr, limit: int) -> list[pl.Series]:
        reader = self._reader("find the levels", [where, *(part for pair in wanted for part in pair)])
        return reader.levels(wanted, where, limit)

    def batches(self, purpose: str, values: Sequence[Expr], where: Expr) -> Iterator[Batch]:
        return self._reader(purpose, [*values, where]).batches(purpose, values, where)


def keeping(engine: Engine) -> Engine:
    """The engine for one method's passes."""
    return KeepingEngine(engine) if isinstance(engine, PolarsEngine) and not engine.in_memory else engine
