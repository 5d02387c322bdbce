"""A row expression multiplied out, so that its sum follows from the sums of a few plain products."""

from __future__ import annotations

import functools
import operator
from collections import Counter
from collections.abc import Callable, Hashable
from typing import NamedTuple

from svypolars.expressions.tree import ONE, TRUE, ZERO, Expr, all_of, when

# A product of sums with more terms than this is left as it is.
_MOST_TERMS = 16


class Product(NamedTuple):
    """`coefficient` times the `factors`, in the rows that meet the `conditions`, and 0 in all others."""

    coefficient: Expr = ONE
    factors: tuple[Expr, ...] = ()
    conditions: tuple[Expr, ...] = ()

    @property
    def identity(self) -> Hashable:
        """What products share if they differ only in their coefficients, or in the order of their parts."""
        return frozenset(Counter(self.factors).items()), frozenset(self.conditions)

    @property
    def value(self) -> Expr:
        """The product without its coefficient."""
        return when(all_of(self.conditions), functools.reduce(operator.mul, self.factors, ONE))

    def times(self, other: Product) -> Product:
        """The product of both."""
        return Product(
            self.coefficient * other.coefficient, self.factors + other.factors, self.conditions + other.conditions
        )


def conjuncts(condition: Expr) -> tuple[Expr, ...]:
    """The conditions that must all hold for this one to."""
    return condition.args if condition.op == "and" else () if condition == TRUE else (condition,)


def multiplied_out(node: Expr, is_constant: Callable[[Expr], bool]) -> list[Product]:
    """Products that add up to the expression wherever no factor is null. Constant parts go into the coefficients."""
    if is_constant(node):
        return [Product(node)]
    if node.op == "when" and node.args[2] == ZERO:
        varying = tuple(part for part in conjuncts(node.args[0]) if not is_constant(part))
        constant = all_of(part for part in conjuncts(node.args[0]) if part not in varying)
        return [
            Product(when(constant, term.coefficient), term.factors, varying + term.conditions)
            for term in multiplied_out(node.args[1], is_constant)
        ]
    if node.op == "/" and node.args[0] != ONE:
        return multiplied_out(node.args[0] * (ONE / node.args[1]), is_constant)
    if node.op in ("+", "-", "*"):
        left, right = (multiplied_out(arg, is_constant) for arg in node.args)
        if node.op != "*":
            return left + [term if node.op == "+" else term._replace(coefficient=-term.coefficient) for term in right]
        if len(left) * len(right) <= _MOST_TERMS:
            return [first.times(second) for first in left for second in right]
    return [Product(ONE, (node,))]
