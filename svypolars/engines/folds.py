"""Mergeable kernels, and the blocks of rows that they are folded over."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from svypolars.errors import changed_data
from svypolars.expressions.tree import Expr
from svypolars.inference.arrays import Array

# A block of this many doubles stays in a core's cache between the steps of a kernel.
_BLOCK_CELLS = 2**17


def block_rows(width: int) -> int:
    """How many rows of `width` values make a block. Very wide blocks are kept tall enough for BLAS."""
    least = 512 if width <= 8192 else max(1, 2**22 // width)
    return int(np.clip(_BLOCK_CELLS // max(width, 1), least, 32768))


@dataclass(frozen=True)
class Batch:
    """Some rows, with an array for each requested expression. Nulls have become NaN."""

    arrays: Mapping[Expr, Array]
    size: int
    selection: slice | Array | None = None

    def __getitem__(self, expression: Expr) -> Array:
        if expression.op == "literal":
            return np.full(self.size, expression.value)
        values = self.arrays[expression]
        return values if self.selection is None else values[self.selection]

    def codes(self, expression: Expr) -> Array:
        """Positions in a key table. A null means a key that an earlier pass did not see."""
        values = self[expression]
        if values.dtype.kind == "f" and np.isnan(values).any():
            raise changed_data()
        return values.astype(np.intp)

    def stack(self, expressions: Sequence[Expr]) -> Array:
        """The values as the rows of a new matrix."""
        matrix = np.empty((len(expressions), self.size))
        for row, expression in zip(matrix, expressions, strict=True):
            row[:] = self[expression]
        return matrix

    def take(self, rows: Array) -> Batch:
        """The rows at these positions."""
        if isinstance(self.selection, slice):
            rows = rows + self.selection.start
        elif self.selection is not None:
            rows = self.selection[rows]
        return Batch(self.arrays, len(rows), rows)

    def blocks(self, rows: int) -> Iterator[Batch]:
        """Consecutive views of at most `rows` rows."""
        for start in range(0, self.size, rows):
            size = min(rows, self.size - start)
            if isinstance(self.selection, np.ndarray):
                yield Batch(self.arrays, size, self.selection[start : start + size])
            else:
                first = start + (self.selection.start if self.selection else 0)
                yield Batch(self.arrays, size, slice(first, first + size))


def add(left: Any, right: Any) -> Any:
    """The default merge: add lists of arrays, place by place."""
    return [a + b for a, b in zip(left, right, strict=True)]


@dataclass(frozen=True)
class Fold:
    """One pass: `update(state, block)` on each block, from a state of None, and `merge` of the partial states."""

    purpose: str
    inputs: tuple[Expr, ...]
    width: int
    update: Callable[[Any, Batch], Any]
    merge: Callable[[Any, Any], Any] = add

    @classmethod
    def of(
        cls,
        purpose: str,
        inputs: Iterable[Expr],
        width: int,
        kernel: Callable[[Batch], Any],
        merge: Callable[[Any, Any], Any] = add,
    ) -> Fold:
        """The fold that merges what `kernel` gives for each block."""

        def update(state: Any, batch: Batch) -> Any:
            return kernel(batch) if state is None else merge(state, kernel(batch))

        return cls(purpose, tuple(inputs), width, update, merge)

    def run(self, batches: Iterable[Batch], state: Any = None) -> Any:
        """The state after these rows. Overflow is left for the caller to find in the result."""
        with np.errstate(all="ignore"):
            for batch in batches:
                for block in batch.blocks(block_rows(self.width)):
                    state = self.update(state, block)
        return state

    def combine(self, states: Iterable[Any]) -> Any:
        """One state from several; None if no rows were seen."""
        result = None
        with np.errstate(all="ignore"):
            for state in states:
                if state is not None:
                    result = state if result is None else self.merge(result, state)
        return result
