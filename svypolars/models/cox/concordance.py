"""Harrell's concordance, with weights: of the pairs whose order of failure is known, the share that a model gets right.

A pair is an event and a row of its stratum that is at risk then and has no event at that time. It weighs the product of
their weights, and a tie in the hazards counts half.
"""

from __future__ import annotations

import numpy as np

from svypolars.engines.base import Rows
from svypolars.engines.folds import Batch
from svypolars.estimates.curves.timeline import Span
from svypolars.estimates.statistics.pairs import pair_fold
from svypolars.expressions.tree import Expr
from svypolars.inference.arrays import Array, ratio


def _outlasting(span: Span, batch: Batch) -> tuple[Array, Array]:
    """The slots whose events each row outlasts: from the first, up to but not including the second."""
    places = span.places(batch)
    entries = span.starts[span.segment[places.exits]] if places.entries is None else places.entries
    return entries + 1, np.maximum(places.exits + 1 - places.events, entries + 1)


def _signed_sum(ranks: Array, w: Array, events: Array, slots: Array, start: Array, stop: Array, size: int) -> float:
    """Σ w_i w_j sign(rank_i − rank_j) over a block's pairs, each met at the highest bit where its ranks differ."""
    total = 0.0
    for bit in range(int(ranks[-1]).bit_length()):
        base, side = (ranks >> bit + 1) * size, 2.0 * (ranks >> bit & 1) - 1
        order = np.argsort(keys := np.concatenate([base + start, base + stop]), kind="stable")
        changes = np.concatenate([[w, w * side], [-w, -w * side]], axis=1)[:, order]
        at = np.searchsorted(keys[order], (base + slots)[events], "right")
        plain, signed = np.pad(np.cumsum(changes, axis=1), ((0, 0), (1, 0)))[:, at]
        total += w[events] @ (side[events] * plain - signed) / 2
    return total


def concordance(rows: Rows, span: Span, hazard: Expr, weight: Expr) -> float:
    """From one pass in the order of the rows' log `hazard`. It is NaN if there is no pair."""

    def totals(batch: Batch) -> Array:
        places, w, size = span.places(batch), batch[weight], span.size
        start, stop = (np.bincount(slots, w, size + 1) for slots in _outlasting(span, batch))
        return np.array([np.bincount(places.exits, w * places.events, size), np.cumsum(start - stop)[:size]])

    def within(batch: Batch, hazards: Array) -> tuple[Array, Array]:
        places, signed, ranks = (
            span.places(batch),
            np.zeros(span.size),
            np.cumsum(np.diff(hazards, prepend=hazards[0]) > 0),
        )
        signed[0] = _signed_sum(
            ranks, batch[weight], places.events, places.exits, *_outlasting(span, batch), span.size + 1
        )
        return totals(batch), signed

    pairs = rows.fold(pair_fold(hazard, (weight, *span.inputs), 4, totals, within))
    (events, others), least = pairs.totals, 1e-12 * pairs.totals[0].sum() ** 2
    return 0.5 + float(ratio(pairs.signed.sum(), 2 * events @ others)) if events @ others > least else np.nan
