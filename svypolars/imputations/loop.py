"""Runs a method on each imputation in turn, and pools the results by their type."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, Concatenate, ParamSpec, Protocol, Self, TypeVar

import numpy as np
import polars as pl

from svypolars.errors import SurveyError
from svypolars.imputations.copies import for_each, if_alike

P = ParamSpec("P")
T = TypeVar("T")


class HasImputations(Protocol):
    """A survey, as far as the loop needs it."""

    def imputations(self) -> Sequence[Self]: ...


S = TypeVar("S", bound=HasImputations)


def _are_equal(first: Any, other: Any) -> bool:
    if isinstance(first, pl.DataFrame | pl.Series):
        return first.equals(other)
    with contextlib.suppress(TypeError, ValueError):
        return bool(np.array_equal(first, other))
    return False


def pool(results: Sequence[T], method: str) -> T:
    """One result from each imputation's. A type without a rule for that is refused, unless all its values are equal."""
    first, *rest = results
    if rest and hasattr(type(first), "_pooled"):
        return first._pooled(results)  # type: ignore[attr-defined]
    if not all(_are_equal(first, other) for other in rest):
        raise SurveyError(
            f"{method} cannot pool imputations, since its {type(first).__name__} has no variance to pool by. "
            "Call it on one imputation at a time."
        )
    return first


def on_imputations(works: Sequence[Callable[[], T]], method: str, *, may_be_alike: bool = True) -> T:
    """The pooled result of each imputation's work. Work that reads nothing imputed is done once."""
    if len(works) == 1:
        return works[0]()
    return pool((if_alike(works[0]) if may_be_alike else []) or for_each(works), method)


def pooled(method: Callable[Concatenate[S, P], T]) -> Callable[Concatenate[S, P], T]:
    """Make a function of a survey work on one with imputations."""

    @functools.wraps(method)
    def run(survey: S, /, *values: P.args, **named: P.kwargs) -> T:
        works = [functools.partial(method, copy, *values, **named) for copy in survey.imputations() or [survey]]
        return on_imputations(works, method.__name__)

    return run
