"""The one chain of weights: a base weight, or each of its replicates, and the steps that adjust it.

Linearization, replicates, superpopulation variances and the weights test all read this chain. Nothing outside
it multiplies or divides by a weight to undo a step.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from svypolars.caching import cached_property
from svypolars.engines.base import Engine, sum_of
from svypolars.engines.cells import CellRows
from svypolars.engines.folds import Batch, Fold
from svypolars.errors import SurveyError, listing
from svypolars.expressions.tree import TRUE, Expr, KeyTable, all_of, when
from svypolars.inference.arrays import Array
from svypolars.limits import check_table
from svypolars.rows.matrices import Matrix, sum_by_weights
from svypolars.rows.values import GroupedValues, Values, entries, unit_totals
from svypolars.weighting.replicates import Jackknife, PsuFactors, ReplicateSource, SuppliedColumns

# With more dense values than this, one matrix product repays copying the replicate columns.
_FEW_VALUES = 3


@dataclass(frozen=True)
class Subsample:
    """A second phase: simple random samples of `taken` out of `offered` rows in `strata`, or independent draws.

    `chance` is a selected row's probability.
    """

    selected: Expr
    chance: Expr
    strata: KeyTable | None = None
    taken: Array = field(default_factory=lambda: np.zeros(0))
    offered: Array = field(default_factory=lambda: np.zeros(0))


class WeightStep(ABC):
    """A weight adjustment of the rows in `scope`; all other rows lose their weight.

    It has one row of parameters for each set of weights. Most steps multiply by a factor that does not depend
    on the weight, and need only give that.
    """

    title: str
    scope: Expr
    inputs: tuple[Expr, ...] = ()
    """What `factors` and `auxiliaries` read."""
    cells: KeyTable | None = None
    """If the parameters are just a factor for each cell, the cells."""
    auxiliary_count = 0
    """How many totals the step fixes."""
    totals_are_estimated = False
    """Whether those totals come from the sample itself, under the weights before the step."""
    subsample: Subsample | None = None
    """If the step draws a second phase, how."""

    @abstractmethod
    def solve(self, engine: Engine, weights: Weights) -> Array:
        """The parameters for each of `weights`."""

    @abstractmethod
    def factor(self, before: Expr, parameters: Array) -> Expr:
        """What multiplies the weight `before`, under one row of parameters."""

    @abstractmethod
    def factors(self, batch: Batch, before: Array, parameters: Array) -> Array:
        """The same for some rows, under every row of parameters."""

    @abstractmethod
    def auxiliaries(self, batch: Batch) -> Matrix:
        """Each row's values x of the variables whose totals the step fixes."""

    def slopes(self, batch: Batch, before: Array, parameters: Array) -> tuple[Array, Array]:
        """The new weight's derivative in the weight before, and the row's weight in the regression on x."""
        factors = self.factors(batch, before, parameters)[0]
        return factors, before * (factors != 0)

    def spared(self, parameters: Array) -> Expr:
        """The rows of the scope that keep a weight under some row of parameters."""
        return TRUE

    def differs_in_rows(self) -> bool:
        """Whether it can take a row's weight away in the full sample and leave it in a replicate."""
        return False


