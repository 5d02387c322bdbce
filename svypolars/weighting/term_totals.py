"""The totals of a model matrix, from totals that may cover all of a factor's levels."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from svypolars.errors import SurveyError, listing
from svypolars.expressions.coding import INTERCEPT, Factor, ModelColumn, code_terms
from svypolars.expressions.terms import Terms
from svypolars.expressions.tree import Expr
from svypolars.inference.arrays import Array
from svypolars.weighting.totals import agree

_Identity = tuple[frozenset[Expr], frozenset[tuple[Expr, int]]]


def _identity(column: ModelColumn) -> _Identity:
    return frozenset(column.numbers), frozenset(column.levels)


def _every_level(terms: Terms, factors: Mapping[str, Factor]) -> list[ModelColumn]:
    """The columns that the terms would have if no factor dropped its reference level."""
    columns = []
    for term in terms.terms:
        choices = [code_terms([(key,)], terms.variables, factors, False)[0] for key in term]
        for parts in itertools.product(*choices):
            numbers = tuple(number for part in parts for number in part.numbers)
            levels = tuple(level for part in parts for level in part.levels)
            columns.append(ModelColumn(":".join(part.name for part in parts), "", numbers, levels))
    return columns


def _add_sums(totals: dict[_Identity, float], names: Mapping[_Identity, str], factors: Sequence[Factor]) -> None:
    """A column's totals in all the levels of a factor add up to its whole total, which they supply or must match."""
    counts = {factor.table.code: len(factor.used) for factor in factors}
    for depth in range(max((len(levels) for _, levels in totals), default=0), 0, -1):
        parts: dict[tuple[_Identity, Expr], dict[_Identity, float]] = {}
        for (numbers, levels), total in totals.items():
            for level in levels if len(levels) == depth else ():
                parts.setdefault(((numbers, levels - {level}), level[0]), {})[numbers, levels] = total
        for (whole, code), members in parts.items():
            if len(members) < counts[code]:
                continue
            added = math.fsum(members.values())
            if not agree([[*members.values()], [totals.setdefault(whole, added)]]):
                raise SurveyError(
                    f"The totals of {listing(names.get(member, 'others') for member in members)} sum to {added:,.10g}, "
                    f"but that of {names.get(whole, 'all of them')!r} is {totals[whole]:,.10g}. Make them agree."
                )


def totals_of(terms: Terms, factors: Mapping[str, Factor], given: Mapping[str, float]) -> Array:
    """The total of each of the formula's columns. A level's may be named `g[a]` or `g[T.a]`."""
    columns = terms.columns(factors)
    known = {column.name: _identity(column) for column in (*_every_level(terms, factors), *columns)}
    known[INTERCEPT] = _identity(ModelColumn(INTERCEPT, INTERCEPT))
    totals, unknown = dict[_Identity, float](), []
    for name, total in given.items():
        identity = known.get(name) or known.get(name.replace("[T.", "["))
        if identity is None:
            unknown.append(name)
        elif totals.setdefault(identity, total) != total:
            raise SurveyError(f"{name!r} has two totals, under two spellings. Give one.")
    _add_sums(totals, {identity: name for name, identity in known.items()}, [*factors.values()])
    missing = [column.name for column in columns if _identity(column) not in totals]
    if INTERCEPT in given and not terms.intercept and not factors:
        unknown.append(INTERCEPT)
    if missing or unknown:
        raise SurveyError(
            f"Calibration needs a total for each of {listing((column.name for column in columns), 30)}. "
            f"Missing: {listing(missing) or 'none'}. Unknown, or with no sample: {listing(unknown) or 'none'}."
        )
    return np.array([totals[_identity(column)] for column in columns])
