"""What depends on the order of the values, computed again under each replicate's weights."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from svypolars.engines.base import Rows
from svypolars.engines.folds import Batch, Fold
from svypolars.engines.searches import Search
from svypolars.estimates.measures import Members, Reweighting
from svypolars.estimates.statistics.pairs import grouped_pairs
from svypolars.expressions.tree import ONE
from svypolars.inference.arrays import Array, ratio
from svypolars.limits import check_table
from svypolars.survey.survey import Survey

_MOST_BINS = 2**20


def _rows(members: Members, survey: Survey, sets: Reweighting) -> Rows:
    known = members.classes.cells if members.classes else members.groups
    return survey.engine.rows(sets.weights.rows(survey.domain & members.target.member, known.matched))


def concentrations(members: Members, survey: Survey, sets: Reweighting) -> Array:
    """By set and group, the concentration index of the target's last value, ranked by its first."""
    values, groups, count = members.target.values, members.groups, sets.weights.count
    fold = grouped_pairs(values[0], values[-1], groups.code, groups.size, sets.block, sets.inputs, count)
    if (run := _rows(members, survey, sets).fold(fold)) is None:
        return np.full((count, groups.size), np.nan)
    sets.weights.check_finite(survey.engine, survey.domain, run.totals)
    return ratio(run.signed, run.totals[0] * run.totals[1])


class Distributions:
    """The distribution of a target's first value by group, under each set of weights. Arrays are sets by groups."""

    def __init__(self, members: Members, survey: Survey, sets: Reweighting) -> None:
        y, code, shape = members.target.values[0], members.groups.code, (sets.weights.count, members.groups.size)
        self._rows, self._inputs = _rows(members, survey, sets), (y, code, *sets.inputs)
        self._y, self._code, self._shape, self._block = y, code, shape, sets.block

        def update(state: Array | None, batch: Batch) -> Array:
            state, block = nothing.copy() if state is None else state, sets.block(batch)
            for group, rows in batch.split(code):
                w, values = block[:, rows], batch[y][rows]
                ends = np.where(w != 0, values, np.inf).min(axis=1), np.where(w != 0, values, -np.inf).max(axis=1)
                state[..., group] = merge(state[..., group], np.array([w.sum(axis=1), w @ values, *ends]))
            return state

        def merge(a: Array, b: Array) -> Array:
            return np.array([a[0] + b[0], a[1] + b[1], np.minimum(a[2], b[2]), np.maximum(a[3], b[3])])

        nothing = np.array([0, 0, np.inf, -np.inf])[:, None, None] + np.zeros(shape)
        state = self._rows.fold(Fold("find each replicate's range", self._inputs, shape[0], update, merge))
        self.weight, self.total, *self._ends = nothing if state is None else state
        sets.weights.check_finite(survey.engine, survey.domain, self.weight)

    def _histograms(self, searches: Sequence[Search]) -> Fold:
        """What `Search.narrowed` takes, where each set's part of each group has a range of its own."""
        y, code, (count, groups), weights = self._y, self._code, self._shape, self._block
        bins = int(np.clip(_MOST_BINS // (count * groups * len(searches)), 8, 4096))
        check_table(4 * len(searches) * bins, count * groups, "The replicates' histograms", "Use fewer groups.")
        bounds = [(search.low.reshape(count, groups), search.high.reshape(count, groups)) for search in searches]

        def update(state: list[Array] | None, batch: Batch) -> list[Array]:
            state = state or [
                np.full((len(bounds), count * groups * bins), start) for start in (0.0, np.inf, -np.inf, 0.0)
            ]
            values, group, block = batch[y], batch.codes(code), weights(batch)
            for (lows, highs), sums, least, most, negative in zip(bounds, *state, strict=True):
                near = np.flatnonzero(
                    (values >= np.fmin.reduce(lows)[group]) & (values <= np.fmax.reduce(highs)[group])
                )
                low, high, w = lows[:, group[near]], highs[:, group[near]], block[:, near]
                inside = (values[near] >= low) & (values[near] <= high) & (low < high) & (w != 0)
                which, rows = np.nonzero(inside)
                at, low, high, w = values[near][rows], low[inside] / 2, high[inside] / 2, w[inside]
                place = (which * groups + group[near][rows]) * bins
                place += ((at / 2 - low) / (high - low) * (bins - 1)).astype(np.intp)
                np.add.at(sums, place, w)
                np.add.at(negative, place[w < 0], w[w < 0])
                np.minimum.at(least, place, at)
                np.maximum.at(most, place, at)
            return state

        def merge(a: list[Array], b: list[Array]) -> list[Array]:
            return [a[0] + b[0], np.minimum(a[1], b[1]), np.maximum(a[2], b[2]), a[3] + b[3]]

        return Fold("narrow down each replicate's quantiles", self._inputs, 4 * count, update, merge)

    def quantiles(self, shares: Sequence[float]) -> Array:
        """For each share, the least value at which each distribution function reaches it."""
        ends, weight = [end.ravel() for end in self._ends], np.where(self.weight > 0, self.weight, np.nan).ravel()
        searches = [Search.of(self._y, ONE, self._code, ends, weight, share) for share in shares]
        while active := {search.key: search for search in searches if (search.low < search.high).any()}:
            state = self._rows.fold(self._histograms([*active.values()]))
            parts = zip(*(part.reshape(len(active), len(weight), -1) for part in state), strict=True)
            histograms = dict(zip(active, parts, strict=True))
            searches = [each.narrowed(*histograms[each.key]) if each.key in active else each for each in searches]
        return np.array([search.low for search in searches]).reshape(len(shares), *self._shape)

    def lorenz(self, shares: Sequence[float]) -> Array:
        """For each share of the weight, the share of the total that the lowest values hold."""
        cuts, y, code, weights = self.quantiles(shares), self._y, self._code, self._block

        def kernel(batch: Batch) -> list[Array]:
            sums, block = np.zeros(cuts.shape), weights(batch)
            for group, rows in batch.split(code):
                w, values = block[:, rows], batch[y][rows]
                sums[..., group] = [np.vecdot(w, np.minimum(values - cut[:, None], 0)) for cut in cuts[..., group]]
            return [sums]

        fold = Fold.of("find each replicate's Lorenz curve", self._inputs, self._shape[0], kernel)
        (shortfalls,) = self._rows.fold(fold) or [0.0]
        return ratio(shortfalls + np.array(shares)[:, None, None] * cuts * self.weight, self.total)


def shared(method: str, shares: Sequence[float], members: Members, survey: Survey, sets: Reweighting) -> Array:
    """What a method of `Distributions` gives at the target's own share. All the `shares` take the same passes."""
    target = members.target
    if (key := (method, shares, target.member, target.values)) not in sets.memo:
        sets.memo[key] = getattr(Distributions(members, survey, sets), method)(shares)
    return sets.memo[key][shares.index(target.argument)]
