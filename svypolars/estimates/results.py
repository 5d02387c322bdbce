"""Tables of estimates, and comparisons among them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import polars as pl

from svypolars.engines.copies import for_each
from svypolars.errors import SurveyError, chosen, listing, one_of, warn
from svypolars.estimates.design_effects import Deff, design_effects
from svypolars.estimates.functions import Contrasts, Transform, contrast_matrix, delta_method
from svypolars.estimates.measures import Target
from svypolars.estimates.pooling import pooled_table
from svypolars.estimates.precision import precision
from svypolars.estimates.reliability import Reliability, evidence, flags
from svypolars.estimates.solving import solve
from svypolars.estimates.statistics.base import Statistic
from svypolars.estimates.targets import Request, targets_of
from svypolars.expressions.coding import level_label
from svypolars.expressions.tree import Expr, KeyTable, key_names
from svypolars.inference.arrays import Array, add_by, ratio
from svypolars.inference.pooling import SCALES
from svypolars.inference.results import Result, estimate_table, with_groups
from svypolars.inference.vector import Estimated
from svypolars.limits import finite
from svypolars.variances.survey import Survey, pooled

Comparison = Literal["difference", "ratio"]
_UNIONS_IN_A_PASS = 100


@dataclass(frozen=True, repr=False, eq=False)
class Estimates(Result):
    """Estimates with their joint covariance, in the order of the rows of `tidy`."""

    _table: pl.DataFrame
    _vector: Estimated
    _confidence: float
    _df_of: Callable[[Array], Array]
    """The degrees of freedom of each row of a matrix of combinations."""
    _title: str = "Estimates"
    _facts: pl.DataFrame | None = None
    """For each row, the `scale` of its interval if that is not symmetric, and any evidence of its reliability."""

    def _pooled(self, imputations: Sequence[Self]) -> Self:
        tables, vectors = [own._table for own in imputations], [own._vector for own in imputations]
        frame, vector, facts, places = pooled_table(
            tables, vectors, [own._known for own in imputations], self._confidence
        )

        def df_of(marks: Array) -> Array:
            pairs = zip(imputations, places, strict=True)
            works = [functools.partial(own._df_of, marks[:, at >= 0][:, np.argsort(at[at >= 0])]) for own, at in pairs]
            return np.mean(for_each(works), axis=0)

        title = f"{self._title.rstrip(',')}, over {len(imputations)} imputations,"
        return replace(self, _table=frame, _vector=vector, _df_of=df_of, _title=title, _facts=facts)

    @property
    def _known(self) -> pl.DataFrame:
        return pl.DataFrame({"scale": [""] * self._table.height}) if self._facts is None else self._facts

    def tidy(self) -> pl.DataFrame:
        """What `agg` returns.

        Example:
            d.estimate(sv.mean("y")).tidy()
        """
        return self._table.clone()

    @property
    def vcov(self) -> Array:
        """The joint covariance; NaN for an estimate that has no standard error."""
        return self._vector.vcov.copy()

    def contrast(self, weights: Contrasts) -> pl.DataFrame:
        """Linear combinations of the estimates. Their degrees of freedom are those of the domains involved, together.

        Args:
            weights: A dict of numbers by label, such as `{"men": -1, "women": 1}`; a list with a weight for each
                row; or several such lists, which a dict may name.

        Example:
            d.group_by("g").estimate(sv.mean("y")).contrast({"b": 1, "a": -1})
        """
        names, matrix = contrast_matrix(weights, self._table.height, self._by_label)
        return self._combined(names, lambda _: (None, matrix)).tidy(self._confidence)

    def transform(self, function: Transform) -> pl.DataFrame:
        """Any smooth function of the estimates, by the delta method.

        Args:
            function: Takes the array of estimates, and gives a number, an array or a dict by name. Or arithmetic, or a
                dict of it by name, in which the estimates go by their labels or as e1, e2 and so on.

        Example:
            d.group_by("k").estimate(sv.mean("y")).transform(lambda means: means[1] / means.sum())
        """
        at = functools.partial(delta_method, function, labels=[", ".join(label) for label in self._row_labels])
        names, values, matrix = at(self._vector)
        found = self._combined(names, lambda own: (values, matrix) if own is self._vector else at(own)[1:])
        return found.tidy(self._confidence)

    def compare(
        self, by: str, *, how: Comparison = "difference", reference: str | float | bool | None = None
    ) -> pl.DataFrame:
        """Each estimate against the one that differs from it only in having the reference value of a column.

        Args:
            by: A group column, or "level" or "term".
            how: The kind of comparison. A ratio's interval and test are on the log scale.
            reference: The value to compare with; by default the first.

        Example:
            d.group_by("g").estimate(sv.mean("y")).compare("g", how="ratio", reference="b")
        """
        is_ratio, leading = chosen(how, Comparison, "comparison") == "ratio", self._leading
        one_of(by, [column.name for column in leading], "column to compare by")
        own = [*map(level_label, self._table.get_column(by))]
        base = next(iter(own), "") if reference is None else level_label(reference)
        if base not in own or len(set(own)) < 2:
            raise SurveyError(
                f"compare needs the reference level {base!r} and another, but {by!r} has {listing(dict.fromkeys(own))}."
            )
        others = [[*map(level_label, column)] for column in leading if column.name != by]
        rest = list(zip(*others, strict=True))
        bases = {rest[row]: row for row, label in enumerate(own) if label == base}
        rows = [row for row, label in enumerate(own) if label != base and rest[row] in bases]
        if unmatched := len(own) - own.count(base) - len(rows):
            warn(f"{unmatched:,} estimate(s) are left out, since they have no counterpart with {by} = {base!r}.")
        partners = [bases[rest[row]] for row in rows]

        def compared(vector: Estimated) -> tuple[Array, Array]:
            top, bottom = vector.values[rows], vector.values[partners]
            matrix, places = np.zeros((len(rows), len(own))), np.arange(len(rows))
            values = ratio(top, bottom) if is_ratio else top - bottom
            slopes = (ratio(1, bottom), -ratio(values, bottom)) if is_ratio else (1, -1)
            matrix[places, rows], matrix[places, partners] = map(np.nan_to_num, slopes)
            return values, matrix

        found = self._combined([None] * len(rows), compared)
        numbers = (_ratios if is_ratio else Estimated.tidy)(found, self._confidence).drop("term")
        *groups, measure, term, level = (column.gather(rows) for column in leading)
        own_labels = pl.DataFrame([measure.alias("measure"), term, level])
        own_labels = own_labels.with_columns(comparison=pl.lit(how), reference=pl.lit(base))
        return with_groups({column.name: column for column in groups}, own_labels.hstack(numbers))

    def _combined(
        self, names: Sequence[str | None], at: Callable[[Estimated], tuple[Array | None, Array]]
    ) -> Estimated:
        """`at` gives a function's values, unless it is linear, and its gradients."""
        known = at(self._vector)
        df = self._df_of(known[1])

        def one(vector: Estimated) -> Estimated:
            values, matrix = known if vector is self._vector else at(vector)
            found = vector.combined(matrix, names, values, joint=False)
            return replace(found, vcov=np.where(np.isnan(found.values), np.nan, found.vcov), df=df)

        return self._vector.through(one)

    @property
    def _leading(self) -> list[pl.Series]:
        return self._table.get_columns()[: self._table.columns.index("estimate")]

    @property
    def _row_labels(self) -> list[tuple[str, ...]]:
        """A row's label is what tells it from the others: its group, statistic, term or level, or a tuple of those."""
        varying = [[*map(level_label, column)] for column in self._leading if column.n_unique() > 1]
        return [tuple(column[row] for column in varying) for row in range(self._table.height)]

    def _by_label(self, weights: Mapping[Any, float]) -> Array:
        labels, found = self._row_labels, np.zeros(self._table.height)
        for key, weight in weights.items():
            label = tuple(map(level_label, key if isinstance(key, tuple) else (key,)))
            if labels.count(label) != 1:
                known = listing(each[0] if len(each) == 1 else each for each in labels if each)
                raise SurveyError(f"{key!r} is not the label of one estimate. The labels are {known or 'none'}.")
            found[labels.index(label)] += finite(weight, f"The weight of {key!r}")
        return found

    def _heading(self) -> str:
        return f"{self._title} with {100 * self._confidence:.4g}% confidence intervals"


