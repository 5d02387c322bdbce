"""What a model supplies: each row's linear index η and its gradient. The sums that follow are shared."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from svypolars.engines.folds import Batch, Fold
from svypolars.expressions.tree import ONE, Expr
from svypolars.inference.arrays import Array, weighted_grams
from svypolars.limits import check_table
from svypolars.models.families import Quasi


class WeightSets(Protocol):
    """Some number of weights for each row."""

    @property
    def count(self) -> int:
        """The number of sets."""

    @property
    def inputs(self) -> tuple[Expr, ...]:
        """What `block` reads."""

    def block(self, batch: Batch) -> Array:
        """The weights of some rows, with a row for each set."""


class Sums(NamedTuple):
    """Weighted sums with a leading axis for the sets of weights. Those not asked for are empty."""

    score: Array
    information: Array
    pearson: Array
    deviance: Array
    weight: Array

    def only(self) -> Sums:
        """The first set's sums."""
        return Sums(*(part[0] if len(part) else part for part in self))


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """A mean function and its quasi-likelihood.

    The algebra uses working coefficients b; the user's are `basis @ b`, or b itself without a basis.
    `tilt` multiplies every weight.
    """

    quasi: Quasi
    response: Expr
    basis: Array | None = None
    tilt: Expr = ONE
    shared_gradient = False
    """Whether the gradient is the same for all coefficients, so that replicates can share it."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The coefficients."""

    @property
    def terms(self) -> tuple[str, ...]:
        """The term that each coefficient belongs to."""
        return self.names

    @property
    @abstractmethod
    def predictors(self) -> tuple[Expr, ...]:
        """What `index` reads."""

    @abstractmethod
    def index(self, batch: Batch, beta: Array) -> tuple[Array, Array]:
        """The gradient (coefficients by rows) and η. With a shared gradient, `beta` may hold many sets."""

    @abstractmethod
    def holding(self, values: Mapping[int, float]) -> Model:
        """The model of the other coefficients, with these fixed."""

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.names)

    @property
    def inputs(self) -> tuple[Expr, ...]:
        """What a pass reads."""
        return (self.response, self.tilt, *self.predictors)

    def raw(self, beta: Array) -> Array:
        """The user's coefficients, from working ones along the last axis."""
        return beta if self.basis is None else beta @ self.basis.T

    def working(self, raw: Array) -> Array:
        """The inverse of `raw`."""
        return raw if self.basis is None else np.linalg.solve(self.basis, raw.T).T

    def estimating_function(self, batch: Batch, beta: Array) -> tuple[Array, Array]:
        """The two factors of u: the gradient, and each row's residual."""
        gradient, eta = self.index(batch, beta)
        residual = self.quasi.residual(batch[self.response], eta, self.quasi.mean(eta))
        return gradient, residual if self.tilt == ONE else residual * batch[self.tilt]

    def sums(
        self,
        purpose: str,
        weights: WeightSets,
        betas: Array,
        *,
        information: bool = True,
        observed: bool = False,
        misfit: bool = False,
    ) -> Fold:
        """The pass that gives `Sums`. `betas` has a row for each set of weights, or one for all."""
        if information:
            check_table(
                weights.count * self.size, self.size, "The information matrices", "Use fewer terms or replicates."
            )
        quasi, empty = self.quasi, np.zeros(0)

        def block(y: Array, gradient: Array, eta: Array, w: Array) -> list[Array]:
            mean = quasi.mean(eta)
            residual = quasi.residual(y, eta, mean)
            parts = [(w * residual) @ gradient.T, empty, empty, empty, empty]
            if information:
                parts[1] = weighted_grams(gradient, w * quasi.curvature(y, eta, mean, observed))
            if misfit:
                parts[2:] = np.vecdot(w, quasi.pearson(y, mean)), np.vecdot(w, quasi.deviance(y, mean)), w.sum(axis=1)
            return parts

        def kernel(batch: Batch) -> list[Array]:
            y, w = batch[self.response], weights.block(batch)
            if self.tilt != ONE:
                w = w * batch[self.tilt]
            if self.shared_gradient or len(betas) == 1:
                return block(y, *self.index(batch, betas if len(betas) > 1 else betas[0]), w)
            each = [block(y, *self.index(batch, beta), row[None, :]) for beta, row in zip(betas, w, strict=True)]
            return [np.concatenate(part) for part in zip(*each, strict=True)]

        return Fold.of(purpose, (*self.inputs, *weights.inputs), self.size + 2 * weights.count, kernel)
