"""Running totals along an order, for rows that are in memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from svypolars.engines.folds import stable_order
from svypolars.engines.threads import in_order
from svypolars.inference.arrays import Array, running_sums


def _sorting(values: Array) -> tuple[Array, Array]:
    """The order of the values, and the values in that order.

    NumPy sorts numbers several times faster than it finds their order, so each carries its row's number in place of
    its last bits. A merge sort, which is quick on what is nearly sorted, then settles those that differ only there.
    """
    bits, last = values.astype(np.float64, copy=False).view(np.int64), 2 ** len(values).bit_length() - 1
    order = bits >> 63
    order &= 2**63 - 1
    order ^= bits  # These integers are in the order of the doubles.
    order &= ~last
    order |= np.arange(len(values))
    order.sort()
    order &= last
    ordered = values.take(order)
    if (ordered[1:] >= ordered[:-1]).all():
        return order, ordered
    settled = np.argsort(ordered, kind="stable")
    return order.take(settled), ordered.take(settled)


def running_totals(columns: Sequence[Array], labels: Array, codes: Array | None) -> Iterator[Array]:
    """`Engine.with_running`: each column's totals along the order of `labels`, among the rows of one code."""
    (order, labels), size = _sorting(labels), len(labels)
    is_first = np.zeros(size, bool)
    is_first[:1] = True
    if codes is not None and size:
        grouped = stable_order(codes.take(order))
        order, labels = order.take(grouped), labels.take(grouped)
        is_first[1:] = np.diff(codes.take(order)) != 0
    is_new = is_first.copy()
    is_new[1:] |= labels[1:] != labels[:-1]
    ties, starts = None if is_new.all() else np.flatnonzero(is_new), np.flatnonzero(is_first[is_new])

    def totals(column: Array) -> Array:
        values = column.take(order).astype(np.float64, copy=False)
        values = values if ties is None else np.add.reduceat(values, ties)
        middles, by_row = running_sums(values, starts) - values / 2, np.empty(size)
        by_row[order] = middles if ties is None else np.repeat(middles, np.diff(ties, append=size))
        return by_row

    return in_order(totals, columns)
