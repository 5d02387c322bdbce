"""A second phase of sampling, as a step of weighting (Särndal, Swensson and Wretman 1992, chapter 9)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from svypolars.engines.base import COUNT, Engine, sum_of
from svypolars.engines.folds import Batch, Fold
from svypolars.errors import SurveyError, listing
from svypolars.expressions.tree import Expr, KeyTable, compare, when
from svypolars.inference.arrays import Array, ratio
from svypolars.rows.values import GroupedValues
from svypolars.weighting.calibration import Calibration, CalibrationStep
from svypolars.weighting.cells import CellStep, in_replicate, indicators_of
from svypolars.weighting.chain import Subsample, Weights, WeightStep


@dataclass(frozen=True)
class SecondPhase:
    """The `selected` rows take on the weight of the rest, and may then be calibrated to the totals of them all."""

    selected: str
    label: str
    strata: tuple[str, ...]
    probability: str | None
    calibration: Calibration | None = None

    @property
    def title(self) -> str:
        """See `Adjustment`."""
        return "the second phase" + ", calibrated to the first" * bool(self.calibration)

    @property
    def columns(self) -> tuple[str, ...]:
        """See `Adjustment`."""
        more = self.calibration.columns if self.calibration else ()
        return (*self.strata, self.selected, *filter(None, [self.probability]), *more)

    def step(self, engine: Engine, scope: Expr) -> WeightStep:
        """See `Adjustment`."""
        value = engine.columns.number(self.selected)
        found = engine.aggregate("check the selection", [value], [], scope, 8)
        if faulty := [own for own in found.keys[0] if own not in (0, 1)]:
            raise SurveyError(f"The selection {self.label!r} must be 0 or 1, or Boolean, but has {listing(faulty)}.")
        if 1 not in found.keys[0].to_list():
            raise SurveyError(f"{self.label!r} selects no row for the second phase.")
        selected = scope & compare(value, "==", 1)
        own: WeightStep = (
            _IndependentStep(engine, scope, selected, self.probability)
            if self.probability
            else _StratifiedStep(engine, scope, selected, self)
        )
        return _CalibratedStep(engine, own, self.calibration) if self.calibration else own


class _StratifiedStep(CellStep):
    """Each replicate counts the rows again, as often as it holds them (Kim, Navarro and Fuller 2006)."""

    totals_are_estimated = True

    def __init__(self, engine: Engine, scope: Expr, selected: Expr, request: SecondPhase) -> None:
        super().__init__(engine, scope, request.title, (*request.strata, request.selected))
        *labels, answers = self.cells.frame.get_columns()
        if any(own.has_nulls() or (own.dtype.is_float() and own.is_nan().any()) for own in labels):
            raise SurveyError(f"The second phase's strata, {listing(request.strata)}, are null in some rows.")
        self._selected, self._table = answers.to_numpy() == 1, KeyTable.distinct(self.cells.keys[:-1], labels)
        self._member = self._table.positions(labels, self.cells.size)
        self._strata, self._classes = indicators_of(self._member, self._table.size), np.zeros((self.cells.size, 0))
        self._drawn = selected

    def _count(self, engine: Engine, weight: Expr) -> Array:
        """The rows of each cell that have a weight in the full sample. They fix how the second phase was drawn."""
        rows = engine.aggregate(
            "count the second phase's rows", self.cells.keys, [], self.scope & compare(weight, "!=", 0)
        )
        counts = np.bincount(self.cells.positions(rows.keys, rows.size), rows[COUNT], self.cells.size)
        offered, taken = counts @ self._strata, (counts * self._selected) @ self._strata
        for bad, what in (
            ((taken == 0) & (offered > 0), "no selected row"),
            ((taken == 1) & (offered > 1), "only one selected row"),
        ):
            if bad.any():
                raise SurveyError(
                    f"The second-phase stratum {self._named(bad)} has {what}, and a variance needs two. "
                    "Merge it with a neighbour."
                )
        taken, offered = np.maximum(taken, 1), np.maximum(offered, 1)
        self.subsample = Subsample(self._drawn, self._table.lookup(taken / offered), self._table, taken, offered)
        return counts[None, :]

    def _named(self, strata: Array) -> str:
        return listing(map(self._table.label, np.flatnonzero(strata).tolist()))

    def solve(self, engine: Engine, weights: Weights) -> Array:
        if not weights.source:
            counts = self._count(engine, weights.final)
        else:

            def kernel(batch: Batch) -> list[Array]:
                copies, adjusted = weights.parts(batch)
                return [(copies * (adjusted != 0)) @ indicators_of(batch.codes(self._code), self.cells.size)]

            fold = Fold.of("count each replicate's second phase", (self._code, *weights.inputs), weights.count, kernel)
            (counts,) = engine.rows(self.scope).fold(fold)
            weights.check_finite(engine, self.scope, counts)
        offered, taken = counts @ self._strata, (counts * self._selected) @ self._strata
        if (empty := (taken == 0) & (offered != 0)).any():
            raise SurveyError(
                f"The second-phase stratum {self._named(empty.any(axis=0))} has no selected row"
                f"{in_replicate(weights, empty.any(axis=1))}. Merge it with a neighbour, or use linearization."
            )
        return np.where(taken == 0, 1.0, ratio(offered, taken))[:, self._member] * self._selected


class _IndependentStep(WeightStep):
    totals_are_estimated = True

    def __init__(self, engine: Engine, scope: Expr, selected: Expr, name: str) -> None:
        self.title, self.scope, chance = "the second phase", scope, engine.columns.number(name)
        valid = sum_of(when(compare(chance, ">", 0) & compare(chance, "<=", 1), 1.0))
        found = engine.aggregate("check the probabilities", [], [valid], selected)
        if faulty := (found[COUNT] - found[valid]).item():
            raise SurveyError(f"{name!r} must be above 0 and at most 1, but is not in {faulty:,.0f} selected row(s).")
        self.inputs, self.subsample = (when(selected, 1 / chance),), Subsample(selected, chance)

    def solve(self, engine: Engine, weights: Weights) -> Array:
        return np.zeros((weights.count, 0))

    def factor(self, before: Expr, parameters: Array) -> Expr:
        return self.inputs[0]

    def factors(self, batch: Batch, before: Array, parameters: Array) -> Array:
        return np.broadcast_to(batch[self.inputs[0]], (len(parameters), batch.size))

    def auxiliaries(self, batch: Batch) -> Array:
        return np.zeros((batch.size, 0))

    def spared(self, parameters: Array) -> Expr:
        return compare(self.inputs[0], "!=", 0)


class _CalibratedStep(WeightStep):
    """Its parameters are those of the `drawing`, and then those of the calibration."""

    totals_are_estimated = True

    def __init__(self, engine: Engine, drawing: WeightStep, request: Calibration) -> None:
        columns = request.coded(engine, drawing.scope)
        sums = [sum_of(column.expression()) for column in columns]
        found = engine.aggregate("centre the calibration variables", [], sums, drawing.scope)
        self._drawing = drawing
        self._calibration = CalibrationStep(
            request, drawing.scope, columns, np.concatenate([found[own] for own in sums])
        )
        self.title, self.scope = drawing.title, drawing.scope
        self.inputs, self.auxiliary_count = (*drawing.inputs, *self._calibration.inputs), len(columns)

    def _split(self, parameters: Array) -> list[Array]:
        return np.split(parameters, [-self.auxiliary_count], axis=-1)

    def solve(self, engine: Engine, weights: Weights) -> Array:
        targets = weights.totals(engine, GroupedValues.of(self._calibration.inputs, KeyTable(), self.scope))
        drawn = weights.then(engine, self._drawing)
        self.subsample = self._drawing.subsample
        return np.hstack([drawn.steps[-1][1], self._calibration.meeting(engine, drawn, targets)])

    def factor(self, before: Expr, parameters: Array) -> Expr:
        first, second = self._split(parameters)
        return self._drawing.factor(before, first) * self._calibration.factor(before, second)

    def factors(self, batch: Batch, before: Array, parameters: Array) -> Array:
        first, second = self._split(parameters)
        return self._drawing.factors(batch, before, first) * self._calibration.factors(batch, before, second)

    def auxiliaries(self, batch: Batch) -> Array:
        return self._calibration.auxiliaries(batch)

    def slopes(self, batch: Batch, before: Array, parameters: Array) -> tuple[Array, Array]:
        factors, pull = super().slopes(batch, before, parameters)
        return factors, pull * self._drawing.factors(batch, before, self._split(parameters)[0])[0]

    def spared(self, parameters: Array) -> Expr:
        return self._drawing.spared(self._split(parameters)[0])

    def differs_in_rows(self) -> bool:
        return self._calibration.differs_in_rows()
