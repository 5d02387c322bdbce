"""The value and the exact gradient of an expression in its parameters, by the chain rule on arrays."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from svypolars.errors import SurveyError
from svypolars.expressions.tree import Expr
from svypolars.inference.arrays import Array


def _power(base: Any, exponent: Any) -> tuple[Any, ...]:
    value = np.power(base, exponent)
    return value, exponent * np.power(base, exponent - 1), np.where(value == 0, 0.0, value * np.log(base))


# Each rule gives the value, and then its derivative in each argument.
_RULES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "+": lambda a, b: (a + b, 1.0, 1.0),
    "-": lambda a, b: (a - b, 1.0, -1.0),
    "*": lambda a, b: (a * b, b, a),
    "/": lambda a, b: (a / b, 1 / b, -a / b**2),
    "^": _power,
    "neg": lambda a: (-a, -1.0),
    "exp": lambda a: (np.exp(a),) * 2,
    "log": lambda a: (np.log(a), 1 / a),
    "log2": lambda a: (np.log2(a), 1 / (a * np.log(2))),
    "log10": lambda a: (np.log10(a), 1 / (a * np.log(10))),
    "sqrt": lambda a: (np.sqrt(a), 0.5 / np.sqrt(a)),
    "abs": lambda a: (np.abs(a), np.sign(a)),
}


def data_parts(node: Expr) -> Iterator[Expr]:
    """The largest parts that hold no parameter. An engine computes these."""
    if not any(part.op == "parameter" for part in node.walk()):
        yield node
    elif node.op != "parameter":
        if node.op not in _RULES:
            raise SurveyError("A parameter cannot be used in a comparison, which has no derivative.")
        for arg in node.args:
            yield from data_parts(arg)


def differentiate(node: Expr, parameters: Array, data: dict[Expr, Array]) -> tuple[Any, dict[int, Any]]:
    """The value, and its derivative in each parameter that it depends on. `data` holds the `data_parts`."""
    if node in data:
        return data[node], {}
    if node.op == "parameter":
        return parameters[node.value], {node.value: 1.0}
    values, gradients = zip(*(differentiate(arg, parameters, data) for arg in node.args), strict=True)
    value, *slopes = _RULES[node.op](*values)
    gradient: dict[int, Any] = {}
    for slope, inner in zip(slopes, gradients, strict=True):
        for place, derivative in inner.items():
            gradient[place] = gradient.get(place, 0.0) + slope * derivative
    return value, gradient
