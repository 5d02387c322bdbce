"""Generalized linear models, and score tests for terms that are added to them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from svypolars.engines.base import Rows
from svypolars.engines.passes import run
from svypolars.errors import SurveyError, listing, one_of, warn
from svypolars.expressions.coding import ModelColumn, term_label
from svypolars.expressions.columns import Columns
from svypolars.expressions.formula import formula
from svypolars.expressions.tree import TRUE, KeyTable
from svypolars.expressions.variables import Variable
from svypolars.inference.arrays import condition
from svypolars.inference.hypothesis_test import HypothesisTest
from svypolars.models import solver
from svypolars.models.constraints import Null, null_values, places_of
from svypolars.models.families import Family, Quasi
from svypolars.models.fit import Fit
from svypolars.models.frame import Frame, Terms, read_frame, response_of
from svypolars.models.linear import WELL_CONDITIONED, LinearModel
from svypolars.models.links import Link
from svypolars.models.refits import REFITS
from svypolars.models.scan import scan
from svypolars.models.score import Restriction, Scored, score_hypothesis, scored
from svypolars.models.solver import Domain, Solution
from svypolars.variances.survey import Survey

_PILOT_SHARE = 1 / 16
_PILOT_ROWS_PER_COLUMN = 2_000


@dataclass(frozen=True)
class Specification:
    """A checked request for a fit, before any row is read."""

    formula: str
    response: Variable
    terms: Terms
    quasi: Quasi
    observed: bool
    refit: str

    @classmethod
    def of(
        cls,
        columns: Columns,
        text: str,
        family: str | Family,
        link: str | Link | None,
        information: str = "expected",
        refit: str = "full",
    ) -> Specification:
        """Parse and check."""
        quasi, parsed = Quasi.of(family, link), formula(text)
        observed = one_of(information, ("expected", "observed"), "information") == "observed"
        response = response_of(parsed, columns, binary=quasi.is_named("binomial"))
        return cls(text, response, Terms.of(parsed, columns), quasi, observed, one_of(refit, REFITS, "refit"))

    def model(self, frame: Frame, coded: Iterable[Sequence[ModelColumn]]) -> LinearModel:
        """The model with these columns."""
        columns = tuple(column for term in coded for column in term)
        return LinearModel(quasi=self.quasi, response=frame.response, columns=columns, offset=self.terms.offset)


def warn_of_dropped(wanted: Sequence[str], kept: Sequence[str], place: str = "") -> None:
    """Name the collinear columns."""
    remaining = set(kept)
    if dropped := [name for name in wanted if name not in remaining]:
        warn(f"Dropped {listing(dropped, 12)}{place}: collinear with earlier terms.")


def _rows(survey: Survey, domain: Domain) -> Rows:
    rows = survey.engine.rows(domain.where)
    rows.saw(domain.n)
    return rows


def _linear(solution: Solution) -> LinearModel:
    if not isinstance(solution.model, LinearModel):
        raise TypeError("expected a linear model")
    return solution.model


@dataclass(frozen=True)
class _Extension:
    """A null model and added columns, on the rows that are complete for both."""

    rows: Rows
    domain: Domain
    null: LinearModel
    added: tuple[ModelColumn, ...]
    known: Solution | None
    """The null model's solution, if these are the rows that it was fitted on."""

    def score(self, values: Sequence[float], observed: bool) -> Scored:
        size = self.null.size
        held = replace(self.null, columns=self.null.columns + self.added).holding(dict(enumerate(values, size)))
        if self.known and not any(values):
            null = replace(self.known, domain=self.domain)
        else:
            null = run(self.rows, solver.fit(held, self.domain))
        full = replace(held, columns=_linear(null).columns + self.added)
        return run(self.rows, scored(Restriction.adding(null, full), observed))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GlmFit(Fit):
    """A fitted generalized linear model."""

    _specification: Specification

    def _added(self, terms: str | Sequence[str]) -> Terms:
        if isinstance(terms, list | tuple) and all(isinstance(term, str) for term in terms):
            terms = " + ".join(f"({term})" for term in terms)
        return Terms.of(formula(terms, response=False), self._survey.columns)  # type: ignore[arg-type]

    def _extension(self, added: Terms) -> _Extension:
        request, own = self._specification, self._solution
        terms = request.terms.extended(added)
        engine = self._survey.engine
        if engine.simplified(added.present) == TRUE:
            new = {key: variable for key, variable in terms.variables.items() if key not in self._factors}
            factors = {**self._factors, **engine.factors(new, own.domain.where)}
            frame = Frame(own.model.response, factors, KeyTable(), (replace(own.domain, labels=terms.labels),))
        else:
            frame = read_frame(self._survey, request.response, terms, request.quasi)
        (domain,), coded, split = frame.domains, terms.coded(frame.factors), 1 + len(request.terms.terms)
        terms.warn_of_empty(coded, split - 1)
        if not (columns := tuple(column for term in coded[split:] for column in term)):
            raise SurveyError("There is nothing to test: the added factors have one level in the domain.")
        same_rows = domain.n == own.domain.n and np.isclose(domain.average, own.domain.average, rtol=1e-10, atol=0)
        null = _linear(own) if same_rows else request.model(frame, coded[:split])
        return _Extension(_rows(self._survey, domain), domain, null, columns, own if same_rows else None)

    def score_test(self, terms: str | Sequence[str], *, null: Null = None, refit: str | None = None) -> HypothesisTest:
        """The quasi-score test for adding `terms`, such as "x3 + C(g)". Only this null model is ever fitted.

        `null` holds the added coefficients' values under the null hypothesis, by name or in order. Rows with a
        null in an added column leave the domain, and the null model is refitted on the rest. On replicates,
        `refit` is "full" or "one_step".
        """
        refit = self._refit if refit is None else one_of(refit, REFITS, "refit")
        added = self._added(terms)
        extension = self._extension(added)
        names = [column.name for column in extension.added]
        values = null_values(null, names, [column.term for column in extension.added])
        found = extension.score(values.tolist(), self._observed)
        test = score_hypothesis(self._survey, found, self._observed, refit)
        warn_of_dropped(names, test.terms)
        labels = listing((term_label(term, added.variables) for term in added.terms), quoted=False)
        return HypothesisTest(f"Quasi-score test for adding {labels} to {self.formula}", test, extension.domain.n)

    def score_scan(self, candidates: Any) -> pl.DataFrame:
        """One score test for each candidate against this fit, with Holm's and Benjamini and Hochberg's p-values.

        `candidates` is a list of column names or terms, a formula's right side, or a Polars selector.
        """
        columns = self._survey.columns
        if isinstance(candidates, pl.Expr):
            candidates = self._survey.sample.select(candidates)
        if isinstance(candidates, str):
            together = self._added(candidates)
            pairs = [(term_label(term, together.variables), together.only(term)) for term in together.terms]
        elif isinstance(candidates, Iterable):
            pairs = [(text, Terms.named(text, columns)) for text in candidates]
        else:
            pairs = []
        if not pairs:
            raise SurveyError("score_scan takes a list of columns or terms, a formula's right side or a selector.")

        def alone(added: Terms) -> HypothesisTest:
            extension = self._extension(added)
            found = extension.score([0.0] * len(extension.added), self._observed)
            test = score_hypothesis(self._survey, found, self._observed, self._refit)
            return HypothesisTest("", test, extension.domain.n)

        null_terms = self._specification.terms
        return scan(self._survey, self._solution, null_terms, pairs, self._observed, self._refit, alone)

    def _profile(self, term: str) -> tuple[str, float, Callable[[float], Scored]]:
        model, domain = _linear(self._solution), self._solution.domain
        try:
            places = places_of(term, model.names, model.terms)
        except SurveyError:
            extension, start = self._extension(self._added(term)), 0.0
        else:
            added = tuple(model.columns[place] for place in places)
            null = model.holding(dict.fromkeys(places, 0.0))
            extension, start = _Extension(_rows(self._survey, domain), domain, null, added, None), self.coef[places[0]]
        if len(extension.added) > 1:
            names = listing(column.name for column in extension.added)
            raise SurveyError(f"score_interval takes one coefficient, but {term!r} has {names}.")
        return extension.added[0].name, float(start), lambda value: extension.score([value], self._observed)


