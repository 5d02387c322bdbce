"""The sums of groups that differ only in their constants, as one grouped query in which those are looked up."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from svypolars.engines.base import Aggregate
from svypolars.expressions.tree import Expr, KeyTable, bottom_up, literal

_CONSTANT = -1


@dataclass(frozen=True)
class Outline:
    """Some aggregates with their doubles taken out. An argument is the position of an earlier step, or `_CONSTANT`."""

    steps: tuple[tuple[str, Hashable, tuple[int, ...]], ...]
    kinds: tuple[str, ...]

    @classmethod
    def of(cls, aggregates: Sequence[Aggregate]) -> tuple[Outline, list[float]]:
        """The outline, and the doubles in their order. The last step lists the aggregates' arguments."""
        places: dict[int, int] = {}
        steps, constants = [], list[float]()
        whole = Expr("all", *(arg for item in aggregates for arg in item.args))
        for node in bottom_up([whole], lambda node: id(node) in places or isinstance(node.value, float)):
            places[id(node)] = len(steps)
            steps.append((node.op, node.value, tuple(places.get(id(arg), _CONSTANT) for arg in node.args)))
            constants += [arg.value for arg in node.args if id(arg) not in places]
        return cls(tuple(steps), tuple(item.kind for item in aggregates)), constants

    def filled(self, code: Expr, constants: Mapping[int, Sequence[float]]) -> tuple[list[Aggregate], Expr]:
        """The aggregates in which each row has the constants of its code; and the condition that it has any."""
        table = KeyTable([code], pl.DataFrame({"key_0": [*map(float, constants)]}))
        columns, nodes = iter(np.array([*constants.values()]).T.copy()), list[Expr]()

        def constant(values: np.ndarray) -> Expr:
            return literal(values[0].item()) if values.tobytes() == values[:1].tobytes() * len(values) else table.lookup(values)

        for operation, value, args in self.steps:
            nodes.append(Expr(operation, *(constant(next(columns)) if at == _CONSTANT else nodes[at] for at in args), value=value))
        arguments = iter(nodes[-1].args)
        return [Aggregate(kind, () if kind == "count" else (next(arguments),)) for kind in self.kinds], table.matched
