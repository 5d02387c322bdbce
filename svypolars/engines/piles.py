"""Whole clusters from a source that is too long to sort in memory, by way of a temporary file."""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from svypolars.engines.folds import Batch, stable_order
from svypolars.errors import SurveyError
from svypolars.expressions.tree import Expr
from svypolars.inference.arrays import Array

_PILE_BYTES = 32 * 2**20


class Piles:
    """Rows dealt by their cluster into piles that each fit in memory. The file has no name, and goes with the piles."""

    def __init__(
        self, batches: Callable[[list[Expr]], Iterable[Batch]], values: Sequence[Expr], cluster: Expr, size: int
    ) -> None:
        """`batches` reads any values of the rows, in any order. `size` is about how many bytes these take."""
        self.values, self._cluster, count = values, cluster, 1 + size // _PILE_BYTES
        self._pieces: list[list[tuple[int, int]]] = [[] for _ in range(count)]
        code, self._flags = cluster.args[0], set[Expr]()
        read = [code if value == cluster else value for value in values]
        try:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115  (it lasts as long as the piles)
            weakref.finalize(self, self._file.close)
            for batch in (batch for batch in batches([*dict.fromkeys(read)]) if batch.size):
                self._flags |= {value for value in read if batch[value].dtype == bool}
                self._deal(batch.stack(read).T, batch.codes(code) % count)
            self._file.flush()
        except OSError as error:
            raise SurveyError(
                f"Cannot set the rows aside in {tempfile.gettempdir()!r} to bring each cluster's together: {error}. "
                "Point TMPDIR at a folder with room for the model's columns."
            ) from error

    def _deal(self, rows: Array, piles: Array) -> None:
        rows, sizes = np.ascontiguousarray(rows[stable_order(piles)]), np.bincount(piles)
        starts = self._file.tell() + (np.cumsum(sizes) - sizes) * rows[0].nbytes
        for pile in np.flatnonzero(sizes).tolist():
            self._pieces[pile].append((int(starts[pile]), int(sizes[pile])))
        self._file.write(rows.data)

    def __iter__(self) -> Iterator[Batch]:
        """Each pile, in the order of its clusters."""
        for pieces in filter(None, self._pieces):
            rows, filled = np.empty((sum(size for _, size in pieces), len(self.values))), 0
            for start, size in pieces:
                self._file.seek(start)
                self._file.readinto(rows[filled : filled + size].data.cast("B"))
                filled += size
            order = stable_order(rows[:, self.values.index(self._cluster)].astype(np.intp))
            columns = zip(self.values, np.ascontiguousarray(rows[order].T), strict=True)
            yield Batch({value: part != 0 if value in self._flags else part for value, part in columns}, filled)
