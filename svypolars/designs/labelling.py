"""Gives a sample its labels, and makes nulls of the answers that are left out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from svypolars.engines.base import sum_of
from svypolars.errors import SurveyError, listing, suggestion, warn
from svypolars.expressions.columns import Columns
from svypolars.expressions.tree import TRUE, Expr, compare, literal, when
from svypolars.imputations.imputed import Imputed
from svypolars.labels import ColumnLabels, Labels, level_label, number_of
from svypolars.limits import MAX_COLUMNS
from svypolars.survey.sample import Sample

Answer = str | float
Answers = Answer | Sequence[Answer] | Mapping[str, Answer | Sequence[Answer]]
"""Labels or codes: for every column that has them, or by column."""


def _as_stored(entry: ColumnLabels, kind: pl.DataType) -> ColumnLabels:
    """With the codes as a column of this type spells them, and without those that it cannot hold."""

    def spelled(code: str) -> str | None:
        number = number_of(code)
        if kind == pl.Boolean:
            return {0: "false", 1: "true"}.get(number, code.lower())  # type: ignore[arg-type]
        if kind.is_numeric():
            return None if number is None else level_label(number)
        if isinstance(kind, pl.Enum) and code not in (levels := kind.categories):  # Its levels may be the words.
            return next((text for text in (entry.words.get(code), entry.values.get(code)) if text in levels), None)
        return code

    values = {stored: text for code, text in entry.values.items() if (stored := spelled(code)) is not None}
    declared = [*entry.missing, *filter(entry.is_missing, entry.values)]
    missing = [stored for stored in map(spelled, declared) if stored is not None]
    return ColumnLabels.of(entry.question, values, missing, entry.missing_ranges if kind.is_numeric() else ())


def _matched(labels: Labels, columns: Columns) -> dict[str, ColumnLabels]:
    """The labels of the design's columns, whose names may differ in case."""
    spelling = {name.lower(): name for name in columns.visible if name not in labels._columns}
    names = {name: name if name in columns.types else spelling.get(name.lower()) for name in labels._columns}
    absent = [name for name, match in names.items() if match is None]
    if absent and len(absent) == len(names):
        hint = suggestion(absent[0], columns.visible)
        raise SurveyError(f"The labels are for {listing(absent)}, but the design has no such column. {hint}")
    if absent and labels._is_typed:
        hint = suggestion(absent[0], columns.visible)
        warn(
            f"The labels of {listing(absent)} are not used, since the design has no such column. {hint}",
            "unused_labels",
        )
    return {match: labels._of(name) for name, match in names.items() if match}


def _in_order(sample: Sample, entries: Mapping[str, ColumnLabels]) -> Sample:
    """Labelled text becomes an Enum, if it holds the words themselves or would not sort as its codes do."""
    engine = sample.engine.inner if isinstance(sample.engine, Imputed) else sample.engine
    columns, imputed = engine.columns, sample.engine.versions if isinstance(sample.engine, Imputed) else ()
    texts = (name for name, entry in entries.items() if entry.values and name not in imputed)
    names = [
        name for name in texts if columns.types[name] in (pl.String, pl.Categorical) and not _is_fixed(sample, name)
    ]
    wanted = [(columns.key(name), columns.present(name)) for name in names]
    enums = {}
    for name, values in zip(names, engine.levels(wanted, TRUE, MAX_COLUMNS + 1) if names else [], strict=True):
        entry, present = entries[name], values.to_list()
        are_words = entry.values.keys().isdisjoint(present) and not {*entry.values.values()}.isdisjoint(present)
        levels = [*dict.fromkeys([*entry.values.values(), *present])] if are_words else [*entry.shown(present)]
        if len(present) <= MAX_COLUMNS and (are_words or levels != sorted(levels)):
            enums[name] = Expr("enum", Expr("text", columns.key(name)), value=tuple(levels))
    return replace(sample, engine=sample.engine.with_columns(enums)) if enums else sample


def _folded(text: str) -> str:
    return text.casefold().replace("’", "'").strip()


