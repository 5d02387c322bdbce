"""Adjustments that give each cell one factor: post-stratification, raking and nonresponse by class."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from svypolars.engines.base import Engine
from svypolars.engines.folds import Batch
from svypolars.errors import SurveyError, listing
from svypolars.expressions.coding import level_label
from svypolars.expressions.tree import ONE, Expr, KeyTable, when
from svypolars.inference.arrays import Array, ratio
from svypolars.rows.matrices import Matrix, Picked
from svypolars.rows.values import GroupedValues
from svypolars.weighting.chain import Weights, WeightStep
from svypolars.weighting.totals import Margin

_TOLERANCE = 1e-11
_ROUNDING = 1e-14
_MOST_SWEEPS = 5_000


def in_replicate(weights: Weights, failed: Array) -> str:
    """Where a fault lies: nothing for the full sample, else the first replicate at fault."""
    return f" in replicate {np.flatnonzero(failed)[0] + 1}" if weights.source else ""


def indicators_of(classes: Array, count: int) -> Matrix:
    """A row for each of `classes`, with a 1 in its column."""
    return sparse.csr_array((np.ones(len(classes)), classes, np.arange(len(classes) + 1)), (len(classes), count))


class CellStep(WeightStep):
    """A step whose parameters are a factor for each cell of some columns."""

    cells: KeyTable
    _classes: Matrix
    """For each cell, indicators of the classes whose totals are fixed."""

    def __init__(self, engine: Engine, scope: Expr, title: str, columns: Sequence[str]) -> None:
        self.title, self.scope = title, scope
        keys = [engine.columns.key(name) for name in columns]
        found = engine.aggregate(f"find the cells for {title}", keys, [], scope)
        if not found.size:
            raise SurveyError(f"No rows are left for {title}.")
        self.cells = KeyTable.distinct(keys, found.keys)
        self._code = when(scope, Expr("float", self.cells.code))
        self.inputs = (self._code,)

    def _totals(self, engine: Engine, weights: Weights) -> Array:
        return weights.totals(engine, GroupedValues.of([ONE], self.cells, self.scope))

    def factor(self, before: Expr, parameters: Array) -> Expr:
        return self.cells.lookup(parameters.copy())

    def factors(self, batch: Batch, before: Array, parameters: Array) -> Array:
        return parameters[:, batch.codes(self._code)]

    def spared(self, parameters: Array) -> Expr:
        return self.cells.lookup(np.count_nonzero(parameters, axis=0) > 0)

    def auxiliaries(self, batch: Batch) -> Matrix:
        return Picked(self._classes, batch.codes(self._code))


class _RakingStep(CellStep):
    def __init__(self, engine: Engine, scope: Expr, raking: Raking) -> None:
        super().__init__(engine, scope, raking.title, raking.columns)
        self._margins = raking.margins
        self._members = [self._match(engine, margin) for margin in raking.margins]
        parts = [indicators_of(member, len(margin.totals)) for member, margin in self._pairs()]
        self._classes = sparse.hstack(parts, format="csr")
        self.auxiliary_count = self._classes.shape[1]

    def _pairs(self) -> list[tuple[Array, Margin]]:
        return list(zip(self._members, self._margins, strict=True))

    def _match(self, engine: Engine, margin: Margin) -> Array:
        """Each cell's class in one margin."""
        keys = [*map(engine.columns.key, margin.columns)]
        classes = KeyTable.distinct(keys, found := [*map(self.cells.column, keys)])
        labels = [tuple(None if own is None else level_label(own) for own in row) for row in classes.frame.iter_rows()]
        position = {label: place for place, label in enumerate(margin.totals)}
        if unknown := [margin.describe(label) for label in dict.fromkeys(labels) if label not in position]:
            raise SurveyError(
                f"The sample has rows with {listing(unknown, quoted=False)}, for which there is no total. "
                "Add the totals, or recode or filter those rows."
            )
        return np.array([position[label] for label in labels])[classes.positions(found, self.cells.size)]

    def solve(self, engine: Engine, weights: Weights) -> Array:
        """Iterative proportional fitting; one margin takes a single sweep."""
        totals = self._totals(engine, weights)
        factors = np.ones_like(totals)
        margins = [
            (member, indicators_of(member, len(margin.totals)), np.array(list(margin.totals.values())), margin)
            for member, margin in self._pairs()
        ]
        previous = np.inf
        for _ in range(_MOST_SWEEPS):
            misfit = np.zeros(weights.count)
            for member, indicators, targets, margin in margins:
                current = (totals * factors) @ indicators
                if (empty := (current == 0) & (targets > 0)).any():
                    classes = [
                        margin.describe(label) for label, no in zip(margin.totals, empty.any(0), strict=True) if no
                    ]
                    raise SurveyError(
                        f"There is a total but no sample for {listing(classes, quoted=False)}"
                        f"{in_replicate(weights, empty.any(axis=1))}. Merge that class with a neighbour."
                    )
                change = np.where(current == 0, 1.0, ratio(targets, current))
                factors *= change[:, member]
                misfit = np.maximum(misfit, np.abs(change - 1).max(axis=1))
            # Going on until only rounding is left lets a total that the margins fix show no variance.
            if len(margins) == 1 or misfit.max() < _ROUNDING or previous <= misfit.max() < _TOLERANCE:
                return factors
            previous = misfit.max()
        if misfit.max() < _TOLERANCE:
            return factors
        raise SurveyError(
            f"Raking did not converge{in_replicate(weights, ~(misfit < _TOLERANCE))}: the sample's empty cells "
            "leave no weights that meet every margin. Merge sparse classes."
        )


