"""The aggregates that a kernel has asked for, and those that the engine has given."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from svypolars.engines.base import COUNT, MERGES, Aggregate, Engine, Totals
from svypolars.engines.symbolic.alike import in_common
from svypolars.engines.symbolic.terms import NoSumsError, Term, Terms
from svypolars.errors import changed_data
from svypolars.expressions.tree import ONE, TRUE, Expr
from svypolars.inference.arrays import Array

_EXPRESSIONS_PER_SUM = 20


class WaitingError(Exception):
    """Ends a run of the kernel that cannot go on without the aggregates asked for so far."""


def _codes(totals: Totals) -> Array:
    if np.isnan(codes := totals.keys[0].to_numpy()).any():
        raise changed_data()
    return codes.astype(np.intp)


class Ledger:
    """The aggregates of one pass, by the rows that they are over and the code that they are grouped by."""

    def __init__(self, most_sums: int) -> None:
        self.terms, self._room = Terms(_EXPRESSIONS_PER_SUM * most_sums), most_sums
        self._asked: dict[tuple[Expr, Expr | None], dict[Aggregate, None]] = {}
        self._given: dict[tuple[Expr, Expr | None], dict[Aggregate, tuple[Array, Array]]] = {}
        self._groups: dict[Expr, tuple[Expr, Expr, int]] = {}

    @property
    def is_waiting(self) -> bool:
        """Whether some of the results that it has handed out were stand-ins."""
        return bool(self._asked)

    def wait(self) -> None:
        """For a step that must not be taken on stand-ins."""
        if self._asked:
            raise WaitingError

    def _one(self, aggregate: Aggregate, where: Expr, code: Expr | None) -> tuple[Array, Array]:
        """The codes that have rows and the aggregate for each; none, while it is only asked for."""
        if (given := self._given.get((where, code), {}).get(aggregate)) is not None:
            return given
        asked = self._asked.setdefault((where, code), {})
        self._room -= aggregate not in asked
        if self._room < 0:
            raise NoSumsError("The sums would take longer to plan than the rows to read.")
        asked[aggregate] = None
        return np.zeros(0, np.intp), np.zeros(0)

    def counts(self, where: Expr, code: Term) -> tuple[Array, Array]:
        """The codes that some rows have, and how many have each."""
        if isinstance(code, Expr):
            return self._one(COUNT, where, code)
        places, counts = self._one(COUNT, where, None)
        return places + int(code), counts

    def reduced(self, kind: str, terms: Sequence[Term], where: Expr, code: Term = 0.0, count: int = 1) -> Array:
        """The `sum`, `min` or `max` of each term (columns) over the rows that have each of `count` codes (rows)."""
        results, key = np.full((count, len(terms)), MERGES[kind][0]), code if isinstance(code, Expr) else None
        plain = [(1.0, self.terms.expression(term)) for term in terms] if kind != "sum" else None
        for column, (constant, value) in zip(results.T, plain or self.terms.products(terms), strict=True):
            if constant:
                aggregate = COUNT if kind == "sum" and value is ONE else Aggregate(kind, (value,))
                places, values = self._one(aggregate, where, key)
                column[places if isinstance(code, Expr) else places + int(code)] = constant * values
        if kind == "min":
            results[np.isnan(self.reduced("max", terms, where, code, count))] = np.nan
        return results

    def note_group(self, where: Expr, within: Expr, code: Expr, group: int) -> None:
        """Note that a condition picks the rows of one group, so that its sums can share a query with the others'."""
        self._groups[where] = within, code, group

    def settle(self, engine: Engine, purpose: str, domain: Expr) -> None:
        """Have the engine compute all that was asked for."""
        asked, self._asked = self._asked, {}
        sharing: dict[tuple[Expr, Expr, tuple[str, ...]], dict[int, tuple[Expr, list[Aggregate]]]] = {}
        for (where, code), aggregates in asked.items():
            if code is None and where in self._groups:
                (within, by, group), kinds = self._groups[where], tuple(item.kind for item in aggregates)
                sharing.setdefault((within, by, kinds), {})[group] = where, [*aggregates]
                continue
            totals = engine.aggregate(purpose, [] if code is None else [code], aggregates, domain & where)
            places = np.zeros(totals.size, np.intp) if code is None else _codes(totals)
            self._given.setdefault((where, code), {}).update({item: (places, totals[item]) for item in totals.values})
        for (within, by, kinds), groups in sharing.items():
            arguments = {group: [(*item.args, ONE)[0] for item in items] for group, (_, items) in groups.items()}
            for members, is_member, values in in_common(by, arguments):
                shared = [
                    COUNT if kind == "count" else Aggregate(kind, (value,))
                    for kind, value in zip(kinds, values, strict=True)
                ]
                totals = engine.aggregate(purpose, [by], shared, domain & within & is_member)
                for group in members:
                    (where, items), rows = groups[group], np.flatnonzero(_codes(totals) == group)
                    sums = ((np.zeros_like(rows), totals[item][rows]) for item in shared)
                    self._given.setdefault((where, None), {}).update(zip(items, sums, strict=True))

    def rows_seen(self) -> int | None:
        """The number of rows in the whole domain, if some query has counted them."""
        counts = (given[COUNT][1].sum() for (where, _), given in self._given.items() if where == TRUE)
        return next(map(int, counts), None)
