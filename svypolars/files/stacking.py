"""Several files as one table, such as the waves of a survey, whose columns and types may differ."""

from __future__ import annotations

import graphlib
import heapq
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence

import polars as pl

from svypolars.errors import SurveyError, listing
from svypolars.files.declared import as_type, exact, with_unread, without_codes
from svypolars.files.notices import notice
from svypolars.files.options import Options, option
from svypolars.files.sources import Source


def merged_levels(name: str, orders: Iterable[Sequence[str]]) -> pl.Enum:
    """All the levels, in an order that agrees with each of `orders` if there is one, and else as first seen."""
    distinct = list(dict.fromkeys(map(tuple, orders)))
    levels = list(dict.fromkeys(itertools.chain.from_iterable(distinct)))
    ranks = {level: rank for rank, level in enumerate(levels)}
    sorter = graphlib.TopologicalSorter[int](dict.fromkeys(ranks.values(), ()))
    for order in distinct:
        for lower, higher in itertools.pairwise(order):
            sorter.add(ranks[higher], ranks[lower])
    try:
        sorter.prepare()
    except graphlib.CycleError:
        message = f"The files disagree on the order of the levels of {name!r}. It is taken as {listing(levels)}."
        notice("level_orders_differ", name, message)
        return pl.Enum(levels)
    merged: list[str] = []
    ready: list[int] = []
    while sorter.is_active():
        for rank in sorter.get_ready():
            heapq.heappush(ready, rank)
        sorter.done(rank := heapq.heappop(ready))
        merged.append(levels[rank])
    return pl.Enum(merged)


def _family(kind: pl.DataType) -> str:
    if kind.is_numeric() or kind == pl.Boolean:
        return "numbers"
    if kind in (pl.String, pl.Categorical, pl.Enum):
        return "text"
    if kind.is_temporal():
        return "dates" if kind in (pl.Date, pl.Datetime) else "times"
    return str(kind.base_type())


def _common_type(name: str, kinds: Mapping[str, pl.DataType]) -> pl.DataType:
    """`kinds` has the column's type in each file, by the file's title."""
    if all(isinstance(kind, pl.Enum) for kind in kinds.values()):
        return merged_levels(name, (kind.categories.to_list() for kind in kinds.values() if isinstance(kind, pl.Enum)))
    families = {_family(kind): title for title, kind in kinds.items()}
    distinct = list(dict.fromkeys(kinds.values()))
    held = " and ".join(f"{kinds[title]} in {title}" for title in families.values())
    remedy = f"Give its type in {option('types')}, or leave it out of {option('columns')}."
    if len(families) > 1 and "text" in families:
        notice("mixed_types", name, f"Column {name!r} is {held}, so it is read as text. {remedy}")
    elif len(families) > 1:
        raise SurveyError(f"Column {name!r} is {held}. {remedy}")
    elif len(distinct) > 1 and pl.Enum in distinct:
        notice(
            "level_order_lost", name, f"The levels of {name!r} have an order in some files only, so it is read as text."
        )
    if len(distinct) == 1:
        return distinct[0]
    if "text" in families:
        return pl.String()
    empty = (pl.LazyFrame(schema={name: pl.Duration("us") if kind == pl.Time else kind}) for kind in distinct)
    return pl.concat(empty, how="vertical_relaxed").collect_schema()[name]


def _widened(column: pl.Expr, kind: pl.DataType, common: pl.DataType) -> pl.Expr:
    """A value stays equal to the same value in other files: 1.0 to the text 1, and a Float32's 0.1 to a double's."""
    if kind.is_float() and common == pl.String:
        return column.cast(pl.String).str.strip_suffix(".0")
    if kind != common and kind in (pl.Float32, pl.Enum, pl.Categorical):
        return column.cast(pl.String).cast(common)
    return column.cast(common)