@dataclass(frozen=True, eq=False)
class Weights:
    """The weight `base`, or its replicates from `source`, after the solved `steps`.

    A step sees the weight of one copy of a row, without the replicate's own factor. That changes nothing for a
    step that multiplies, and lets a bound on weights keep its meaning.

    `weighted` holds for the rows that have a weight in the full sample, and is part of every domain. Where
    replicates weight other rows as well, `reach` holds for all of them.
    """

    base: Expr
    source: ReplicateSource | None = None
    steps: tuple[tuple[WeightStep, Array], ...] = ()
    weighted: Expr = TRUE
    reach: Expr | None = None

    @property
    def count(self) -> int:
        """The number of sets."""
        return len(self.source.multipliers) if self.source else 1

    @property
    def has_known_totals(self) -> bool:
        """Whether a step brings in totals from outside the sample."""
        return not all(step.totals_are_estimated for step, _ in self.steps)

    def then(self, engine: Engine, step: WeightStep) -> Weights:
        """With one more adjustment, solved for each set."""
        return replace(self, steps=(*self.steps, (step, step.solve(engine, self))))

    @cached_property
    def _factors(self) -> list[Expr]:
        weight, factors = self.base, []
        for step, parameters in self.steps:
            factors.append(step.factor(weight, parameters[0]))
            weight = when(step.scope, weight * factors[-1])
        return factors

    def history(self, fixed: Mapping[int, float] | None = None) -> list[Expr]:
        """The full sample's weight before any step and after each. `fixed` gives some steps one factor instead."""
        weights = [self.base]
        for place, ((step, _), factor) in enumerate(zip(self.steps, self._factors, strict=True)):
            weights.append(when(step.scope, weights[-1] * (fixed or {}).get(place, factor)))
        return weights

    @cached_property
    def final(self) -> Expr:
        """The full sample's adjusted weight."""
        return self.history()[-1]

    def expression(self, replicate: int) -> Expr:
        """One set's adjusted weight."""
        if not self.source:
            return self.final
        weight, copy = self.source.expression(replicate), self.source.copy_weight(replicate)
        for step, parameters in self.steps:
            factor = step.factor(copy, parameters[replicate])
            weight, copy = when(step.scope, weight * factor), copy * factor
        return weight

    def rows(self, where: Expr, requires: Expr = TRUE) -> Expr:
        """A domain's rows in any set. Those without weight in the full sample must meet `requires`."""
        parts = where.args if where.op == "and" else (where,)
        if self.reach is None or self.weighted not in parts:
            return where
        return all_of([*(part for part in parts if part != self.weighted), self.reach, requires])

    @property
    def inputs(self) -> tuple[Expr, ...]:
        """What `block` and `parts` read."""
        if not self.source:
            return (self.final,)
        return (*self.source.inputs, *(value for step, _ in self.steps for value in step.inputs))

    def linear_in(self, others: Iterable[Expr]) -> tuple[Expr, ...]:
        """The inputs in which `block` is linear, unless a fold's `others` inputs include one. See `Fold.weights`."""
        found = (self.final,) if not self.source else () if self.steps else self.source.linear_in
        return found if {*found}.isdisjoint(others) else ()

    def parts(self, batch: Batch) -> tuple[Array, Array]:
        """How often each set counts each row, and the adjusted weight of one copy."""
        if not self.source:
            return np.ones((1, 1)), batch[self.final][None, :]
        copies, adjusted = self.source.parts(batch)
        for step, parameters in self.steps:
            adjusted = adjusted * step.factors(batch, adjusted, parameters)
        return copies, np.broadcast_to(adjusted, copies.shape)

    def block(self, batch: Batch) -> Array:
        """The weights of some rows, with a row for each set."""
        if not self.source:
            return batch[self.final][None, :]
        return np.multiply(*self.parts(batch)) if self.steps else self.source.block(batch)

    def totals(self, engine: Engine, values: Values) -> Array:
        """Σ weight × values, with a row for each set."""
        check_table(self.count, values.width, "The table of replicate totals", "Use fewer groups or terms.")
        source, values = self.source, replace(values, where=self.rows(values.where, values.requires))
        if isinstance(source, PsuFactors) and not self.steps:
            return source.apply(unit_totals(engine, values, self.base, source.psus))
        if isinstance(source, Jackknife) and all(step.cells for step, _ in self.steps):
            return self._totals_by_cell(engine, values, source)
        if isinstance(values, GroupedValues) and self._suits_engine(engine, values):
            found = entries(engine, values, [self.expression(r) for r in range(self.count)], KeyTable())
            by_group = np.zeros((values.groups.size, self.count, len(values.expressions)))
            by_group[found.group] = found.sums.reshape(-1, *by_group.shape[1:])
            totals = by_group.transpose(1, 0, 2).reshape(self.count, -1)
        else:
            state = CellRows(engine, values.where).fold(self._totals_fold(values))
            totals = state[0] if state else np.zeros((self.count, values.width))
        self.check_finite(engine, values.where, totals)
        return totals

    def _totals_fold(self, values: Values) -> Fold:
        purpose, inputs, source = "total the values in each replicate", (*values.inputs, *self.inputs), self.source

        def by_block(batch: Batch) -> list[Array]:
            return [sum_by_weights(self.block(batch), values.evaluate(batch))]

        threaded, weights = values.threaded and values.suits_threads(self.count), self.linear_in(values.inputs)
        is_plain = isinstance(source, SuppliedColumns) and isinstance(values, GroupedValues) and not self.steps
        if not is_plain or (values.width == values.block_width > _FEW_VALUES):
            width = 2 * self.count + values.block_width
            return Fold.of(purpose, inputs, width, by_block, threaded=threaded, weights=weights)
        assert isinstance(source, SuppliedColumns)

        def by_column(batch: Batch) -> list[Array]:
            """Reads each replicate column where it lies; copying them into a block would take longer than the sums."""
            block: Matrix = values.evaluate(batch)
            rows = (block * batch[self.base][:, None] if source.factors else block).T
            return [np.array([rows.dot(batch[column]) for column in source.columns])]

        return Fold.of(purpose, inputs, 8 * values.block_width, by_column, threaded=True, weights=weights)

    def _suits_engine(self, engine: Engine, values: GroupedValues) -> bool:
        few = engine.suits_sums(self.count * len(values.expressions))
        return not self.source or (engine.in_database and few and not self.steps)

    def _totals_by_cell(self, engine: Engine, values: Values, source: Jackknife) -> Array:
        """Adjust the totals of each PSU and cell, so that the work stays linear in the PSUs."""
        codes = [step.cells.code for step, _ in self.steps if step.cells]
        keys = [*source.psus.keys, *codes]
        table = KeyTable.distinct(keys, engine.aggregate("find each PSU's cells", keys, [], values.where).keys)
        sums = unit_totals(engine, values, self.base, table)
        psu = source.psus.positions(table.frame.get_columns()[: len(source.psus.keys)], table.size)
        cells, cell = np.unique(table.frame[:, -len(codes) :].to_numpy(), axis=0, return_inverse=True)
        totals = np.zeros((self.count, values.width))
        for position, places in enumerate(cells):
            rows = np.flatnonzero(cell.ravel() == position)
            pick = sparse.csr_array((np.ones(len(rows)), (psu[rows], rows)), shape=(source.psus.size, table.size))
            factors = [parameters[:, place] for (_, parameters), place in zip(self.steps, places, strict=True)]
            totals += np.prod(factors, axis=0)[:, None] * source.apply(pick @ sums)
        return totals

    def check_finite(self, engine: Engine, where: Expr, totals: Array) -> None:
        """If some sets' totals are not finite, name any supplied columns that are to blame."""
        source = self.source
        if not isinstance(source, SuppliedColumns) or np.isfinite(totals).all():
            return
        sums = [sum_of(Expr("null_as_nan", column)) for column in source.columns]
        found = engine.aggregate("check the replicate weights", [], sums, self.rows(where))
        if bad := [name for name, item in zip(source.names, sums, strict=True) if not np.isfinite(found[item]).all()]:
            raise SurveyError(
                f"The replicate weights {listing(bad)} have null, NaN or infinite values. "
                "A row that is left out of a replicate needs a 0."
            )
