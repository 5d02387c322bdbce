"""The extent of one call of the user's, for what all its passes must share, such as a database's snapshot."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
_ALSO_PUBLIC = ("__repr__", "_repr_html_", "__getstate__", "__getattr__", "_each")


class _Call(contextlib.ExitStack):
    def __init__(self) -> None:
        super().__init__()
        self.shared: dict[Hashable, Any] = {}
        self.is_over = False


_call: ContextVar[_Call | None] = ContextVar("call", default=None)


def _present() -> _Call | None:
    """A task that was started within a call has a copy of its context, and may outlive it."""
    return None if (call := _call.get()) is None or call.is_over else call


@contextlib.contextmanager
def one_call() -> Iterator[None]:
    """Make the block one call, unless it is already part of one."""
    if _present():
        yield
        return
    with _Call() as call:
        token = _call.set(call)
        try:
            yield
        finally:
            call.is_over = True
            _call.reset(token)


@contextlib.contextmanager
def shared_in_call(key: Hashable, opened: Callable[[], AbstractContextManager[T]]) -> Iterator[T]:
    """What `opened` gives. It is opened once in a call, and closed when that ends; outside any, with the block."""
    if not (call := _present()):
        with opened() as value:
            yield value
        return
    if key not in call.shared:
        call.shared[key] = call.enter_context(opened())
    yield call.shared[key]


def as_one_call(function: Callable[P, T]) -> Callable[P, T]:
    """The function, with all that it does in one call."""

    @functools.wraps(function)
    def call(*values: P.args, **named: P.kwargs) -> T:
        if _present():
            return function(*values, **named)
        with one_call():
            return function(*values, **named)

    return call


def make_calls(kind: type[T]) -> type[T]:
    """Make each public method and property of a class one call."""
    for name, member in [*vars(kind).items()]:
        function = member.fget if isinstance(member, property) else member
        if inspect.isfunction(function) and (name[0] != "_" or name in _ALSO_PUBLIC) and name != "pipe":
            call = as_one_call(function)
            setattr(kind, name, member.getter(call) if isinstance(member, property) else call)
    return kind
