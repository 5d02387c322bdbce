"""The Gini coefficient, the poverty rate and the quantile share ratio, linearized as by Deville (1999)."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from svypolars.engines.folds import Batch, Fold, ordered
from svypolars.errors import SurveyError, chosen, warn
from svypolars.estimates.measures import Interval, Measure, Members, Reweighting, Steps, Target
from svypolars.estimates.statistics.base import Statistic
from svypolars.expressions.coding import Factor
from svypolars.expressions.columns import ColumnInput, Columns, flattened
from svypolars.expressions.tree import ONE, Expr, compare, when
from svypolars.inference.arrays import Array, ratio
from svypolars.inference.intervals import proportion_interval
from svypolars.limits import positive
from svypolars.survey.survey import Survey

Ties = Literal["whole", "split"]
# Tied rows with more than this share of the weight are a heap, where the values have no density.
_HEAP = 0.01


def _at(members: Members, value: Expr | float) -> tuple[Expr, Expr]:
    """The values whose weighted totals are the weight and the number of the rows that have exactly this value."""
    tied = compare(members.target.values[0], "==", value)
    return when(tied, 1.0), when(tied, 1 / members.row_weight)


def _gini_in_replicates(members: Members, survey: Survey, sets: Reweighting) -> Array:
    """One pass in the order of y. A run of rows is summed up by Σw, Σwy and the weighted gaps of its pairs."""
    y, code, shape = (
        ordered(members.target.values[0]),
        members.groups.code,
        (3, sets.weights.count, members.groups.size),
    )

    def kernel(batch: Batch) -> Array:
        sums, codes, block = np.zeros(shape), batch.codes(code), sets.block(batch)
        order = np.argsort(codes, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
            w = block[:, rows]
            below, mass = np.cumsum(w, axis=1), w * batch[y][rows]
            gaps = np.vecdot(mass, 2 * below - w - below[:, -1:])
            sums[..., codes[rows[0]]] = below[:, -1], mass.sum(axis=1), gaps
        return sums

    def merge(low: Array, high: Array) -> Array:
        sums = low + high
        sums[2] += low[0] * high[1] - low[1] * high[0]
        return sums

    known = members.classes.cells if members.classes else members.groups
    rows = survey.engine.rows(sets.weights.rows(survey.domain & members.target.member, known.matched))
    sums = rows.fold(Fold.of("find each replicate's Gini", (y, code, *sets.inputs), shape[1], kernel, merge))
    sets.weights.check_finite(survey.engine, survey.domain, sums := np.zeros(shape) if sums is None else sums)
    return ratio(sums[2], sums[0] * sums[1])


@dataclass(frozen=True, eq=False)
class Gini(Statistic):
    """ΣΣ w_i w_j |y_i − y_j| / (2 Σw Σwy)."""

    kind = "gini"
    is_ordered = True
    undefined = "the total is 0 or negative, and a Gini coefficient needs a positive one"

    def measure(self, members: Members) -> Steps[Measure]:
        (y,), weight, total = members.target.values, members.weight, members.totals[0]
        if (members.extremes[0] < 0).any():
            warn(
                f"There are negative values in {members.target.name}. They count as they are, so it can pass 1.",
                "negative_values",
            )
        total = np.where(total > 0, total, np.nan)
        below, mass = yield from members.running(ONE, y)
        distance = y * (2 * below - members.each(weight)) + members.each(total) - 2 * mass
        (gaps,) = yield from members.sums(distance)
        estimate = ratio(gaps, 2 * weight * total)
        influence = distance - members.each(estimate * total) - y * members.each(estimate * weight)
        replicated = functools.partial(_gini_in_replicates, members)
        return Measure(estimate, influence, weight * total, (), ratio, in_replicates=replicated)


@dataclass(frozen=True, eq=False)
class PovertyRate(Statistic):
    """The share below a line that follows the median of all groups together, whose error therefore counts."""

    share: float = 0.6
    kind = "poverty_rate"
    is_ordered = True

    @property
    def scale(self) -> str:
        return "logit"

    def targets(self, columns: Columns, names: Sequence[str], factors: Mapping[str, Factor]) -> list[Target]:
        return [replace(self.target(columns, names), level=f"{self.share:.12g}")]

    def measure(self, members: Members) -> Steps[Measure]:
        (y,), least, most = members.target.values, *members.extremes
        low, median, high = yield from members.overall_quantiles(0.25, 0.5, 0.75)
        if median <= 0:
            raise SurveyError(f"Cannot compute {members.target.name}: the median is {median:g}, and must be positive.")
        # Silverman's bandwidth, from the quartiles or, if those are equal, from the range.
        spread = (high - low) or (most.max() - least.min()) / 4 or 1.0
        bandwidth = 0.79 * spread * max(members.n.sum(), 1) ** -0.2

        def near(point: float) -> Expr:
            return Expr("exp", (gap := (y - point) / bandwidth) * gap * -0.5)

        poor, lower = when(compare(y, "<", self.share * median), 1.0), when(compare(y, "<=", median), 1.0)
        total, at_line = yield from members.sums(poor, near(self.share * median))
        # The line is uncertain by about two standard errors of a normal sample's median.
        reach = self.share * 1.86 * spread * max(members.n.sum(), 1) ** -0.5
        beside = when(compare(Expr("abs", y - self.share * median), "<=", reach), 1.0)
        weight, half, at_median, tied, tied_rows, close, smooth = yield from members.overall_sums(
            ONE, lower, near(median), *_at(members, median), beside, near(self.share * median)
        )
        expected, chance = smooth * reach / bandwidth * (2 / np.pi) ** 0.5, 5 * weight / max(members.n.sum(), 1)
        if (tied > _HEAP * weight and tied_rows > 1.5) or close > 2 * expected + _HEAP * weight + chance:
            warn(
                f"The values are heaped at the median or beside the line of {members.target.name}, so the line or the "
                "rate moves in jumps, and the standard error may be far off. Use a fixed line, as in "
                "proportion(sv.sql('y < 20000')), or replicated() on a bootstrap.",
                "heaped_values",
            )
        shared = lower - float(ratio(half, weight)), -self.share * ratio(at_line, at_median)
        return replace(members.ratio(poor, total), shared=shared, by=None)

    def bounds(self, members: Members, measure: Measure, error: Array, confidence: float) -> Interval:
        return Interval(
            error, *proportion_interval("logit", measure.estimate, error, members.df, members.n, confidence)
        )


@dataclass(frozen=True, eq=False)
class QuantileShareRatio(Statistic):
    """The total above the upper quantile, over the total at or below the lower one; or those of exact tails."""

    tail: float = 0.2
    ties: Ties = "whole"
    kind = "quantile_share_ratio"
    is_ordered = True
    undefined = "the total of the lowest values is 0 or negative, and a share ratio needs a positive one"

    def targets(self, columns: Columns, names: Sequence[str], factors: Mapping[str, Factor]) -> list[Target]:
        return [replace(self.target(columns, names), level=f"{self.tail:.12g}")]

    def measure(self, members: Members) -> Steps[Measure]:
        bottom, top = yield from members.quantiles(self.tail, 1 - self.tail)
        (y,), cuts = members.target.values, (bottom, top)
        tails = when(compare(y, "<=", members.each(bottom)), 1.0), when(compare(y, ">", members.each(top)), 1.0)
        wanted = [
            value
            for inside, cut in zip(tails, cuts, strict=True)
            for value in (inside, inside * y, *_at(members, members.each(cut)))
        ]
        sums = np.reshape((yield from members.sums(*wanted)), (2, 4, -1))
        shares, totals, tied = ratio(sums[:, 0], members.weight), sums[:, 1], ratio(sums[:, 2], members.weight)
        moves = np.array(cuts)
        if self.ties == "split":
            shares, totals = np.full_like(shares, self.tail), totals + moves * (self.tail - shares) * members.weight
        elif (heaped := (tied > _HEAP) & (sums[:, 3] > 1.5)).any():
            warn(
                f"The values are heaped at a cut of {members.target.name}, so its tails differ in size and its "
                "standard error is rough. ties='split' takes tails of exactly equal size.",
                "heaped_values",
            )
            # A cut that lies deep inside a heap does not move with the weights.
            depth = np.minimum(np.abs(shares - self.tail), tied - np.abs(shares - self.tail))
            moves[heaped & (depth**2 * members.n > 4 * self.tail * (1 - self.tail))] = 0.0
        # A row that joins a tail pushes out one at its cut.
        lower, upper = (
            inside * (y - members.each(cut)) + members.each(cut * share)
            for inside, cut, share in zip(tails, moves, shares, strict=True)
        )
        return replace(members.ratio(upper, totals[1], lower, np.where(totals[0] > 0, totals[0], np.nan)), by=None)


def gini(*columns: ColumnInput) -> Statistic:
    """The Gini coefficient of inequality.

    Args:
        columns: Column names, Polars selectors or row expressions.

    Example:
        d.agg(sv.gini("m"))
    """
    return Gini(flattened(columns))


def poverty_rate(column: ColumnInput, share: float = 0.6) -> Statistic:
    """The share below a line, which is a share of the median of the whole domain, and not of each group.

    Args:
        column: One or more columns of income.
        share: The line, as a share of the median.

    Example:
        d.agg(sv.poverty_rate("y", share=0.5))
    """
    return PovertyRate(flattened([column]), positive(share, "The poverty line's share of the median"))


def quantile_share_ratio(column: ColumnInput, tail: float = 0.2, *, ties: Ties = "whole") -> Statistic:
    """The total of the highest values over that of the lowest: by default, S80/S20.

    Args:
        column: One or more columns of income.
        tail: The share of the population at each end.
        ties: Rows tied at a cut count as below it, by Eurostat's rule. With "split" they are shared out, so that each
            tail holds exactly its share.

    Example:
        d.agg(sv.quantile_share_ratio("y", 0.25))
    """
    if positive(tail, "tail") > 0.5:
        raise SurveyError(f"tail is the share at each end, so at most 0.5, not {tail!r}.")
    return QuantileShareRatio(flattened([column]), float(tail), chosen(ties, Ties, "rule for ties"))
