"""Which estimates `compare` sets against which, and on what scale."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import Literal

import numpy as np
import polars as pl

from svypolars.errors import SurveyError, listing, warn
from svypolars.inference.arrays import Array, ratio
from svypolars.inference.pooling import SCALES
from svypolars.inference.vector import Estimated

Comparison = Literal["difference", "ratio", "odds_ratio"]
Pairs = Literal["reference", "all", "successive", "overall"]


def paired(
    by: str, levels: Sequence[str | None], strata: Sequence[object], pairs: Pairs, reference: str | None
) -> tuple[Array, Array]:
    """The rows to compare, and each one's partner. Partners agree in their `strata`; a level of None is a subtotal."""
    order = [level for level in dict.fromkeys(levels) if level is not None]
    if reference is not None and pairs != "reference":
        raise SurveyError(f"reference goes with pairs='reference', not {pairs!r}.")
    if pairs == "overall" and None not in levels:
        raise SurveyError(f"pairs='overall' needs the subtotal over {by!r}. Use rollup({by!r}) in place of group_by.")
    base = next(iter(order), "") if reference is None else reference
    if base not in order or len(order) < 2 - (pairs == "overall"):
        raise SurveyError(f"compare needs the reference level {base!r} and another, but {by!r} has {listing(order)}.")
    earlier: dict[str | None, list[str | None]] = {level: [] for level in (*order, None)}
    wanted: dict[str, Sequence[tuple[str | None, str]]] = {
        "reference": [(base, level) for level in order if level != base],
        "successive": [*pairwise(order)],
        "overall": [(None, level) for level in order],
        "all": [*combinations(order, 2)] if pairs == "all" else [],
    }
    for first, second in wanted[pairs]:
        earlier[second].append(first)
    row_of = {key: row for row, key in enumerate(zip(strata, levels, strict=True))}
    matches = [
        (row, row_of.get((stratum, first)))
        for row, (stratum, level) in enumerate(zip(strata, levels, strict=True))
        for first in earlier[level]
    ]
    if unmatched := sum(partner is None for _, partner in matches):
        counterpart = f"counterpart with {by} = {base!r}" if pairs == "reference" else "counterpart"
        warn(f"{unmatched:,} estimate(s) are left out, since they have no {counterpart}.", "unmatched_estimates")
    rows, partners = np.array([match for match in matches if match[1] is not None], dtype=np.intp).reshape(-1, 2).T
    return rows, partners


def compared(values: Array, rows: Array, partners: Array, how: Comparison) -> tuple[Array, Array]:
    """The comparisons' values, and their gradients."""
    top, bottom = values[rows], values[partners]
    if how == "difference":
        result, slopes = top - bottom, (np.ones(len(rows)), -np.ones(len(rows)))
    elif how == "ratio":
        result = ratio(top, bottom)
        slopes = ratio(1, bottom), -ratio(result, bottom)
    else:
        if ((top < 0) | (top > 1) | (bottom < 0) | (bottom > 1)).any():
            raise SurveyError("An odds ratio compares shares, but some of these estimates lie outside 0 to 1.")
        result = ratio(top * (1 - bottom), bottom * (1 - top))
        slopes = ratio(1 - bottom, bottom * (1 - top) ** 2), -ratio(top, (1 - top) * bottom**2)
    matrix, places = np.zeros((len(rows), len(values))), np.arange(len(rows))
    matrix[places, rows], matrix[places, partners] = map(np.nan_to_num, slopes)
    return result, matrix


def on_log_scale(ratios: Estimated, confidence: float) -> pl.DataFrame:
    """Tests of 1 and intervals on the log scale, beside standard errors on the ratios' own."""
    logs = ratios.through(lambda vector: vector.on(SCALES["log"]))
    if np.isnan(logs.values).any():
        warn(
            "Some ratios have no interval or test, since an estimate is null, 0 or of the other sign, and has no log.",
            "no_interval",
        )
    shown, plain = logs.tidy(confidence, exponentiate=True), ratios.tidy(confidence)
    error = shown["estimate"] * shown["std_error"]
    return shown.with_columns(
        shown["estimate"].fill_null(plain["estimate"]), std_error=error.fill_null(plain["std_error"])
    )
