"""What every fit has: coefficients, and Wald, likelihood-ratio and score inference about them."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import polars as pl

from svypolars.caching import cached_property
from svypolars.engines.base import Rows
from svypolars.engines.cells import CellRows
from svypolars.engines.lockstep import agreed
from svypolars.engines.passes import run
from svypolars.equations import solver
from svypolars.equations.base import Domain, Sums, Wanted
from svypolars.equations.constraints import Constraints, Hypotheses, Null, constraints_of, null_values
from svypolars.equations.covariance import (
    coefficients,
    estimated,
    naive_covariance,
    on_working,
    vector_of,
    wald_hypothesis,
)
from svypolars.equations.frame import Frame, Specification
from svypolars.equations.indexed import Indexed
from svypolars.equations.inversion import Trial, invert, pooled_trial
from svypolars.equations.pooling import Pooling, across_imputations, pools_itself
from svypolars.equations.refits import Refit, Shifted, perturbation, refit_all
from svypolars.equations.score import Scored, score_hypothesis
from svypolars.equations.solver import NoSolutionError, Solution
from svypolars.errors import SurveyError, chosen, listing
from svypolars.estimates.functions import Contrasts, Transform, contrast_matrix, delta_method
from svypolars.estimates.pooling import pooled_rows
from svypolars.expressions.coding import Factor
from svypolars.inference.arrays import Array, inverse, mapped, quadratic, unit_scale
from svypolars.inference.distributions import t_critical
from svypolars.inference.hypothesis_test import HypothesisTest
from svypolars.inference.pooling import mean_columns
from svypolars.inference.procedures import Hypothesis
from svypolars.inference.results import table
from svypolars.inference.vector import Estimated
from svypolars.limits import Confidence, confidence_level
from svypolars.variances.resolve import resolve
from svypolars.variances.survey import Survey
from svypolars.weighting.chain import Weights

Statistic = Callable[[Callable[[Solution], tuple[Array, Sums]]], Array]
"""A test statistic, from a function that gives any fit's coefficients and sums under some weights."""


TermTest = Literal["wald", "lr"]


def check_same_meaning(fits: Sequence[tuple[Frame, Mapping[str, Factor], Solution]]) -> None:
    """A coefficient's meaning depends on the reference levels, and on the columns that were dropped."""

    def basis(frame: Frame, factors: Mapping[str, Factor], solution: Solution) -> set[str]:
        model, levels = solution.model, (*frame.levels, *factors.values())
        references = {f"the reference level of {own.variable.label!r} is {own.labelled()[0][1]!r}" for own in levels}
        return references | {f"{name!r} is collinear" for name in (model.dropped if isinstance(model, Indexed) else ())}

    each = [basis(*fit) for fit in fits]
    if partial := set.union(*each) - set.intersection(*each):
        raise SurveyError(
            f"The fits cannot be pooled, since {min(partial)} in only some imputations. Merge rare levels."
        )


