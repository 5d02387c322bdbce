"""A first look at supplied replicate columns: whether they are weights at all, and which rows they weight."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from svypolars.engines.base import Engine, Rows
from svypolars.engines.folds import Batch, Fold
from svypolars.errors import SurveyError, listing, warn
from svypolars.expressions.tree import ONE, TRUE, Expr, KeyTable, compare, when
from svypolars.inference.arrays import Array, ratio
from svypolars.weighting.replicates import SuppliedColumns

_FIRST_ROWS = 2_000
_FAR = 10.0
# The work grows as the square of the number of samples that have their own replicates.
_MOST_SAMPLES = 6


def _profile(rows: Rows, source: SuppliedColumns, columns: Sequence[Expr]) -> tuple[Array, Array]:
    """Each column's total over the weight's, and whether it holds only 0 and 1."""

    def kernel(batch: Batch) -> list[Array]:
        values, base = np.nan_to_num(batch.stack(columns), posinf=0, neginf=0), batch[source.base]
        others = ((values != 0) & (values != 1)).sum(axis=1)
        return [values @ base if source.factors else values.sum(axis=1), base.sum(), others]

    fold = Fold.of("check the replicate weights", (source.base, *columns), len(columns), kernel)
    totals, weight, others = rows.fold(fold)
    return ratio(totals, weight), others == 0


def check_supplied(engine: Engine, source: SuppliedColumns) -> None:
    """Look at the first rows, and read in full only the columns that look wrong there."""
    size, binary = _profile(engine.first_rows(_FIRST_ROWS), source, source.columns)
    flags_stand_out = not source.factors and binary.mean() < 0.5
    suspects = np.flatnonzero((size > _FAR / 2) | (size < 2 / _FAR) | (binary & flags_stand_out))
    if not suspects.size:
        return
    size, binary = _profile(engine.rows(TRUE), source, [source.columns[place] for place in suspects])
    bad = (size > _FAR) | ((size != 0) & ((size < 1 / _FAR) | (binary & flags_stand_out)))
    if bad.any():
        hint = "Leave them out of replicates=."
        if bad.sum() == len(source.columns):
            hint = f"Set factors={not source.factors} if they are {'weights' if source.factors else 'factors'}."
        raise SurveyError(
            f"{listing(source.names[place] for place in suspects[bad])} cannot be replicate weights: they are "
            f"flags, or their totals are far from the weight's ({size[bad][0]:.3g} times). {hint}"
        )


def with_unweighted_rows(engine: Engine, source: SuppliedColumns) -> SuppliedColumns:
    """Find out whether replicates weight rows whose own weight is 0. In those rows a null stands for 0."""
    if source.factors:
        return source

    def kernel(batch: Batch) -> list[Array]:
        return [np.array(np.count_nonzero(np.nan_to_num(batch.stack(source.columns))))]

    fold = Fold.of("look at the replicates of rows without weight", source.columns, len(source.columns), kernel)
    if not any(engine.rows(compare(source.base, "==", 0)).fold(fold) or ()):
        return source
    weighted = compare(source.base, "!=", 0)
    columns = tuple(when(Expr("or", weighted, Expr("is_number", column)), column) for column in source.columns)
    return replace(source, columns=columns, wider=True)


def for_each_sample(engine: Engine, source: SuppliedColumns, names: Sequence[str]) -> SuppliedColumns:
    """Give each of the independent samples that `names` tell apart its own replicates, which leave the others alone."""
    if not (keys := [*map(engine.columns.key, names)]):
        return source
    samples = KeyTable.distinct(keys, engine.aggregate("find the stacked samples", keys, []).keys)
    if samples.size > _MOST_SAMPLES:
        warn(
            f"The {samples.size} samples in {listing(names)} share their replicates. Each one's results are right, "
            "but the error of a comparison has chance covariances in it. To compare them as independent, keep at "
            f"most {_MOST_SAMPLES} in the data. To go on without this warning, name the replicates with replicates=.",
            "shared_replicates",
        )
    if not 1 < samples.size <= _MOST_SAMPLES:
        return source
    unchanged, count = ONE if source.factors else source.base, samples.size
    inside = [compare(samples.code, "==", place) for place in range(count)]
    columns = tuple(when(rows, column, unchanged) for rows in inside for column in source.columns)
    return replace(source, columns=columns, names=source.names * count, multipliers=np.tile(source.multipliers, count))
