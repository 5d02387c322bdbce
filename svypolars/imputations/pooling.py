"""Tables of estimates from several imputations, as one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast, get_args

import numpy as np
import polars as pl

from svypolars.errors import listing, warn
from svypolars.inference.arrays import Array, ratio
from svypolars.inference.distributions import t_critical
from svypolars.inference.grouped import Groups
from svypolars.inference.intervals import ProportionInterval, proportion_interval, standard_errors, t_interval
from svypolars.inference.pooling import SCALES, aligned, mean_columns
from svypolars.inference.results import table
from svypolars.inference.vector import Estimated

# These are reported from the scale of their intervals. Any other is the plain mean, so that shares still sum to 1.
_CENTRED_ON_SCALE = ("geometric", "fisher")
# A share's interval that reaches further than this on its own scale rests on a few cases, which the scale exaggerates.
_WIDEST = 3.0


def pooled_rows(labels: Sequence[pl.DataFrame], vectors: Sequence[Estimated]) -> tuple[pl.DataFrame, Array, Estimated]:
    """The rows of labels that any imputation has, their positions in each, and the pooled vector."""
    union, places = aligned(labels)
    if (lacking := np.flatnonzero((places < 0).any(axis=0))).size:
        rows = (", ".join(str(part) for part in row if part is not None) for row in union[lacking].iter_rows())
        warn(f"Nulls for {listing(rows, 3)}: some imputations lack that group or level.", "imputations_differ")
    vector = Estimated.pool([vector.at(at, [None] * len(at)) for vector, at in zip(vectors, places, strict=True)])
    return union, places, vector


@np.errstate(over="ignore")
def with_intervals(vector: Estimated, scales: Array, n: Array, confidence: float) -> tuple[Estimated, Array, Array]:
    """Each interval is pooled on its own scale. A share too rare for that gets Korn and Graubard's, as NCHS caps it."""
    error, df = standard_errors(vector.variances), vector.df + np.zeros(len(scales))
    ends = np.array(t_interval(vector.values, error, df, confidence))
    values, slopes = vector.values.copy(), np.ones(len(n))
    for name in dict.fromkeys(scales):
        rows = scales == name
        if name in (*get_args(ProportionInterval), "survival"):
            method = cast("ProportionInterval", "nchs" if name in SCALES else name)
            ends[:, rows] = proportion_interval(method, vector.values[rows], error[rows], df[rows], n[rows], confidence)
        if scale := SCALES.get(name):
            pooled = Estimated.pool([each.on(scale) for each in vector.imputations])
            rows, spread = rows & np.isfinite(pooled.values), np.sqrt(np.abs(pooled.variances))
            if name in ("logit", "survival"):
                rows &= ~(t_critical(confidence, df) * spread > _WIDEST)
            ends[:, rows] = scale.back(np.array(t_interval(pooled.values, spread, df, confidence))[:, rows])
            if name in _CENTRED_ON_SCALE:
                values[rows] = scale.back(pooled.values[rows])
                slopes[rows] = np.nan_to_num(ratio(spread[rows] / scale.slope(values[rows]), error[rows]), nan=1.0)
    return replace(vector, values=values).stretched(slopes), ends[0], ends[1]


def pooled_table(
    imputations: Sequence[tuple[Groups, pl.DataFrame, Estimated, pl.DataFrame]], confidence: float
) -> tuple[Groups, pl.DataFrame, Estimated, pl.DataFrame]:
    """The groups, the table, the vector and the facts of `Estimates`, from those of each imputation."""
    each, tables, vectors, facts = zip(*imputations, strict=True)
    width, groups = tables[0].columns.index("estimate"), Groups.stacked(each)
    labels = [part.beside(frame[:, :width]) for part, frame in zip(each, tables, strict=True)]
    _, places, vector = pooled_rows(labels, vectors)
    # Each row takes its labels from the first imputation that has it.
    owner, starts = (places >= 0).argmax(axis=0), np.cumsum([0, *map(len, tables)])
    rows = starts[owner] + places[owner, np.arange(places.shape[1])]
    if groups.columns and (places != places[0]).any():
        order = groups.take(rows).order().astype(np.intp)
        rows, places, vector = rows[order], places[:, order], vector.through(lambda part: part.at(order, vector.names))
    rest, known = mean_columns([frame[:, width:] for frame in tables], places), mean_columns(facts, places)
    vector, low, high = with_intervals(vector, known["scale"].to_numpy(), rest["n"].to_numpy(), confidence)
    error, df = np.sqrt(np.where(vector.variances < 0, np.nan, vector.variances)), np.asarray(vector.df)
    numbers = {"estimate": vector.values, "std_error": error, "conf_low": low, "conf_high": high, "df": df}
    if "deff" in rest.columns:
        within = np.mean([part.variances for part in vector.imputations], axis=0)
        numbers["deff"] = rest["deff"].to_numpy() * np.nan_to_num(ratio(vector.variances, within), nan=1.0)
    named = pl.concat([frame[:, :width] for frame in tables])[rows]
    return groups.take(rows), named.hstack(rest.with_columns(table({**numbers, "fmi": vector.fmi}))), vector, known
