"""One model for each group, with all groups sharing each pass over the rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NoReturn, Self, TypeVar

import numpy as np
import polars as pl

from svypolars.caching import cached_property
from svypolars.engines.folds import Batch, Fold
from svypolars.engines.passes import Passes, run_by_group
from svypolars.equations import solver
from svypolars.equations.covariance import (
    coefficients,
    estimated,
    for_sandwich,
    from_refits,
    sandwich,
    vector_of,
    warn_of_few_units,
    with_blind_spots,
)
from svypolars.equations.fit import TermTest, check_same_meaning, labelled
from svypolars.equations.fitting import F, warn_of_losses
from svypolars.equations.frame import Frame, Specification
from svypolars.equations.margins import Averages, By, Planner, Predicting, averaged
from svypolars.equations.pooling import Pooling, pools_itself
from svypolars.equations.refits import checked, refit_all, replicate_rows
from svypolars.equations.scenarios import At
from svypolars.equations.solver import Solution
from svypolars.errors import SurveyError, listing, warn
from svypolars.estimates.lifetimes import Times
from svypolars.estimates.pooling import pooled_rows
from svypolars.estimates.results import Estimates, by_group
from svypolars.expressions.coding import Factor
from svypolars.expressions.tree import Expr, compare
from svypolars.inference.arrays import Array
from svypolars.inference.leave_out import Spread
from svypolars.inference.pooling import aligned, mean_columns
from svypolars.inference.vector import Estimated
from svypolars.limits import Confidence, confidence_level
from svypolars.variances.covariance import linearized
from svypolars.variances.lonely import Lonely
from svypolars.variances.survey import Survey
from svypolars.weighting.matrices import Matrix, Placed
from svypolars.weighting.values import Values

T = TypeVar("T")

# Groups share a variance pass until their coefficients number this many.
_COEFFICIENTS_PER_PASS = 1024


@dataclass(frozen=True)
class _Member:
    solution: Solution
    factors: Mapping[str, Factor]


def _fit_one(request: Specification, frame: Frame, group: int) -> Passes[_Member]:
    """A group is coded by its own levels, so that it gets just what the same filter would."""
    factors = dict(frame.factors)
    if factors:
        sizes = {factor.table.code: factor.table.size for factor in factors.values()}

        def kernel(batch: Batch) -> list[Array]:
            return [np.bincount(batch.codes(code), minlength=size) for code, size in sizes.items()]

        counts = yield Fold.of("find each group's levels", sizes, len(sizes), kernel)
        factors = {key: factor.keeping(count > 0) for (key, factor), count in zip(factors.items(), counts, strict=True)}
    domain = frame.requiring(factors, frame.domains[group])
    return _Member((yield from solver.fit(request.model(frame, domain, factors), domain)), factors)


def _successes(frame: Frame, results: Mapping[int, T | SurveyError], what: str) -> dict[int, T]:
    failures = {group: result for group, result in sorted(results.items()) if isinstance(result, SurveyError)}
    if failures:
        groups = listing(map(frame.groups.label, failures))
        warn(f"No {what} for group {groups}. For the first: {next(iter(failures.values()))}")
    return {group: result for group, result in sorted(results.items()) if not isinstance(result, SurveyError)}


def _meats(frame: Frame, solutions: Mapping[int, Solution], lonely: Lonely | None) -> Iterator[tuple[int, Array]]:
    width = max(1, *(solution.model.size for solution in solutions.values()))
    groups, step = list(solutions), max(1, _COEFFICIENTS_PER_PASS // width)
    for start in range(0, len(groups), step):
        chunk = groups[start : start + step]
        slots = np.full(frame.groups.size, -1, dtype=np.int32)
        slots[chunk] = np.arange(len(chunk))
        values = _side_by_side([solutions[group] for group in chunk], slot := frame.groups.lookup(slots), width)
        if len(chunk) < frame.groups.size:
            values = replace(values, where=values.where & compare(slot, ">=", 0))
        joint = linearized(frame.survey, values, joint=True, lonely=lonely and lonely.take(np.repeat(chunk, width)))
        for place, group in enumerate(chunk):
            own = slice(place * width, place * width + solutions[group].model.size)
            yield group, joint[own, own]


def _side_by_side(solutions: Sequence[Solution], slot: Expr, width: int) -> Values:
    def evaluate(batch: Batch) -> Matrix:
        values = np.zeros((width, batch.size))
        for place, rows in batch.split(slot):
            model, beta = solutions[place].model, solutions[place].beta
            values[: model.size, rows] = model.scores(batch.take(rows), beta)
        return Placed(batch.codes(slot), len(solutions), values.T)

    inputs = (slot, *dict.fromkeys(value for solution in solutions for value in solution.model.inputs))
    where, threaded = solutions[0].domain.where, solutions[0].model.suits_threads
    return Values(len(solutions) * width, where, inputs, evaluate, 1, threaded=threaded, by=slot)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GroupedFit(Pooling, Generic[F]):
    """A fit for each group. `fits[key]` is one group's own fit; a key of several columns is a tuple."""

    _kind: type[F]
    _request: Specification
    _members: Mapping[int, _Member]

    def _pooled(self, imputations: Sequence[Self]) -> Self:
        """Only the groups that every imputation has fitted count as fitted."""
        common = set.intersection(*({*own} for own in imputations))
        members = {group: own for group, own in self._members.items() if self._frame.groups.label(group) in common}
        for key in common:
            check_same_meaning([((fit := own[key])._frame, fit._factors, fit._solution) for own in imputations])
        return replace(self, _imputations=imputations, _members=members)

    @pools_itself
    def keys(self) -> list[Any]:
        """The groups that could be fitted, in order.

        Example:
            d.group_by("k").glm("y ~ x").keys()
        """
        return [self._frame.groups.label(group) for group in self._members]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.keys())

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, key: Any) -> F:
        if key not in (keys := self.keys()):
            raise SurveyError(f"There is no fit for group {key!r}. The fitted groups are {listing(keys)}.")
        group = list(self._members)[keys.index(key)]
        survey, solution = self._alone(group)
        frame, factors = replace(self._frame, survey=survey), self._members[group].factors
        each = {"_imputations": [own[key] for own in self._imputations], "_alike": self._alike}
        return self._kind(_request=self._request, _frame=frame, _factors=factors, _solution=solution, **each)  # type: ignore[arg-type]

    def __getattr__(self, name: str) -> NoReturn:
        hint = f" Each group's fit has it, as fits[key].{name}." if name[0] != "_" and hasattr(self._kind, name) else ""
        raise AttributeError(f"A grouped fit has no attribute {name!r}.{hint}")

    def _alone(self, group: int) -> tuple[Survey, Solution]:
        survey, solution = self._frame.survey, self._members[group].solution
        inside = compare(self._frame.groups.code, "==", group)
        domain = replace(solution.domain, where=solution.domain.where & inside)
        return replace(survey, domain=survey.domain & inside), replace(solution, domain=domain)

    def _working(self, solutions: Mapping[int, Solution]) -> dict[int, Estimated]:
        frame, request = self._frame, self._request
        survey, code, replicates = frame.survey, frame.groups.code, frame.survey.replicates
        whole = frame.requiring(frame.factors, frame.domains[0])
        # Where replicates weight further rows, each group keeps only those of its own levels.
        apart = replicates is not None and (request.refit == "one_step" or replicates.reach is not None)
        if apart or survey.is_bias_reduced or next(iter(solutions.values())).model.model_based:
            return {group: estimated(*self._alone(group), request.observed, request.refit) for group in solutions}
        for group, solution in solutions.items():
            warn_of_few_units(solution.domain, f"Group {frame.groups.label(group)!r}")
        lonely = survey.lonely(whole.where, groups=frame.groups)
        if replicates is None:
            algorithms = {group: for_sandwich(solution, request.observed) for group, solution in solutions.items()}
            ready = _successes(
                frame, run_by_group(survey.engine.rows(whole.where), code, algorithms), "standard errors"
            )
            meats = _meats(frame, {group: solution for group, (solution, _) in ready.items()}, lonely)
            return {
                group: with_blind_spots(*self._alone(group), sandwich(*ready[group], Spread(meat)))
                for group, meat in meats
            }
        refitting = {group: refit_all(solution, replicates) for group, solution in solutions.items()}
        refitted = run_by_group(replicate_rows(survey, replicates, whole), code, refitting)
        return {
            group: with_blind_spots(
                *self._alone(group),
                from_refits(
                    survey,
                    solutions[group],
                    checked(survey, replicates, whole, refits),
                    lonely and lonely.take(np.array([group])),
                ),
            )
            for group, refits in _successes(frame, refitted, "standard errors").items()
        }

    @cached_property
    def _vectors(self) -> dict[int, Estimated]:
        solutions = {group: member.solution for group, member in self._members.items()}
        if bare := [self._frame.groups.label(group) for group, own in solutions.items() if not own.domain.varies]:
            warn(
                f"Group {listing(bare)} lies in one PSU and has no degrees of freedom, so its standard errors are null."
            )
        varying = {group: solution for group, solution in solutions.items() if solution.domain.varies}
        working = self._working(varying) if varying else {}
        return {
            group: coefficients(solution.model, working.get(group) or vector_of(solution), joint=False)
            for group, solution in solutions.items()
        }

    def _labelled(self, frame: pl.DataFrame, groups: Array) -> pl.DataFrame:
        return by_group(self._frame.survey, self._frame.groups, frame, groups)

    @pools_itself
    def tidy(self, *, confidence: Confidence = 0.95, exponentiate: bool = False) -> pl.DataFrame:
        """The group columns, then each fit's coefficients. A group that could not be fitted has a row of nulls.

        Args:
            confidence: The level of the intervals.
            exponentiate: Show odds or rate ratios. It applies to the estimate and its interval.

        Example:
            d.group_by("g").glm("y ~ x").tidy()
        """
        if self._is_pooled:
            tables = self._each(lambda fits: fits.tidy())
            each = [
                Estimated((), *own.select("estimate", pl.col("std_error") ** 2, "df").to_numpy().T) for own in tables
            ]
            found, _, vector = pooled_rows(tables, each, len(self._frame.groups.keys))
            return found.hstack(vector.tidy(confidence, exponentiate).drop("term"))
        nothing, everyone = (
            Estimated([None], np.array([np.nan]), np.array([np.nan]), 0.0),
            range(self._frame.groups.size),
        )
        vectors = [self._vectors.get(group, nothing) for group in everyone]
        labels = [self._members[group].solution.model.labels if group in self._members else {} for group in everyone]
        groups = np.repeat(everyone, [len(vector.values) for vector in vectors])
        together = Estimated(
            [None] * len(groups),
            np.concatenate([vector.values for vector in vectors]),
            np.concatenate([vector.variances for vector in vectors]),
            np.concatenate(
                [
                    (own.df if own is not nothing else domain.df) + np.zeros(len(own.values))
                    for own, domain in zip(vectors, self._frame.domains, strict=True)
                ]
            ),
        )
        names = next(filter(None, labels), ["term"])
        columns = {name: [label for own in labels for label in own.get(name, [None])] for name in names}
        return self._labelled(labelled(columns, together.tidy(confidence, exponentiate)), groups)

    @pools_itself
    def glance(self) -> pl.DataFrame:
        """A row for each group.

        Example:
            d.group_by("k").glm("y ~ x").glance()
        """
        if self._is_pooled:
            tables, count = self._each(lambda fits: fits.glance()), len(self._frame.groups.keys)
            labels, places = aligned([own[:, :count] for own in tables], count)
            return labels.hstack(mean_columns([own[:, count:] for own in tables], places))
        groups = np.arange(self._frame.groups.size)
        solutions = [self._members[group].solution if group in self._members else None for group in groups.tolist()]
        return self._labelled(self._kind._glances(solutions, self._frame.domains), groups)

    @pools_itself
    def anova(self, *, test: TermTest = "wald") -> pl.DataFrame:
        """The group columns, then each fit's tests of its terms.

        Args:
            test: Whether each is a `wald_test` or an `lr_test`.

        Example:
            d.group_by("k").glm("y ~ x + g").anova()
        """
        tables = [self[key].anova(test=test) for key in self]
        return self._labelled(pl.concat(tables), np.repeat([*self._members], [*map(len, tables)]))

    def _averaged(self, planner: Planner, by: By, times: Times | None, confidence: float) -> Estimates:
        frame, groups, confidence = self._frame, np.array([*self._members]), confidence_level(confidence)
        fits = [fit for key in self if isinstance(fit := self[key], Predicting)]
        if not fits:
            raise SurveyError("This model gives no mean for a row, so it has no margins or slopes.")
        lonely = frame.survey.lonely(frame.domains[0].where, groups=frame.groups)
        keys = [
            own.gather(groups).alias(name)
            for name, own in zip(frame.survey.sample.groups, frame.groups.frame, strict=True)
        ]
        parts = [Averages(fit, planner, by, times) for fit in fits]
        return averaged(frame.survey, parts, lonely and lonely.take(groups), confidence, keys)

    def margins(self, at: At, *, by: By = None, times: Times | None = None, confidence: Confidence = 0.95) -> Estimates:
        """Each group's margins over its own rows, with their joint covariance.

        Args:
            at: One or more columns, for all their levels; or a dict of values by column.
            by: Columns within whose groups to average.
            times: For a Cox fit, whose prediction is survival, when; by default at up to 100 event times.
            confidence: The level of the intervals.

        Example:
            d.group_by("k").glm("y ~ x + g").margins("g").compare("k")
        """
        return self._averaged(lambda covariates: covariates.margins(at), by, times, confidence)

    def slopes(
        self, column: str, *, by: By = None, times: Times | None = None, confidence: Confidence = 0.95
    ) -> Estimates:
        """Each group's average marginal effect over its own rows, with their joint covariance.

        Args:
            column: A covariate.
            by: Columns within whose groups to average.
            times: For a Cox fit, whose prediction is survival, when; by default at up to 100 event times.
            confidence: The level of the intervals.

        Example:
            d.group_by("k").glm("y ~ x").slopes("x").compare("k")
        """
        return self._averaged(lambda covariates: covariates.slopes(column), by, times, confidence)

    def _heading(self) -> str:
        groups, modelled = listing(self._frame.survey.sample.groups), self._request.modelled(self._frame.levels)
        return f"{self._request.formula}, by {groups}{self._over}\n{modelled}".rstrip()


