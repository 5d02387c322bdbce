"""A fitted model's index and its gradient on new rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from svypolars.engines.base import batch_of, fetched
from svypolars.engines.choice import small_table
from svypolars.engines.folds import Batch, block_rows
from svypolars.engines.polars import PolarsEngine
from svypolars.errors import SurveyError, listing, one_of
from svypolars.expressions.coding import Factor, level_label
from svypolars.expressions.columns import HIDDEN, Columns
from svypolars.expressions.tree import TRUE, Expr, KeyTable
from svypolars.inference.arrays import Array
from svypolars.inference.intervals import standard_errors, t_interval
from svypolars.inference.results import table
from svypolars.limits import confidence_level
from svypolars.models.links import Link


class NewRows:
    """Rows to predict for, whose columns may have other types than those that were fitted."""

    def __init__(self, data: Any, fitted: Columns, factors: Mapping[str, Factor]) -> None:
        self._frame = small_table(data)
        self._engine = PolarsEngine(self._frame)
        self._fitted = fitted
        self._factors = {factor.table.code: factor for factor in factors.values()}

    def _codes(self, factor: Factor) -> Expr:
        """Match levels as text, so that an Enum, a string and a number of any type agree."""
        variable = factor.variable
        plain = variable.value.op == "column"
        value = self._engine.columns.key(variable.value.value) if plain else self._adapted(variable.value)
        present = self._engine.columns.present(variable.value.value) if plain else TRUE
        (levels,) = self._engine.levels([(value, present)], TRUE, max(self._frame.height, 1))
        known = {label: position for position, label in factor.labelled()}
        labels = [level_label(level) for level in levels]
        if unknown := [label for label in labels if label not in known and label != "nan"]:
            raise SurveyError(
                f"{variable.label!r} has levels that the fit did not see: {listing(unknown)}. It saw {listing(known)}."
            )
        positions = np.array([known.get(label, np.nan) for label in labels], dtype=float)
        return KeyTable([value], levels.to_frame("key_0")).lookup(positions)

    def _adapted(self, node: Expr) -> Expr:
        if node in self._factors:
            return self._codes(self._factors[node])
        if node.op == "column":
            columns = self._engine.columns
            return columns.key(node.value) if self._fitted.is_categorical(node.value) else columns.number(node.value)
        return Expr(node.op, *map(self._adapted, node.args), value=node.value)

    def batch(self, inputs: Sequence[Expr]) -> tuple[Batch, Array]:
        """The inputs in the rows' own order, and which rows are complete."""
        wanted = fetched(inputs)
        named = {f"{HIDDEN}{place}": self._adapted(value) for place, value in enumerate(wanted)}
        frame = self._engine.with_columns(named).collect().select(list(named))
        batch = Batch(batch_of(frame, wanted).arrays, self._frame.height)
        complete: Any = ~np.isnan(batch.stack(wanted)).any(axis=0)
        for name in {node.value for value in wanted for node in value.walk() if node.op == "column"}:
            if (column := self._frame.get_column(name)).dtype.is_float():
                complete &= ~np.isnan(column.to_numpy())
        return batch, complete


def predictions(
    rows: NewRows,
    inputs: Sequence[Expr],
    index: Callable[[Batch], tuple[Array, Array]],
    vcov: Array,
    link: Link,
    df: float,
    scale: str,
    confidence: float,
) -> pl.DataFrame:
    """Intervals are symmetric on the link's scale, and then mapped to the response's."""
    one_of(scale, ("response", "link"), "scale")
    batch, complete = rows.batch(inputs)
    etas, variances = [np.zeros(0)], [np.zeros(0)]
    with np.errstate(all="ignore"):
        for block in batch.blocks(block_rows(len(vcov))):
            gradient, eta = index(block)
            etas.append(eta)
            variances.append(np.sum(gradient * (vcov @ gradient), axis=0))
        estimate = np.where(complete, np.concatenate(etas), np.nan)
        error = standard_errors(np.where(complete, np.concatenate(variances), np.nan))
        low, high = t_interval(estimate, error, df, confidence_level(confidence))
        if scale == "response":
            ends = link.inverse(low), link.inverse(high)
            error = np.abs(link.derivative(estimate)) * error
            estimate, low, high = link.inverse(estimate), np.minimum(*ends), np.maximum(*ends)
            # An interval for η that spans a pole of the inverse link does not map to an interval.
            spans_pole = (estimate < low) | (estimate > high)
            low, high = np.where(spans_pole, np.nan, low), np.where(spans_pole, np.nan, high)
    return table({"estimate": estimate, "std_error": error, "conf_low": low, "conf_high": high})
