"""A job's design and steps: their keys, and the calls that they stand for."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from svypolars.cli.keys import (
    BOUND,
    FLAG,
    NUMBER,
    TEXT,
    WHOLE,
    Keys,
    as_list,
    checked,
    choice,
    list_of,
    needed,
    some,
    table_of,
)
from svypolars.designs.constructors import LONELY_POLICIES, REPLICATE_METHODS, design, preset_design, replicate_design
from svypolars.designs.design import Design
from svypolars.designs.presets import PRESETS
from svypolars.designs.transforms import CENTERS, GENERATED_METHODS
from svypolars.engines.portable import portable
from svypolars.errors import SurveyError
from svypolars.expressions.columns import sql
from svypolars.expressions.formula import formula
from svypolars.files.scanning import scan
from svypolars.variances.forms import KINDS
from svypolars.weighting.calibration import METHODS

NAMES = some(TEXT)
SQL = checked(TEXT, lambda text: portable(sql(text)))
RIGHT_SIDE = checked(TEXT, lambda text: formula(text, response=False))
LABEL = TEXT | NUMBER | FLAG
FILE_OR_ROWS = TEXT | list_of(table_of(LABEL))
TOTALS = table_of(NUMBER) | FILE_OR_ROWS
_SIZES = some(TEXT | NUMBER | FLAG)
_APPROXIMATIONS = ("brewer", "hartley_rao")

_EVERY_DESIGN = {"preset": choice(PRESETS), "weights": TEXT, "df": NUMBER}
_CLUSTERED = {
    "strata": NAMES,
    "psu": NAMES,
    "population": _SIZES,
    "fraction": _SIZES,
    "inclusion": TEXT,
    "joint": TEXT,
    "lonely_psu": choice(LONELY_POLICIES),
}
_REPLICATED = {
    "replicates": NAMES,
    "method": choice(REPLICATE_METHODS),
    "rho": NUMBER,
    "scale": some(NUMBER),
    "factors": FLAG,
    "center": choice(CENTERS),
}
_NEEDED = {"weights": "weights", "method": "a method (--replicate-method)"}
DESIGN_KEYS = _EVERY_DESIGN | _CLUSTERED | _REPLICATED


def design_faults(table: Mapping[str, Any]) -> list[str]:
    """Keys that are each well formed, but do not go together."""
    everything = {**PRESETS.get(table.get("preset", ""), {}), **table}
    if "replicates" not in everything:
        return [f"design: {key} needs replicates." for key in _REPLICATED if key in table]
    return [
        *(f"design: {key} does not go with replicates." for key in _CLUSTERED if key in table),
        *(f"design: replicates need {what}." for key, what in _NEEDED.items() if key not in everything),
    ]


def design_of(data: Any, table: Mapping[str, Any], folder: Path) -> Design:
    """In a list by stage, `false` stands for a stage that has no entry."""
    arguments = dict(table)
    for key in arguments.keys() & {"population", "fraction"}:
        arguments[key] = [None if size is False else size for size in as_list(arguments[key])]
    if arguments.get("joint", "brewer") not in _APPROXIMATIONS:
        arguments["joint"] = loaded(arguments["joint"], folder)
    if "preset" in arguments:
        return preset_design(data, arguments.pop("preset"), **arguments)
    return replicate_design(data, **arguments) if "replicates" in arguments else design(data, **arguments)


def loaded(value: Any, folder: Path) -> Any:
    """A table that a job gives as a file's path or as a list of rows. Anything else stays as it is."""
    if isinstance(value, str):
        return scan(folder / Path(value).expanduser())
    if not isinstance(value, list):
        return value
    try:
        return pl.DataFrame(value, infer_schema_length=None)
    except (pl.exceptions.PolarsError, OverflowError, TypeError) as error:
        raise SurveyError(f"Cannot make a table of {repr(value)[:80]}.") from error


@dataclass(frozen=True)
class Step:
    """By default, the design's method of the same name. `files` are the keys whose values may be `loaded`."""

    keys: Keys = field(default_factory=dict)
    files: tuple[str, ...] = ()
    call: Callable[..., Design] | None = None


STEPS = {
    "filter": Step({"condition": needed(some(SQL))}, call=lambda d, condition: d.filter(*map(sql, as_list(condition)))),
    "with_columns": Step(
        {"columns": needed(table_of(SQL))},
        call=lambda d, columns: d.with_columns(**{name: sql(text) for name, text in columns.items()}),
    ),
    "join": Step(
        {
            "other": needed(FILE_OR_ROWS),
            **dict.fromkeys(("on", "left_on", "right_on"), NAMES),
            "how": choice(("left", "inner")),
            "suffix": TEXT,
        },
        ("other",),
    ),
    "poststratify": Step({"by": needed(NAMES), "totals": needed(TOTALS)}, ("totals",)),
    "rake": Step({"margins": needed(table_of(table_of(NUMBER)) | list_of(FILE_OR_ROWS))}, ("margins",)),
    "calibrate": Step(
        {
            "formula": needed(RIGHT_SIDE),
            "totals": needed(TOTALS),
            "method": choice(METHODS),
            "bounds": list_of(BOUND, 2),
        },
        ("totals",),
    ),
    "adjust_nonresponse": Step({"responded": needed(TEXT), "by": NAMES}),
    "trim": Step({"lower": NUMBER, "upper": NUMBER, "keep_total": FLAG}),
    "to_replicates": Step(
        {"method": choice(GENERATED_METHODS), "rho": NUMBER, "count": WHOLE, "seed": WHOLE, "center": choice(CENTERS)}
    ),
    "with_variance": Step({"kind": needed(choice(KINDS))}),
    "pool_strata": Step(
        {"groups": needed(list_of(list_of(some(LABEL))))}, call=lambda d, groups: d.pool_strata(*groups)
    ),
    "pair_certainty_psus": Step({"by": TEXT}),
    "divide_certainty_psus": Step(),
}


def after_steps(base: Design, steps: Sequence[Mapping[str, Any]], folder: Path) -> Design:
    """Apply the steps in order. No row of the design is read."""
    for table in steps:
        arguments = dict(table)
        name = arguments.pop("step")
        for key in STEPS[name].files:
            value = arguments[key]
            several = key == "margins" and isinstance(value, list)
            arguments[key] = [loaded(item, folder) for item in value] if several else loaded(value, folder)
        base = (STEPS[name].call or getattr(Design, name))(base, **arguments)
    return base
