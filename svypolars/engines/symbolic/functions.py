"""NumPy's functions on `Symbolic` arrays: those of single values, those that arrange them, and those that sum."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from svypolars.engines.base import MERGES
from svypolars.engines.symbolic.arrays import ROWS, Symbolic, aligned, at, terms_of
from svypolars.engines.symbolic.special import DERIVED
from svypolars.engines.symbolic.terms import NoSumsError, Term, Terms
from svypolars.expressions.tree import Expr
from svypolars.inference.arrays import Array, triangle

# Cross-products hide whatever is weaker than this share of their strongest direction.
_HIDDEN_SHARE = 1e-12


def _each(
    function: Callable[..., Term], takes_flags: bool | Sequence[bool] = False, gives_flags: bool = False
) -> Callable[..., Symbolic]:
    """A function of arrays, from one of the `Terms` and single values."""

    def apply(*values: Any) -> Symbolic:
        first, arrays = aligned(values, takes_flags)
        first.ledger.terms.check_room(np.broadcast(*arrays).size)
        terms: Any = np.frompyfunc(functools.partial(function, first.ledger.terms), len(values), 1)(*arrays)
        return first.like(terms, terms.ndim + first.axis - first.ndim, gives_flags)

    return apply


def _native(ufunc: np.ufunc, operation: str) -> Callable[..., Symbolic]:
    def one(make: Terms, *terms: Any) -> Term:
        return make.node(operation, *terms) if any(isinstance(term, Expr) for term in terms) else float(ufunc(*terms))

    return _each(one)


def _method(name: str, operation: str, takes_flags: bool = False, gives_flags: bool = False) -> Callable[..., Symbolic]:
    return _each(lambda make, a, b: getattr(make, name)(operation, a, b), takes_flags, gives_flags)


def _are_flags(*values: Any) -> bool:
    return all(isinstance(value, bool) or getattr(value, "dtype", None) == np.dtype(bool) for value in values)


def _where(flags: Any, a: Any, b: Any) -> Symbolic:
    return _each(Terms.chosen, (True, kind := _are_flags(a, b), kind), kind)(flags, a, b)


def _power(base: Any, exponent: Any) -> Any:
    if not (isinstance(exponent, int | float) and abs(exponent) in (0.5, 1, 1.5, 2, 3, 4)):
        return _native(np.power, "^")(base, exponent)
    factors = [base] * int(abs(exponent)) + ([np.sqrt(base)] if exponent % 1 else [])
    product = functools.reduce(np.multiply, factors, 1.0)
    return product if exponent > 0 else 1 / product


def _filled(constant: float, values: Symbolic, dtype: Any = None, shape: Any = None) -> Symbolic:
    shape = values.shape if shape is None else shape if isinstance(shape, tuple) else (shape,)
    flags = np.dtype(dtype or values.dtype) == np.dtype(bool)
    terms = terms_of(np.full([1 if size is ROWS else size for size in shape], constant), flags)
    return values.like(terms, shape.index(ROWS), flags)


def _joined(parts: Sequence[Any], axis: int = 0, dtype: Any = None) -> Symbolic:
    first, arrays = aligned(parts, flags := dtype is None and _are_flags(*parts))
    if not all(isinstance(part, Symbolic) for part in parts) or axis % first.ndim == first.axis:
        raise NoSumsError("Arrays were joined along the rows.")
    return first.like(np.concatenate(arrays, axis), holds_flags=flags)


def _stacked(parts: Sequence[Symbolic], axis: int = 0) -> Symbolic:
    return _joined([part[(slice(None),) * (axis % (part.ndim + 1)) + (None,)] for part in parts], axis)


def _swapped(values: Symbolic, first: int, second: int) -> Symbolic:
    order = [*range(values.ndim)]
    order[first], order[second] = order[second], order[first]
    return values.transpose(*order)


def _taken(table: Array, codes: Symbolic, axis: int) -> Symbolic:
    if (axis, codes.axis, codes.ndim) != (1, 1, 2):
        raise NoSumsError("Only each row of a table can be looked up by its own codes.")
    return _stacked([at(values, places) for values, places in zip(table, codes, strict=True)])


def _reduced(kind: str, values: Symbolic, axis: Any = None, *, keepdims: bool = False, initial: Any = None) -> Any:
    """Over axes that include the rows, a plain result. Over others, a value for each row."""
    axes = tuple(np.arange(values.ndim)[slice(None) if axis is None else np.ravel(axis)].tolist())
    merge: Any
    start, merge = (
        MERGES[kind][0] if initial is None else initial,
        {"sum": np.add, "min": np.minimum}.get(kind, np.maximum),
    )
    if values.axis in axes:
        return merge.reduce(np.moveaxis(values.reduced(kind), 0, values.axis), axes, keepdims=keepdims, initial=start)
    (place,) = axes
    if kind == "sum":
        terms = np.moveaxis(values.as_terms(False), place, -1)
        sums = np.empty(terms.shape[:-1], dtype=object)
        for index in np.ndindex(sums.shape):
            sums[index] = values.ledger.terms.total(terms[index].tolist())
        result: Any = values.like(sums, values.axis - (place < values.axis), False) + start
    else:
        result = functools.reduce(
            merge, (values[(slice(None),) * place + (each,)] for each in range(values.shape[place])), start
        )
    return result[(slice(None),) * place + (None,)] if keepdims else result


def _count(values: Symbolic, axis: Any = None) -> Any:
    return _whole(_reduced("sum", values.astype(bool), axis))


def _whole(counts: Any) -> Any:
    return counts if isinstance(counts, Symbolic) else counts.astype(np.intp)


def _sum(values: Symbolic, axis: Any = None, **options: Any) -> Any:
    sums = _reduced("sum", values, axis, **options)
    return _whole(sums) if values.holds_flags else sums


def _product(a: Any, b: Any) -> Any:
    """`a @ b`, for vectors and matrices."""
    a, b = (part.toarray() if hasattr(part, "nnz") else part for part in (a, b))
    if max(a.ndim, b.ndim) > 2:
        raise NoSumsError("Stacks of matrices were multiplied.")
    if a.shape[-1] != b.shape[0]:
        raise NoSumsError("The shapes do not agree.")
    return np.sum(a * b, axis=-1) if b.ndim == 1 else np.sum(a[..., None] * b, axis=-2)


def _at(kind: str, target: Array, codes: Symbolic, values: Any) -> None:
    values = values if isinstance(values, Symbolic) else np.ones_like(codes) * float(values)
    if values.axis != 0 or values.where != codes.where or not isinstance(target, np.ndarray):
        raise NoSumsError("The codes and the values are of different rows.")
    merge = {"sum": np.add, "min": np.minimum, "max": np.maximum}[kind]
    target[...] = merge(target, values.reduced(kind, codes.as_terms(False).item(), len(target)))


def _bincount(codes: Symbolic, weights: Any = None, minlength: int = 0) -> Array:
    _at("sum", sums := np.zeros(minlength), codes, 1.0 if weights is None else weights)
    return sums if weights is not None else _whole(sums)


def _triangle(matrix: Symbolic, mode: str) -> Array:
    """The R of a QR decomposition, from two rounds of cross-products.

    The first gives columns that are near orthogonal, so that the second keeps the digits of the weak directions.
    """
    if mode != "r" or matrix.axis != 0:
        raise NoSumsError("Only the R of the rows is made of sums.")

    def root(columns: Any, least: float) -> tuple[Array, Array, Array]:
        products = columns.T @ columns
        matrix.ledger.wait()
        sizes = np.sqrt(np.diag(products))
        scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        values, vectors = np.linalg.eigh(products * np.outer(scales, scales))
        lengths = np.sqrt(np.maximum(values, least * values.max(initial=1)))
        return (vectors * lengths).T * sizes, scales[:, None] * vectors, lengths

    first, directions, lengths = root(matrix, _HIDDEN_SHARE)
    return triangle(root(matrix @ (directions / lengths), 0.0)[0] @ first)


_NATIVE: dict[Any, str] = {np.negative: "neg", np.absolute: "abs", np.arctan: "atan", np.maximum: "larger"}
_NATIVE |= {getattr(np, name): name for name in ("exp", "log", "log2", "log10", "sqrt", "floor", "sin", "cos", "tan")}
_times, _plus = _method("arithmetic", "*"), _method("arithmetic", "+")
Symbolic.operations |= DERIVED | {
    **{ufunc: _native(ufunc, operation) for ufunc, operation in _NATIVE.items()},
    np.add: lambda a, b: a | b if _are_flags(a, b) else _plus(a, b),
    np.multiply: lambda a, b: a & b if _are_flags(a, b) else _times(a, b),
    np.subtract: _method("arithmetic", "-"),
    np.divide: _method("arithmetic", "/"),
    np.power: _power,
    np.less: _method("compared", "<", gives_flags=True),
    np.less_equal: _method("compared", "<=", gives_flags=True),
    np.equal: _method("compared", "==", gives_flags=True),
    **dict.fromkeys((np.logical_and, np.bitwise_and), _method("joined", "and", True, True)),
    **dict.fromkeys((np.logical_or, np.bitwise_or), _method("joined", "or", True, True)),
    **dict.fromkeys((np.logical_not, np.invert), _each(Terms.negated, True, True)),
    np.isnan: _each(lambda make, term: make.negated(make.is_number(term)), gives_flags=True),
    np.where: _where,
    # Arranging
    np.zeros_like: functools.partial(_filled, 0.0),
    np.ones_like: functools.partial(_filled, 1.0),
    np.full_like: lambda values, constant, **options: _filled(constant, values, **options),
    np.broadcast_to: lambda values, shape: _where(_filled(1.0, values, bool, shape), values, values),
    np.concatenate: _joined,
    np.stack: _stacked,
    np.vstack: lambda parts: _joined([part if part.ndim > 1 else part[None] for part in parts]),
    np.hstack: lambda parts: _joined(parts, min(parts[0].ndim - 1, 1)),
    np.column_stack: lambda parts: _joined([part if part.ndim > 1 else part[:, None] for part in parts], 1),
    np.swapaxes: _swapped,
    np.take_along_axis: _taken,
    np.flatnonzero: Symbolic.selected,
    # Summing
    np.sum: _sum,
    np.min: functools.partial(_reduced, "min"),
    np.max: functools.partial(_reduced, "max"),
    np.count_nonzero: _count,
    np.any: lambda values, axis=None: _count(values, axis) > 0,
    np.all: lambda values, axis=None: _count(np.logical_not(values), axis) == 0,
    **dict.fromkeys((np.matmul, np.dot), _product),
    np.vecdot: lambda a, b: np.sum(a * b, axis=-1),
    **{
        (ufunc, "at"): functools.partial(_at, kind)
        for kind, ufunc in (("sum", np.add), ("min", np.minimum), ("max", np.maximum))
    },
    np.outer: lambda a, b: a[:, None] * b[None, :],
    np.bincount: _bincount,
    np.linalg.qr: _triangle,
}
