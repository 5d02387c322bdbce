"""Outputs that replace one partition, such as a wave, and leave the others as they are."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import polars as pl

from svypolars.engines.portable import quote_name
from svypolars.errors import SurveyError, listing
from svypolars.expressions.coding import level_label

Partition = Mapping[str, Any]
"""The value of each of the columns that tell one partition from the others."""


def _folders(partition: Partition) -> list[str]:
    texts = {name: str(value).lower() if isinstance(value, bool) else str(value) for name, value in partition.items()}
    return [f"{quote(name, safe='')}={quote(text, safe='')}" for name, text in texts.items()]


def partition_file(path: Path, partition: Partition, *, is_data: bool) -> Path:
    """A table's path becomes a folder of partitions, as in Spark. A document goes into a folder beside its path."""
    if not partition:
        return path
    if is_data:
        return path.joinpath(*_folders(partition), f"part-0{path.suffix}")
    return path.parent.joinpath(*_folders(partition), path.name)


def check_folder(file: Path, partition: Partition) -> None:
    """Refuse to add a partition's file to a table that is laid out otherwise, whose rows would then count twice."""
    root = file.parents[len(partition)]
    if root.is_file():
        raise SurveyError(f"{root} is one file, but with a partition it is a folder. Move it, or choose another name.")
    if (root / "_delta_log").exists():
        raise SurveyError(f"{root} is a Delta table, whose log would not list the file. Choose another name.")
    for folder, mine in zip(reversed(file.parents[: len(partition) + 1]), file.relative_to(root).parts, strict=True):
        key, mark, _ = mine.partition("=")
        names = sorted(path.name for path in folder.iterdir()) if folder.is_dir() else []
        if strays := [
            name
            for name in names
            if not (name.startswith(key + mark) if mark else name == mine) and (name[0] not in "._" or "=" in name)
        ]:
            raise SurveyError(
                f"{folder} holds {listing(strays)}, which a partition by {listing(partition)} would not replace. "
                "Remove that, or choose another name."
            )


def without_partition(frame: pl.DataFrame, partition: Partition) -> pl.DataFrame:
    """A result without the partition's columns. Any that it has must hold the partition's value alone."""
    shared = [column for column in frame.get_columns() if column.name in partition]
    for column in shared:
        wanted = level_label(partition[column.name])
        if others := [
            value for value in column.unique(maintain_order=True) if value is None or level_label(value) != wanted
        ]:
            raise SurveyError(
                f"The partition has {column.name!r} = {wanted}, but the result has rows with {listing(others)}. "
                "Filter the data to that value, or give the partition another name."
            )
    return pl.DataFrame([column for column in frame.get_columns() if column.name not in partition]) if shared else frame


def with_partition(frame: pl.DataFrame, partition: Partition) -> pl.DataFrame:
    """With the partition's columns last."""
    constants = (pl.Series(name, [value]).new_from_index(0, frame.height) for name, value in partition.items())
    return pl.DataFrame([*frame.get_columns(), *constants]) if partition else frame


def _types(connection: Any, table: str) -> dict[str, str]:
    return {name.lower(): kind for name, kind, *_ in connection.execute(f"DESCRIBE {table}").fetchall()}


def _is_number(kind: str) -> bool:
    return kind.endswith(("INT", "INTEGER")) or kind.startswith(("DOUBLE", "FLOAT", "DECIMAL"))


def replace_rows(connection: Any, table: str, rows: str, partition: Partition) -> None:
    """In a DuckDB transaction, put the table `rows` in the place of a partition of `table`. Both names are SQL.

    A column that either lacks is null there, and numbers take the wider type. No other type may change.
    """
    connection.execute(f"CREATE TABLE IF NOT EXISTS {table} AS FROM {rows} LIMIT 0")
    stored, new = _types(connection, table), _types(connection, rows)
    title = table.removeprefix("results.main.")
    if lacking := [name for name in partition if name.lower() not in stored]:
        raise SurveyError(
            f"the table {title} has no column {listing(lacking)} to partition it by. Choose another table."
        )
    changed = [name for name, kind in new.items() if stored.get(name, kind) != kind and kind != '"NULL"']
    for name in changed:
        if not (_is_number(stored[name]) and _is_number(new[name])):
            raise SurveyError(
                f"column {name!r} is {stored[name]} in the table {title}, but {new[name]} in this partition. "
                "Give it the same type in every run, or choose another table."
            )
    matches = " AND ".join(f"{quote_name(name)} = ?" for name in partition)
    connection.execute(f"DELETE FROM {table} WHERE {matches}", [*partition.values()])
    if changed or new.keys() - stored.keys():
        connection.execute(f"CREATE OR REPLACE TABLE {table} AS FROM {table} UNION ALL BY NAME FROM {rows}")
    else:
        connection.execute(f"INSERT INTO {table} BY NAME FROM {rows}")
