"""The rows of several cycles as one table: their columns matched by name, in one type, with their labels."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import polars as pl

from svypolars.engines.base import Engine
from svypolars.errors import SurveyError, listing, warn
from svypolars.expressions.columns import HIDDEN, Columns
from svypolars.expressions.tree import Expr
from svypolars.imputations.imputed import Imputed
from svypolars.labels import ColumnLabels, Labels
from svypolars.survey.sample import Sample

Values = dict[str, Expr]
"""A cycle's value for each column of the combined table that it has."""


def spellings(samples: Sequence[Sample]) -> list[dict[str, str]]:
    """Each cycle's columns, with their names in the whole. Names that differ only in case take the first's spelling."""
    first: dict[str, str] = {}
    each = []
    for sample in samples:
        names, adjusted = (
            sample.columns.visible,
            {name for step in sample.adjustments for name in step.adjustment.columns},
        )
        lower = [name.lower() for name in names]
        is_free = [name not in adjusted and lower.count(name.lower()) == 1 for name in names]
        each.append(
            {name: first.get(name.lower(), name) if free else name for name, free in zip(names, is_free, strict=True)}
        )
        first = {name.lower(): name for name in names} | first
    return each


def _common_type(kinds: Sequence[pl.DataType]) -> pl.DataType:
    if len({*kinds}) == 1:
        return kinds[0]
    if all(isinstance(kind, pl.Enum) for kind in kinds):
        levels: list[str] = []
        for kind in kinds:  # A level that is new goes before the next one that is not.
            place = len(levels)
            for level in kind.categories[::-1]:  # type: ignore[attr-defined]
                levels[place:place] = [level] * (level not in levels)
                place = levels.index(level)
        return pl.Enum(levels)
    if all(kind.is_signed_integer() or kind in (pl.Boolean, pl.UInt8, pl.UInt16, pl.UInt32) for kind in kinds):
        return pl.Int64()
    return pl.Float64() if all(kind.is_numeric() or kind == pl.Boolean for kind in kinds) else pl.String()


def _as_type(columns: Columns, name: str, wanted: pl.DataType) -> Expr:
    value = Expr("column", value=name)
    if columns.types[name] == wanted:
        return value
    if wanted.is_numeric():
        return columns.number(name) if wanted.is_float() else Expr("cast", value, value="int64")
    text = Expr("text", columns.key(name))
    return Expr("enum", text, value=tuple(wanted.categories)) if isinstance(wanted, pl.Enum) else text


def _with_values(engine: Engine, values: Values, start: str) -> tuple[Engine, dict[str, str]]:
    """The engine with a column for each value, and those columns' names. A column of only nulls is left out."""
    added = {name: f"{HIDDEN}{start}{place}" for place, name in enumerate(values) if values[name].op != "column"}
    engine = engine.with_columns({hidden: values[name] for name, hidden in added.items()}) if added else engine
    sources = {name: added.get(name) or value.value for name, value in values.items()}
    return engine, {name: source for name, source in sources.items() if engine.columns.types[source] != pl.Null}


def _imputations(cycles: Mapping[str, Engine], sources: Sequence[Mapping[str, str]]) -> tuple[list[str], int]:
    """The names that are imputed in any cycle, and their number of imputations."""
    imputed = {key: engine for key, engine in cycles.items() if isinstance(engine, Imputed) and engine.versions}
    if len({engine.count for engine in imputed.values()}) > 1:
        counts = listing((f"{key!r} has {engine.count}" for key, engine in imputed.items()), quoted=False)
        raise SurveyError(
            f"The cycles differ in their number of imputations: {counts}. Name as many in each, with with_imputations."
        )
    pairs = ((imputed[key], names) for key, names in zip(cycles, sources, strict=True) if key in imputed)
    names = [name for engine, names in pairs for name, source in names.items() if source in engine.versions]
    return [*dict.fromkeys(names)], next((engine.count for engine in imputed.values()), 0)


