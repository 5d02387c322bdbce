"""Signals end the command by an exception, so that drafts are removed, unless its outputs are being placed."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import NoReturn

_ENDING = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")


@contextlib.contextmanager
def _handled_by(handler: Callable[[int, object], None]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for name in _ENDING:
                if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
                    stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextlib.contextmanager
def ending_on_signals() -> Iterator[None]:
    """Raise `KeyboardInterrupt` for Ctrl-C, and `SystemExit` with the shell's code for another signal.

    That holds even where a library, as DuckDB does, puts an error of its own in the place of the handler's.
    """
    received: list[BaseException] = []

    def end(number: int, _frame: object) -> NoReturn:
        received.append(KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number))
        raise received[-1]

    try:
        with _handled_by(end):
            yield
    except Exception:
        if received:
            raise received[0] from None
        raise


def uninterrupted() -> contextlib.AbstractContextManager[None]:
    """For the last moments of a job, when it is too late to stop it: signals are ignored."""
    return _handled_by(lambda *_: None)
