"""Flags for a job's keys. Each is stored as `section.key`, and read as the first value that its key accepts."""

from __future__ import annotations

import argparse
import contextlib
import csv
import re
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from svypolars.cli.keys import Keys, Kind, as_list


def names_between_commas(text: str) -> list[str]:
    """Names between commas. One that has a comma goes in double quotes."""
    return next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])


def _pairs(text: str) -> list[tuple[str, str]]:
    if not all("=" in item for item in names_between_commas(text)):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return [(name, value) for name, _, value in (item.rpartition("=") for item in names_between_commas(text))]


def _number(text: str) -> str | float:
    with contextlib.suppress(ValueError):
        return int(text) if re.fullmatch(r"[-+]?\d+", text) else float(text)
    return text


def _partition(text: str) -> dict[str, str | int]:
    """One pair. Digits are a number unless that would lose a leading zero."""
    name, mark, value = text.partition("=")
    if not mark:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return {name: int(value) if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", value) else value}


class _Merged(argparse.Action):
    def __call__(self, _: Any, flags: argparse.Namespace, pairs: Any, option_string: str | None = None) -> None:
        setattr(flags, self.dest, (getattr(flags, self.dest) or {}) | pairs)


def _readings(text: str, kind: Kind) -> Iterator[Any]:
    """What a flag's text may mean, likeliest first."""
    if text.startswith(("{", "[")):
        with contextlib.suppress(ValueError, RecursionError):
            yield tomllib.loads(f"value = {text}")["value"]
    if kind.has_commas or text.startswith("^") or not any(map(kind.accepts, ([text], 1, {}))):
        yield from (text, [text])
    items = names_between_commas(text)
    with contextlib.suppress(argparse.ArgumentTypeError):
        yield {name: _number(value) for name, value in _pairs(text)}
    yield [item.split("/") for item in items] if "/" in text else None
    for values in ([*map(_number, items)], items):
        yield from values[:1] * (len(values) == 1)
        yield values
    yield from (text, {"kind": text})


class _Value(argparse.Action):
    """A flag that is repeated adds to its list or table."""

    def __call__(self, _: Any, flags: argparse.Namespace, text: Any, option_string: str | None = None) -> None:
        kind, earlier = self.const, getattr(flags, self.dest)
        value = next(filter(kind.accepts, _readings(text, kind)), text)
        if isinstance(earlier, dict) and isinstance(value, dict):
            value = earlier | value
        elif earlier is not None and kind.accepts(joined := [*as_list(earlier), *as_list(value)]):
            value = joined
        setattr(flags, self.dest, value)


class Section:
    """A group of flags that fill one section of a job."""

    def __init__(self, command: argparse.ArgumentParser, name: str, title: str) -> None:
        self._group, self._name = command.add_argument_group(title), name

    def add(self, flag: str, key: str, text: str, **more: Any) -> None:
        """One flag, with argparse's own options."""
        self._group.add_argument(
            f"--{flag}", dest=f"{self._name}.{key}", help=text.replace("%", "%%"), default=None, **more
        )

    def add_keys(self, keys: Keys, flags: Mapping[str, str] | None = None) -> None:
        """A flag for each key, under the key's name unless `flags` gives another."""
        for key, kind in keys.items():
            flag = (flags or {}).get(key, key).replace("_", "-")
            if not kind.accepts(True) or kind.accepts(1) or kind.accepts([]):
                text = kind.help + (f" One of: {', '.join(kind.choices)}." if kind.choices else "")
                self.add(
                    flag,
                    key,
                    text,
                    action=_Value,
                    const=kind,
                    metavar=key.rpartition("_")[2].upper(),
                    required=kind.required,
                )
                continue
            self.add(flag, key, kind.help, action="store_true")
            for word in kind.choices[:1]:
                self.add(
                    f"{flag}-{word.replace('_', '-')}", key, f"The same, {word!r}.", action="store_const", const=word
                )


def section_of(flags: argparse.Namespace, name: str) -> dict[str, Any]:
    """The keys that the flags of one section gave."""
    parts = ((key.partition("."), value) for key, value in vars(flags).items())
    return {key: value for (section, _, key), value in parts if section == name and key and value is not None}


def add_files(command: argparse.ArgumentParser) -> None:
    """The input and the output."""
    command.add_argument(
        "file", metavar="FILE", help="a file, folder, quoted glob or PostgreSQL URI; - for standard input"
    )
    section = Section(command, "input", "input (needed only when a message asks)")
    listed = {"action": "extend", "type": names_between_commas}
    options: list[tuple[str, str, str, Mapping[str, Any]]] = [
        ("input-format", "FORMAT", "csv, tsv, parquet, delta, arrow, duckdb, excel, xpt, sas7bdat, stata, spss", {}),
        ("separator", "CHAR", "the character between fields, or 'tab'", {}),
        ("decimal", "CHAR", "the decimal mark", {}),
        ("encoding", "NAME", "such as cp1252", {}),
        ("skip-rows", "N", "rows above the header", {"type": int}),
        ("null-values", "CODES", "more codes for missing: CODE for all columns, or COLUMN=CODE", listed),
        ("types", "COLUMN=TYPE", "text, integer, float, boolean or date", listed | {"type": _pairs}),
        ("columns", "COLUMNS", "read only these", listed),
        ("sheet", "NAME", "a workbook's sheet", {}),
        ("table", "NAME", "a table in PostgreSQL, or in a DuckDB, SAS transport or R file", {}),
        ("query", "SQL", "a query on PostgreSQL or a DuckDB file", {}),
        ("catalog", "FILE", "a SAS file's catalog of labels", {}),
        ("layout", "FILE", "a fixed-width file's DDI codebook", {}),
        ("date-format", "FORMAT", "how the columns of type date are written, such as %d/%m/%Y", {}),
        ("source", "COLUMN", "add a column that names each row's file", {}),
        ("skip-footer", "N", "rows to drop at the end", {"type": int}),
    ]
    for flag, metavar, text, more in options:
        section.add(flag, flag.removeprefix("input-").replace("-", "_"), text, metavar=metavar, **more)
    section.add("union", "union", "let several files differ in their columns", action="store_true")
    section.add("labels", "labels", "use the value labels of a SAS, Stata or SPSS file", action="store_true")
    section.add("keep-missing", "keep_missing", "keep the codes that the file declares missing", action="store_true")
    group = command.add_argument_group("output")
    group.add_argument(
        "--format", choices=("table", "csv", "json", "parquet", "arrow"), help="default: a readable table"
    )
    group.add_argument(
        "--output", "-o", metavar="FILE", help="write .parquet, .arrow, .csv, .json, .duckdb, .xlsx, .html or .tex"
    )
    group.add_argument("--output-table", metavar="NAME", help="the table to replace in a DuckDB output")
    group.add_argument(
        "--partition",
        metavar="NAME=VALUE",
        type=_partition,
        action=_Merged,
        help="replace only this part of the output",
    )
    group.add_argument("--explain", action="store_true", help="print each pass's SQL or plan to standard error")


def add_supervision(command: argparse.ArgumentParser) -> None:
    """What a scheduler needs to tell how a run went."""
    group = command.add_argument_group("scheduled runs")
    group.add_argument(
        "--report", metavar="FILE", help="write the run's inputs, row counts, timings, outputs and warnings as JSON"
    )
    group.add_argument(
        "--fail-on-warning", action="store_true", help="after any warning, write no output and exit with 4"
    )
    group.add_argument(
        "--allow-warning",
        metavar="CODES",
        action="extend",
        type=names_between_commas,
        default=[],
        help="the codes of warnings that do not fail the run",
    )
