"""Users' linear combinations and smooth functions of a vector of estimates."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from svypolars.engines.polars.engine import PolarsEngine
from svypolars.errors import SurveyError, listing, warn
from svypolars.expressions.columns import HIDDEN
from svypolars.expressions.formula import Arithmetic
from svypolars.expressions.grammar import parse
from svypolars.expressions.variables import Translator
from svypolars.inference.arrays import Array
from svypolars.inference.vector import Estimated

Row = Mapping[Any, float] | Sequence[float]
Contrasts = Row | Sequence[Sequence[float]] | Mapping[Any, Row] | Array
Transform = Callable[[Array], Any] | Arithmetic | Mapping[str, Arithmetic]


def contrast_matrix(
    weights: Contrasts, size: int, by_label: Callable[[Mapping[Any, float]], Array]
) -> tuple[list[str], Array]:
    """The contrasts' names and rows."""
    rows: Any = weights
    if isinstance(rows, Mapping) and all(isinstance(value, numbers.Real) for value in rows.values()):
        rows = by_label(rows)
    names = [*map(str, rows)] if isinstance(rows, Mapping) else []
    if names:
        rows = [by_label(row) if isinstance(row, Mapping) else row for row in rows.values()]
    try:
        matrix = np.atleast_2d(np.array(rows, float))
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    if matrix.shape[1:] != (size,) or not np.isfinite(matrix).all() or not matrix.any(axis=1).all():
        raise SurveyError(f"A contrast needs {size} numbers, one for each row of tidy(), and not all 0.")
    return names or [f"contrast {place + 1}" for place in range(len(matrix))], matrix


def _written(texts: Mapping[str, str], labels: Sequence[str], points: Array) -> Array:
    """An estimate goes by its label, or by its position as e1, e2 and so on."""
    named = {f"e{place + 1}": values for place, values in enumerate(points.T)}
    named |= {
        label: values for label, values in zip(labels, points.T, strict=True) if label and labels.count(label) == 1
    }
    engine = PolarsEngine(pl.DataFrame(named))
    added = {
        f"{HIDDEN}{place}": Translator(text, engine.columns).number(parse(text, response=False)[1])
        for place, text in enumerate(texts.values())
    }
    return engine.with_columns(added).collect(list(added)).to_numpy()


def _called(function: Callable[[Array], Any], points: Array) -> tuple[list[str], Array]:
    try:
        with np.errstate(all="ignore"):
            results = [function(point.copy()) for point in points]
        rows = np.array([np.ravel([*each.values()] if isinstance(each, Mapping) else each) for each in results])
        values = rows.astype(float, casting="same_kind")
    except (ArithmeticError, IndexError, TypeError, ValueError) as error:
        raise SurveyError(
            f"The function must take the array of {points.shape[1]} estimates and give numbers, but: {error}."
        ) from error
    return [*map(str, results[0])] if isinstance(results[0], Mapping) else [], values


def delta_method(function: Transform, vector: Estimated, labels: Sequence[str]) -> tuple[list[str], Array, Array]:
    """The function's names, values and gradients, by five-point differences at a hundredth of a standard error."""
    at, errors = vector.values, np.sqrt(np.abs(np.nan_to_num(vector.variances)))
    steps = np.maximum(errors / 100, 1e-9 * np.abs(np.nan_to_num(at)))
    steps = np.where(steps > 0, steps, 1e-9)
    points = np.vstack([at, *(at + multiple * np.diag(steps) for multiple in (2, 1, -1, -2))])
    texts = {function: function} if isinstance(function, str) else function
    if isinstance(texts, Mapping) and texts:
        names, results = [*map(str, texts)], _written(texts, labels, points)
    elif callable(function):
        names, results = _called(function, points)
    else:
        raise SurveyError(f"transform takes a function of the array of estimates, or arithmetic, not {function!r}.")
    if len(names) != results.shape[1]:
        names = [f"transform {place + 1}" for place in range(results.shape[1])]
    if undefined := [name for name, values in zip(names, results.T, strict=True) if not np.isfinite(values).all()]:
        if np.isfinite(at).all():
            raise SurveyError(
                f"{listing(undefined)} is infinite or undefined at or beside the estimates, {listing(at.tolist())}. "
                "Does it take the log of 0, or divide by 0?"
            )
        warn(
            f"{listing(undefined)} is null, since an estimate is null or the function is undefined there.",
            "null_estimate",
        )
    results = np.where(np.isfinite(results).all(axis=0), results, np.nan)
    far_up, up, down, far_down = results[1:].reshape(4, len(at), -1)
    return names, results[0], np.nan_to_num((8 * (up - down) - (far_up - far_down)) / (12 * steps[:, None])).T