def _codes(entry: ColumnLabels, answer: Answer) -> list[str]:
    """The codes that an answer names. Text is a label before it is a code."""
    said = _folded(answer) if isinstance(answer, str) else None
    worded = [code for code, text in entry.values.items() if said in (_folded(text), _folded(entry.words[code]))]
    return worded or [code for code in [level_label(answer)] if code in entry.values or entry.is_missing(code)]


def _answers(given: Any, what: str) -> Sequence[Answer]:
    items = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(item, str | int | float) and not isinstance(item, bool) for item in items):
        raise SurveyError(f"{what} takes labels or codes, as a list or as a dict of lists by column, not {given!r}.")
    return items


def _named(given: Answers, entries: Mapping[str, ColumnLabels], columns: Columns, what: str) -> dict[str, list[str]]:
    """By column, the codes of some answers. Only a column that is named may have one that has no label."""
    codes: dict[str, list[str]] = {}
    for column, answers in given.items() if isinstance(given, Mapping) else [(None, given)]:
        kind = None if column is None else columns.type_of(column)
        among = entries if column is None else {column: entries.get(column, ColumnLabels())}
        for answer in _answers(answers, what):
            matches = {name: named for name, entry in among.items() if (named := _codes(entry, answer))}
            if not matches and column is not None and kind is not None:
                matches = {column: [*_as_stored(ColumnLabels.of(None, {}, [answer]), kind).missing]}
            if not any(matches.values()):
                words = dict.fromkeys(text for entry in among.values() for text in entry.values.values())
                place = "any column" if column is None else repr(column)
                raise SurveyError(
                    f"{what} names {answer!r}, which is no answer of {place}. {suggestion(answer, words)}"
                )
            for name, named in matches.items():
                codes.setdefault(name, []).extend(named)
    return codes


def _among(columns: Columns, name: str, codes: Iterable[str], ranges: Iterable[tuple[float, float]] = ()) -> Expr:
    """True where a column has one of some codes, or lies in one of some ranges."""
    kind = columns.types[name]
    if kind.is_numeric():
        numbers = pl.Series([float(code) for code in codes], dtype=pl.Float64)
        value, stored = columns.number(name), numbers.cast(pl.Float32) if kind == pl.Float32 else numbers
        tests = [compare(value, "==", code) for code in stored]
        tests += [compare(value, ">=", low) & compare(value, "<=", high) for low, high in ranges]
    else:
        tests = [compare(Expr("text", columns.key(name)), "==", literal(code)) for code in codes]
    return Expr("or", *tests) if len(tests) > 1 else tests[0] if tests else ~TRUE


def _occurring(sample: Sample, conditions: Mapping[str, Expr], where: Expr = TRUE) -> list[str]:
    """The keys of the conditions that hold in some row, from one pass."""
    if not conditions:
        return []
    engine = sample.engine.copies(sample.unit_columns())[0] if isinstance(sample.engine, Imputed) else sample.engine
    counts = {name: sum_of(when(condition, 1.0)) for name, condition in conditions.items()}
    totals = engine.aggregate("look for missing codes", [], counts.values(), where)
    return [name for name, count in counts.items() if totals[count].sum() > 0]


def _without(columns: Columns, name: str, is_left_out: Expr, codes: Sequence[str]) -> Expr:
    """The column with nulls for some codes, which are then no levels of an Enum."""
    if not isinstance(kind := columns.types[name], pl.Enum):
        return Expr("when", is_left_out, Expr("null"), columns.key(name))
    text = Expr("when", is_left_out, Expr("null"), Expr("text", columns.key(name)))
    return Expr("enum", text, value=tuple(level for level in kind.categories if level not in codes))


def _warn_of_lost(sample: Sample, kept: Mapping[str, Expr]) -> None:
    """A file's missing codes are nulls by now, unless it was scanned to keep them."""
    if not kept or _occurring(sample, kept):
        return
    if gaps := _occurring(sample, {name: ~sample.columns.present(name) for name in kept}):
        warn(
            f"No row has a missing code to keep, but {listing(gaps)} has nulls. If sv.scan made those of the codes, "
            "give it keep_missing=True (--keep-missing).",
            "ignored_option",
        )


