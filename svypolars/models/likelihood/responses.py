"""Response models f(y | X; θ) with their analytic first derivatives. θ = 0 is each model's starting point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from svypolars.errors import SurveyError
from svypolars.inference.arrays import Array, add_by
from svypolars.models.likelihood.rows import Block, Predictor
from svypolars.models.links import Link

Outcomes = tuple[Array, Callable[[Array], Array]]
"""Each unit's probabilities of some outcomes, and the map from v to the gradient of Σ v × probabilities."""

# The most information that one binary response carries about its index; it sets the grid's fineness.
BINARY_LINKS = {"logit": 0.4, "probit": 1.0, "cloglog": 2.5}
_CHUNK_CELLS = 2**15
_LARGEST_SIGMA = 50.0


def normal_grid(curvature: float) -> tuple[Array, Array]:
    """The trapezoid rule for a standard normal variable, fine enough for a log integrand of this curvature.

    Unlike Gauss–Hermite rules it stays accurate when a large cluster makes the integrand narrow.
    """
    step = 0.8 / np.sqrt(1 + curvature)
    nodes = step * np.arange(-int(8 / step), int(8 / step) + 1)
    return nodes, step * np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi)


class Response(ABC):
    """A model for independent units, which are rows or clusters."""

    @property
    @abstractmethod
    def blocks(self) -> list[Block]:
        """The parameters."""

    @abstractmethod
    def density(self, theta: Array) -> tuple[Array, Array]:
        """Each unit's log density and score."""

    def check(self, theta: Array) -> None:
        """Explain a fit that has run to the edge of the parameter space."""
        return


@dataclass(frozen=True)
class Gaussian(Response):
    """A normal response with constant variance."""

    y: Array
    predictor: Predictor
    scale: float

    @property
    def blocks(self) -> list[Block]:
        return [Block.of(self.predictor), Block.single("log_sigma", np.log(self.scale))]

    def moments(self, theta: Array) -> tuple[Array, float]:
        """Each row's mean, and σ."""
        return self.predictor(theta[:-1]), self.scale * float(np.exp(theta[-1]))

    def gradient(self, by_mean: Array, by_log_sigma: Array) -> Array:
        """A sum's gradient in θ, from its rows' derivatives."""
        return np.append(by_mean @ self.predictor.matrix, by_log_sigma.sum())

    def standardized(self, value: Array | float, theta: Array) -> tuple[Array, float]:
        """(value − μ)/σ, and σ. The offset goes first, which keeps the digits of a response far from 0."""
        sigma = self.scale * float(np.exp(theta[-1]))
        return ((value - self.predictor.offset) - self.predictor.matrix @ theta[:-1]) / sigma, sigma

    def density(self, theta: Array) -> tuple[Array, Array]:
        z, sigma = self.standardized(self.y, theta)
        scores = np.column_stack([self.predictor.matrix * (z / sigma)[:, None], z**2 - 1])
        return -(z**2 + np.log(2 * np.pi * sigma**2)) / 2, scores

    def intervals(self, theta: Array, cuts: Array) -> Outcomes:
        """The intervals between cuts."""
        z, sigma = self.standardized(cuts[:, None], theta)
        edges = np.pad(z, ((1, 1), (0, 0)), constant_values=((-np.inf, np.inf), (0, 0)))
        below, above = np.diff(special.ndtr(edges), axis=0), -np.diff(special.ndtr(-edges), axis=0)

        def gradient(v: Array) -> Array:
            flow = np.diff(v.T, axis=0) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
            return self.gradient(flow.sum(axis=0) / sigma, flow * z)

        return np.where(edges[:-1] > 0, above, below).T, gradient


