"""The statistics that a design's `agg` and `estimate` compute.

Each takes column names, Polars selectors or row expressions, one or several.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from svypolars.errors import SurveyError, one_of
from svypolars.expressions.columns import RowExpression
from svypolars.inference.intervals import PROPORTION_INTERVALS
from svypolars.limits import finite

ColumnInput = RowExpression | Sequence[RowExpression]


def flattened(items: Iterable[ColumnInput]) -> tuple[RowExpression, ...]:
    """Arguments that may each be a list, as one tuple."""
    return tuple(part for item in items for part in (item if isinstance(item, list | tuple) else [item]))  # type: ignore[misc]


@dataclass(frozen=True, eq=False)
class Statistic:
    """A request for one kind of statistic. Made by `sv.mean` and its siblings."""

    kind: str
    columns: tuple[RowExpression, ...] = ()
    denominators: tuple[RowExpression, ...] = ()
    probabilities: tuple[float, ...] = ()
    interval: str | None = None

    def __post_init__(self) -> None:
        if self.kind != "count" and not self.columns:
            raise SurveyError(f"{self.kind} needs at least one column.")


def mean(*columns: ColumnInput) -> Statistic:
    """The population mean."""
    return Statistic("mean", flattened(columns))


def total(*columns: ColumnInput) -> Statistic:
    """The population total."""
    return Statistic("total", flattened(columns))


def ratio(numerator: ColumnInput, denominator: ColumnInput) -> Statistic:
    """The ratio of two totals over the rows that have both; with several columns, of every pair."""
    if not (denominators := flattened([denominator])):
        raise SurveyError("ratio needs a denominator.")
    return Statistic("ratio", flattened([numerator]), denominators)


def proportion(*columns: ColumnInput, interval: str = "logit") -> Statistic:
    """The share of each level. `interval` is "logit", "korn_graubard", "wilson" or "wald"."""
    return Statistic("proportion", flattened(columns), interval=one_of(interval, PROPORTION_INTERVALS, "interval"))


def quantile(column: ColumnInput, probabilities: float | Iterable[float] = 0.5) -> Statistic:
    """The least value whose weighted distribution function reaches each probability, with Woodruff's interval."""
    given = (
        probabilities if isinstance(probabilities, Iterable) and not isinstance(probabilities, str) else [probabilities]
    )
    values = tuple(finite(value, "A quantile's probability") for value in given)
    if not values or min(values) < 0 or max(values) > 1:
        raise SurveyError(f"Quantiles need probabilities between 0 and 1, not {probabilities!r}.")
    return Statistic("quantile", flattened([column]), probabilities=values)


def variance(*columns: ColumnInput) -> Statistic:
    """The population variance, with the factor n/(n − 1)."""
    return Statistic("variance", flattened(columns))


def count() -> Statistic:
    """The population's size: the sum of the weights. The column `n` has the number of rows."""
    return Statistic("count")
