"""Row expressions as nested SELECTs, in which a value that is used often is computed once.

A server evaluates an expression wherever its text stands, and would merge plain subqueries back into one. So each
layer is fenced off by the dialect's `layer`, and hands on only the columns that later ones read.
"""

from __future__ import annotations

import functools
import math
import re
import string
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from svypolars.engines.servers.dialect import Dialect, TooWideError
from svypolars.engines.servers.kinds import as_texts, kind_of, type_of
from svypolars.engines.sql.queries import SOURCE, balanced
from svypolars.expressions.tree import TRUE, Expr, KeyTable, bottom_up

# A further column in a layer, and a further layer, cost a row about as much as so many operations.
_WORTH_A_COLUMN, _WORTH_A_LAYER = 3, 16
_LONGEST_TEXT = 4_000
_COSTLY = frozenset(["exp", "log", "log2", "log10", "^", "sqrt", "digest", "matches"])
_UNCHANGED = frozenset(["cluster", "ordered", "once", "named"])


@functools.lru_cache(maxsize=1024)
def _repeats(template: str) -> Counter[int]:
    """How often a template has each argument."""
    fields = [name for _, name, _, _ in string.Formatter().parse(template) if name is not None]
    return Counter(int(name or place) for place, name in enumerate(fields))


@functools.lru_cache(maxsize=1024)
def _usual_case(template: str) -> str:
    """The part of a template that most rows evaluate: up to the second branch of a CASE, or a CASE in last place."""
    return re.split(r"(?<!CASE) WHEN | ELSE |, CASE ", template)[0]


@dataclass(eq=False, slots=True)
class _Value:
    """A distinct subexpression. One that `is_column` is computed in the layer `home`, and read by name after it."""

    node: Expr
    args: tuple[_Value, ...]
    dtype: pl.DataType
    template: str
    name: str
    uses: int = 0
    cost: int = 0
    length: int = 8
    home: int = 0
    is_column: bool = False
    last: int = -1
    """The last layer that reads it by name."""

    @property
    def ready(self) -> int:
        return self.home + self.is_column


@dataclass
class _Join:
    name: str
    table: KeyTable
    keys: tuple[_Value, ...]
    values: list[_Value] = field(default_factory=list)


