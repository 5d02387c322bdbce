"""A progress bar on standard error, drawn only in a terminal and only once the work has taken a while."""

from __future__ import annotations

import sys
import time

QUIET_SECONDS = 1.5
_WIDTH = 24


class Bar:
    """Follows the passes of one piece of work over its rows."""

    def __init__(self) -> None:
        self._next_draw = time.monotonic() + QUIET_SECONDS
        self._drawn = 0

    def show(self, label: str, done: int, total: int | None) -> None:
        """Redraw, at most ten times a second. Before one pass has ended the total is unknown."""
        now = time.monotonic()
        if now < self._next_draw or sys.stderr is None or not sys.stderr.isatty():
            return
        self._next_draw = now + 0.1
        line = f"{label}: {done:,} rows"
        if total:
            filled = min(_WIDTH, _WIDTH * done // total)
            line = f"{label} [{'#' * filled}{'.' * (_WIDTH - filled)}] {done / total:4.0%}"
        sys.stderr.write("\r" + line.ljust(self._drawn))
        sys.stderr.flush()
        self._drawn = len(line)

    def clear(self) -> None:
        """Leave the line empty for whatever is printed next."""
        if self._drawn:
            sys.stderr.write("\r" + " " * self._drawn + "\r")
            sys.stderr.flush()
            self._drawn = 0
