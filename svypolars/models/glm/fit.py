"""A fitted generalized linear model."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import polars as pl

from svypolars.engines.choice import SmallTable
from svypolars.equations.fits.pooling import on_each, pools_itself, tabled
from svypolars.equations.fits.prediction import NewRows, Predicted, Scale, index_predictions
from svypolars.equations.margins.means import IndexMeans, Means
from svypolars.equations.regression import Regression
from svypolars.errors import SurveyError, chosen
from svypolars.expressions.coding import term_label
from svypolars.expressions.terms import Terms
from svypolars.imputations.copies import if_alike
from svypolars.inference.hypothesis_test import HypothesisTest
from svypolars.limits import Confidence
from svypolars.models.glm.model import Glm
from svypolars.models.glm.scan import Null, scan


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GlmFit(Regression):
    """A fitted generalized linear model."""

    @property
    def _model(self) -> Glm:
        return cast("Glm", self._solution.model)

    def _means(self) -> Means:
        return IndexMeans(self._model, 1, link=self._model.quasi.link)

    @tabled
    def predict(self, data: SmallTable, *, scale: Scale = "response", confidence: Confidence = 0.95) -> Predicted:
        """The mean for each row of a table, in order.

        Args:
            data: A small table with the model's covariates.
            scale: That of the mean, or of the linear predictor.
            confidence: The level of the intervals.

        Example:
            d.glm("y ~ x").predict(pl.DataFrame({"x": [0.0, 1.0]}))
        """
        link = self._model.quasi.link if chosen(scale, Scale, "scale") == "response" else None
        rows = NewRows(data, self._survey.columns, self._factors)
        return index_predictions(rows, self._model, self._working, 0, link, confidence, self._frame.is_risk)

    @on_each
    def _alone(self, added: Terms) -> HypothesisTest:
        extension = self._extension(added)
        found = extension.score(np.zeros(len(extension.added)), self._request.observed)
        return HypothesisTest("", self._score_hypothesis(found), extension.null.domain.n)

    @pools_itself
    def score_scan(self, candidates: str | Sequence[str] | pl.Expr) -> pl.DataFrame:
        """One score test for each candidate against this fit, with Holm's and Benjamini and Hochberg's p-values.

        Args:
            candidates: A list of column names or terms, a formula's right side, or a Polars selector.

        Example:
            d.glm("y ~ x").score_scan(["z", "v", "g"])
        """
        first = self._ordinary[0]
        columns = first._survey.columns
        if isinstance(candidates, pl.Expr):
            candidates = first._survey.sample.select(candidates)
        if isinstance(candidates, str):
            together = first._added(candidates)
            pairs = [(term_label(term, together.variables), together.only(term)) for term in together.terms]
        else:
            pairs = (
                [(text, Terms.named(text, columns)) for text in candidates] if isinstance(candidates, Iterable) else []
            )
        if not pairs:
            raise SurveyError("score_scan takes a list of columns or terms, a formula's right side or a selector.")

        null = Null(first._survey, self._request, first._model, first._solution)
        work = functools.partial(scan, null, pairs, self._alone)
        if not self._imputations:
            return work()
        # Each candidate's test is pooled by itself, unless nothing in the scan is imputed.
        alike = [] if self._is_pooled else if_alike(functools.partial(scan, null, pairs, first._alone))
        return alike[0] if alike else work(shared=False)
