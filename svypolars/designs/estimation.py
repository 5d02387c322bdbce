"""The methods of a design that estimate statistics."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import polars as pl

from svypolars.designs.transforms import Transforms
from svypolars.errors import SurveyError
from svypolars.estimates.design_effects import Deff, checked_deff
from svypolars.estimates.lifetimes import Times
from svypolars.estimates.own_function import Function, estimate_function
from svypolars.estimates.ratio_mean import RatioMean, estimate_ratio_mean
from svypolars.estimates.reliability import Reliability, checked_reliability
from svypolars.estimates.results import Estimates, compute
from svypolars.estimates.statistics import inequality, moments, quantile, shares, survival, totals
from svypolars.estimates.statistics.base import Statistic
from svypolars.estimates.targets import bind
from svypolars.expressions.columns import ColumnInput, RowExpression, flattened
from svypolars.inference.intervals import CountInterval, ProportionInterval
from svypolars.limits import Confidence, confidence_level
from svypolars.sample import Sample
from svypolars.variances.resolve import resolve
from svypolars.weighting.totals import Totals

Statistics = Statistic | Sequence[Statistic]


def listed(statistics: Iterable[Statistics]) -> list[Statistic]:
    """Arguments that may each be a list, as one list."""
    return [part for item in statistics for part in (item if isinstance(item, list | tuple) else [item])]  # type: ignore[misc]


@dataclass(frozen=True, repr=False, eq=False)
class Estimation(Transforms):
    """See `Design`."""

    def _ungrouped(self, method: str) -> Sample:
        if self._sample.groups:
            raise SurveyError(
                f"{method} does not work by group. Filter to one group, or call group_by() with no columns."
            )
        return self._sample

    def _compute(
        self,
        statistics: Iterable[Statistics],
        confidence: float,
        deff: Deff,
        reliability: Reliability | None,
        joint: bool,
    ) -> Estimates:
        confidence, deff = confidence_level(confidence), checked_deff(deff)
        sample, requests = bind(self._sample, listed(statistics))
        return compute(
            resolve(sample, standardizes=True), requests, confidence, deff, joint, checked_reliability(reliability)
        )

    def agg(
        self,
        *statistics: Statistics,
        confidence: Confidence = 0.95,
        deff: Deff = False,
        reliability: Reliability | None = None,
    ) -> pl.DataFrame:
        """Compute statistics together, for each group.

        A null or NaN leaves a row out of that statistic alone, and never removes a PSU.

        Args:
            statistics: Such as `sv.mean("y")`.
            confidence: The level of the intervals.
            deff: Add design effects, against simple random sampling without replacement unless "with_replacement".
            reliability: Add the verdict of NCHS's presentation standards on each share and count, and its reason.

        Example:
            d.group_by("g").agg(sv.mean("y"), sv.proportion("k"), deff=True)
        """
        return self._compute(statistics, confidence, deff, reliability, joint=False).tidy()

    def estimate(
        self,
        *statistics: Statistics,
        confidence: Confidence = 0.95,
        deff: Deff = False,
        reliability: Reliability | None = None,
    ) -> Estimates:
        """As `agg`, keeping the joint covariance of all statistics and groups for contrasts.

        Args:
            statistics: Such as `sv.mean("y")`.
            confidence: The level of the intervals.
            deff: Add design effects, against simple random sampling without replacement unless "with_replacement".
            reliability: Add the verdict of NCHS's presentation standards on each share and count, and its reason.

        Example:
            d.group_by("k").estimate(sv.mean("y")).contrast({2: 1, 1: -1})
        """
        return self._compute(statistics, confidence, deff, reliability, joint=True)

    def mean(self, *columns: ColumnInput, confidence: Confidence = 0.95, deff: Deff = False) -> pl.DataFrame:
        """The population mean. Short for `agg(sv.mean(...))`.

        Args:
            columns: Column names, Polars selectors or row expressions.
            confidence: The level of the intervals.
            deff: Add design effects, against simple random sampling without replacement unless "with_replacement".

        Example:
            d.mean("y", "x")
        """
        return self.agg(totals.mean(*columns), confidence=confidence, deff=deff)

    def total(
        self, *columns: ColumnInput, interval: CountInterval = "wald", confidence: Confidence = 0.95, deff: Deff = False
    ) -> pl.DataFrame:
        """The population total. Short for `agg(sv.total(...))`.

        Args:
            columns: Column names, Polars selectors or row expressions.
            interval: With "log", or "nchs", it is symmetric on the log scale.
            confidence: The level of the intervals.
            deff: Add design effects, against simple random sampling without replacement unless "with_replacement".

        Example:
            d.total("y", "x")
        """
        return self.agg(totals.total(*columns, interval=interval), confidence=confidence, deff=deff)

    def ratio(
        self, numerator: ColumnInput, denominator: ColumnInput, *, confidence: Confidence = 0.95, deff: Deff = False
    ) -> pl.DataFrame:
        """The ratio of two totals. Short for `agg(sv.ratio(...))`.

        Args:
            numerator: One or more columns.
            denominator: One or more columns. Every pair gives a ratio.
            confidence: The level of the intervals.
            deff: Add design effects, against simple random sampling without replacement unless "with_replacement".

        Example:
            d.ratio("y", "m")
        """
        return self.agg(totals.ratio(numerator, denominator), confidence=confidence, deff=deff)

    def proportion(
        self,
        *columns: ColumnInput,
        interval: ProportionInterval = "logit",
        levels: shares.Levels = "observed",
        confidence: Confidence = 0.95,
        deff: Deff = False,
        reliability: Reliability | None = None,
    ) -> pl.DataFrame:
        """The share of each level. Short for `agg(sv.proportion(...))`.

        Args:
            columns: Column names, Polars selectors or row expressions.
            interval: The kind of confidence interval.
            levels: With "all", levels that the domain lacks get a row too.
            confidence: The level of the intervals.
            deff: Add design effects, against simple random sampling without replacement unless "with_replacement".
            reliability: Add the verdict of NCHS's presentation standards on each share and count, and its reason.

        Example:
            d.proportion("g")
        """
        return self.agg(
            shares.proportion(*columns, interval=interval, levels=levels),
            confidence=confidence,
            deff=deff,
            reliability=reliability,
        )

    def quantile(
        self,
        column: ColumnInput,
        probabilities: float | Iterable[float] = 0.5,
        *,
        confidence: Confidence = 0.95,
        deff: Deff = False,
    ) -> pl.DataFrame:
        """Weighted quantiles. Short for `agg(sv.quantile(...))`.

        Args:
            column: One or more columns.
            probabilities: One or more numbers from 0 to 1.
            confidence: The level of the intervals.
            deff: Add design effects, against simple random sampling without replacement unless "with_replacement".

        Example:
            d.quantile("y", [0.1, 0.9])
        """
        return self.agg(quantile.quantile(column, probabilities), confidence=confidence, deff=deff)

    def variance(self, *columns: ColumnInput, confidence: Confidence = 0.95, deff: Deff = False) -> pl.DataFrame:
        """The population variance. Short for `agg(sv.variance(...))`.

        Args:
            columns: Column names, Polars selectors or row expressions.
            confidence: The level of the intervals.
            deff: Add design effects, against simple random sampling without replacement unless "with_replacement".

        Example:
            d.variance("y", "x")
        """
        return self.agg(moments.variance(*columns), confidence=confidence, deff=deff)

    def count(self, *, interval: CountInterval = "wald", confidence: Confidence = 0.95) -> pl.DataFrame:
        """The size of the population. Short for `agg(sv.count())`.

        Args:
            interval: With "log", or "nchs", it is symmetric on the log scale.
            confidence: The level of the intervals.

        Example:
            d.group_by("g").count()
        """
        return self.agg(totals.count(interval=interval), confidence=confidence)

    def std(self, *columns: ColumnInput, confidence: Confidence = 0.95) -> pl.DataFrame:
        """The standard deviation. Short for `agg(sv.std(...))`.

        Args:
            columns: Column names, Polars selectors or row expressions.
            confidence: The level of the intervals.

        Example:
            d.std("y")
        """
        return self.agg(moments.std(*columns), confidence=confidence)

    def median(self, *columns: ColumnInput, confidence: Confidence = 0.95) -> pl.DataFrame:
        """The median. Short for `agg(sv.median(...))`.

        Args:
            columns: Column names, Polars selectors or row expressions.
            confidence: The level of the intervals.

        Example:
            d.median("y")
        """
        return self.agg(quantile.median(*columns), confidence=confidence)

    def geometric_mean(self, *columns: ColumnInput, confidence: Confidence = 0.95) -> pl.DataFrame:
        """The geometric mean. Short for `agg(sv.geometric_mean(...))`.

        Args:
            columns: Column names, Polars selectors or row expressions.
            confidence: The level of the intervals.

        Example:
            d.geometric_mean(sv.sql("m + 1"))
        """
        return self.agg(moments.geometric_mean(*columns), confidence=confidence)

    def correlation(self, first: ColumnInput, second: ColumnInput, *, confidence: Confidence = 0.95) -> pl.DataFrame:
        """Pearson's correlation. Short for `agg(sv.correlation(...))`.

        Args:
            first: One or more columns.
            second: One or more columns.
            confidence: The level of the intervals.

        Example:
            d.correlation("x", "y")
        """
        return self.agg(moments.correlation(first, second), confidence=confidence)

    def gini(self, *columns: ColumnInput, confidence: Confidence = 0.95) -> pl.DataFrame:
        """The Gini coefficient. Short for `agg(sv.gini(...))`.

        Args:
            columns: Column names, Polars selectors or row expressions.
            confidence: The level of the intervals.

        Example:
            d.gini("m")
        """
        return self.agg(inequality.gini(*columns), confidence=confidence)

    def poverty_rate(self, column: ColumnInput, share: float = 0.6, *, confidence: Confidence = 0.95) -> pl.DataFrame:
        """The share below a share of the median. Short for `agg(sv.poverty_rate(...))`.

        Args:
            column: One or more columns of income.
            share: The line, as a share of the median of all groups together.
            confidence: The level of the intervals.

        Example:
            d.poverty_rate("y")
        """
        return self.agg(inequality.poverty_rate(column, share), confidence=confidence)

    def quantile_share_ratio(
        self, column: ColumnInput, tail: float = 0.2, *, ties: inequality.Ties = "whole", confidence: Confidence = 0.95
    ) -> pl.DataFrame:
        """The top's total over the bottom's. Short for `agg(sv.quantile_share_ratio(...))`.

        Args:
            column: One or more columns of income.
            tail: The share of the population at each end.
            ties: With "split", rows tied at a cut are shared out between its sides.
            confidence: The level of the intervals.

        Example:
            d.quantile_share_ratio("y")
        """
        return self.agg(inequality.quantile_share_ratio(column, tail, ties=ties), confidence=confidence)

    def survival(
        self,
        time: RowExpression,
        event: RowExpression,
        at: Times | None = None,
        entry: RowExpression | None = None,
        *,
        quantiles: float | Iterable[float] | None = None,
        confidence: Confidence = 0.95,
    ) -> pl.DataFrame:
        """Kaplan and Meier's survival curve. Short for `agg(sv.survival(...))`.

        Args:
            time: When each row's follow-up ends: a number, a date, or a duration, which counts in days.
            event: Whether it ends by the event: 0 or 1, or Boolean.
            at: The times to report; by default every time at which there is an event.
            entry: When each row's follow-up starts, if some enter late.
            quantiles: In place of the curve, the times by which these shares have had the event; 0.5 is the median.
            confidence: The level of the intervals.

        Example:
            d.survival("m", "b")
        """
        return self.agg(survival.survival(time, event, at, entry, quantiles=quantiles), confidence=confidence)

    def replicated(self, function: Function, columns: ColumnInput, *, confidence: Confidence = 0.95) -> Estimates:
        """Any function of rows and weights, run again on each replicate. A design without replicates makes its own.

        Args:
            function: Takes a dict of NumPy columns and the weights, for the complete rows of a group that have a
                weight. Gives a number, an array, or a dict by name.
            columns: What it reads. These columns are collected.
            confidence: The level of the intervals.

        Example:
            d.replicated(lambda c, w: (w @ c["y"] ** 2 / w.sum()) ** 0.5, ["y"])
        """
        sample, names = self._sample.bind(flattened([columns]))
        if not (callable(function) and names):
            raise SurveyError("replicated takes a function of columns and weights, and then the columns that it reads.")
        return estimate_function(resolve(sample, standardizes=True), function, names, confidence_level(confidence))

    def ratio_mean(
        self, column: str, auxiliary: str, known: float | Totals, *, confidence: Confidence = 0.95
    ) -> pl.DataFrame:
        """A mean, estimated as its ratio to another column times the known mean of that one.

        Args:
            column: The column whose mean is wanted.
            auxiliary: The column whose mean is known.
            known: One number, for the combined ratio estimator; or each stratum's, for the separate one.
            confidence: The level of the intervals.

        Example:
            d.ratio_mean("y", "m", 1.7)
        """
        request = RatioMean(column, auxiliary, known)
        for name in (column, auxiliary):
            self._sample.columns.number(name)
        return estimate_ratio_mean(resolve(self._ungrouped("ratio_mean")), request, confidence_level(confidence)).tidy()
