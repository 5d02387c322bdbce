"""Weighting, one step at a time. A row's weight is how often it is counted, times the weight of one copy."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special


class NoWeightsError(Exception):
    """A step certainly has no answer, so the package must refuse."""


class UndecidedError(Exception):
    """The oracle's own solver gave up, so there is nothing to compare with."""


def root(function, start):
    found = optimize.root(function, start, method="hybr", options={"xtol": 1e-14})
    if not np.abs(found.fun).max() < 1e-11:
        raise UndecidedError
    return found.x


def indicators(values):
    return values[:, None] == np.unique(values)


@dataclass
class Filter:
    column: str


@dataclass
class Nonresponse:
    responded: str
    by: str | None

    def factors(self, rows, copies, weight):
        w, answered, factors = copies * weight, rows[self.responded], np.zeros(len(weight))
        for inside in indicators(rows[self.by] if self.by else factors).T:
            if w[inside & answered].sum() == 0 and w[inside].sum() != 0:
                raise NoWeightsError
            factors[inside & answered] = w[inside].sum() / w[inside & answered].sum() if w[inside].any() else 1
        return factors


@dataclass
class Rake:
    """With one margin, this is post-stratification."""

    margins: dict

    def matrix(self, rows):
        return np.column_stack([rows[name] == level for name, totals in self.margins.items() for level in totals]) * 1.0

    @property
    def totals(self):
        return np.array([total for totals in self.margins.values() for total in totals.values()])

    def factors(self, rows, copies, weight):
        x, factors = self.matrix(rows), np.ones(len(weight))
        if ((copies * weight) @ x == 0).any():
            raise NoWeightsError
        for _ in range(500):
            for inside, total in zip(x.T == 1, self.totals, strict=True):
                factors[inside] *= total / (copies * weight * factors)[inside].sum()
            if np.allclose((copies * weight * factors) @ x, self.totals, rtol=1e-14, atol=0):
                return factors
        raise UndecidedError


@dataclass
class Calibrate:
    """To the population's size and the total of one column. Without `totals`, to the first phase's estimates."""

    column: str
    totals: np.ndarray | None
    method: str
    bounds: tuple | None

    def matrix(self, rows):
        return np.column_stack([np.ones(len(rows[self.column])), rows[self.column]])

    def factor(self, index):
        low, high = self.bounds or (-np.inf, np.inf)
        if self.method == "logit":
            rate = (high - low) / ((1 - low) * (high - 1))
            return low + (high - low) * special.expit(rate * index + np.log((1 - low) / (high - 1)))
        return np.clip(1 + index if self.method == "linear" else np.exp(index), low, high)

    def factors(self, rows, copies, weight):
        x, w = self.matrix(rows), copies * weight
        if (self.bounds or self.method != "linear") and w[w < 0].sum() < -0.05 * w.sum():
            raise UndecidedError  # The equations may have several roots.
        return self.factor(x @ root(lambda at: ((w * self.factor(x @ at)) @ x - self.totals) / self.totals[0], [0, 0]))


@dataclass
class Trim:
    lower: float
    upper: float
    keep_total: bool

    def factors(self, rows, copies, weight):
        def trimmed(scale):
            return np.where(weight != 0, np.clip(scale * weight, self.lower, self.upper), 0)

        def excess(scale):
            return copies @ (trimmed(scale) - weight)

        if self.keep_total and (weight < 0).any():
            raise UndecidedError
        if self.keep_total and excess(1e-9) * excess(1e9) > 0:
            raise NoWeightsError
        scale = optimize.brentq(excess, 1e-9, 1e9, xtol=1e-16, rtol=1e-15, maxiter=500) if self.keep_total else 1
        return trimmed(scale) / np.where(weight != 0, weight, 1)