@dataclass(frozen=True)
class Raking:
    """Match the totals of one or more margins. With one, this is post-stratification."""

    title: str
    margins: tuple[Margin, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        """The margins' columns."""
        return tuple(dict.fromkeys(name for margin in self.margins for name in margin.columns))

    def step(self, engine: Engine, scope: Expr) -> WeightStep:
        """See `Adjustment`."""
        return _RakingStep(engine, scope, self)


class _NonresponseStep(CellStep):
    totals_are_estimated = True

    def __init__(self, engine: Engine, scope: Expr, request: Nonresponse) -> None:
        super().__init__(engine, scope, request.title, request.columns)
        *by, answers = self.cells.frame.get_columns()
        if faulty := [value for value in answers.unique() if value not in (0, 1)]:
            raise SurveyError(
                f"The response indicator {request.label!r} must be 0 or 1, or Boolean, but has {listing(faulty)}. "
                "Filter out ineligible rows first."
            )
        self._responded = np.array([value == 1 for value in answers])
        self._table = KeyTable.distinct(self.cells.keys[:-1], by)
        self._member = self._table.positions(by, self.cells.size)
        self.auxiliary_count = self._table.size
        self._classes = indicators_of(self._member, self._table.size)

    def solve(self, engine: Engine, weights: Weights) -> Array:
        totals = self._totals(engine, weights)
        everyone, respondents = totals @ self._classes, (totals * self._responded) @ self._classes
        if (empty := (respondents == 0) & (everyone != 0)).any():
            classes = listing(map(self._table.label, np.flatnonzero(empty.any(axis=0)).tolist()))
            raise SurveyError(
                f"There are no respondents in class {classes}{in_replicate(weights, empty.any(axis=1))}. "
                "Merge that class with a neighbour."
            )
        return np.where(respondents == 0, 1.0, ratio(everyone, respondents))[:, self._member] * self._responded


@dataclass(frozen=True)
class Nonresponse:
    """Move the weight of each class's nonrespondents to its respondents."""

    responded: str
    label: str
    by: tuple[str, ...]
    title = "the nonresponse adjustment"

    @property
    def columns(self) -> tuple[str, ...]:
        """The class columns, then the indicator."""
        return (*self.by, self.responded)

    def step(self, engine: Engine, scope: Expr) -> WeightStep:
        """See `Adjustment`."""
        return _NonresponseStep(engine, scope, self)