@dataclass(frozen=True)
class Binary(Response):
    """Binary responses in clusters (of one, for plain rows), independent given any random intercept."""

    y: Array
    predictor: Predictor
    link: Link
    cluster: Array
    random: bool

    @property
    def blocks(self) -> list[Block]:
        return [Block.of(self.predictor), *[Block.single("log_sigma", 0.0)] * self.random]

    @cached_property
    def _by_size(self) -> list[tuple[Array, Array]]:
        """For each cluster size, the clusters and a matrix of their rows (members by clusters)."""
        sizes = np.bincount(self.cluster)
        order, starts = np.argsort(self.cluster, kind="stable"), np.cumsum(sizes) - sizes
        groups = (np.flatnonzero(sizes == size) for size in np.unique(sizes))
        return [(units, order[starts[units] + np.arange(sizes[units[0]])[:, None]]) for units in groups]

    def _chunks(self, theta: Array, groups: list[tuple[Array, Array]]) -> Iterator[tuple[Array, ...]]:
        """Clusters, their rows, the intercept's values and weights, and p and dp/dη (members × clusters × values)."""
        eta = self.predictor(theta[: self.predictor.size])
        sigma = float(np.exp(min(theta[-1], np.log(_LARGEST_SIGMA)))) if self.random else 0.0
        for units, rows in groups:
            nodes, weights = np.zeros(1), np.ones(1)
            if self.random:
                nodes, weights = normal_grid(sigma**2 * max(len(rows), 2) * BINARY_LINKS[self.link.name])
            step = max(1, _CHUNK_CELLS // (len(rows) * len(nodes)))
            for start in range(0, len(units), step):
                members = rows[:, start : start + step]
                index = eta[members][..., None] + sigma * nodes
                p = self.link.inverse(index)
                slope = p * (1 - p) if self.link.name == "logit" else self.link.derivative(index)
                yield units[start : start + step], members, sigma * nodes, weights, p, slope

    def density(self, theta: Array) -> tuple[Array, Array]:
        count = int(self.cluster.max()) + 1
        log_density, by_sigma, by_eta = np.empty(count), np.empty(count), np.empty(len(self.y))
        for units, rows, intercepts, weights, p, slope in self._chunks(theta, self._by_size):
            signed = p - (1 - self.y[rows])[..., None]
            logs = np.log(np.abs(signed)).sum(axis=0)
            peak = logs.max(axis=1, keepdims=True)
            posterior = np.exp(logs - peak) * weights
            total = posterior.sum(axis=1, keepdims=True)
            pulls = slope / signed * (posterior / total)
            log_density[units] = (peak + np.log(total))[:, 0]
            by_eta[rows], by_sigma[units] = pulls.sum(axis=2), pulls.sum(axis=0) @ intercepts
        scores = add_by(self.cluster, self.predictor.matrix * by_eta[:, None], count)
        return log_density, np.column_stack([scores, by_sigma]) if self.random else scores

    def counts(self, theta: Array, most: int, members: Array | None = None) -> Outcomes:
        """0, 1, ..., `most` or more cases: in each cluster, or in its one row among `members`."""
        groups = self._by_size if members is None else [(self.cluster[members], members[None, :])]
        probabilities = np.empty((int(self.cluster.max()) + 1, most + 1))
        tapes = []
        for units, rows, intercepts, weights, p, slope in self._chunks(theta, groups):
            state = np.zeros((most + 1, *p.shape[1:]))
            state[0], earlier = 1.0, []
            for chance in p:
                earlier.append(state[:-1])
                moving, state = state[:-1] * chance, state.copy()
                state[:-1] -= moving
                state[1:] += moving
            probabilities[units] = (state @ weights).T
            tapes.append((units, rows, intercepts, weights, p, slope, earlier))

        def gradient(v: Array) -> Array:
            by_eta, by_sigma = np.zeros(len(self.y)), 0.0
            for units, rows, intercepts, weights, p, slope, earlier in tapes:
                worth = v[units].T[..., None] * weights
                for member in reversed(range(len(p))):
                    gain = worth[1:] - worth[:-1]
                    pull = (gain * earlier[member]).sum(axis=0) * slope[member]
                    by_eta[rows[member]] = pull.sum(axis=1)
                    by_sigma += float(pull.sum(axis=0) @ intercepts)
                    worth[:-1] += gain * p[member]
            return np.append(by_eta @ self.predictor.matrix, [by_sigma] * self.random)

        return probabilities, gradient

    def check(self, theta: Array) -> None:
        if self.random and theta[-1] < -3:
            raise SurveyError("The random intercept's variance is estimated as 0. Fit the model without dependence=.")


def _both(first: Array, second: Array, odds_ratio: Array) -> Array:
    """Plackett's P(1, 1) for given margins, in the form that is free of cancellation on each side."""
    linear = 1 + (first + second) * (odds_ratio - 1)
    root = np.sqrt(np.maximum(linear**2 - 4 * odds_ratio * (odds_ratio - 1) * first * second, 0.0))
    return np.where(
        linear > 0, 2 * odds_ratio * first * second / (linear + root), (linear - root) / (2 * (odds_ratio - 1))
    )


@dataclass(frozen=True)
class TwoBinary(Response):
    """Two margins and a log odds ratio. `pattern` is 2 y₁ + y₂."""

    pattern: Array
    predictors: tuple[Predictor, Predictor, Predictor]
    labels: tuple[str, str]
    link: Link

    @property
    def blocks(self) -> list[Block]:
        prefixes = (*self.labels, "log_odds_ratio")
        return [Block.of(predictor, prefix + ":") for predictor, prefix in zip(self.predictors, prefixes, strict=True)]

    def _cells(self, theta: Array) -> tuple[Array, list[Array]]:
        """The four patterns' probabilities, and their derivatives in each of the three indexes."""
        parts = np.split(theta, np.cumsum([predictor.size for predictor in self.predictors])[:-1])
        one, two, association = (predictor(part) for predictor, part in zip(self.predictors, parts, strict=True))
        a, b, odds = self.link.inverse(one), self.link.inverse(two), np.exp(association)
        cells = np.column_stack(
            [_both(1 - a, 1 - b, odds), _both(1 - a, b, 1 / odds), _both(a, 1 - b, 1 / odds), _both(a, b, odds)]
        )
        # Moving along `swap` changes the odds ratio and leaves both margins alone.
        reciprocal, swap = 1 / cells, np.array([1.0, -1.0, -1.0, 1.0])
        along = swap / reciprocal.sum(axis=1, keepdims=True)
        by_first = np.array([-1.0, 0, 1, 0]) + along * reciprocal[:, [0, 2]].sum(axis=1, keepdims=True)
        by_second = np.array([-1.0, 1, 0, 0]) + along * reciprocal[:, [0, 1]].sum(axis=1, keepdims=True)
        return cells, [
            by_first * self.link.derivative(one)[:, None],
            by_second * self.link.derivative(two)[:, None],
            along,
        ]

    def density(self, theta: Array) -> tuple[Array, Array]:
        cells, slopes = self._cells(theta)
        own = np.arange(len(cells)), self.pattern
        pairs = zip(self.predictors, slopes, strict=True)
        return np.log(cells[own]), np.hstack(
            [part.matrix * (slope[own] / cells[own])[:, None] for part, slope in pairs]
        )

    def patterns(self, theta: Array) -> Outcomes:
        """(0, 0), (0, 1), (1, 0) and (1, 1)."""
        cells, slopes = self._cells(theta)
        pairs = list(zip(self.predictors, slopes, strict=True))
        return cells, lambda v: np.concatenate([(v * slope).sum(axis=1) @ part.matrix for part, slope in pairs])
