"""Algorithms of several passes, written as generators that yield a fold and receive its result.

Written so, one algorithm runs alone or beside others, for many groups or statistics, with all sharing each pass.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping
from typing import Any, TypeVar

from svypolars.engines.base import Rows
from svypolars.engines.folds import Batch, Fold
from svypolars.errors import SurveyError, changed_data
from svypolars.expressions.tree import Expr

T = TypeVar("T")
Passes = Generator[Fold, Any, T]


def at_once(result: T) -> Passes[T]:
    """An algorithm that needs no pass."""
    yield from ()
    return result


def run(rows: Rows, algorithm: Passes[T]) -> T:
    """Run one algorithm over rows that are known to exist."""
    try:
        fold = next(algorithm)
        while (state := rows.fold(fold)) is not None:
            fold = algorithm.send(state)
    except StopIteration as finished:
        return finished.value
    raise changed_data()


def _together(folds: Mapping[int, Fold], code: Expr) -> Fold:
    def update(states: dict[int, Any] | None, batch: Batch) -> dict[int, Any]:
        states = states or {}
        for group, rows in batch.split(code):
            if group in folds:
                states[group] = folds[group].run([batch.take(rows)], states.get(group))
        return states

    def merge(first: dict[int, Any], second: dict[int, Any]) -> dict[int, Any]:
        return first | {group: folds[group].combine([first.get(group), state]) for group, state in second.items()}

    inputs = dict.fromkeys([code, *(value for fold in folds.values() for value in fold.inputs)])
    purpose, threaded = next(iter(folds.values())).purpose, all(fold.threaded for fold in folds.values())
    return Fold(purpose, tuple(inputs), 1, update, merge, threaded, by=code)


def side_by_side(
    algorithms: Mapping[int, Generator[Any, Any, T]], serve: Callable[[dict[int, Any]], Mapping[int, Any]]
) -> dict[int, T | SurveyError]:
    """Advance several algorithms in step. `serve` answers all that they ask for in a step at once.

    One that fails gives its error, and harms no other.
    """
    results: dict[int, T | SurveyError] = {}
    answers: Mapping[int, Any] = dict.fromkeys(algorithms)
    while True:
        requests = {}
        for key, answer in answers.items():
            try:
                requests[key] = algorithms[key].send(answer)
            except StopIteration as finished:
                results[key] = finished.value
            except SurveyError as error:
                results[key] = error
        if not requests:
            return dict(sorted(results.items()))
        answers = serve(requests)


def run_by_group(rows: Rows, code: Expr, algorithms: Mapping[int, Passes[T]]) -> dict[int, T | SurveyError]:
    """Run each group's algorithm on its own rows."""

    def serve(folds: dict[int, Fold]) -> dict[int, Any]:
        states = rows.fold(_together(folds, code)) or {}
        if any(states.get(group) is None for group in folds):
            raise changed_data()
        return states

    return side_by_side(algorithms, serve)