def _warn_of_differences(kinds: Mapping[str, Mapping[str, pl.DataType]], cycles: Collection[str]) -> None:
    """`kinds` has each column's type in each cycle that has it."""
    if gaps := {
        name: [key for key in cycles if key not in types] for name, types in kinds.items() if len(types) < len(cycles)
    }:
        named = (f"{name!r} (not in {listing(keys, 3, quoted=False)})" for name, keys in gaps.items())
        message = f"Some columns are null in the cycles that lack them: {listing(named, 12, quoted=False)}."
        warn(f"{message} If one was renamed, give it one name in every cycle.", "absent_column")
    texts = {name: [*types.values()] for name, types in kinds.items() if _common_type([*types.values()]) == pl.String}
    if mixed := [
        name for name, types in texts.items() if any(kind not in (pl.String, pl.Categorical) for kind in types)
    ]:
        warn(
            f"The cycles differ in the type of {listing(mixed, 12)}, which is now plain text. Cast it in each cycle.",
            "mixed_types",
        )


def stacked_rows(cycles: Mapping[str, Sample], values: Sequence[Values], quiet: Collection[str]) -> Engine:
    """One table, with any imputations in columns. No warning says that the cycles differ in the `quiet` columns."""
    engines = [
        sample.engine.inner if isinstance(sample.engine, Imputed) else sample.engine for sample in cycles.values()
    ]
    if len({engine.name for engine in engines}) > 1:
        places = listing(
            (f"{key!r} is on {engine.name}" for key, engine in zip(cycles, engines, strict=True)), quoted=False
        )
        raise SurveyError(f"The cycles must be on one engine, but {places}.")
    parts = [
        _with_values(sample.engine, each, "stacking") for sample, each in zip(cycles.values(), values, strict=True)
    ]
    kinds: dict[str, dict[str, pl.DataType]] = {name: {} for each in values for name in each}
    for key, (engine, sources) in zip(cycles, parts, strict=True):
        for name, source in sources.items():
            kinds[name][key] = engine.columns.types[source]
    kinds = {name: types for name, types in kinds.items() if types}
    types = {name: _common_type([*each.values()]) for name, each in kinds.items()}
    parts = [
        _with_values(
            engine, {name: _as_type(engine.columns, source, types[name]) for name, source in sources.items()}, "typed"
        )
        for engine, sources in parts
    ]
    imputed, count = _imputations(
        dict(zip(cycles, (engine for engine, _ in parts), strict=True)), [s for _, s in parts]
    )
    versions = {name: tuple(f"{HIDDEN}stacked{at}_{j}" for j in range(count)) for at, name in enumerate(imputed)}
    plain = []
    for engine, sources in parts:
        inner, has = (engine.inner, engine.versions) if isinstance(engine, Imputed) else (engine, {})
        pairs = (
            zip(versions.get(name, [name]), has.get(source) or [source] * max(count, 1), strict=False)
            for name, source in sources.items()
        )
        plain.append((inner, dict(pair for each in pairs for pair in each)))
    rows = plain[0][0].stacked(
        plain, {stored: kind for name, kind in types.items() for stored in versions.get(name, [name])}
    )
    _warn_of_differences(
        {name: each for name, each in kinds.items() if not (name in quiet or name.startswith(HIDDEN))}, cycles
    )
    presets = (sample.engine.from_preset for sample in cycles.values() if isinstance(sample.engine, Imputed))
    return Imputed(rows, versions, from_preset=frozenset().union(*presets).intersection(versions)) if versions else rows


def stacked_labels(samples: Sequence[Sample], names: Sequence[Mapping[str, str]]) -> Labels:
    """A column whose codes changed their meaning loses its value labels, since no one set fits all its rows."""
    entries: dict[str, ColumnLabels] = {}
    changed: dict[str, str] = {}
    for sample, spelling in zip(samples, names, strict=True):
        for name, entry in ((spelling[name], entry) for name, entry in sample.labels._columns.items()):
            earlier = entries.get(name, ColumnLabels())
            changed |= dict.fromkeys([name] * bool(codes := earlier.differences(entry)), "".join(codes[:1]))
            entries[name] = earlier.joined(entry)
    if changed:
        named = listing((f"{name!r} ({code})" for name, code in changed.items()), quoted=False)
        warn(
            f"The cycles' codes differ in meaning in {named}, so they are shown without words. Recode each cycle to "
            "one scheme before combining.",
            "labels_differ",
        )
    return Labels(entries | {name: replace(entries[name], values={}) for name in changed})