def _aligned(name: str, frames: Mapping[str, pl.LazyFrame], options: Options) -> dict[str, pl.Expr]:
    """By file, the expression that gives a column the type which it has in all. Empty columns have no say in that."""
    columns, kinds = {}, {}
    for title, frame in frames.items():
        kind, (column,) = frame.collect_schema()[name], exact(frame, [name])
        column = without_codes(name, column, kind, options)
        if options.type_of(name) is not None:
            column = as_type(frame, name, column, options)
        columns[title], kinds[title] = column, frame.select(column).collect_schema().dtypes()[0]
    if len({*map(_family, kinds.values())}) > 1 or pl.Enum in kinds.values():
        filled = (title for title, frame in frames.items() if frame.select(columns[title].count()).collect().item())
        kinds = {title: kinds[title] for title in filled} or kinds
    common = _common_type(name, kinds)
    return {title: _widened(columns[title], kind, common).alias(name) for title, kind in kinds.items()} | {
        title: pl.lit(None, common).alias(name) for title in frames.keys() - kinds.keys()
    }


def _with_source(source: Source, frame: pl.LazyFrame, name: str) -> pl.LazyFrame:
    if name in frame.collect_schema():
        raise SurveyError(f"{source.title} has a column {name!r} already. Give {option('source')} another name.")
    return frame.with_columns(pl.lit(source.name, pl.String).alias(name))


def _notice_respelt(schemas: Mapping[str, pl.Schema], wanted: Sequence[str]) -> None:
    """Warn of names that differ only in case or punctuation, and are never in the same file."""
    spellings: dict[str, dict[str, str]] = {}
    for title, schema in schemas.items():
        for name in schema:
            spellings.setdefault(re.sub(r"[\W_]", "", name.casefold()), {}).setdefault(name, title)
    for titles in spellings.values():
        are_apart = len(titles) > 1 and all(len(titles.keys() & schema.keys()) < 2 for schema in schemas.values())
        if are_apart and any(name in wanted for name in titles):
            held = " and ".join(f"{name!r} in {title}" for name, title in titles.items())
            message = f"{held} are read as separate columns. If they are one question, join them with coalesce."
            notice("respelt_column", next(iter(titles)), message)


def stacked(
    sources: Sequence[Source], frames: Sequence[pl.LazyFrame], options: Options, *, may_differ: bool = False
) -> pl.LazyFrame:
    """A column that some files lack is null in their rows, if an option asks for that or the files `may_differ`."""
    if options.source is not None:
        frames = [_with_source(source, frame, options.source) for source, frame in zip(sources, frames, strict=True)]
    if len(frames) == 1:
        return frames[0]
    by_title = {source.title: frame for source, frame in zip(sources, frames, strict=True)}
    schemas = {title: frame.collect_schema() for title, frame in by_title.items()}
    names = list(dict.fromkeys(itertools.chain.from_iterable(schemas.values())))
    names.sort(key=lambda name: name == options.source)
    if options.union:
        _notice_respelt(schemas, options.columns or names)
    changes: dict[str, list[pl.Expr]] = {title: [] for title in by_title}
    wanted = [name for name in names if not options.columns or name in options.columns]
    for name in wanted:
        having = {title: frame for title, frame in by_title.items() if name in schemas[title]}
        if (lacking := [title for title in by_title if title not in having]) and not options.union:
            first, other = next(iter(having)), lacking[0]
            if not (may_differ or options.columns):
                different = sorted(schemas[first].keys() ^ schemas[other].keys())
                raise SurveyError(
                    f"{first} and {other} differ in the columns {listing(different)}. "
                    f"Read them all with {option('union', True)}, or name those to read in {option('columns')}."
                )
            notice("absent_column", name, f"Column {name!r} is not in {listing(lacking)}, and is null in those rows.")
        if len({schemas[title][name] for title in having}) > 1:
            for title, column in _aligned(name, having, options).items():
                changes[title].append(column)
        for title in lacking:
            changes[title].append(pl.lit(None).alias(name))
    frames = [frame.with_columns(changes[title]) if changes[title] else frame for title, frame in by_title.items()]
    parts = [frame.select(exact(frame, wanted)) for frame in frames]
    return with_unread(pl.concat(parts, how="vertical_relaxed"), names)
