"""The unweighted counts that a table shows."""

from __future__ import annotations

import numpy as np
import polars as pl

from svypolars.engines.base import sum_of
from svypolars.expressions.tree import ONE
from svypolars.inference.arrays import Array
from svypolars.survey.survey import Survey

ROWS = sum_of(ONE)
"""The rows in a cell. Its mean over imputations is exact, whereas an engine's own count is rounded in each cell."""


def whole(counts: Array) -> Array:
    """Counts that were averaged over imputations, as whole numbers."""
    return np.rint(counts).astype(np.int64)


def pooled_count(survey: Survey, estimates: pl.DataFrame) -> int:
    """How many imputations some estimates were pooled over; 0 if they read nothing imputed."""
    return len(survey.copies) if "fmi" in estimates.columns else 0
