"""Warnings about what is read, with one for each cause however many columns or files share it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from svypolars.errors import listing, warn
from svypolars.warning_codes import WarningCode

_BY_CAUSE: ContextVar[dict[WarningCode, dict[str, str]] | None] = ContextVar("notices", default=None)


def notice(code: WarningCode, subject: str, message: str) -> None:
    """Warn about `subject`, a column or a file. Within `gathered_notices`, it waits for others of its cause."""
    if (by_cause := _BY_CAUSE.get()) is None:
        warn(message, code)
    else:
        by_cause.setdefault(code, {}).setdefault(subject, message)


@contextlib.contextmanager
def gathered_notices() -> Iterator[None]:
    """When the block succeeds, give the first message of each cause, and name its other subjects."""
    by_cause: dict[WarningCode, dict[str, str]] = {}
    token = _BY_CAUSE.set(by_cause)
    try:
        yield
    finally:
        _BY_CAUSE.reset(token)
    for code, messages in by_cause.items():
        first, *others = messages
        warn(messages[first] + (f" The like holds for {listing(others, 12)}." if others else ""), code)
