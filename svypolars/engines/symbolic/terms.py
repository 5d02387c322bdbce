"""Arithmetic on single row values with NumPy's meaning, as row expressions."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from svypolars.engines.symbolic.alike import in_common
from svypolars.expressions.tree import ONE, ZERO, Expr, KeyTable, when
from svypolars.inference.arrays import Array

Term = Expr | float | bool
"""A double or a truth value, never null. A constant is a Python value."""


class NoSumsError(TypeError):
    """A kernel did something that has no form as sums, so it needs the rows themselves."""


class Terms:
    """Makes the expressions of one pass. Equal ones are the same object, however often the kernel is run."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._made: dict[object, Expr] = {}
        self._order: dict[int, int] = {}
        self._levels: dict[int, tuple[Expr, float]] = {}
        self._tables: dict[Expr, KeyTable] = {}

    def check_room(self, count: int) -> None:
        """Give up unless so many more expressions may be made."""
        if len(self._made) + count > self._most:
            raise NoSumsError("The expressions would take longer to plan than the rows to read.")

    def _kept(self, key: object, node: Expr) -> Expr:
        self.check_room(0)
        self._order[id(node)] = len(self._made)
        return self._made.setdefault(key, node)

    def expression(self, term: Term) -> Expr:
        """The term itself, or a literal."""
        if isinstance(term, Expr):
            return term
        return self._made.get(key := repr(term)) or self._kept(key, Expr("literal", value=term))

    def node(self, operation: str, *terms: Term) -> Expr:
        """An operation as the engines have it."""
        args = [*map(self.expression, terms)]
        if operation == args[0].op == "neg":
            return args[0].args[0]
        return self._made.get(key := (operation, *map(id, args))) or self._kept(key, Expr(operation, *args))

    def input(self, value: Expr) -> Term:
        """One of a fold's inputs. As in a `Batch`, a null is NaN."""
        if value.op == "literal":
            return float(value.value)
        return self._made.get(value) or self._kept(value, Expr("null_as_nan", Expr("float", value)))

    def looked_up(self, values: Array, code: Term) -> Term:
        """The value at a position."""
        if not isinstance(code, Expr):
            return float(values[int(code)])
        if (values == values[0]).all():
            return float(values[0])
        if (key := (id(code), values.tobytes())) not in self._made:
            self._kept(key, Expr("null_as_nan", self._table(code, len(values)).lookup(values)))
        return self._made[key]

    def _table(self, code: Expr, size: int) -> KeyTable:
        """The table whose positions the code holds. If it is an input's, its join serves for these values too."""
        inner = code.args[0].args[0] if code.op == "null_as_nan" and code.args[0].op == "float" else code
        if inner.op == "lookup" and inner == inner.value.table.code and inner.value.table.size == size:
            return inner.value.table
        if code not in self._tables or self._tables[code].size != size:
            self._tables[code] = KeyTable([code], pl.DataFrame({"key_0": np.arange(size, dtype=float)}))
        return self._tables[code]

    def number(self, flag: Term) -> Term:
        """1 or 0."""
        if not isinstance(flag, Expr):
            return float(flag)
        indicator = self.node("when", flag, 1.0, 0.0)
        if flag.op == "==" and flag.args[1].op == "literal":
            self._levels[id(indicator)] = flag.args[0], flag.args[1].value
        return indicator

    def arithmetic(self, operation: str, a: Term, b: Term) -> Term:
        """`+`, `-`, `*` or `/`. Unlike NumPy's, a product with the constant 0 is 0 whatever the row holds."""
        neutral = 0 if operation in "+-" else 1
        if not isinstance(b, Expr) and b == neutral:
            return a
        if not isinstance(a, Expr) and a == neutral and operation in "+*":
            return b
        if operation == "*" and any(not isinstance(term, Expr) and term == 0 for term in (a, b)):
            return 0.0
        if not (isinstance(a, Expr) or isinstance(b, Expr)):
            return float({"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}[operation](a, b))
        return self.node(operation, a, b)

    def total(self, terms: Sequence[Term]) -> Term:
        """The sum of some of a row's values, as a balanced tree."""
        if len(terms) <= 1:
            return terms[0] if len(terms) else 0.0
        return self.arithmetic("+", self.total(terms[: len(terms) // 2]), self.total(terms[len(terms) // 2 :]))

    def is_number(self, term: Term) -> Term:
        """Whether it is not NaN."""
        return self.node("is_number", term) if isinstance(term, Expr) else not math.isnan(term)

    def compared(self, operation: str, a: Term, b: Term) -> Term:
        """`<`, `<=` or `==`, which are false of NaN. To the engines it is the greatest number."""
        if not (isinstance(a, Expr) or isinstance(b, Expr)):
            return bool({"<": a < b, "<=": a <= b, "==": a == b}[operation])
        if operation == "==" and not isinstance(a, Expr):
            a, b = b, a
        return self.joined("and", self.node(operation, a, b), self.is_number(b))

    def joined(self, operation: str, a: Term, b: Term) -> Term:
        """`and` or `or`."""
        for constant, other in ((a, b), (b, a)):
            if not isinstance(constant, Expr):
                return other if constant == (operation == "and") else constant
        return self.node(operation, a, b)

    def negated(self, flag: Term) -> Term:
        """`not`."""
        return self.node("not", flag) if isinstance(flag, Expr) else not flag

    def chosen(self, flag: Term, a: Term, b: Term) -> Term:
        """`a` where the flag holds, and elsewhere `b`."""
        if not isinstance(flag, Expr):
            return a if flag else b
        return a if a is b else self.node("when", flag, a, b)

    def by_group(self, code: Expr, terms: Mapping[int, Sequence[Term]], width: int) -> list[Term]:
        """In each row, the terms of the group that its code names; 0 in any other. Groups share what they can."""
        values = {group: [*map(self.expression, each)] for group, each in terms.items()}
        key = id(code), *((group, *map(id, each)) for group, each in values.items())
        if key not in self._made:
            merged = [ZERO] * width
            for _, is_member, shared in in_common(code, values):
                merged = [when(is_member, new, old) for new, old in zip(shared, merged, strict=True)]
            self._made[key] = Expr("all", *(self._kept((key, place), value) for place, value in enumerate(merged)))
        return [*self._made[key].args]

    def _factors(self, term: Term) -> tuple[float, list[Expr]]:
        """A product's constant and its other factors. That of two levels of one code is 0."""
        constant, factors, left = 1.0, list[Expr](), [term]
        levels: dict[int, float] = {}
        while left:
            item: Any = left.pop()
            if not isinstance(item, Expr) or item.op == "literal":
                constant *= getattr(item, "value", item)
            elif item.op == "*" and len(factors) + len(left) < 8:
                left += item.args
            elif (marked := self._levels.get(id(item))) is None:
                factors.append(item)
            elif id(marked[0]) not in levels:
                levels[id(marked[0])] = marked[1]
                factors.append(item)
            elif levels[id(marked[0])] != marked[1]:
                return 0.0, []
        return constant, factors

    def products(self, terms: Iterable[Term]) -> list[tuple[float, Expr]]:
        """Each term as a constant times a product, with the factors in one order and the commonest first.

        So the two halves of a symmetric matrix are the same sums, and a weight is multiplied in only once.
        """
        each = [*map(self._factors, terms)]
        counts = Counter(id(factor) for _, factors in each for factor in factors)
        products = []
        for constant, factors in each:
            first, *rest = sorted(factors, key=lambda item: (-counts[id(item)], self._order[id(item)])) or [ONE]
            for factor in rest:
                first = self.node("*", first, factor)
            products.append((constant, first))
        return products