class Layers:
    """The FROM clause under some values, for the rows of `source` where a condition holds.

    The leaves of the expressions are `stored` columns of the source.
    """

    def __init__(self, dialect: Dialect, source: str, values: Sequence[Expr], where: Expr = TRUE) -> None:
        self._dialect, self._source = dialect, source
        self._joins: dict[object, _Join] = {}
        conditions = [] if where == TRUE else where.args if where.op == "and" else [where]
        self._all, roots = self._distinct([*conditions, *values])
        for value in roots:
            value.uses += 1
        self._top = 0
        for value in self._all:
            self._place(value)
        self._conditions: dict[int, list[str]] = {}
        for value in roots[: len(conditions)]:
            self._conditions.setdefault(value.ready, []).append(self._text(value, value.ready))
        self.texts = [self._text(value, self._top) for value in roots[len(conditions) :]]
        """Each value, as the outermost SELECT must write it."""
        self.types = [value.dtype for value in roots[len(conditions) :]]

    def _distinct(self, roots: Sequence[Expr]) -> tuple[list[_Value], list[_Value]]:
        known: dict[int, _Value] = {}
        distinct: dict[object, _Value] = {}
        for node in bottom_up(roots, lambda node: id(node) in known):
            args = tuple(known[id(arg)] for arg in node.args)
            if node.op in _UNCHANGED:
                known[id(node)] = args[0]
                continue
            key = node.op, repr(node.value) if node.op == "literal" else node.value, args
            if key not in distinct:
                dtype = type_of(node, [arg.dtype for arg in args])
                distinct[key] = value = _Value(node, args, dtype, self._template(node, args), f"v{len(distinct)}")
                for place, arg in enumerate(args):
                    arg.uses += _repeats(_usual_case(value.template))[place] or 1
            known[id(node)] = distinct[key]
        return [*distinct.values()], [known[id(root)] for root in roots]

    def _template(self, node: Expr, args: Sequence[_Value]) -> str:
        dialect, kind = self._dialect, kind_of(args[0].dtype) if args else ""
        match node.op:
            case "literal" | "stored" | "lookup" | "and" | "or" | "digest":
                return ""
            case "read":
                return node.value.template
            case "cast":
                is_plain = kind in ("null", node.value) or f"cast_{node.value}" not in dialect.templates
                return dialect.template("cast" if is_plain else f"cast_{node.value}", kind)
            case "/" if args[1].node.op == "literal" and args[1].node.value:
                kind = "constant"
        return dialect.template(node.op, kind)

    def _place(self, value: _Value) -> None:
        """Choose the layer of a value whose arguments have theirs, and whether it becomes a column."""
        value.home, operation = max((arg.ready for arg in value.args), default=0), value.node.op
        if operation == "lookup":
            key = value.node.value.table, value.args
            self._joins.setdefault(key, _Join(f"lookup_{len(self._joins)}", *key)).values.append(value)
        elif value.args:
            usual, written = _repeats(_usual_case(value.template)), _repeats(value.template)
            cost = sum(arg.cost * (usual[place] or 1) for place, arg in enumerate(value.args)) + (
                value.template != "{0}"
            )
            cost += 2 * ("CASE" in value.template) + 8 * (
                operation in _COSTLY or (operation == "read" and "CAST" in value.template)
            )
            length = len(value.template) + sum(
                arg.length * (written[place] or 1) for place, arg in enumerate(value.args)
            )
            worth = _WORTH_A_COLUMN if value.home < self._top else _WORTH_A_LAYER
            if (value.uses - 1) * cost >= worth or length > _LONGEST_TEXT:
                value.is_column, self._top = True, max(self._top, value.home + 1)
            else:
                value.cost, value.length = cost, length

    def _text(self, value: _Value, layer: int) -> str:
        if layer > value.home and (value.is_column or value.node.op in ("stored", "lookup")):
            value.last = max(value.last, layer)
            return value.name
        return self._written(value, layer)

    def _written(self, value: _Value, layer: int) -> str:
        node, dialect = value.node, self._dialect
        if node.op == "literal":
            return self._literal(node.value)
        if node.op == "stored":
            return f"{SOURCE}.{dialect.quote_name(node.value)}"
        if node.op == "lookup":
            return f"{self._joins[node.value.table, value.args].name}.of_{value.name}"
        parts = [self._text(arg, layer) for arg in value.args]
        if node.op in ("and", "or"):
            return balanced(parts, node.op.upper())
        if node.op == "digest":
            return dialect.templates["digest"].format(", ".join(parts))
        return value.template.format(*parts, *self._options(node))

    def _options(self, node: Expr) -> list[object]:
        match node.op:
            case "cast":
                return [self._dialect.types[node.value]]
            case "trim":
                return [node.value[0], self._literal(node.value[1])]
            case "replace":
                return [*map(self._literal, node.value)]
            case "matches":
                return [self._literal(self._dialect.pattern(node.value))]
            case "among" | "position" | "label":
                return [", ".join(map(self._literal, node.value))]
        return [node.value]

    def _literal(self, value: float | str | bool) -> str:
        if isinstance(value, str):
            return self._dialect.templates["string"].format(self._dialect.quote_text(value))
        if isinstance(value, int):
            return f"({value})" if value < 0 else str(value).lower()
        text = repr(float(value)) if math.isfinite(value) else str(value).replace("inf", "Infinity")
        return self._dialect.templates["double"].format(text)

    def _column(self, values: pl.Series) -> str:
        dialect, kind = self._dialect, kind_of(values.dtype)
        array = dialect.array(as_texts(values, dialect.name))
        return dialect.template("lookup_column", kind).format(array, dialect.types[kind])

    def _joined(self, join: _Join, layer: int) -> str:
        """Keys are matched by equalities, which a server can hash. Where a key is null, another stands in."""
        keys, tests = join.table.frame.get_columns(), []
        for place, (key, values) in enumerate(zip(join.keys, keys, strict=True)):
            left, right = self._text(key, layer), f"{join.name}.key_{place}"
            if values.has_nulls():
                tests.append(f"({left} IS NULL) = ({right} IS NULL)")
                if not (known := as_texts(values.drop_nulls().head(1), self._dialect.name)):
                    continue
                other = f"CAST({self._literal(known[0] or '')} AS {self._dialect.types[kind_of(values.dtype)]})"
                left, right = f"coalesce({left}, {other})", f"coalesce({right}, {other})"
            tests.append(f"{left} = {right}")
        columns = {f"key_{place}": values for place, values in enumerate(keys)}
        columns |= {f"of_{value.name}": value.node.value.values for value in join.values}
        self._check_width(len(columns))
        items = ",\n    ".join(f"{self._column(values)} AS {name}" for name, values in columns.items())
        return f"LEFT JOIN (SELECT\n    {items}\n) AS {join.name} ON {' AND '.join(tests)}"

    def _check_width(self, count: int) -> None:
        if count > (most := self._dialect.most_columns):
            raise TooWideError(
                f"This needs {count:,} columns in one query, and {self._dialect.name} allows {most:,}. "
                "Use fewer columns, terms or replicates."
            )

    def select(self, items: Sequence[str]) -> str:
        """The whole query, for items that are made of the `texts`."""
        self._check_width(len(items))
        heads, tails, templates = ["SELECT\n    " + ",\n    ".join(items)], [], self._dialect.templates
        # From the outside in, since a layer's text settles what the ones beneath must hand on.
        for layer in range(self._top, -1, -1):
            clauses = [self._joined(join, layer) for join in self._joins.values() if join.values[0].home == layer]
            if layer < self._top:
                handed = [value for value in self._all if value.home <= layer < value.last]
                self._check_width(len(handed))
                texts = [
                    value.name if value.home < layer else f"{self._written(value, layer)} AS {value.name}"
                    for value in handed
                ]
                heads.append("SELECT\n    " + ",\n    ".join(texts or ["0 AS nothing"]))
            if layer in self._conditions:
                clauses.append(templates["where"].format(balanced(self._conditions[layer], "AND")))
            tails.append(clauses)
        text = f"{self._source} AS {SOURCE}"
        for layer, (head, clauses) in enumerate(zip(heads[::-1], tails[::-1], strict=True)):
            query = "\n".join([head, f"FROM {text}", *clauses])
            text = f"{templates['layer'].format(query)} AS layer_{layer}"
        return query
