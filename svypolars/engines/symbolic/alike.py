"""Groups' expressions that differ only in their constants, as one expression in which those are looked up."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from svypolars.expressions.tree import Expr, KeyTable, bottom_up, literal
from svypolars.inference.arrays import Array

_DOUBLE = -1
_Outline = tuple[tuple[str, Hashable, tuple[int, ...]], ...]


def _outline(values: Sequence[Expr]) -> tuple[_Outline, list[float]]:
    """The operations, whose arguments are earlier ones or `_DOUBLE`; and those doubles. The last lists the values."""
    places: dict[int, int] = {}
    steps, doubles = list[tuple[str, Hashable, tuple[int, ...]]](), list[float]()
    for node in bottom_up([Expr("all", *values)], lambda node: id(node) in places or isinstance(node.value, float)):
        places[id(node)] = len(steps)
        steps.append((node.op, node.value, tuple(places.get(id(arg), _DOUBLE) for arg in node.args)))
        doubles += [arg.value for arg in node.args if id(arg) not in places]
    return tuple(steps), doubles


def _for_each_group(table: KeyTable, values: Array) -> Expr:
    return literal(values[0].item()) if (values == values[0]).all() else table.lookup(values)


def in_common(code: Expr, values: Mapping[int, Sequence[Expr]]) -> Iterator[tuple[list[int], Expr, Sequence[Expr]]]:
    """For each set of groups whose values are alike: its codes, the condition for its rows, and values for all."""
    alike: dict[_Outline, dict[int, list[float]]] = {}
    for group, each in values.items():
        outline, doubles = _outline(each)
        alike.setdefault(outline, {})[group] = doubles
    for outline, groups in alike.items():
        table, nodes = KeyTable([code], pl.DataFrame({"key_0": [*map(float, groups)]})), list[Expr]()
        constants = (_for_each_group(table, column) for column in np.array([*groups.values()]).T.copy())
        for operation, value, args in outline:
            nodes.append(
                Expr(operation, *(next(constants) if at == _DOUBLE else nodes[at] for at in args), value=value)
            )
        yield [*groups], table.matched, nodes[-1].args
