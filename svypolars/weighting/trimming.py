"""Trimming: hold the weights between bounds, and scale the others so that the total is kept."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from svypolars.engines.base import Engine
from svypolars.engines.folds import Batch, Fold
from svypolars.errors import SurveyError
from svypolars.expressions.tree import Expr, compare, when
from svypolars.inference.arrays import Array, ratio
from svypolars.weighting.calibration import clipped
from svypolars.weighting.cells import in_replicate
from svypolars.weighting.chain import Weights, WeightStep

_TOLERANCE = 1e-13
_MOST_PASSES = 100


@dataclass(frozen=True)
class Trimming:
    """The weight becomes c × weight, held between the bounds. With `keep_total` c keeps the total, else it is 1."""

    lower: float
    upper: float
    keep_total: bool
    title = "trimming"
    columns = ()

    def step(self, engine: Engine, scope: Expr) -> WeightStep:
        """See `Adjustment`."""
        return _TrimmingStep(self, scope)


class _TrimmingStep(WeightStep):
    """A weight of 0 stays 0: the row is not in the sample, so no lower bound applies to it."""

    totals_are_estimated = True

    def __init__(self, request: Trimming, scope: Expr) -> None:
        self._request, self.title, self.scope = request, request.title, scope
        self.auxiliary_count = int(request.keep_total)

    def factor(self, before: Expr, parameters: Array) -> Expr:
        after = clipped(before * parameters[0], self._request.lower, self._request.upper)
        return when(compare(before, "!=", 0), after / before)

    def factors(self, batch: Batch, before: Array, parameters: Array) -> Array:
        return np.where(before != 0, np.clip(before * parameters, self._request.lower, self._request.upper) / before, 0)

    def _free(self, weights: Array) -> Array:
        return (weights >= self._request.lower) & (weights <= self._request.upper)

    def auxiliaries(self, batch: Batch) -> Array:
        return np.ones((batch.size, self.auxiliary_count))

    def slopes(self, batch: Batch, before: Array, parameters: Array) -> tuple[Array, Array]:
        free = self._free(before * parameters.item())
        return parameters.item() * free, before * free

    def _pass(self, weights: Weights, scale: Array) -> Fold:
        def kernel(batch: Batch) -> list[Array]:
            copies, before = weights.parts(batch)
            after, free = before * self.factors(batch, before, scale[:, None]), self._free(before * scale[:, None])
            return [np.sum(copies * values, axis=1) for values in (before, after, before * free)]

        return Fold.of("trim the weights", weights.inputs, weights.count, kernel)

    def solve(self, engine: Engine, weights: Weights) -> Array:
        """The total is piecewise linear in c: take Newton's steps, and bisect when one leaves the bracket."""
        scale = np.ones(weights.count)
        if not self._request.keep_total:
            return scale[:, None]
        rows = engine.rows(self.scope)
        low, high = np.zeros(weights.count), np.full(weights.count, np.inf)
        for _ in range(_MOST_PASSES):
            if (state := rows.fold(self._pass(weights, scale))) is None:
                raise SurveyError("No rows are left for trimming.")
            target, total, slope = state
            weights.check_finite(engine, self.scope, target)
            if not (unmet := np.abs(total - target) > _TOLERANCE * np.abs(target)).any():
                return scale[:, None]
            low, high = np.where(total < target, scale, low), np.where(total > target, scale, high)
            newton = scale + ratio(target - total, slope)
            fallback = np.where(np.isinf(high), 2 * scale, (low + high) / 2)
            scale = np.where(unmet, np.where((newton > low) & (newton < high), newton, fallback), scale)
        raise SurveyError(
            f"No weights between {self._request.lower:g} and {self._request.upper:g} have the present total"
            f"{in_replicate(weights, unmet)}. Widen the bounds, or pass keep_total=False."
        )
