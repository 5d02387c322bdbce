"""Value labels as Enums, over one file or the waves of a survey."""

from __future__ import annotations

import collections
import re
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from svypolars.errors import listing
from svypolars.expressions.coding import level_label
from svypolars.files.declared import numeric_codes, single_precision, without_codes
from svypolars.files.notices import notice
from svypolars.files.options import Options, option
from svypolars.labels import NO_ANSWER, ColumnLabels


class Labelled(NamedTuple):
    """A file's rows, and by column the label of each code. `remarks` explain further codes, but are no labels."""

    rows: pl.LazyFrame
    labels: Mapping[str, Mapping[Any, str]]
    remarks: Mapping[str, Mapping[Any, str]] = {}
    described: Mapping[str, ColumnLabels] = {}
    """For a file whose labels cannot be read without its rows, all that it says of each column."""


def _rank(code: Any) -> tuple[bool, Any, str]:
    """Numbers come first, in their order, even when they are stored as text."""
    if not isinstance(code, str | int | float):
        return True, 0, str(code)
    if isinstance(code, str) and not re.fullmatch(r" *-?[0-9]+(\.[0-9]+)?", code):
        return True, 0, code
    return False, float(code), str(code)


def _texts(labels: Mapping[Any, str], present: Sequence[Any]) -> dict[Any, str]:
    """A code without a label stands for itself, and one that shares its label is added to it."""
    texts = {code: labels.get(code) or level_label(code) for code in {*present, *labels}}
    uses = collections.Counter(texts.values())
    return {code: text if uses[text] == 1 else f"{text} ({level_label(code)})" for code, text in texts.items()}


def _kept(name: str, labels: Mapping[Any, str], kind: pl.DataType, options: Options) -> dict[Any, str]:
    """The labels of codes that the column can hold, and that were not declared missing."""
    missing = {*options.codes_of(name), *numeric_codes(name, options)}
    return {
        code: label
        for code, label in labels.items()
        if (kind == pl.String if isinstance(code, str) else kind.is_numeric() and code == code) and code not in missing
    }


def _as_present(labels: Mapping[Any, str], present: Sequence[Any]) -> dict[Any, str]:
    """A label moves to its code's value in single precision, if that is what the column holds."""
    values = {*present}
    narrowed = {code: single_precision(code) for code in labels if isinstance(code, float) and code not in values}
    return {narrowed[code] if narrowed.get(code) in values else code: label for code, label in labels.items()}


def _codes(rows: pl.LazyFrame, names: Container[str], options: Options) -> dict[str, pl.Expr]:
    return {
        name: without_codes(name, pl.nth(place), kind, options)
        for place, (name, kind) in enumerate(rows.collect_schema().items())
        if name in names and kind not in (pl.Enum, pl.Null) and (not options.columns or name in options.columns)
    }


def _distinct(rows: pl.LazyFrame, columns: Mapping[str, pl.Expr]) -> dict[str, list[Any]]:
    if not columns:
        return {}
    lists = rows.select(column.drop_nulls().unique().implode().alias(name) for name, column in columns.items())
    return lists.collect(engine="streaming").row(0, named=True)


def _check_answers(wave: Labelled, enums: Container[str], options: Options) -> None:
    """Warn of a column that stays numeric, and holds a code which the file itself calls no answer."""
    schema, doubtful = wave.rows.collect_schema(), {}
    for name, kind in schema.items():
        is_settled = isinstance(options.null_values, Mapping) and options.null_values.get(name) in ([], ())
        if kind.is_numeric() and name not in enums and not is_settled and options.type_of(name) != pl.String:
            meanings = _kept(name, {**wave.remarks.get(name, {}), **wave.labels.get(name, {})}, kind, options)
            if codes := {float(code): text for code, text in meanings.items() if NO_ANSWER.match(text)}:
                doubtful[name] = codes
    columns = {
        name: column.filter(column.cast(pl.Float64).is_in([*doubtful[name]]))
        for name, column in _codes(wave.rows, doubtful, options).items()
    }
    for name, present in _distinct(wave.rows, columns).items():
        if codes_held := [int(code) if code == int(code) else code for code in sorted(present)]:
            meaning = listing((f"{code} ({doubtful[name][code]})" for code in codes_held), quoted=False)
            message = (
                f"Column {name!r} holds {meaning}, which would be averaged like any number. "
                f"Make such codes null with {option('null_values', {name: codes_held})}, or give [] to keep them."
            )
            notice("code_for_no_answer", name, message)


def with_labels(waves: Sequence[Labelled], options: Options) -> list[pl.LazyFrame]:
    """Each wave's codes take its own labels. The levels are those of all the waves, in the order of their codes."""
    forced = () if isinstance(options.labels, bool) else options.labels
    names = {*forced, *(name for wave in waves for name in wave.labels if options.labels is True)}
    schemas = [wave.rows.collect_schema() for wave in waves]
    codes = [_codes(wave.rows, names, options) for wave in waves]
    distinct = [_distinct(wave.rows, columns) for wave, columns in zip(waves, codes, strict=True)]
    added: list[dict[str, pl.Expr]] = [{} for _ in waves]
    for name in names:
        present = {place: values[name] for place, values in enumerate(distinct) if name in values}
        labels = {
            place: _as_present(_kept(name, waves[place].labels.get(name, {}), schemas[place][name], options), values)
            for place, values in present.items()
        }
        is_whole = any(present.values()) and all({*values} <= labels[place].keys() for place, values in present.items())
        if name in forced or is_whole:
            texts = {place: _texts(labels[place], values) for place, values in present.items()}
            pairs = (pair for by_code in texts.values() for pair in by_code.items())
            kind = pl.Enum([*dict.fromkeys(text for _, text in sorted(pairs, key=lambda pair: _rank(pair[0])))])
            for place, values in present.items():
                levels = [texts[place][code] for code in values]
                column = codes[place][name].replace_strict(values, levels, return_dtype=kind)
                added[place][name] = (column if values else pl.lit(None, kind)).alias(name)
    for wave, enums in () if options.keep_missing else zip(waves, added, strict=True):
        _check_answers(wave, enums, options)
    return [
        wave.rows.with_columns(*enums.values()) if enums else wave.rows
        for wave, enums in zip(waves, added, strict=True)
    ]
