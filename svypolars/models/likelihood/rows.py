"""The sampled rows of a likelihood fit, in memory, and their linear predictors."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from svypolars.engines.base import batch_of, fetched
from svypolars.engines.folds import Batch
from svypolars.engines.polars import PolarsEngine
from svypolars.errors import SurveyError, listing
from svypolars.expressions.coding import Factor, ModelColumn, fill, inputs_of
from svypolars.expressions.columns import HIDDEN
from svypolars.expressions.tree import ONE, TRUE, Expr, KeyTable, when
from svypolars.inference.arrays import Array, independent_columns, triangle
from svypolars.models.frame import Terms
from svypolars.models.glm import warn_of_dropped
from svypolars.sample import Sample

POSITION = HIDDEN + "position"


def localized(sample: Sample, names: Iterable[str]) -> Sample:
    """The sample with its design columns and `names` collected into memory."""
    hidden = [name for name in sample.engine.columns.types if name.startswith(HIDDEN)]
    frame = sample.engine.collect(list(dict.fromkeys([*sample.fixed_columns(), *hidden, *names])))
    return sample.reweighted(engine=PolarsEngine(frame.with_row_index(POSITION)))


def column_names(expressions: Iterable[Expr]) -> list[str]:
    """The columns that some expressions read."""
    return [node.value for expression in expressions for node in expression.walk() if node.op == "column"]


@dataclass(frozen=True)
class LocalRows:
    """Some rows of an in-memory frame, in their order."""

    frame: pl.DataFrame

    @property
    def engine(self) -> PolarsEngine:
        """An engine on just these rows."""
        return PolarsEngine(self.frame)

    def read(self, expressions: Sequence[Expr]) -> Batch:
        """The expressions' values."""
        wanted = fetched(expressions)
        named = {f"{HIDDEN}read{place}": value for place, value in enumerate(wanted)}
        found = self.engine.with_columns(named).collect(list(named))
        return Batch(batch_of(found, wanted).arrays, self.frame.height)

    def values(self, expression: Expr) -> Array:
        """One expression's values."""
        return self.read([expression])[expression]

    def holds(self, condition: Expr) -> Array:
        """Where a condition is true."""
        return self.values(when(condition, ONE)) == 1

    def numbered(self, keys: Sequence[Expr]) -> tuple[Array, list[object]]:
        """Each row's position among the sorted combinations of keys, and the combinations."""
        table = KeyTable.distinct(keys, self.engine.aggregate("find the classes", keys, []).keys)
        return self.read([table.code]).codes(table.code), [table.label(place) for place in range(table.size)]

    def setting(self, values: Mapping[str, object]) -> LocalRows:
        """The rows as they would be with some columns set to constants."""
        schema = self.frame.schema
        kinds = {name: pl.Float64 if isinstance(value, float) else schema[name] for name, value in values.items()}
        return LocalRows(self.frame.with_columns(pl.lit(values[name]).cast(kinds[name]).alias(name) for name in values))


@dataclass(frozen=True)
class Predictor:
    """η = `offset` + `matrix` b, with orthogonal columns; the user's coefficients are `origin` + `basis` b."""

    columns: tuple[ModelColumn, ...]
    factors: Mapping[str, Factor]
    terms: Terms
    matrix: Array
    offset: Array
    basis: Array
    origin: Array

    @classmethod
    def of(cls, rows: LocalRows, terms: Terms) -> Predictor:
        """Code the terms, and drop collinear columns."""
        factors = rows.engine.factors(terms.variables, TRUE)
        coded = terms.coded(factors)
        terms.warn_of_empty(coded)
        columns = [column for term in coded for column in term]
        batch = rows.read([terms.offset, *inputs_of(columns)])
        if bad := [
            label
            for value, label in terms.labels.items()
            if value in batch.arrays and not np.isfinite(batch[value]).all()
        ]:
            raise SurveyError(f"{listing(bad)} has infinite or undefined values. Filter those rows out.")
        matrix = fill(columns, batch).T
        kept = independent_columns(triangle(matrix))
        warn_of_dropped([column.name for column in columns], [columns[place].name for place in kept])
        orthogonal, upper = np.linalg.qr(matrix[:, kept])
        root = np.sqrt(batch.size)
        used = tuple(columns[place] for place in kept)
        return cls(
            used,
            factors,
            terms,
            orthogonal * root,
            batch[terms.offset],
            np.linalg.inv(upper) * root,
            np.zeros(len(kept)),
        )

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.columns)

    def __call__(self, coefficients: Array) -> Array:
        return self.offset + self.matrix @ coefficients

    def moved(self, target: Array, weights: Array, scale: float = 1.0) -> Predictor:
        """With b = 0 at the least-squares fit to `target`, and steps in b worth `scale` in η."""
        root = np.sqrt(np.abs(weights))
        start = np.linalg.lstsq(self.matrix * root[:, None], (target - self.offset) * root)[0]
        return replace(
            self,
            matrix=self.matrix * scale,
            offset=self(start),
            basis=self.basis * scale,
            origin=self.origin + self.basis @ start,
        )

    def on(self, rows: LocalRows) -> tuple[Array, Array]:
        """The matrix and offset for other values of the same rows."""
        batch = rows.read([self.terms.offset, *inputs_of(self.columns)])
        matrix = fill(self.columns, batch).T
        return matrix @ self.basis, batch[self.terms.offset] + matrix @ self.origin


@dataclass(frozen=True)
class Block:
    """A run of parameters: their names and terms, and the map from working values to the user's."""

    names: tuple[str, ...]
    terms: tuple[str, ...]
    basis: Array
    origin: Array

    @classmethod
    def of(cls, predictor: Predictor, prefix: str = "") -> Block:
        """A predictor's coefficients."""
        names, terms = ([prefix + getattr(column, part) for column in predictor.columns] for part in ("name", "term"))
        return cls(tuple(names), tuple(terms), predictor.basis, predictor.origin)

    @classmethod
    def single(cls, name: str, origin: float) -> Block:
        """One parameter."""
        return cls((name,), (name,), np.eye(1), np.array([origin]))
