"""Tables whose log says which of a folder's files are current. Reading every file would count replaced rows again."""

from __future__ import annotations

import glob
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from svypolars.errors import SurveyError, listing, require
from svypolars.files.reads import noted

_ELSEWHERE = "Read it with a library for that format, and pass the frame or relation to sv.design."
# What marks a table's folder, and how its present version is read.
_TABLES = {
    "Delta": ("_delta_log/*", "Scan that folder itself."),
    "Iceberg": ("metadata/*.metadata.json*", "Pass pl.scan_iceberg(...) of its latest metadata file to sv.design."),
    "Hudi": (".hoodie/hoodie.properties", _ELSEWHERE),
    "Paimon": ("snapshot/snapshot-[0-9]*", _ELSEWHERE),
    "DuckLake": ("ducklake-????????-*.parquet", _ELSEWHERE),
}


def delta_tables(place: Path) -> list[Path]:
    """The folder of a Delta table, or those that a glob matches. For any other path the list is empty."""
    matches = [place] if place.exists() else [*map(Path, sorted(glob.glob(str(place))))]
    tables = [path for path in matches if (path / "_delta_log").is_dir()]
    if tables and (others := [str(path) for path in matches if path not in tables]):
        raise SurveyError(f"{place} matches Delta tables, but also {listing(others)}. Use a narrower glob.")
    return tables


def scan_delta(place: Path) -> pl.LazyFrame:
    """The table's present version."""
    deltalake = require("deltalake", "files", f"Reading the Delta table {place}")
    noted().places.add(place.absolute() / "**" / "*")
    try:
        table = deltalake.DeltaTable(place.resolve())
        if any("://" in file for file in table.file_uris()):
            raise SurveyError(f"The Delta table {place} has remote files. Pass pl.scan_delta(...) to sv.design.")
        noted().versions[place] = table.version()
        frame = pl.scan_delta(table)
        frame.head(1).collect()
    except (deltalake.exceptions.DeltaError, pl.exceptions.PolarsError, ValueError) as error:
        if isinstance(error, SurveyError):
            raise
        raise SurveyError(
            f"Cannot read the Delta table {place}: {str(error).strip().splitlines()[0]}. "
            "If Spark can, pass its data frame to sv.design."
        ) from error
    return frame


def _with_parents(folders: Iterable[Path]) -> list[Path]:
    return sorted({above for folder in {*folders} for above in (folder, *folder.parents)})


def committed(paths: Sequence[Path]) -> list[Path]:
    """The files that are part of their table, of those that a folder or a glob gave. Refuses where only a log knows."""
    folders = {path: path.parent.resolve() for path in paths}
    for folder in _with_parents(folders[path] for path in paths if path.suffix.lower() == ".parquet"):
        for kind, (marker, remedy) in _TABLES.items():
            if next(folder.glob(marker), None):
                raise SurveyError(
                    f"{folder} holds a table in the {kind} format, whose files include replaced and deleted rows. "
                    + remedy
                )
    for folder in _with_parents(folders.values()):
        # A Spark stream leaves the files of a failed batch in place, and lists the others.
        if logs := [*folder.glob("_spark_metadata/[0-9]*")]:
            text = "".join(log.read_text("utf-8", errors="replace") for log in logs)
            names = {unquote(name) for name in re.findall(r'"path":\s*"[^"]*?([^"/]+)"', text)}
            paths = [
                path
                for path in paths
                if path.name in names or not (path.name.startswith("part-") and folders[path].is_relative_to(folder))
            ]
    return list(paths)
