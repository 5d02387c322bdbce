"""NCHS's presentation standards for proportions, and for counts and rates (Parker and others, 2017 and 2023)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

import numpy as np
import polars as pl

from svypolars.engines.base import Aggregate, sum_of
from svypolars.errors import chosen
from svypolars.estimates.measures import Target
from svypolars.estimates.solving import Solved
from svypolars.expressions.tree import ONE, Expr, compare, when
from svypolars.inference.arrays import Array, ratio
from svypolars.inference.intervals import log_interval, proportion_interval

Reliability = Literal["nchs"]
Rules = Iterator[tuple[str, str, Array]]
"""A verdict, its reason, and where it holds. The first that holds decides."""


def checked_reliability(standard: Reliability | None) -> Reliability | None:
    """The user's standard of reliability, which must be a known one or None."""
    return None if standard is None else chosen(standard, Reliability, "standard of reliability")


def _of_shares(share: Array, error: Array, df: Array, n: Array) -> Rules:
    low, high = proportion_interval("nchs", share, error, df, n, 0.95)
    width, at_end = high - low, (share == 0) | (share == 1)
    yield "suppress", "fewer than 30 rows", n < 30
    yield "suppress", "no interval", np.isnan(width)
    yield "suppress", "effective sample size under 30", ~at_end & (ratio(share * (1 - share), error**2) < 30)
    yield "suppress", "interval at least 30 points wide", width >= 0.3
    yield "suppress", "interval wider than 130% of the estimate", (width > 0.05) & (ratio(width, share) > 1.3)
    yield "review", "estimate of 0 or 1", at_end
    yield "review", "fewer than 8 degrees of freedom", df < 8
    yield "ok", "its complement is unreliable", (width > 0.05) & (ratio(width, 1 - share) > 1.3)


def _of_counts(count: Array, error: Array, df: Array, n: Array, effective: Array, is_rate: Array) -> Rules:
    low, high = log_interval(count, error, df, 0.95)
    yield "suppress", "fewer than 10 events", (n < 10) & (is_rate == 1)
    yield "suppress", "fewer than 10 rows", n < 10
    yield "suppress", "no interval", np.isnan(high)
    yield "suppress", "effective sample size under 10", effective < 10 - 1e-9
    yield "suppress", "interval wider than 160% of the estimate", high - low > 1.6 * count
    yield "review", "fewer than 8 degrees of freedom", df < 8


def sums_for_evidence(weight: Expr, target: Target) -> list[Aggregate]:
    """The members whose value is neither 0 nor 1; and the values' sums, under no weight, the weight and its square."""
    y = target.values[0] if target.values else ONE
    other = when(compare(y * (1 - y), "!=", 0), 1.0)
    return [sum_of(when(target.member, part)) for part in (other, y, y * weight, y * weight * weight)]


def evidence(solved: Solved) -> dict[str, Array]:
    """What the verdicts need besides the estimates, for each row of their table.

    A mean of zeros and ones is a share, and their total a count, whose effective size is Kish's. A rate is judged
    as the count of its events is.
    """
    survey, wanted = solved.survey, [sums_for_evidence(solved.survey.weight, target) for target in solved.targets]
    aggregates = list(dict.fromkeys(item for part in wanted for item in part))
    sums = survey.count(survey.domain, groups=solved.groups.keys, aggregates=aggregates).values
    others, cases, total, squares = (solved.table([sums[item] for item in part]) for part in zip(*wanted, strict=True))
    binary, kinds = ~others.any(axis=0), np.array([statistic.kind for statistic in solved.statistics])
    facts = {
        "is_share": (kinds == "poverty_rate") | (np.isin(kinds, ["proportion", "mean"]) & binary),
        "is_count": (kinds == "rate") | (np.array([statistic.grows for statistic in solved.statistics]) & binary),
        "is_rate": kinds == "rate",
        "cases": cases,
        "effective": ratio(total**2, squares),
    }
    return {name: np.broadcast_to(values, cases.shape).ravel().astype(float) for name, values in facts.items()}


def flags(numbers: pl.DataFrame, facts: pl.DataFrame) -> dict[str, pl.Series]:
    """The columns of verdicts and reasons, for a table of estimates and its `evidence`."""
    estimate, error, df, n = numbers.select("estimate", "std_error", "df", "n").to_numpy().T
    is_share, is_count, *counts = facts.select("is_share", "is_count", "cases", "effective", "is_rate").to_numpy().T
    verdicts, reasons = np.full(len(n), None), np.full(len(n), "no standard for this statistic", dtype=object)
    for rows in (shares := np.flatnonzero(is_share == 1), np.flatnonzero(is_count == 1)):
        judged = estimate[rows], error[rows], df[rows]
        rules = _of_shares(*judged, n[rows]) if rows is shares else _of_counts(*judged, *(c[rows] for c in counts))
        verdicts[rows], reasons[rows] = "ok", None
        for verdict, reason, holds in reversed([*rules]):
            verdicts[rows[holds]], reasons[rows[holds]] = verdict, reason
    named = {"reliability": verdicts, "reliability_reason": reasons}
    return {name: pl.Series(values.tolist(), dtype=pl.String) for name, values in named.items()}
