"""Quantiles, with Woodruff's interval."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from svypolars.errors import SurveyError
from svypolars.estimates.measures import Interval, Measure, Members, Steps, Target
from svypolars.estimates.statistics.base import Statistic
from svypolars.expressions.coding import Factor
from svypolars.expressions.columns import ColumnInput, Columns, flattened
from svypolars.expressions.tree import compare, when
from svypolars.inference.arrays import Array, ratio
from svypolars.inference.distributions import t_critical
from svypolars.limits import finite


@dataclass(frozen=True, eq=False)
class Quantile(Statistic):
    """A quantile. The interval of the share at or below it is mapped back to the values, as Woodruff's is."""

    probabilities: tuple[float, ...] = (0.5,)
    kind = "quantile"
    is_ordered = True

    def targets(self, columns: Columns, names: Sequence[str], factors: Mapping[str, Factor]) -> list[Target]:
        return [replace(self.target(columns, names), level=f"{p:.12g}", argument=p) for p in self.probabilities]

    def measure(self, members: Members) -> Steps[Measure]:
        (quantile,) = yield from members.quantiles(members.target.argument)
        below = when(compare(members.target.values[0], "<=", members.each(quantile)), 1.0)
        (total,) = yield from members.sums(below)
        return replace(members.ratio(below, total), shown=quantile)

    def bounds(self, members: Members, measure: Measure, error: Array, confidence: float) -> Steps[Interval]:
        """The standard error is the interval's length over twice the critical value."""
        critical = t_critical(confidence, members.df)
        below, above = (measure.estimate + sign * critical * error for sign in (-1, 1))
        # At the greatest value the share is 1, whose exact bound goes by the number of rows.
        at_end = np.isnan(error) & (measure.estimate > 1 - 1e-12) & (members.df > 0) & (members.n > 1)
        below = np.where(at_end, ((1 - confidence) / 2) ** (1 / np.maximum(members.n, 1)), below)
        low, high = yield from members.quantiles(below, above)
        std_error = (high - low) / (2 * critical)
        # A quantile falls as the share below a fixed point rises.
        return Interval(std_error, low, high, -np.where(error == 0, 0.0, ratio(std_error, error)))


@dataclass(frozen=True, eq=False)
class Median(Quantile):
    """The quantile at one half, under its own name."""

    kind = "median"

    def targets(self, columns: Columns, names: Sequence[str], factors: Mapping[str, Factor]) -> list[Target]:
        return [replace(self.target(columns, names), argument=0.5)]


def quantile(column: ColumnInput, probabilities: float | Iterable[float] = 0.5) -> Statistic:
    """The least value whose weighted distribution function reaches each probability, with Woodruff's interval.

    Args:
        column: One or more columns.
        probabilities: One or more numbers from 0 to 1.

    Example:
        d.agg(sv.quantile("y", [0.25, 0.5, 0.75]))
    """
    given = (
        probabilities if isinstance(probabilities, Iterable) and not isinstance(probabilities, str) else [probabilities]
    )
    values = tuple(finite(value, "A quantile's probability") for value in given)
    if not values or min(values) < 0 or max(values) > 1:
        raise SurveyError(f"Quantiles need probabilities between 0 and 1, not {probabilities!r}.")
    return Quantile(flattened([column]), values)


def median(*columns: ColumnInput) -> Statistic:
    """The quantile at one half.

    Args:
        columns: Column names, Polars selectors or row expressions.

    Example:
        d.agg(sv.median("y"))
    """
    return Median(flattened(columns))