def _ratios(found: Estimated, confidence: float) -> pl.DataFrame:
    """Tests of 1 and intervals on the log scale, beside standard errors on the ratios' own."""
    logs = found.through(lambda own: own.on(SCALES["log"]))
    if np.isnan(logs.values).any():
        warn("Some ratios have no interval or test, since an estimate is null, 0 or of the other sign, and has no log.")
    shown, plain = logs.tidy(confidence, exponentiate=True), found.tidy(confidence)
    error = shown["estimate"] * shown["std_error"]
    return shown.with_columns(
        shown["estimate"].fill_null(plain["estimate"]), std_error=error.fill_null(plain["std_error"])
    )


def joint_df(survey: Survey, groups: KeyTable, members: Sequence[Expr], marks: Array) -> Array:
    """For each row of marks on the groups' estimates, the degrees of freedom of their domains together."""
    marks = marks != 0
    if survey.sample.df is not None or not marks.any():
        return np.full(len(marks), survey.sample.df or 0.0)
    marks, places = np.unique(marks | ~marks.any(axis=1, keepdims=True), axis=0, return_inverse=True)
    unions = []
    for row in marks:
        parts = zip(members, row.reshape(groups.size, -1).T, strict=True)
        unions.append(Expr("or", *(member & groups.lookup(flags.copy()) for member, flags in parts if flags.any())))
    chunks = (unions[start : start + _UNIONS_IN_A_PASS] for start in range(0, len(unions), _UNIONS_IN_A_PASS))
    return np.concatenate([survey.count(survey.domain, chunk).df[0] for chunk in chunks])[places.ravel()]


