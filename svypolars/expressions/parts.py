"""Long expressions in parts, each of which an engine computes once, as a column.

Some operations repeat an argument, so a tree written out in full can be exponentially larger than its text, and engines
limit its depth too. A `let` holds the parts and then the result; a `part` is the leaf that stands for one.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

from svypolars.expressions.columns import HIDDEN
from svypolars.expressions.tree import Expr, substituted

T = TypeVar("T")
PART = f"{HIDDEN}part"
"""The prefix of the columns that hold parts."""
_MOST_NODES = 100


def _is_long(value: Expr) -> bool:
    left = [value]
    for _ in range(_MOST_NODES):
        if not left:
            return False
        left += left.pop().args
    return True


def _parts_in(value: Expr) -> set[int]:
    return {node.value for node in value.walk() if node.op == "part"}


class Parts:
    """The parts of one expression, while it is built."""

    def __init__(self) -> None:
        self._numbers: dict[Expr, int] = {}

    def named(self, value: Expr) -> Expr:
        """The leaf that stands for a value."""
        return Expr("part", value=self._numbers.setdefault(value, len(self._numbers))) if value.args else value

    def short(self, value: Expr) -> Expr:
        """The value itself or, if it is long, the leaf that stands for it."""
        return self.named(value) if _is_long(value) else value

    def whole(self, result: Expr) -> Expr:
        """The result, with the parts that it needs."""
        needed, parts = _parts_in(result), list(self._numbers)
        for number in reversed(range(len(parts))):
            if number in needed:
                needed |= _parts_in(parts[number])
        numbers = tuple(sorted(needed))
        return Expr("let", *(parts[number] for number in numbers), result, value=numbers) if numbers else result


def in_stages(named: Mapping[str, Expr | T]) -> tuple[list[dict[str, Expr]], dict[str, Expr | T]]:
    """The columns of parts to add first, a stage at a time; and the values, which then read those columns."""
    stages: list[dict[str, Expr]] = []
    results = dict(named)
    for place, (name, value) in enumerate(named.items()):
        if not (isinstance(value, Expr) and value.op == "let"):
            continue
        columns = {
            Expr("part", value=number): Expr("column", value=f"{PART}{place}_{number}") for number in value.value
        }
        stage_of: dict[int, int] = {}
        for number, part, column in zip(value.value, value.args, columns.values(), strict=False):
            stage_of[number] = max((stage_of[earlier] + 1 for earlier in _parts_in(part)), default=0)
            stages += [{}] * (stage_of[number] == len(stages))
            stages[stage_of[number]][column.value] = substituted(part, columns)
        results[name] = substituted(value.args[-1], columns)
    return stages, results
