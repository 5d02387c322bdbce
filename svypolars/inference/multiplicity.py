"""P-values adjusted for many tests. An unknown (NaN) p-value stays unknown and does not count as a test."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np

from svypolars.inference.arrays import Array


def _adjusted(p_values: Array, adjust: Callable[[Array, Array], Array]) -> Array:
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    result = np.full(len(p_values), np.nan)
    result[order] = np.minimum(adjust(p_values[order], np.arange(1, len(order) + 1)), 1.0)
    return result


def bonferroni(p_values: Array) -> Array:
    """Each p-value times the number of tests."""
    return _adjusted(p_values, lambda p, _: p * len(p))


def holm(p_values: Array) -> Array:
    """Holm's step-down control of the chance of any false rejection."""
    return _adjusted(p_values, lambda p, rank: np.maximum.accumulate(p * rank[::-1]))


def benjamini_hochberg(p_values: Array) -> Array:
    """Benjamini and Hochberg's step-up control of the false discovery rate."""
    return _adjusted(p_values, lambda p, rank: np.minimum.accumulate((p * len(p) / rank)[::-1])[::-1])


Adjustment = Literal["holm", "bonferroni", "fdr"]
ADJUSTMENTS = {"holm": holm, "bonferroni": bonferroni, "fdr": benjamini_hochberg}
