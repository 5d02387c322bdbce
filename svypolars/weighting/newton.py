"""Newton's method on the convex problems behind weights, for every set of weights at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from svypolars.inference.arrays import Array, inverse, ratio, times

_TOLERANCE = 1e-11
_MOST_PASSES = 150


class Descent(NamedTuple):
    """For each set: the objective, its negative gradient, its second derivative, and the gradient's terms' size."""

    objective: Array
    gap: Array
    slopes: Array
    scale: Array


def minimized(descent: Callable[[Array], Descent], start: Array, rounding: float = 0.0) -> tuple[Array, Array]:
    """Each set's parameters, and whether it failed to converge. A step that does not lower the objective is halved.

    `rounding` is that of the rows' sums.
    """
    tolerance = max(_TOLERANCE, rounding)
    trial, best, step = start, start.copy(), np.zeros_like(start)
    lowest, least = np.full((2, len(start)), np.inf)
    for _ in range(_MOST_PASSES):
        with np.errstate(over="ignore", invalid="ignore"):
            objective, gap, slopes, scale = descent(trial)
            misfit = np.linalg.norm(np.where(scale == 0, 0.0, ratio(gap, scale)), axis=1)
            # Near the answer the objective is flat to rounding, and negative weights can bend it the other way.
            better = np.isfinite(misfit) & ((objective < lowest) | (misfit < least / 2))
        better |= misfit < tolerance
        best[better], lowest[better] = trial[better], objective[better]
        least[better] = np.minimum(least, misfit)[better]
        step[better] = times(inverse(slopes[better]), gap[better])
        step[~better] /= 2
        trial = best + step
        if (misfit < tolerance).all():
            break
    return trial, ~(misfit < tolerance)
