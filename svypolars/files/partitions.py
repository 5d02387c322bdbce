"""Columns from folders named `key=value`, as Hive, Spark and DuckDB lay out a table."""

from __future__ import annotations

import glob
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from svypolars.expressions.coding import level_label
from svypolars.files.declared import exact
from svypolars.files.notices import notice
from svypolars.files.options import Options
from svypolars.files.sources import Source

_WHOLE = r"-?(0|[1-9][0-9]{0,17})"
_DAY = r"[0-9]{4}-[0-9]{2}-[0-9]{2}"
_TYPES: dict[str, Callable[[pl.Series], pl.Series]] = {
    _WHOLE: lambda text: text.cast(pl.Int64),
    rf"{_WHOLE}(\.[0-9]+)?": lambda text: text.cast(pl.Float64),
    "(?i:true|false)": lambda text: text.str.to_lowercase() == "true",
    _DAY: lambda text: text.str.to_date("%Y-%m-%d", strict=False),
    rf"{_DAY}[ T][0-9:.]{{8,}}": lambda text: text.str.replace("T", " ").str.to_datetime("%F %T%.f", strict=False),
}


def root_of(place: Path) -> Path:
    """The folder below which partitions count: the one that was named, or the last before a glob's first wildcard."""
    if place.exists():
        return place if place.is_dir() else place.parent
    return Path(*itertools.takewhile(lambda part: not glob.has_magic(part), place.parts))


def keys_in(folders: Sequence[str]) -> dict[str, str | None]:
    """The value of each key among some folders' names."""
    pairs = (folder.partition("=") for folder in folders)
    return {
        unquote(key): None if value in ("", "__HIVE_DEFAULT_PARTITION__") else unquote(value)
        for key, mark, value in pairs
        if key and mark
    }


def partition_values(sources: Sequence[Source], root: Path) -> list[pl.Series]:
    """For each key in the folders below `root`, its text in each file's path."""
    keys = [keys_in(Path(source.title).parent.parts[len(root.parts) :]) for source in sources]
    names = dict.fromkeys(itertools.chain.from_iterable(keys))
    return [pl.Series(name, [values.get(name) for values in keys], pl.String) for name in names]


def typed_partition(text: pl.Series, options: Options) -> pl.Series:
    """As numbers, Booleans or dates, unless that would lose a leading zero or make two values one."""
    if options.type_of(text.name) == pl.String:
        return text
    for pattern, convert in _TYPES.items():
        if text.count() and text.str.contains(f"^{pattern}$").all():
            values = convert(text)
            if (values.n_unique(), values.count()) == (text.n_unique(), text.count()):
                return values
    return text


def _check_agreement(source: Source, frame: pl.LazyFrame, name: str, folder_value: object) -> None:
    stored = frame.select(exact(frame, [name])).head(1).collect().to_series()
    if stored.count() and folder_value is not None and (stored.dtype.is_integer() or stored.dtype == pl.String):
        in_file, in_folder = level_label(stored[0]), level_label(folder_value)
        if in_file.lstrip("0") != in_folder.lstrip("0"):
            message = (
                f"Column {name!r} of {source.title} starts with {in_file!r}, but its folder says {in_folder!r}. "
                "The file's values are used."
            )
            notice("partition_disagrees", source.title, message)


def with_partitions(
    sources: Sequence[Source], frames: Sequence[pl.LazyFrame], partitions: Sequence[pl.Series]
) -> list[pl.LazyFrame]:
    """Each file's rows with its folders' values. A column that the file has itself is never replaced."""
    extended = []
    for place, (source, frame) in enumerate(zip(sources, frames, strict=True)):
        schema, added = frame.collect_schema(), []
        for values in partitions:
            if values.name in schema:
                _check_agreement(source, frame, values.name, values[place])
            else:
                added.append(pl.lit(values[place], values.dtype).alias(values.name))
        extended.append(frame.with_columns(added) if added else frame)
    return extended
