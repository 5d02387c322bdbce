"""The kinds of value that a job's keys take, and the check of a table against its keys."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from svypolars.errors import SurveyError, one_of, suggestion
from svypolars.limits import finite


@dataclass(frozen=True)
class Kind:
    """`accepts` looks at a value's shape. `check` may then raise a `SurveyError` about its content."""

    description: str
    accepts: Callable[[Any], bool]
    check: Callable[[Any], object] = lambda _: None
    required: bool = False

    def __or__(self, other: Kind) -> Kind:
        return Kind(
            f"{self.description}, or {other.description}",
            lambda value: self.accepts(value) or other.accepts(value),
            lambda value: (self if self.accepts(value) else other).check(value),
        )


Keys = Mapping[str, Kind]
TEXT = Kind("text", lambda value: isinstance(value, str))
FLAG = Kind("true or false", lambda value: isinstance(value, bool))
WHOLE = Kind("a whole number", lambda value: type(value) is int)
NUMBER = Kind("a number", lambda value: type(value) in (int, float), lambda value: finite(value, "It"))
BOUND = Kind("a number or inf", NUMBER.accepts)
TABLE = Kind("a table", lambda value: isinstance(value, dict))


def needed(kind: Kind) -> Kind:
    """A key that must be there."""
    return replace(kind, required=True)


def checked(kind: Kind, check: Callable[[Any], object]) -> Kind:
    """A kind whose values must also pass `check`."""
    return replace(kind, check=lambda value: (kind.check(value), check(value)))


def choice(options: Iterable[str]) -> Kind:
    """One of some words."""
    names = list(options)
    return checked(TEXT, lambda value: one_of(value, names, "value"))


def list_of(kind: Kind, length: int | None = None) -> Kind:
    """A list, of any length or of one in particular."""
    return Kind(
        f"a list {f'of {length} ' if length else ''}in which each is {kind.description}",
        lambda value: isinstance(value, list) and length in (None, len(value)) and all(map(kind.accepts, value)),
        lambda value: [*map(kind.check, value)],
    )


def some(kind: Kind) -> Kind:
    """One, or a list."""
    return replace(kind | list_of(kind), description=f"{kind.description}, or a list of such")


def table_of(kind: Kind) -> Kind:
    """A table whose keys are the user's own."""
    return Kind(
        f"a table in which each is {kind.description}",
        lambda value: isinstance(value, dict) and all(map(kind.accepts, value.values())),
        lambda value: [*map(kind.check, value.values())],
    )


def faults_in(table: Mapping[str, Any], keys: Keys, place: str) -> Iterator[str]:
    """A sentence for each unknown, missing or ill-typed key."""
    for key, value in table.items():
        if key not in keys:
            yield f"{place}: unknown key {key!r}. {suggestion(key, keys)}"
        elif not keys[key].accepts(value):
            yield f"{place}: {key} must be {keys[key].description}, not {repr(value)[:80]}."
        else:
            try:
                keys[key].check(value)
            except SurveyError as error:
                yield f"{place}: {key}: {error}"
    yield from (f"{place}: {key} is missing." for key, kind in keys.items() if kind.required and key not in table)


def faults_by_method(
    table: Mapping[str, Any], methods: Mapping[str, Keys], place: str, key: str = "method"
) -> list[str]:
    """As `faults_in`, for a table whose `method` decides its other keys."""
    method = table.get(key)
    if isinstance(method, str) and method in methods:
        return list(faults_in(table, {key: TEXT, **methods[method]}, place))
    known = {key: needed(choice(methods))} | {
        name: Kind("anything", lambda _: True) for keys in methods.values() for name in keys
    }
    return list(faults_in(table, known, place))


def as_list(value: Any) -> list[Any]:
    """The items of a key that takes `some`; none if it was left out."""
    return [] if value is None else value if isinstance(value, list) else [value]


def only(table: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    """Those of some keys that were given."""
    return {key: table[key] for key in keys if key in table}
