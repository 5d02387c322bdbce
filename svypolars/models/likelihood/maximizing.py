"""Newton's method for a log likelihood with an analytic gradient."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from svypolars.errors import SurveyError
from svypolars.inference.arrays import Array

Objective = Callable[[Array], tuple[float, Array]]
"""The value and the gradient. Parameters are standardized, and weights have a mean of 1."""

_MOST_STEPS = 80
_DIFFERENCE = 1e-4
_LONGEST_STEP = 2.0
# Less information than this share of the largest cannot be told from none.
_FLAT = 1e-8


class NoMaximumError(SurveyError):
    """Carries the last parameters and the direction in which the likelihood is flat or still rising."""

    def __init__(self, at: Array, direction: Array) -> None:
        super().__init__("The likelihood has no unique maximum.")
        self.at, self.direction = at, direction


@dataclass(frozen=True)
class Maximum:
    """The maximizer, with the value and the observed information there."""

    theta: Array
    value: float
    information: Array


def _information(objective: Objective, theta: Array) -> Array:
    """Central differences of the gradient, which are good to about eight digits."""
    rows = [objective(theta - step)[1] - objective(theta + step)[1] for step in _DIFFERENCE * np.eye(len(theta))]
    matrix = np.reshape(rows, (len(theta),) * 2) / (2 * _DIFFERENCE)
    return (matrix + matrix.T) / 2


@np.errstate(all="ignore")
def maximize(objective: Objective, start: Array, guess: Array | None = None, *, exact: bool = True) -> Maximum:
    """The information is recomputed only when progress slows and, if `exact`, at the end. `guess` is a first one."""
    theta, (value, gradient) = start, objective(start)
    information, fresh, length, step = guess, False, np.inf, np.zeros_like(start)
    for _ in range(_MOST_STEPS):
        if information is None:
            information, fresh = _information(objective, theta), True
        if not (np.isfinite(value) and np.isfinite(information).all()):
            break
        values, vectors = np.linalg.eigh(information)
        floor = _FLAT * max(np.abs(values).max(initial=0.0), 1.0)
        step = vectors @ (vectors.T @ gradient / np.maximum(np.abs(values), floor))
        previous, length = length, np.abs(step).max(initial=0.0)
        if length < 1e-7 or (fresh and length < 1e-6):
            if exact and not fresh:
                information = None
                continue
            if values.min(initial=np.inf) <= floor:
                raise NoMaximumError(theta, vectors[:, 0])
            return Maximum(theta + step, value, information)
        if length > previous / 3 and not fresh:
            information = None
            continue
        step = step * min(1.0, _LONGEST_STEP / length)
        for _ in range(30):
            trial = objective(theta + step)
            if trial[0] >= value - 1e-11 * (1 + abs(value)) and np.isfinite(trial[1]).all():
                break
            step = step / 2
        else:
            break
        theta, (value, gradient), fresh = theta + step, trial, False
    raise NoMaximumError(theta, step)