def labelled(labels: Mapping[str, Sequence[str | None]], numbers: pl.DataFrame) -> pl.DataFrame:
    """A table of coefficients with all its label columns."""
    texts = (pl.Series(name, values, dtype=pl.String) for name, values in labels.items())
    return pl.DataFrame([*texts, *numbers.get_columns()[1:]])


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Pooling):
    """A model fitted to a design. The covariance is worked out when it is first needed."""

    _request: Specification
    _factors: Mapping[str, Factor]
    _solution: Solution

    @property
    def _survey(self) -> Survey:
        return self._frame.survey

    @property
    def formula(self) -> str:
        """The model, as it was written."""
        return self._request.formula

    @property
    def terms(self) -> list[str]:
        """The coefficients' names."""
        return [*map(str, self._vector.names)] if self._is_pooled else list(self._solution.model.names)

    @property
    def coef(self) -> Array:
        """The coefficients, in the order of `terms`; NaN for one that is infinite."""
        solution = self._solution
        if self._is_pooled:
            return self._vector.values.copy()
        if not len(solution.lost):
            return solution.model.raw(solution.beta).copy()
        return coefficients(solution.model, vector_of(solution), joint=False).values

    @cached_property
    def _working(self) -> Estimated:
        return estimated(self._survey, self._solution, self._request.observed, self._request.refit)

    @cached_property
    def _coefficients(self) -> tuple[Mapping[str, Sequence[str | None]], Estimated]:
        """Their labels, and the vector."""
        if not self._is_pooled:
            return self._solution.model.labels, coefficients(self._solution.model, self._working)
        labels, vectors = zip(*self._each(lambda fit: fit._coefficients), strict=True)
        tables = [
            pl.DataFrame({"": own.names, **texts, "estimate": own.values})
            for texts, own in zip(labels, vectors, strict=True)
        ]
        found, _, vector = pooled_rows([own.rename({"": "name"}) for own in tables], vectors, 0)
        return found.drop("name").to_dict(as_series=False), replace(vector, names=found["name"].to_list())

    @property
    def _vector(self) -> Estimated:
        return self._coefficients[1]

    def _pooled(self, imputations: Sequence[Self]) -> Self:
        check_same_meaning([(own._frame, own._factors, own._solution) for own in imputations])
        return super()._pooled(imputations)

    @property
    def vcov(self) -> Array:
        """The coefficients' design covariance."""
        return self._vector.vcov.copy()

    @pools_itself
    def tidy(self, *, confidence: Confidence = 0.95, exponentiate: bool = False) -> pl.DataFrame:
        """A row for each coefficient.

        Args:
            confidence: The level of the intervals.
            exponentiate: Show odds or rate ratios. It applies to the estimate and its interval.

        Example:
            d.glm("b ~ x", family="binomial").tidy(exponentiate=True)
        """
        return labelled(self._coefficients[0], self._vector.tidy(confidence, exponentiate))

    @classmethod
    def _counts(cls, solution: Solution) -> dict[str, float]:
        """The columns of `glance` that come between the rows and the degrees of freedom."""
        return {}

    @classmethod
    def _summary(cls, solution: Solution) -> dict[str, float]:
        """The columns of `glance`. Deviance and dispersion are for weights of mean 1."""
        sums, mean_weight = solution.sums, float(solution.sums.weight) / solution.domain.n
        return {
            "coefficients": solution.model.size,
            "population": float(sums.weight),
            "deviance": float(sums.deviance) / mean_weight if solution.model.has_deviance else np.nan,
            "dispersion": float(solution.scale(sums)) / mean_weight,
            "iterations": solution.iterations,
        }

    @classmethod
    def _glances(cls, solutions: Sequence[Solution | None], domains: Sequence[Domain]) -> pl.DataFrame:
        """A row for each fit, with nulls for one that failed."""
        rows = [
            {"n": domain.n, **(cls._counts(solution) if solution else {}), "df": domain.df}
            | (cls._summary(solution) if solution else {})
            for solution, domain in zip(solutions, domains, strict=True)
        ]
        names = max(rows, key=len)
        return pl.DataFrame({name: [row.get(name) for row in rows] for name in names}).fill_nan(None)

    @pools_itself
    def glance(self) -> pl.DataFrame:
        """One row about the whole fit.

        Example:
            d.glm("y ~ x").glance()
        """
        tables = self._each(lambda fit: fit._glances([fit._solution], [fit._solution.domain]))
        return mean_columns(tables, np.zeros((len(tables), 1), dtype=int)) if len(tables) > 1 else tables[0]

    def _rows(self, domain: Domain | None = None) -> Rows:
        domain = domain or self._solution.domain
        rows = CellRows(self._survey.engine, domain.where)
        rows.saw(domain.n)
        return rows

    def _held(self, matrix: Array, values: Array, rows: Rows | None = None) -> Solution:
        """The fit with some combinations of its coefficients held at given values."""
        own = self._solution
        return run(rows or self._rows(), solver.hold(own.start, own.domain, matrix, values, [own.beta]))

    def _constraints(self, terms: Hypotheses, null: Null) -> Constraints:
        return constraints_of(terms, null, self._solution.model.names, self._solution.model.terms)

    def wald_test(self, terms: Hypotheses, *, null: Null = None) -> HypothesisTest:
        """Test terms that are in the model, or linear constraints on the coefficients.

        Args:
            terms: Terms such as "x + g"; or a constraint such as `{"x1": 1, "x2": -1}` or a row of numbers.
                Give a list for several.
            null: The values under the null hypothesis, by name or in order; 0 by default.

        Example:
            d.glm("y ~ x + g").wald_test("g")
        """
        solution, constraints = self._solution, self._constraints(terms, null)
        rows = on_working(solution.model, constraints.matrix)

        def statistic(sums_at: Callable[[Solution], tuple[Array, Sums]]) -> Array:
            betas, sums = sums_at(solution)
            return quadratic(
                inverse(rows @ naive_covariance(solution, sums) @ rows.T), betas @ rows.T - constraints.null
            )

        title = f"Wald test of {listing(constraints.names, quoted=False)}{self._for_event}"
        return HypothesisTest(title, self._wald(constraints, statistic), solution.domain.n, _null=constraints.null)

    def lr_test(self, terms: Hypotheses, *, null: Null = None) -> HypothesisTest:
        """Test terms that are in the model by the difference in deviance, with the Wald test's design effects.

        Args:
            terms: As for `wald_test`.
            null: The values under the null hypothesis, by name or in order; 0 by default.

        Example:
            d.glm("b ~ x + g", family="binomial").lr_test("g")
        """
        full = self._solution
        if not full.model.has_deviance:
            raise SurveyError("A likelihood-ratio test needs a deviance, which this model lacks. Use score_test.")
        constraints = self._constraints(terms, null)
        smaller = self._held(constraints.matrix, constraints.null)

        def statistic(sums_at: Callable[[Solution], tuple[Array, Sums]]) -> Array:
            sums = sums_at(full)[1]
            return np.maximum(sums_at(smaller)[1].deviance - sums.deviance, 0.0) / full.scale(sums)

        test = replace(self._wald(constraints, statistic), naive=float(statistic(lambda fit: (fit.beta, fit.sums))))
        if full.model.model_based:  # The statistic needs no correction, so every procedure but Bonferroni's uses it.
            test = replace(test, white=np.full(test.q, np.sqrt(test.statistic / test.q)), white_vcov=np.eye(test.q))
        title = f"Likelihood-ratio test of {listing(constraints.names, quoted=False)}{self._for_event}"
        return HypothesisTest(title, test, full.domain.n, _null=constraints.null)

    @pools_itself
    def anova(self, *, test: TermTest = "wald") -> pl.DataFrame:
        """A test of each term against the model without it, by the recommended procedure.

        A term that is also in an interaction is thereby tested where the other variables are 0 or at their reference.

        Args:
            test: Whether each is a `wald_test` or an `lr_test`.

        Example:
            d.glm("y ~ x + g").anova()
        """
        method = self.wald_test if chosen(test, TermTest, "test") == "wald" else self.lr_test
        model, rows = self._solution.model, []
        if not (terms := model.varying_terms):
            raise SurveyError("The model has no terms to test.")
        for term in terms:
            found = method(np.eye(model.size)[[own == term for own in model.terms]])
            row = found.tidy(found.recommended).drop("method", "recommended")  # type: ignore[arg-type]
            rows.append(
                row.select(
                    pl.lit(term).alias("term"),
                    pl.lit(model.terms.count(term), pl.Int64).alias("coefficients"),
                    pl.all(),
                )
            )
        return pl.concat(rows)

    def contrast(
        self, weights: Contrasts, *, confidence: Confidence = 0.95, exponentiate: bool = False
    ) -> pl.DataFrame:
        """Linear combinations of the coefficients.

        Args:
            weights: A dict of numbers by coefficient; a list with a weight for each; or several, which a dict may name.
            confidence: The level of the intervals.
            exponentiate: Show odds or rate ratios. It applies to the estimate and its interval.

        Example:
            d.glm("y ~ x + g").contrast({"g[T.c]": 1, "g[T.b]": -1})
        """
        model = self._solution.model
        names, matrix = contrast_matrix(weights, model.size, lambda row: null_values(row, model.names, model.terms))
        found = self._working.combined(on_working(model, matrix), names, joint=False)
        return across_imputations(found).tidy(confidence, exponentiate)

    def transform(self, function: Transform, *, confidence: Confidence = 0.95) -> pl.DataFrame:
        """Any smooth function of the coefficients, by the delta method.

        Args:
            function: Takes the array of coefficients, and gives a number, an array or a dict by name. Or arithmetic in
                their names, or a dict of it by name.
            confidence: The level of the intervals.

        Example:
            d.glm("y ~ x + z").transform("z / x")
        """
        names, values, matrix = delta_method(function, self._vector, self.terms)
        found = self._working.combined(on_working(self._solution.model, matrix), names, values, joint=False)
        return across_imputations(replace(found, vcov=np.where(np.isnan(values), np.nan, found.vcov))).tidy(confidence)

    def _wald(self, constraints: Constraints, statistic: Statistic) -> Hypothesis:
        def perturbed(rows: Rows, shifted: Shifted[Weights]) -> Array:
            def sums_at(solution: Solution) -> tuple[Array, Sums]:
                betas = run(rows, refit_all(solution, shifted)).solved()
                return betas, run(
                    rows, solution.model.sums("sum the perturbed fits", shifted, betas, Wanted(misfit=True))
                )

            return statistic(sums_at)

        perturb = perturbation(self._survey, self._solution, perturbed)
        return wald_hypothesis(self._solution, self._working, constraints, perturb)

    def _score_hypothesis(self, found: Scored, refit: Refit | None = None) -> Hypothesis:
        return score_hypothesis(self._survey, found, self._request.observed, refit or self._request.refit)

    def _score_test(self, title: str, found: Scored, null: Mapping[str, float], refit: Refit | None) -> HypothesisTest:
        """What it prints is one Newton step from the null model, which is near the estimate when that is near null."""
        test = self._score_hypothesis(found, refit)
        scale = np.where((scale := unit_scale(found.slopes)) > 0, scale, 1.0)
        back = np.linalg.pinv(found.slopes * np.outer(scale, scale)) * np.outer(scale, scale)
        held = np.array([null[name] for name in test.terms])
        shown = Estimated(test.terms, held + back @ test.theta, mapped(back, test.vcov), test.df)
        title += self._for_event
        return HypothesisTest(title, test, found.restriction.null.domain.n, {}, "one-step estimate", shown, held)

    @staticmethod
    def _checked_refit(refit: Refit | None) -> Refit | None:
        return None if refit is None else chosen(refit, Refit, "refit")

    @abstractmethod
    def _profile(self, term: str) -> tuple[str, float, Callable[[float], Scored]]:
        """One coefficient's name, a value to start from, and its score with the coefficient held at any value."""

    def score_interval(self, term: str, *, confidence: Confidence = 0.95) -> pl.DataFrame:
        """The values of one coefficient that the score test's `f` procedure does not reject.

        Args:
            term: A coefficient, in the model or not. An end that the data cannot bound is infinite.
            confidence: The level of the interval.

        Example:
            d.glm("b ~ x", family="binomial").score_interval("x")
        """
        confidence = confidence_level(confidence)
        name, start, score_at = self._profile(term)
        start = agreed(start, lambda each: float(np.mean(each)))
        df = agreed(score_at(start).restriction.null.domain.df, min)
        if df <= 0:
            raise SurveyError("The model's domain has no degrees of freedom, so there is no interval.")

        def alone(value: float) -> Trial | None:
            try:
                found = score_at(value)
                test = self._score_hypothesis(found)
            except SurveyError as error:
                if value == start or not isinstance(error, NoSolutionError):
                    raise
                return None
            return Trial(test.theta.item(), float(np.sqrt(max(test.vcov.item(), 0.0))), found.slopes.item())

        @functools.cache
        def evaluate(value: float) -> Trial | None:
            return agreed(alone(value), lambda each: pooled_trial(each, df, confidence))

        values = np.array([*invert(evaluate, start, float(t_critical(confidence, df))), df])
        return table(
            {"term": [name], **dict(zip(("estimate", "conf_low", "conf_high", "df"), values[:, None], strict=True))}
        )

    def _on(self, variance: str | None) -> Self:
        """The same fit under another kind of variance."""
        if self._is_pooled:
            return self._pooled(self._each(lambda fit: fit._on(variance)))
        survey = replace(self._survey, sample=replace(self._survey.sample, chosen_variance=variance))
        if variance == "bias_reduced":  # Rows that are units need a table of their own.
            own = resolve(self._survey.sample.with_variance(variance))
            survey = replace(survey, sample=own.sample, layout=own.layout)
        domain = replace(self._solution.domain, df=float(survey.count(self._solution.domain.where).df[0, 0]))
        frame, solution = replace(self._frame, survey=survey), replace(self._solution, domain=domain)
        return replace(self, _frame=frame, _solution=solution, _imputations=())

    @property
    def _size(self) -> tuple[int, float]:
        """The rows and the design's degrees of freedom, averaged over any imputations."""
        domains = [fit._solution.domain for fit in self._imputations or [self]]
        n, df = np.mean([(domain.n, domain.df) for domain in domains], axis=0)
        return round(n), float(df)

    def _heading(self) -> str:
        n, df = self._size
        sizes = f"{n:,} rows, {df:g} design degrees of freedom"
        return f"{self.formula}\n{self._request.description}, {sizes}{self._over}\n{self._modelled}".rstrip()

    @property
    def _modelled(self) -> str:
        """A sentence that says which of the response's levels is modelled, if it has levels."""
        return self._request.modelled(self._frame.levels)

    @property
    def _for_event(self) -> str:
        """The end of a title, which names the modelled level of a two-level response."""
        events = " and ".join(map(str, self._request.events(self._frame.levels)))
        return events and f", for {events}"