def by_group(survey: Survey, groups: KeyTable, frame: pl.DataFrame, rows: Array | None = None) -> pl.DataFrame:
    """With the group columns first. `rows` has each row's group; without it, all groups have equally many."""
    rows = np.repeat(np.arange(groups.size), frame.height // max(groups.size, 1)) if rows is None else rows
    keys = zip(survey.sample.groups, groups.frame.get_columns(), strict=True)
    return with_groups({name: values.gather(rows) for name, values in keys}, frame)


def standardized_title(survey: Survey, title: str) -> str:
    """A title that names any standardization."""
    standard = survey.sample.standard
    return f"{title}, standardized by {listing(standard.columns, quoted=False)}," if standard else title


def compute(
    survey: Survey,
    requests: Sequence[Request],
    confidence: float,
    deff: Deff,
    joint: bool,
    reliability: Reliability | None = None,
) -> Estimates:
    """All the statistics for all the groups."""
    if not any(statistic.has_own_rows for statistic, _ in requests):
        return estimates_of(survey, list(targets_of(survey, requests)), confidence, deff, joint, reliability)
    if len(requests) == 1:
        ((statistic, names),) = requests
        if deff or reliability:
            warn(f"{statistic.kind} has no design effects and no standard of reliability, so those are left out.")
        return _of_own_rows(survey, statistic, names, confidence, joint)
    if joint:
        raise SurveyError("estimate takes a survival curve only by itself. agg takes it beside other statistics.")
    parts = [compute(survey, [request], confidence, deff, False, reliability) for request in requests]
    frame = pl.concat([part._table for part in parts], how="diagonal")
    order = np.arange(frame.height)
    if count := len(survey.sample.groups):
        keys = pl.DataFrame(dict(zip(key_names(count), frame[:, :count], strict=True)))
        order = keys.with_row_index().sort(key_names(count), nulls_last=True, maintain_order=True)["index"].to_numpy()
    values, errors, df = frame[order].select("estimate", "std_error", "df").to_numpy().T
    return replace(parts[0], _table=frame[order], _vector=Estimated([None] * len(df), values, errors**2, df))


@pooled
def _of_own_rows(
    survey: Survey, statistic: Statistic, names: Sequence[str], confidence: float, joint: bool
) -> Estimates:
    found = statistic.own_rows(survey, names, confidence, joint)

    def df_of(marks: Array) -> Array:
        return joint_df(
            survey, found.groups, [found.member], add_by(found.group, marks.T != 0, found.groups.size).T > 0
        )

    frame, facts = (
        by_group(survey, found.groups, found.frame, found.group),
        {"scale": [statistic.scale] * len(found.group)},
    )
    return Estimates(frame, found.vector, confidence, df_of, _facts=pl.DataFrame(facts))


def estimates_of(
    survey: Survey,
    requested: Sequence[tuple[Statistic, Target]],
    confidence: float,
    deff: Deff,
    joint: bool,
    reliability: Reliability | None,
) -> Estimates:
    """All the targets for all the groups."""
    found = _unflagged(survey, requested, confidence, deff, joint, bool(reliability))
    if not reliability:
        return found
    numbers = found._table[:, found._table.columns.index("estimate") :]
    return replace(
        found,
        _table=with_groups(
            {own.name: own for own in found._leading}, numbers.with_columns(**flags(numbers, found._known))
        ),
    )


@pooled
def _unflagged(
    survey: Survey,
    requested: Sequence[tuple[Statistic, Target]],
    confidence: float,
    deff: Deff,
    joint: bool,
    judged: bool,
) -> Estimates:
    solved = solve(survey, requested)
    groups, targets = solved.groups, solved.targets
    if not groups.size:
        warn("No rows are in the domain, so there are no groups.")
    found = precision(solved, confidence, joint)
    frame = estimate_table(
        [target.statistic for target in targets] * groups.size,
        [target.term for target in targets] * groups.size,
        [target.level for target in targets] * groups.size,
        estimate=found.estimate,
        std_error=found.error,
        conf_low=found.low,
        conf_high=found.high,
        df=np.asarray(found.vector.df),
        n=solved.n,
        **({"deff": design_effects(solved, found.linear_error, deff)} if deff else {}),
    )
    scales = pl.Series(found.scales.ravel().tolist(), dtype=pl.String)
    facts = pl.DataFrame({"scale": scales, **(evidence(solved) if judged else {})})
    vector = found.vector
    df_of = vector.freedom or functools.partial(joint_df, survey, groups, [target.member for target in targets])
    return Estimates(
        by_group(survey, groups, frame), vector, confidence, df_of, standardized_title(survey, "Estimates"), facts
    )