def _is_fixed(sample: Sample, name: str) -> bool:
    try:
        sample.check_unfixed([name])
    except SurveyError:
        return True
    return False


def with_labels(sample: Sample, labels: Labels | None, leave_out: Answers, keep: bool | Answers) -> Sample:
    """See `Design.with_labels`. The sample's labels then have only the codes that remain."""
    added = _matched(labels, sample.columns) if labels is not None else {}
    columns = (sample := _in_order(sample, added)).columns
    added = {name: _as_stored(entry, columns.types[name]) for name, entry in added.items()}
    entries = {**sample.labels._columns, **{name: sample.labels._of(name).joined(new) for name, new in added.items()}}
    dropped = _named(leave_out, entries, columns, "leave_out")
    kept = {} if isinstance(keep, bool) else _named(keep, entries, columns, "keep")
    if both := [f"{code} in {name!r}" for name in kept for code in kept[name] if code in dropped.get(name, ())]:
        raise SurveyError(f"keep and leave_out both name the code {listing(both, quoted=False)}.")
    nulled, staying = {}, {}
    for name in dict.fromkeys([*added, *dropped]):
        entry, spared = entries.get(name, ColumnLabels()), kept.get(name, [])
        is_declared = name in added and keep is not True
        codes = [*dropped.get(name, ()), *(code for code in entry.missing if is_declared and code not in spared)]
        ranges = entry.missing_ranges if is_declared else ()
        if still := [code for code in entry.missing if code not in codes] if name in added else []:
            staying[name] = _among(columns, name, still)
        if codes or ranges:
            condition = _among(columns, name, codes, ranges)
            nulled[name] = (condition & ~_among(columns, name, spared) if spared and ranges else condition), codes
    _warn_of_lost(sample, staying)
    sample.check_unfixed(dropped)
    fixed = {name: nulled.pop(name)[0] for name in [*nulled] if _is_fixed(sample, name)}
    if holding := _occurring(sample, fixed):
        warn(
            f"{listing(holding)} keeps its missing codes, since the design depends on it. Call with_labels before "
            "any weighting, or make those codes null before building the design.",
            "code_for_no_answer",
        )
    for name, (_, codes) in nulled.items():
        entry = entries.get(name, ColumnLabels())
        values = {code: text for code, text in entry.values.items() if code not in codes}
        missing = [code for code in (*entry.missing, *kept.get(name, ())) if entry.is_missing(code)]
        ranges = () if name in added and keep is not True else entry.missing_ranges
        entries[name] = ColumnLabels.of(entry.question, values, (code for code in missing if code not in codes), ranges)
    changed = sample.with_columns({name: _without(columns, name, *parts) for name, parts in nulled.items()})
    return replace(changed, coded=sample.coded, labels=Labels(entries))


def warn_of_averaged_codes(sample: Sample, names: Iterable[str]) -> None:
    """Say so if columns that are used as numbers hold a code for no answer in the domain."""
    columns, labels = sample.columns, sample.labels
    entries = {name: labels._of(name) for name in names if name in labels._columns and columns.types[name].is_numeric()}
    conditions = {
        name: _among(columns, name, entry.no_answers, entry.missing_ranges)
        for name, entry in entries.items()
        if entry.no_answers or entry.missing_ranges
    }
    if holding := _occurring(sample, conditions, sample.domain):
        entry = entries[name := holding[0]]
        described = [f"{code} ({entry.values.get(code, 'missing')})" for code in entry.no_answers]
        described += [f"{level_label(low)} to {level_label(high)}" for low, high in entry.missing_ranges]
        warn(
            f"{name!r} is used as a number, with its codes for no answer among the values: "
            f"{listing(described, quoted=False)}. Filter those rows out, or name the answers in "
            f"with_labels(leave_out=)." + (f" The like holds for {listing(holding[1:])}." if holding[1:] else ""),
            "code_for_no_answer",
        )
