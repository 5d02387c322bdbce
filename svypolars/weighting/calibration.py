"""Calibration to the totals of a model matrix (Deville and Särndal's linear, raking and logit distances)."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import special

from svypolars.engines.base import COUNT, Engine
from svypolars.engines.folds import Batch, Fold
from svypolars.errors import SurveyError, listing, warn
from svypolars.expressions.coding import INTERCEPT, ModelColumn, code_terms
from svypolars.expressions.formula import Formula
from svypolars.expressions.tree import ONE, Expr, lift, total_of, when
from svypolars.expressions.variables import Variable
from svypolars.inference.arrays import Array, inverse, ratio, times, weighted_grams
from svypolars.limits import check_table
from svypolars.weighting.cells import in_replicate
from svypolars.weighting.chain import Weights, WeightStep

Distance = Literal["linear", "raking", "logit"]
_TOLERANCE = 1e-11
_MOST_PASSES = 150
_ON_BOUND = 1e-3


@dataclass(frozen=True)
class Calibration:
    """The weights nearest to the present ones under which the formula's columns have the given totals."""

    formula: Formula
    variables: Mapping[str, Variable]
    totals: Mapping[str, float]
    method: Distance
    bounds: tuple[float, float] | None
    title = "calibration"

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns in the formula."""
        nodes = (node for variable in self.variables.values() for node in variable.value.walk())
        return tuple(dict.fromkeys(node.value for node in nodes if node.op == "column"))

    def coded(self, engine: Engine, scope: Expr) -> list[ModelColumn]:
        """The formula's columns, on rows that must all have its variables."""
        for variable in self.variables.values():
            if missing := engine.aggregate("check for nulls", [], [], scope & ~variable.present)[COUNT].sum():
                raise SurveyError(
                    f"The calibration variable {variable.label!r} is missing in {missing:,.0f} row(s). "
                    "Fill it in, or filter those rows first."
                )
        factors = engine.factors(self.variables, scope)
        coded = code_terms(self.formula.terms, self.variables, factors, self.formula.intercept)
        return [ModelColumn(INTERCEPT, INTERCEPT)] * self.formula.intercept + [c for term in coded for c in term]

    def step(self, engine: Engine, scope: Expr) -> WeightStep:
        """See `Adjustment`."""
        columns = self.coded(engine, scope)
        names = [column.name for column in columns]
        if set(names) != set(self.totals):
            raise SurveyError(
                f"Calibration needs a total for each of {listing(names, 30)} and for nothing else. "
                f"Missing: {listing(name for name in names if name not in self.totals) or 'none'}. "
                f"Unknown, or with no sample: {listing(name for name in self.totals if name not in names) or 'none'}."
            )
        return CalibrationStep(self, scope, columns, np.array([self.totals[name] for name in names]))

    @property
    def is_linear(self) -> bool:
        """Whether g is x'λ itself. The intercept then takes up the usual 1, so that a tiny g keeps its digits."""
        return self.method == "linear" and self.formula.intercept and not self.bounds

    def factor(self, index: Any, exp: Callable[[Any], Any], clip: Callable[[Any, float, float], Any]) -> Any:
        """g(x'λ), for arrays and row expressions alike."""
        if self.method == "logit" and self.bounds:
            low, high = self.bounds
            return low + (high - low) / (1 + exp(index * -self._steepness()) * ((high - 1) / (1 - low)))
        value = index if self.is_linear else 1 + index if self.method == "linear" else exp(index)
        return clip(value, *self.bounds) if self.bounds else value

    def slope(self, factor: Array) -> Array:
        """g′, in terms of g. On a bound it is small rather than 0, so that Newton's method can leave the bound."""
        low, high = self.bounds or (-np.inf, np.inf)
        if self.method == "logit":
            return self._steepness() * (factor - low) * (high - factor) / (high - low)
        return (factor if self.method == "raking" else 1.0) * np.where((factor > low) & (factor < high), 1, _ON_BOUND)

    def integral(self, index: Array, factor: Array) -> Array:
        """The integral of g up to x'λ, but for a constant. Its weighted total less λ'totals is least at the answer."""
        if self.method == "logit" and self.bounds:
            low, high = self.bounds
            rate = self._steepness()
            return low * index + (high - low) / rate * np.logaddexp(rate * index, np.log((high - 1) / (1 - low)))
        if self.method == "raking":
            return factor * (index + 1) - special.xlogy(factor, factor)
        return factor * (index + (not self.is_linear) - factor / 2)

    def _steepness(self) -> float:
        low, high = self.bounds or (0, 2)
        return (high - low) / ((1 - low) * (high - 1))


