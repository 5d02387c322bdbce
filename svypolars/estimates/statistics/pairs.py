"""Sums over all pairs of rows, from one pass in the order of a rank.

The sum is Σ a_i b_j sign(rank_i − rank_j). Gini's coefficient, the concentration index, the area under the ROC curve
and a survival model's concordance are each this sum over a product of totals.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from svypolars.engines.folds import Batch, Fold, ordered
from svypolars.expressions.tree import Expr
from svypolars.inference.arrays import Array


class Run(NamedTuple):
    """Some consecutive rows. `totals` holds Σa and Σb along its first axis; `signed` is the sum over their pairs.

    The rows of the `low` and `high` ranks have totals of their own, since they may tie with those of the next run.
    """

    totals: Array
    signed: Array
    low: float
    at_low: Array
    high: float
    at_high: Array


def _across(upper: Array, lower: Array) -> Array:
    return upper[0] * lower[1] - lower[0] * upper[1]


def _joined(first: Run, second: Run) -> Run:
    tied = first.high == second.low
    signed = first.signed + second.signed + _across(second.totals, first.totals)
    return Run(
        first.totals + second.totals,
        signed - _across(second.at_low, first.at_high) if tied else signed,
        first.low,
        first.at_low + second.at_low if first.low == second.low else first.at_low,
        second.high,
        second.at_high + first.at_high if first.high == second.high else second.at_high,
    )


def pair_fold(
    rank: Expr,
    inputs: Iterable[Expr],
    width: int,
    totals: Callable[[Batch], Array],
    within: Callable[[Batch, Array], tuple[Array, Array]],
) -> Fold:
    """The fold that gives the `Run` of all the rows.

    `totals` gives a block's Σa and Σb. `within` takes a block and its ranks, and gives those and its own signed sum.
    """
    order = ordered(rank)

    def kernel(batch: Batch) -> Run:
        ranks = batch[order]
        after, before = np.searchsorted(ranks, ranks[0], "right"), np.searchsorted(ranks, ranks[-1])
        ends = totals(batch.part(0, int(after))), totals(batch.part(int(before), batch.size))
        return Run(*within(batch, ranks), ranks[0], ends[0], ranks[-1], ends[1])

    return Fold.of("sum over the pairs of rows", (order, *inputs), width, kernel, _joined)


def grouped_pairs(
    rank: Expr,
    value: Expr,
    code: Expr,
    groups: int,
    weights: Callable[[Batch], Array],
    inputs: Iterable[Expr],
    sets: int,
) -> Fold:
    """The `pair_fold` of a = weight × value and b = weight, for each of some `sets` of weights and each group."""

    def within(batch: Batch, ranks: Array | None = None) -> tuple[Array, Array]:
        sums, block, y = np.zeros((3, sets, groups)), weights(batch), batch[value]
        for group, rows in batch.split(code):
            w = block[:, rows]
            mass = w * y[rows]
            sums[:2, :, group] = mass.sum(axis=1), w.sum(axis=1)
            if ranks is not None:
                if len(starts := np.flatnonzero(np.diff(ranks[rows], prepend=np.nan) != 0)) < w.shape[1]:
                    w, mass = (np.add.reduceat(part, starts, axis=1) for part in (w, mass))
                below = np.cumsum(w, axis=1)
                sums[2, :, group] = np.vecdot(mass, 2 * below - w - below[:, -1:])
        return sums[:2], sums[2]

    return pair_fold(rank, (value, code, *inputs), sets, lambda batch: within(batch)[0], within)
