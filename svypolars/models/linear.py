"""The generalized linear model: its matrix, a well-conditioned basis for it, and starting values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from svypolars.engines.folds import Batch, Fold
from svypolars.engines.passes import Passes
from svypolars.expressions.coding import ModelColumn, fill, inputs_of
from svypolars.expressions.tree import ONE, ZERO, Expr, total_of
from svypolars.inference.arrays import Array, independent_columns, row_products, triangle
from svypolars.models.model import Model

# Cross-products lose this factor of precision. Past it, the columns are made orthogonal first.
WELL_CONDITIONED = 1e6


@dataclass(frozen=True, kw_only=True)
class LinearModel(Model):
    """η = Xβ + offset."""

    columns: tuple[ModelColumn, ...]
    offset: Expr = ZERO
    shared_gradient = True

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(column.term for column in self.columns)

    @property
    def predictors(self) -> tuple[Expr, ...]:
        return (self.offset, *inputs_of(self.columns))

    def matrix(self, batch: Batch) -> Array:
        """X in the working basis, transposed."""
        matrix = fill(self.columns, batch)
        return matrix if self.basis is None else self.basis.T @ matrix

    def index(self, batch: Batch, beta: Array) -> tuple[Array, Array]:
        matrix = self.matrix(batch)
        return matrix, beta @ matrix if self.offset == ZERO else beta @ matrix + batch[self.offset]

    def holding(self, values: Mapping[int, float]) -> LinearModel:
        moved = [self.columns[place].expression() * value for place, value in values.items() if value]
        columns = tuple(column for place, column in enumerate(self.columns) if place not in values)
        offset = total_of([self.offset, *moved] if self.offset != ZERO else moved)
        return replace(self, columns=columns, offset=offset, basis=None)

    def _start(self, batch: Batch, weight: Expr, average: float) -> tuple[Array, Array]:
        """Each row's weight and working response in the first step of reweighted least squares."""
        y, quasi = batch[self.response], self.quasi
        eta = quasi.starting_index(y, average)
        mean = quasi.mean(eta)
        curvature = quasi.curvature(y, eta, mean)
        w = batch[weight] if self.tilt == ONE else batch[weight] * batch[self.tilt]
        return w * curvature, eta + quasi.residual(y, eta, mean) / curvature

    def first_step(self, weight: Expr, average: float) -> Fold:
        """X'HX, and X'H times two responses: the working one, and the constant that fits the average."""

        def kernel(batch: Batch) -> list[Array]:
            matrix, (curvature, working) = self.matrix(batch), self._start(batch, weight, average)
            constant = np.broadcast_to(self.quasi.link.function(np.array([average])), batch.size)
            weighted = matrix * curvature
            return [row_products(weighted, matrix), weighted @ (np.stack([working, constant]) - batch[self.offset]).T]

        return Fold.of("start the fit", (*self.inputs, weight), self.size, kernel)

    def orthogonalized(self, weight: Expr, average: float) -> Passes[LinearModel]:
        """Drop each column that earlier ones span, and take an orthonormal basis from a running QR of the rest."""
        plain = replace(self, basis=None)

        def kernel(batch: Batch) -> Array:
            root = np.sqrt(np.abs(plain._start(batch, weight, average)[0]))
            return triangle((plain.matrix(batch) * root).T)

        def merge(first: Array, second: Array) -> Array:
            return triangle(np.vstack([first, second]))

        reduced = yield Fold.of("find collinear terms", (*self.inputs, weight), self.size, kernel, merge)
        kept = independent_columns(reduced)
        basis = linalg.solve_triangular(triangle(reduced[:, kept]), np.eye(len(kept))) if kept else None
        return replace(self, columns=tuple(self.columns[place] for place in kept), basis=basis)
