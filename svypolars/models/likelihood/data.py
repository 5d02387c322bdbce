"""From formulas and a design to a response model on the rows that it can use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from svypolars.errors import SurveyError, listing, one_of
from svypolars.expressions.coding import Factor
from svypolars.expressions.columns import Columns
from svypolars.expressions.formula import formula
from svypolars.expressions.tree import TRUE, Expr, all_of
from svypolars.expressions.variables import Variable
from svypolars.inference.arrays import Array
from svypolars.models.frame import Terms, response_of, second_level
from svypolars.models.likelihood.options import Dependence, OddsRatio, RandomIntercept
from svypolars.models.likelihood.responses import BINARY_LINKS, Binary, Gaussian, Response, TwoBinary
from svypolars.models.likelihood.rows import POSITION, LocalRows, Predictor
from svypolars.models.links import LINKS, Link


@dataclass(frozen=True)
class Request:
    """A checked request for a response model. `terms` has each response's, and then the odds ratio's."""

    formula: str
    responses: tuple[Variable, ...]
    terms: tuple[Terms, ...]
    link: Link
    gaussian: bool
    random: bool

    @classmethod
    def of(
        cls, columns: Columns, text: str | Sequence[str], family: str, link: str | None, dependence: Dependence | None
    ) -> Request:
        """Parse and check."""
        gaussian = one_of(family, ("binomial", "gaussian"), "family for a likelihood fit") == "gaussian"
        links = ["identity"] if gaussian else list(BINARY_LINKS)
        chosen = LINKS[one_of(link or links[0], links, f"link for a {family} likelihood fit")]
        texts = list(text) if isinstance(text, list | tuple) else [text]
        if dependence is not None and (gaussian or not isinstance(dependence, Dependence)):
            raise SurveyError("dependence is sv.RandomIntercept() or sv.OddsRatio(...), for binary responses.")
        if len(texts) != 1 + isinstance(dependence, OddsRatio):
            raise SurveyError("Give one formula, or a list of two with dependence=sv.OddsRatio(...).")
        parsed = [formula(item) for item in texts]  # type: ignore[arg-type]
        responses = tuple(response_of(item, columns, binary=not gaussian) for item in parsed)
        if isinstance(dependence, OddsRatio):
            parsed.append(formula(dependence.formula, response=False))
        if gaussian and responses[0].categorical:
            raise SurveyError(f"A Gaussian response must hold numbers, but {responses[0].label!r} does not.")
        terms = tuple(Terms.of(item, columns) for item in parsed)
        return cls(
            "; ".join(map(str, texts)), responses, terms, chosen, gaussian, isinstance(dependence, RandomIntercept)
        )

    @property
    def present(self) -> Expr:
        """True for complete rows; it reads every column that the model does."""
        return all_of(part.present for part in (*self.responses, *self.terms))  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Data:
    """A response model with its rows. `unit` numbers each row's independent unit."""

    request: Request
    rows: LocalRows
    unit: Array
    response: Response
    predictors: tuple[Predictor, ...]
    ys: tuple[Array, ...]
    levels: tuple[Factor, ...]
    """The levels of each binary response."""

    def describe(self, marked: Array) -> str:
        """The rows of the marked units, by their positions in the data."""
        positions = self.rows.frame[POSITION].to_numpy()[marked[self.unit]]
        return f"row(s) {listing(positions.tolist(), 10)}, counting from 0"

    def per_unit(self, values: Array, what: str) -> Array:
        """The one value that each unit's rows share."""
        shared = np.empty(int(self.unit.max()) + 1, dtype=values.dtype)
        shared[self.unit] = values
        if not np.allclose(shared[self.unit], values, rtol=1e-9, atol=0):
            raise SurveyError(f"{what} must be the same for all rows of a PSU in this model.")
        return shared


def read_data(request: Request, rows: LocalRows, unit: Array, weights: Array) -> Data:
    """Each predictor starts from a weighted least-squares fit, so that θ = 0 is near the answer."""
    predictors = [Predictor.of(rows, terms) for terms in request.terms]
    if request.gaussian:
        y = rows.values(request.responses[0].value)
        if not np.isfinite(y).all():
            raise SurveyError(f"The response {request.responses[0].label!r} has infinite or undefined values.")
        scale = float(np.sqrt(np.average((y - predictors[0].moved(y, weights).offset) ** 2, weights=weights)))
        if not scale > 1e-14 * np.abs(y).max():
            raise SurveyError("The model fits the response exactly, so its variance cannot be estimated.")
        predictor = predictors[0].moved(y, weights, scale)
        return Data(request, rows, unit, Gaussian(y, predictor, scale), (predictor,), (y,), ())

    levels = tuple(rows.engine.factors({"": variable}, TRUE)[""] for variable in request.responses)
    ys = tuple(rows.values(second_level(factor)) for factor in levels)
    for place, y in enumerate(ys):
        average = request.link.function(np.full(len(y), np.average(y, weights=weights)))
        predictors[place] = predictors[place].moved(average, weights)
    response: Response
    if len(ys) == 2:
        labels = request.responses[0].label, request.responses[1].label
        if labels[0] == labels[1]:
            raise SurveyError("The two formulas need different responses.")
        response = TwoBinary(
            (2 * ys[0] + ys[1]).astype(int), (predictors[0], predictors[1], predictors[2]), labels, request.link
        )
    elif request.random and np.bincount(unit).max() == 1:
        raise SurveyError(
            "A random intercept cannot be identified, since no PSU has two rows. Give psu= in the design."
        )
    else:
        response = Binary(ys[0], predictors[0], request.link, unit, request.random)
    return Data(request, rows, unit, response, tuple(predictors), ys, levels)