@dataclass
class SecondPhase:
    """A simple random sample of each class of the `strata` columns or, if those are None, independent draws."""

    selected: str
    strata: tuple | None
    probability: str

    def chances(self, rows, copies):
        """Each row's chance of selection, and each pair's. `copies` is how often each row is offered."""
        if self.strata is None:
            chances, classes = rows[self.probability], np.arange(len(copies))
            offered = taken = chances
        else:
            classes = sum(10**place * rows[name] for place, name in enumerate(self.strata)) + np.zeros(len(copies), int)
            offered, taken = (
                np.bincount(classes, counts)[classes] for counts in (copies, copies * rows[self.selected])
            )
            if ((taken == 0) & (offered != 0)).any():
                raise NoWeightsError
            if (copies % 1 == 0).all() and ((taken == 1) & (offered > 1)).any():
                raise UndecidedError
            chances = np.where(offered == 0, 1, taken / offered)
        after_one = np.where(offered > 1, (taken - 1) / (offered - 1), 1)
        pairs = chances[:, None] * np.where(classes[:, None] == classes, after_one, chances)
        return chances, np.where(np.eye(len(copies), dtype=bool), chances, pairs)


def tangent_factors(step, rows, w, frozen):
    """The convention for raking and bounded factors: they stay `frozen`, and a linear calibration does the rest.

    For post-stratification and linear calibration this is the step itself.
    """
    x = step.matrix(rows) * (frozen != 0)[:, None]
    return frozen + x @ np.linalg.lstsq((x.T * w) @ x, step.totals - (w * frozen) @ x, rcond=1e-11)[0]


@dataclass
class Weighted:
    """The end of a chain. `carriers` are the rows of its first step that fixes a total, if there is one."""

    weight: np.ndarray
    copies: np.ndarray
    domain: np.ndarray
    carriers: np.ndarray | None
    factors: list
    second_phase: tuple | None
    """Its selected rows, their chances, and those of their pairs."""
    befores: dict
    """The weights that each adjustment starts from."""


def run(steps, rows, copies, weight, tangent_to=None, second_copies=1):
    """Filters narrow the domain, and each adjustment takes the weight from the rows outside it.

    From a second phase on, each row is counted `second_copies` times as often. A replicate counts that phase's rows
    again, but a derivative takes its chances as given.
    """
    domain, carriers, history, phase = np.ones(len(weight), dtype=bool), None, [], None
    befores = {}
    for place, step in enumerate(steps):
        if isinstance(step, Filter):
            domain, factors = domain & rows[step.column], np.ones(len(weight))
        elif isinstance(step, SecondPhase):
            first_phase = copies * weight * domain
            phase = tangent_to.second_phase if tangent_to else None
            phase = phase or (domain & rows[step.selected], *step.chances(rows, copies * domain * (weight != 0)))
            factors, copies = phase[0] / phase[1], copies * second_copies
            weight = weight * factors
        else:
            if getattr(step, "totals", ()) is None:
                step = replace(step, totals=first_phase @ step.matrix(rows))
            if hasattr(step, "in_sample"):
                step = replace(step, in_sample=run(steps[:place], rows, domain | True, rows["w"]).weight != 0)
            weight = weight * domain
            befores[place] = copies * weight
            if not (copies * weight).any():
                raise UndecidedError
            if carriers is None and getattr(step, "keep_total", True):
                carriers = weight != 0
            curved = len(getattr(step, "margins", ())) > 1 or getattr(step, "bounds", None)
            if tangent_to and hasattr(step, "tangent"):
                factors = step.tangent(rows, copies * weight, tangent_to.factors[place], tangent_to.befores[place])
            elif tangent_to and (curved or (isinstance(step, Calibrate) and step.method == "raking")):
                factors = tangent_factors(step, rows, copies * weight, tangent_to.factors[place])
            else:
                factors = step.factors(rows, copies, weight)
            weight = weight * factors
        history.append(factors)
    return Weighted(copies * weight * domain, copies, domain, carriers, history, phase, befores)