def _warn_of_references(frame: Frame, members: Mapping[int, _Member]) -> None:
    for key, factor in frame.factors.items():
        (_, reference), *_ = factor.labelled()
        coded = {group: member.factors[key] for group, member in members.items() if len(member.factors[key].used) > 1}
        own = {group: levels.labelled()[0][1] for group, levels in coded.items()}
        if others := [
            f"{label!r} in {frame.groups.label(group)!r}" for group, label in own.items() if label != reference
        ]:
            warn(
                f"Some groups lack {reference!r}, the reference level of {factor.variable.label!r}, so their "
                f"coefficients compare with another: {listing(others, quoted=False)}. Choose a level that all have."
            )


def fit_by_group(survey: Survey, request: Specification, kind: type[F]) -> GroupedFit[F]:
    """A group that cannot be fitted gives a warning, and harms no other."""
    frame = request.read(survey, [*map(survey.columns.key, survey.sample.groups)])
    algorithms = {group: _fit_one(request, frame, group) for group in range(frame.groups.size)}
    rows = frame.survey.engine.rows(frame.domains[0].where)
    members = _successes(frame, run_by_group(rows, frame.groups.code, algorithms), "fit")
    _warn_of_references(frame, members)
    for group, member in members.items():
        warn_of_losses(member.solution, f" in group {frame.groups.label(group)!r}")
    return GroupedFit(_kind=kind, _request=request, _frame=frame, _members=members)