def fit_of(survey: Survey, request: Specification, solution: Solution, frame: Frame) -> GlmFit:
    """Wrap a solution for the user."""
    return GlmFit(
        formula=request.formula,
        _survey=survey,
        _solution=solution,
        _observed=request.observed,
        _refit=request.refit,
        _factors=frame.factors,
        _specification=request,
    )


def _from_pilot(rows: Rows, model: LinearModel, domain: Domain) -> Solution | None:
    """Start a large fit from one to a few of its rows, which halves its passes. None if anything is amiss."""
    share = max(_PILOT_SHARE, _PILOT_ROWS_PER_COLUMN * model.size / domain.n)
    if share > 0.25 or (model.quasi.natural and model.quasi.is_named("gaussian")):
        return None
    part = rows.thinned(model.first_step(domain.weight, domain.average), share)
    with contextlib.suppress(SurveyError):
        pilot = run(part, solver.fit(model, replace(domain, n=int(domain.n * share)), rough=True))
        if pilot.model.size == model.size and pilot.model.basis is None:
            solution = run(rows, solver.solve(model, domain, pilot.beta))
            return solution if condition(solution.sums.information) <= WELL_CONDITIONED else None
    return None


def fit_glm(survey: Survey, request: Specification) -> GlmFit:
    """Fit one model to the whole domain."""
    frame = read_frame(survey, request.response, request.terms, request.quasi)
    (domain,), coded = frame.domains, request.terms.coded(frame.factors)
    request.terms.warn_of_empty(coded)
    model = request.model(frame, coded)
    rows = _rows(survey, domain)
    solution = _from_pilot(rows, model, domain) if survey.engine.in_memory else None
    solution = solution or run(rows, solver.fit(model, domain))
    warn_of_dropped(model.names, solution.model.names)
    return fit_of(survey, request, solution, frame)