def clipped(value: Expr, low: float, high: float) -> Expr:
    """The value, held between two bounds of which either may be infinite."""
    if math.isfinite(low):
        value = Expr("greatest", value, lift(low))
    return Expr("least", value, lift(high)) if math.isfinite(high) else value


class CalibrationStep(WeightStep):
    """Its parameters are λ."""

    def __init__(self, request: Calibration, scope: Expr, columns: list[ModelColumn], totals: Array) -> None:
        self._request, self.title, self.scope = request, request.title, scope
        self._names = [column.name for column in columns]
        self._targets = totals.copy()
        self._values = [column.expression() for column in columns]
        if request.formula.intercept and self._targets[0] > 0:
            # Centring on the known means leaves the same problem, and keeps it well conditioned.
            means = self._targets / self._targets[0]
            self._values[1:] = [value - mean for value, mean in zip(self._values[1:], means[1:], strict=True)]
            self._targets[1:] = 0
        self.inputs = tuple(value if value == ONE else when(scope, value) for value in self._values)
        self.auxiliary_count = len(columns)

    def auxiliaries(self, batch: Batch) -> Array:
        return batch.stack(self.inputs).T

    def factor(self, before: Expr, parameters: Array) -> Expr:
        index = total_of([value * weight for value, weight in zip(self._values, parameters, strict=True)])
        return self._request.factor(index, lambda value: Expr("exp", value), clipped)

    def factors(self, batch: Batch, before: Array, parameters: Array) -> Array:
        return self._request.factor(parameters @ batch.stack(self.inputs), np.exp, np.clip)

    def differs_in_rows(self) -> bool:
        return self._request.bounds is not None and self._request.bounds[0] == 0

    def _pass(self, weights: Weights, parameters: Array) -> Fold:
        request = self._request

        def kernel(batch: Batch) -> list[Array]:
            x, before = batch.stack(self.inputs), weights.block(batch)
            index = parameters @ x
            factor = request.factor(index, np.exp, np.clip)
            after, slopes = before * factor, weighted_grams(x, before * request.slope(factor))
            objective = np.vecdot(before, request.integral(index, factor))
            return [after @ x.T, slopes, np.abs(after) @ np.abs(x.T), objective, (factor < 0).sum(axis=1)]

        return Fold.of("calibrate", (*self.inputs, *weights.inputs), weights.count + len(self.inputs), kernel)

    def solve(self, engine: Engine, weights: Weights) -> Array:
        return self.meeting(engine, weights, self._targets)

    def meeting(self, engine: Engine, weights: Weights, targets: Array) -> Array:
        """Newton's method for every set of weights at once, halving a step that does not lower the objective.

        `targets` are totals of the `inputs`, for all sets or for each.
        """
        size = self.auxiliary_count
        check_table(weights.count * size, size, "The replicates' calibration matrices", "Use fewer replicates.")
        rows = engine.rows(self.scope)
        trial, best, step = (np.zeros((weights.count, size)) for _ in range(3))
        lowest, least = np.full((2, weights.count), np.inf)
        for number in range(_MOST_PASSES):
            if (state := rows.fold(self._pass(weights, trial))) is None:
                raise SurveyError("No rows are left for calibration.")
            totals, slopes, magnitude, objective, negative = state
            if number == 0:
                weights.check_finite(engine, self.scope, totals)
                if (bad := ~np.isfinite(totals).all(axis=0)).any():
                    raise SurveyError(f"The calibration term {self._names[bad.argmax()]!r} is infinite or undefined.")
            gap, scale = targets - totals, magnitude + np.abs(targets)
            with np.errstate(over="ignore", invalid="ignore"):
                misfit = np.linalg.norm(np.where(scale == 0, 0.0, ratio(gap, scale)), axis=1)
                objective = objective - np.vecdot(trial, targets)
                # Near the answer the objective is flat to rounding, and negative weights can bend it the other way.
                better = np.isfinite(misfit) & ((objective < lowest) | (misfit < least / 2))
            better |= misfit < _TOLERANCE
            best[better], lowest[better] = trial[better], objective[better]
            least[better] = np.minimum(least, misfit)[better]
            step[better] = times(inverse(slopes[better]), gap[better])
            step[~better] /= 2
            trial = best + step
            if (misfit < _TOLERANCE).all():
                if negative[0] and not weights.source:
                    warn(
                        f"Calibration made {negative[0]:,} weight(s) negative. Use bounds, or method='raking'.",
                        "negative_weights",
                    )
                return trial
        raise SurveyError(
            f"Calibration did not converge{in_replicate(weights, ~(misfit < _TOLERANCE))}: no weights meet the totals. "
            "Check that the totals agree with each other, and widen any bounds. After negative weights, only the "
            "linear method without bounds is sure to find them."
        )
