"""A general mean function with a working variance (Rao, Scott and Skinner, equations 2.1 and 2.2)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from svypolars.engines.folds import Batch
from svypolars.engines.passes import run
from svypolars.errors import SurveyError, listing, one_of
from svypolars.expressions.columns import Columns
from svypolars.expressions.derivatives import data_parts, differentiate
from svypolars.expressions.grammar import parse
from svypolars.expressions.tree import Expr
from svypolars.expressions.variables import Translator, Variable
from svypolars.inference.arrays import Array
from svypolars.inference.hypothesis_test import HypothesisTest
from svypolars.limits import finite
from svypolars.models import solver
from svypolars.models.constraints import Null, null_values, places_of
from svypolars.models.families import VARIANCES, Family, Quasi
from svypolars.models.fit import Fit
from svypolars.models.frame import Terms, read_frame
from svypolars.models.links import Function
from svypolars.models.model import Model
from svypolars.models.refits import REFITS
from svypolars.models.score import Restriction, Scored, score_hypothesis, scored
from svypolars.variances.survey import Survey


@dataclass(frozen=True, kw_only=True)
class NonlinearModel(Model):
    """η is the mean itself. `fixed` holds some of the `parameters`, by position."""

    mean: Expr
    parameters: tuple[str, ...]
    fixed: Mapping[int, float] = field(default_factory=dict)

    @cached_property
    def free(self) -> list[int]:
        """The positions of the parameters that are fitted."""
        return [place for place in range(len(self.parameters)) if place not in self.fixed]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.parameters[place] for place in self.free)

    @cached_property
    def predictors(self) -> tuple[Expr, ...]:
        return tuple(data_parts(self.mean))

    def all_values(self, beta: Array) -> Array:
        """Every parameter, fitted or fixed."""
        values = np.empty(len(self.parameters))
        values[self.free], values[list(self.fixed)] = beta, list(self.fixed.values())
        return values

    def index(self, batch: Batch, beta: Array) -> tuple[Array, Array]:
        value, slopes = differentiate(self.mean, self.all_values(beta), {part: batch[part] for part in self.predictors})
        gradient = np.empty((self.size, batch.size))
        for row, place in zip(gradient, self.free, strict=True):
            row[:] = slopes[place]
        return gradient, np.broadcast_to(value, batch.size)

    def holding(self, values: Mapping[int, float]) -> NonlinearModel:
        return replace(self, fixed={**self.fixed, **{self.free[place]: value for place, value in values.items()}})


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class NonlinearFit(Fit):
    """A fitted nonlinear mean."""

    _model: NonlinearModel

    def _score(self, places: Sequence[int], values: Sequence[float]) -> Scored:
        model, domain = self._model, self._solution.domain
        tested = dict(sorted(zip(places, values, strict=True)))
        held = replace(model, fixed={**model.fixed, **tested})
        full = replace(model, fixed={place: value for place, value in model.fixed.items() if place not in tested})
        rows, null = self._survey.engine.rows(domain.where), self._solution
        if held != model:
            null = run(rows, solver.fit(held, domain, model.all_values(self.coef)[held.free]))
        positions = np.array([full.free.index(place) for place in places])
        return run(rows, scored(Restriction(null, full, positions, np.array(values)), observed=False))

    def score_test(
        self, parameters: str | Sequence[str], *, null: Null = None, refit: str | None = None
    ) -> HypothesisTest:
        """The quasi-score test of some parameters, refitting the others with these held at `null`.

        By default a parameter is tested at the value that `fixed=` gave it, or else at 0.
        """
        refit = self._refit if refit is None else one_of(refit, REFITS, "refit")
        everything = self._model.parameters
        places = places_of(parameters, everything, everything)
        names = [everything[place] for place in places]
        if null is None or isinstance(null, Mapping):
            null = {everything[place]: self._model.fixed.get(place, 0.0) for place in places} | dict(null or {})
        found = self._score(places, null_values(null, names, names).tolist())
        title = f"Quasi-score test of {listing(names, quoted=False)} in {self.formula}"
        return HypothesisTest(title, score_hypothesis(self._survey, found, False, refit), self._solution.domain.n)

    def _profile(self, term: str) -> tuple[str, float, Callable[[float], Scored]]:
        place = self._model.parameters.index(one_of(term, self._model.parameters, "parameter"))
        return term, float(self._model.all_values(self.coef)[place]), lambda value: self._score([place], [value])


@dataclass(frozen=True)
class NonlinearSpecification:
    """A checked request for a fit, before any row is read."""

    formula: str
    response: Variable
    model: NonlinearModel
    terms: Terms
    start: Array

    @classmethod
    def of(
        cls,
        columns: Columns,
        text: str,
        start: Mapping[str, float],
        fixed: Mapping[str, float] | None,
        variance: str | Function,
    ) -> NonlinearSpecification:
        """Parse and check."""
        if not isinstance(start, Mapping) or not isinstance(fixed or {}, Mapping) or not (start or fixed):
            raise SurveyError("start and fixed are dicts from parameters to numbers, such as {'a': 1, 'k': 0.1}.")
        values = {name: finite(value, f"The value of {name!r}") for name, value in {**start, **(fixed or {})}.items()}
        parameters = tuple(values)
        left, right = parse(text, response=True)
        translator = Translator(text, columns, parameters)
        mean = translator.number(right)
        used = {part.value for part in mean.walk() if part.op == "parameter"}
        if unused := [name for place, name in enumerate(parameters) if place not in used]:
            raise SurveyError(f"The parameter {listing(unused)} does not appear in the formula.")
        response = Translator(text, columns).variable(left or right)
        family = Family(variance) if callable(variance) else VARIANCES[one_of(variance, VARIANCES, "variance")]
        held = {place: values[name] for place, name in enumerate(parameters) if name in (fixed or {})}
        model = NonlinearModel(
            quasi=Quasi.of(family, "identity"), response=response.value, mean=mean, parameters=parameters, fixed=held
        )
        parts: dict[str, Variable] = {}
        for part in model.predictors:
            label = ", ".join(dict.fromkeys(node.value for node in part.walk() if node.op == "column"))
            parts[str(len(parts))] = Variable(label or "a constant", part, translator.present(part), False)
        return cls(text, response, model, Terms((), parts, (), False), np.array([values[name] for name in model.names]))


def fit_nonlinear(survey: Survey, request: NonlinearSpecification, refit: str) -> NonlinearFit:
    """Gauss–Newton from the user's starting values."""
    frame = read_frame(survey, request.response, request.terms, request.model.quasi)
    (domain,), model = frame.domains, replace(request.model, response=frame.response)
    solution = run(survey.engine.rows(domain.where), solver.fit(model, domain, request.start))
    return NonlinearFit(formula=request.formula, _survey=survey, _solution=solution, _refit=refit, _model=model)
