"""How a chain of weights passes influence values back to the base weight.

Let u be an estimate's derivative in a row's final weight. A step that fixes the totals of x takes the regression
B of u on x out of it, and hands the rest to the step before. After all steps, the estimate's derivative in how
often a row is counted is

    t = final weight × u − Σ_steps (weight after − weight before, if the totals are the sample's own) × x'B.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from svypolars.caching import cached_property
from svypolars.engines.folds import Batch
from svypolars.expressions.tree import Expr, when
from svypolars.inference.arrays import Array, inverse
from svypolars.rows.matrices import Matrix, cross, scaled, stored
from svypolars.weighting.chain import Weights


def _side_by_side(parts: list[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    parts = [*map(stored, parts)]
    return sparse.hstack(parts, format="csr") if any(map(sparse.issparse, parts)) else np.hstack(parts)


@dataclass(frozen=True)
class ChainRegression:
    """The regressions of a full sample's chain, with all steps' auxiliary variables side by side."""

    weights: Weights

    @cached_property
    def edges(self) -> list[slice]:
        """Each step's auxiliary variables."""
        ends = itertools.accumulate((step.auxiliary_count for step, _ in self.weights.steps), initial=0)
        return [slice(start, end) for start, end in itertools.pairwise(ends)]

    @property
    def count(self) -> int:
        """The number of auxiliary variables."""
        return self.edges[-1].stop if self.edges else 0

    @property
    def rows(self) -> Expr:
        """The rows that carry a residual, whether or not later filters drop them."""
        return next(step.scope for step, _ in self.weights.steps if step.auxiliary_count)

    @cached_property
    def inputs(self) -> tuple[Expr, ...]:
        """What the methods read, besides a history."""
        steps = [step for step, _ in self.weights.steps]
        return (self.weights.base, *(value for step in steps for value in (when(step.scope, 1.0), *step.inputs)))

    @property
    def block_width(self) -> int:
        """About how many numbers a row needs."""
        return sum(1 if step.cells else step.auxiliary_count for step, _ in self.weights.steps)

    def auxiliaries(self, batch: Batch) -> list[Matrix]:
        """Each step's x."""
        return [step.auxiliaries(batch) for step, _ in self.weights.steps]

    def _slopes(self, batch: Batch) -> list[tuple[Array, Array, Array]]:
        """For each step: what multiplies u on its way back, what multiplies x'B, and the regression's weights."""
        found, before = [], batch[self.weights.base]
        for step, parameters in self.weights.steps:
            inside = batch[when(step.scope, 1.0)]
            carried, pull = (inside * part for part in step.slopes(batch, before, parameters))
            found.append((carried, carried - inside if step.totals_are_estimated else carried, pull))
            before = inside * before * step.factors(batch, before, parameters)[0]
        return found

    def system(self, batch: Batch, auxiliaries: Sequence[Matrix]) -> Array:
        """The left side of the regressions. It is block triangular, since a step regresses what later ones left."""
        slopes, system = self._slopes(batch), np.zeros((self.count, self.count))
        for place, (own, x) in enumerate(zip(self.edges, auxiliaries, strict=True)):
            weight = slopes[place][2]
            system[own, own] = cross(weight, x, x)
            for later in range(place + 1, len(slopes)):
                carried, removed, _ = slopes[later]
                system[own, self.edges[later]] = cross(weight * removed, x, auxiliaries[later])
                weight = weight * carried
        return system

    def products(self, batch: Batch, auxiliaries: Sequence[Matrix], values: Matrix) -> Array:
        """The right side of the regressions, for the values u."""
        parts, through = [], np.ones(batch.size)
        for (carried, _, pull), x in zip(reversed(self._slopes(batch)), reversed(auxiliaries), strict=True):
            parts.append(cross(pull * through, x, values))
            through = through * carried
        return np.concatenate(parts[::-1])

    def coefficients(self, system: Array, products: Array) -> Array:
        """Every step's B, solved from the last step to the first."""
        found = np.zeros_like(products)
        for own in reversed(self.edges):
            found[own] = inverse(system[own, own]) @ (products[own] - system[own, own.stop :] @ found[own.stop :])
        return found

    def removed(
        self, batch: Batch, auxiliaries: Sequence[Matrix], history: Sequence[Expr], known: bool, start: int = 0
    ) -> Matrix:
        """What B multiplies in t, under a history of weights. Without `known`, known totals explain nothing.

        The weights before position `start` of the history count as 0.
        """
        parts = []
        for place, ((step, _), x) in enumerate(zip(self.weights.steps, auxiliaries, strict=True)):
            after = batch[history[place + 1]] * (place + 1 >= start)
            if step.totals_are_estimated:
                parts.append(scaled(after - batch[history[place]] * batch[when(step.scope, 1.0)] * (place >= start), x))
            else:
                parts.append(scaled(after * known, x))
        return _side_by_side(parts)
