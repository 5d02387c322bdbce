"""The published design columns of some well-known surveys. All centre replicates on the full-sample estimate."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import polars as pl

from svypolars.designs.stacks import sample_columns, strata_within_samples, warn_of_stacked_years
from svypolars.engines.base import Engine
from svypolars.engines.portable import quote_name
from svypolars.expressions.columns import sql
from svypolars.survey.sample import Sample, Supplied


def _replicated(weights: str, pattern: str, count: int, method: str, **more: Any) -> dict[str, Any]:
    names = [pattern.format(number) for number in range(1, count + 1)]
    return {"weights": weights, "replicates": names, "method": method, **more}


Preset = Literal[
    "acs",
    "acs_household",
    "acs_ipums",
    "cps_asec",
    "pisa",
    "naep",
    "recs",
    "chis",
    "nhanes",
    "nhis",
    "brfss",
    "dhs",
    "dhs_household",
    "dhs_men",
    "timss",
    "pirls",
]
# Their jackknife leaves out each half of each zone in turn.
ZONED = ("timss", "pirls")
PLAUSIBLE_VALUES = {
    **dict.fromkeys(ZONED, r"(?P<name>[AB]S[MSRE][A-Z]{3})(?P<number>0[1-5])"),
    "pisa": r"PV(?P<number>\d+)(?P<name>[A-Z]\w*)",
    "naep": r"(?P<name>[A-Z]RP(?:CM|S\d))(?P<number>\d+)",
}
PRESETS: dict[str, dict[str, Any]] = {
    "acs": _replicated("PWGTP", "PWGTP{}", 80, "sdr"),
    "acs_household": _replicated("WGTP", "WGTP{}", 80, "sdr"),
    "acs_ipums": _replicated("PERWT", "REPWTP{}", 80, "sdr"),
    "cps_asec": _replicated("MARSUPWT", "PWWGT{}", 160, "sdr"),
    "pisa": _replicated("W_FSTUWT", "W_FSTURWT{}", 80, "fay", rho=0.5),
    "naep": _replicated("ORIGWT", "SRWT{:02}", 62, "jk2", df=62),
    "recs": _replicated("NWEIGHT", "NWEIGHT{}", 60, "jk1"),
    "chis": _replicated("RAKEDW0", "RAKEDW{}", 80, "jk2"),
    "nhanes": {"weights": "WTMEC2YR", "strata": "SDMVSTRA", "psu": "SDMVPSU"},
    "nhis": {"weights": "WTFA_A", "strata": "PSTRAT", "psu": "PPSU"},
    "brfss": {"weights": "_LLCPWT", "strata": "_STSTR", "psu": "_PSU", "lonely_psu": "adjust"},
    **{
        name: {"weights": f"{start}005", "strata": f"{start}022", "psu": f"{start}021", "lonely_psu": "adjust"}
        for name, start in (("dhs", "V"), ("dhs_household", "HV"), ("dhs_men", "MV"))
    },
    **{name: {"weights": "TOTWGT", "strata": "JKZONE", "psu": "JKREP", "lonely_psu": "adjust"} for name in ZONED},
}
# What other releases of a survey have, taken where the file has all of it.
_VARIANTS: dict[str, dict[str, Any]] = {
    "cps_asec": {"weights": "PWWGT0"},
    "pisa": _replicated("W_FSTUWT", "W_FSTR{}", 80, "fay"),
    "recs": _replicated("NWEIGHT", "BRRWT{}", 96, "fay", rho=0.5),
    "nhis": {"weights": "WTFA_C"},
    "nhanes": {"weights": "WTMECPRP"},
}
# Weights that are scaled to the sample's size, or to a constant for each country, and so count no population.
_RELATIVE = re.compile(r"[HM]?V005(_SCALED)?|D005|HIV05|HV028|SENWT|SENWGT|HOUWGT", re.IGNORECASE)
_NAMING = ("weights", "strata", "psu", "replicates")


def _named(arguments: Mapping[str, Any], keys: Sequence[str] = _NAMING) -> list[str]:
    given = [arguments.get(key) for key in keys]
    return [
        name
        for argument in given
        for name in (argument if isinstance(argument, list) else [argument])
        if isinstance(name, str)
    ]


def applied(survey: str, engine: Engine, overrides: Mapping[str, Any]) -> tuple[Engine, dict[str, Any]]:
    """The rows with weights that are numbers on the population's scale, and the arguments of their design."""
    types = engine.columns.types
    spelling = {name.upper(): name for name in types} | {name: name for name in types}
    arguments, variant = dict(PRESETS[survey]), _VARIANTS.get(survey, {})
    if {*_named(variant)} <= spelling.keys() and (survey == "cps_asec" or {*_named(arguments)} - spelling.keys()):
        arguments |= variant
    for key in arguments.keys() & _NAMING:
        names = [spelling.get(name, name) for name in _named(arguments, [key])]
        arguments[key] = names if key == "replicates" else names[0]
    if "replicates" in overrides:
        arguments.pop("df", None)
    arguments |= overrides
    warn_of_stacked_years(survey, engine, arguments["weights"], overrides)
    if "strata" in PRESETS[survey]:
        arguments["strata"] = strata_within_samples(survey, engine, arguments["strata"])
    weights = [name for name in _named(arguments, ("weights", "replicates")) if name in types]
    # Numbers that are padded with zeros are read as text.
    numbers = {name: f"CAST({quote_name(name)} AS DOUBLE)" for name in weights}
    added = {name: text for name, text in numbers.items() if types[name] == pl.String}
    if survey.startswith("dhs") and "weights" not in overrides and weights:
        arguments["weights"] = f"{weights[0]}_scaled"
        added = {arguments["weights"]: f"{numbers[weights[0]]} / 1e6"}
    return engine.with_columns({name: sql(text) for name, text in added.items()}) if added else engine, arguments


def informed(survey: str, sample: Sample, overrides: Mapping[str, Any]) -> Sample:
    """With what a preset knows that no argument says: that weights are relative, or that samples share replicates."""
    relative, replicates = bool(_RELATIVE.fullmatch(sample.structure.weights or "")), sample.replicates
    if isinstance(replicates, Supplied) and replicates.center == "estimate" and "replicates" not in overrides:
        replicates = replace(replicates, samples=sample_columns(survey, sample.engine))
    return sample.reweighted(structure=replace(sample.structure, relative_weights=relative), replicates=replicates)
