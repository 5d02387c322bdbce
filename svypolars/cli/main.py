"""The command's entry point: messages go to standard error, and every failure has its exit code."""

from __future__ import annotations

import contextlib
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence

from svypolars.cli.arguments import chosen_command
from svypolars.cli.signals import ending_on_signals
from svypolars.errors import JobError, SurveyError, SurveyWarning


@contextlib.contextmanager
def _as_a_command(verbose: bool) -> Iterator[None]:
    def show(message: Warning | str, *_: object, **__: object) -> None:
        code = f" [{message.code}]" if isinstance(message, SurveyWarning) else ""
        print(f"warning: {message}{code}", file=sys.stderr)

    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("default", SurveyWarning)
        warnings.showwarning = show
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        stack.enter_context(ending_on_signals())
        if verbose:
            logger, handler = logging.getLogger("svypolars"), logging.StreamHandler()
            stack.callback(logger.setLevel, logger.level)
            stack.callback(logger.removeHandler, handler)
            logger.setLevel(logging.DEBUG)
            logger.addHandler(handler)
        yield


def _exit_code(arguments: Sequence[str]) -> int:
    command, rest = chosen_command(arguments)
    # Imported late, so that the list of commands does not wait for NumPy and SciPy.
    from svypolars.cli.commands import carry_out, flags_of
    from svypolars.files.writing import OutputError

    flags = flags_of(command).parse_args(rest)
    try:
        with _as_a_command(flags.verbose):
            carry_out(command, flags)
            sys.stdout.flush()
    except SurveyError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, JobError) else 3 if isinstance(error, OutputError) else 1
    except MemoryError:
        print("error: There is not enough memory. Use fewer terms, groups or replicates.", file=sys.stderr)
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        print(f"error: Cannot write the result: {error}", file=sys.stderr)
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 3
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    try:
        return _exit_code(sys.argv[1:] if arguments is None else arguments)
    except KeyboardInterrupt:
        return 130
