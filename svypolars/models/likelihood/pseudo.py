"""Scott and Wild's pseudo-likelihood (equation 4.2), with the nuisance parameters π profiled out.

    Σ_units [log P_h + log f − log Σ_k π_k Q_k] − Σ_h (N_h − n_h) log(1 − π_h)

The solution is a maximum in (θ, γ) and a minimum in π. The function is convex in π, so π is solved for
at each (θ, γ), and the profile's inverse information is the (θ, γ) block of the whole one's inverse.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from svypolars.errors import SurveyError, listing, warn
from svypolars.inference.arrays import Array
from svypolars.models.likelihood.data import Data
from svypolars.models.likelihood.schemes import Scheme


@dataclass(frozen=True)
class Strata:
    """Each unit's stratum and covariate class, and each stratum's label and size in the population."""

    of_unit: Array
    labels: Sequence[object]
    population: Array
    class_of_unit: Array
    class_labels: Sequence[object]


def match_strata(data: Data, scheme: Scheme, strata: Strata) -> Array:
    """The stratum of each class (rows) and category (columns); one past the last where none was sampled.

    A stratum may merge categories, but a class's category must lie in a single stratum.
    """
    count, shape = len(strata.labels), (len(strata.class_labels), len(scheme.labels))
    cell = strata.class_of_unit * shape[1] + scheme.category
    votes = sparse.coo_array((np.ones(len(cell)), (cell, strata.of_unit)), (shape[0] * shape[1], count)).tocsr()
    table = np.where(votes.sum(axis=1) > 0, votes.argmax(axis=1), count)
    if (astray := table[cell] != strata.of_unit).any():
        first = int(astray.argmax())
        raise SurveyError(
            f"The design's strata do not agree with the selection scheme in {data.describe(astray)}. The first has "
            f"{scheme.labels[scheme.category[first]]} and is in stratum {strata.labels[strata.of_unit[first]]!r}, but "
            f"most like it are in {strata.labels[table[cell[first]]]!r}. If strata also follow covariates, name "
            "those in within=."
        )
    table = table.reshape(shape)
    if scheme.open_ended:
        for row in table:
            last = np.flatnonzero(row < count)[-1]
            row[last:] = row[last]
    if (absent := table == count).any():
        if (never := absent.all(axis=0)).any() and not scheme.open_ended:
            raise SurveyError(f"No sampled unit has {scheme.labels[never.argmax()]}. Every stratum needs a sample.")
        cells = (
            f"{scheme.labels[k]} in {strata.class_labels[place]!r}"
            for place, k in zip(*np.nonzero(absent), strict=True)
        )
        warn(f"No sampled unit has {listing(cells, quoted=False)}, so the population is taken to have none either.")
    return table


class Profile:
    """The objective in (θ, γ). It remembers its last π as the next one's starting point."""

    def __init__(self, data: Data, scheme: Scheme, strata: Strata) -> None:
        self._response, self._scheme = data.response, scheme
        self._split = sum(len(block.names) for block in data.response.blocks)
        self._strata = match_strata(data, scheme, strata)[strata.class_of_unit]
        sampled = np.append(np.bincount(strata.of_unit, minlength=len(strata.labels)), 1)
        population = np.append(strata.population, 1)
        self._free = population > sampled * (1 + 1e-9)
        self._unsampled = (population - sampled)[self._free]
        self._fractions = self._pi = np.where(self._free, sampled / population, 1.0)

    def _penalty(self, chances: Array, pi: Array) -> tuple[float, Array]:
        selected = (chances * pi[self._strata]).sum(axis=1)
        return float(-np.log(selected).sum() - self._unsampled @ np.log1p(-pi[self._free])), selected

    def _solve_pi(self, chances: Array) -> tuple[float, Array] | None:
        pi, free, size = self._pi, self._free, len(self._free)
        value, selected = self._penalty(chances, pi)
        if not np.isfinite(value):
            pi = self._fractions
            value, selected = self._penalty(chances, pi)
        for _ in range(200):
            if not np.isfinite(value):
                break
            shares, rest = chances / selected[:, None], self._unsampled / (1 - pi[free])
            gradient = rest - np.bincount(self._strata.ravel(), shares.ravel(), size)[free]
            pairs = self._strata[:, :, None] * size + self._strata[:, None, :]
            hessian = np.bincount(pairs.ravel(), (shares[:, :, None] * shares[:, None, :]).ravel(), size * size)
            step = np.zeros(size)
            step[free] = -np.linalg.solve(
                hessian.reshape(size, size)[np.ix_(free, free)] + np.diag(rest / (1 - pi[free])), gradient
            )
            decrement = -float(step[free] @ gradient)
            for _ in range(60):
                trial = self._penalty(chances, pi + step)
                if trial[0] <= value + 1e-9 * (1 + abs(value)):
                    break
                step /= 2
            pi, (value, selected) = pi + step, trial
            if decrement < 1e-13:
                self._pi = pi
                return value, selected
        return None

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        theta, gamma = np.split(parameters, [self._split])
        (log_density, scores), (log_selected, by_gamma) = self._response.density(theta), self._scheme.selected(gamma)
        chances, gradient = self._scheme.chances(theta, gamma)
        if (solved := self._solve_pi(chances)) is None:
            return -np.inf, np.full(len(parameters), np.nan)
        own = np.append(scores.sum(axis=0), by_gamma)
        return log_density.sum() + log_selected + solved[0], own - gradient(self._pi[self._strata] / solved[1][:, None])
