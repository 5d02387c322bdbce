"""The published design columns of some well-known surveys."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import polars as pl

from svypolars.designs import releases
from svypolars.designs.stacks import sample_columns, strata_within_samples, warn_of_stacked_years
from svypolars.engines.base import Engine
from svypolars.engines.portable import quote_name
from svypolars.expressions.columns import sql
from svypolars.survey.sample import Sample, Supplied


def _replicated(weights: str, pattern: str, count: int, method: str, **more: Any) -> dict[str, Any]:
    names = [pattern.format(number) for number in range(1, count + 1)]
    return {"weights": weights, "replicates": names, "method": method, **more}


def _clustered(weights: str, strata: str, psu: str, **more: Any) -> dict[str, Any]:
    return {"weights": weights, "strata": strata, "psu": psu, **more}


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
    "meps",
    "nsduh",
    "yrbs",
    "ncvs",
    "ncvs_household",
    "gss",
    "ess",
    "scf",
    "piaac",
]
# Their jackknife leaves out each half of each zone in turn.
ZONED = ("timss", "pirls")
PLAUSIBLE_VALUES = {
    **dict.fromkeys(ZONED, r"(?P<name>[AB]S[MSRE][A-Z]{3})(?P<number>0[1-5])"),
    "pisa": r"PV(?P<number>\d+)(?P<name>[A-Z]\w*)",
    "piaac": r"PV(?P<name>LIT|NUM|PSL|APS)(?P<number>\d+)",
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
    "meps": _clustered("PERWTyyF", "VARSTR", "VARPSU", lonely_psu="adjust"),
    "nsduh": _clustered("ANALWT2_C", "VESTR_C", "VEREP"),
    "yrbs": _clustered("WEIGHT", "STRATUM", "PSU"),
    "ncvs": _clustered("WGTPERCY", "V2117", "V2118"),
    "ncvs_household": _clustered("WGTHHCY", "V2117", "V2118"),
    "gss": _clustered("WTSSPS", "VSTRAT", "VPSU", lonely_psu="adjust"),
    "ess": _clustered("ANWEIGHT", "STRATUM", "PSU", lonely_psu="adjust"),
    "scf": _replicated("X42001", "WT1B{}", 999, "bootstrap", center="replicate_mean"),
    "piaac": _replicated("SPFWT0", "SPFWT{}", 80, "jk2"),
}
# What other releases of a survey have in place of columns that the file lacks. The first that it has is taken.
_VARIANTS: dict[str, list[dict[str, Any]]] = {
    "cps_asec": [{"weights": "PWWGT0"}],
    "pisa": [_replicated("W_FSTUWT", "W_FSTR{}", 80, "fay")],
    "recs": [_replicated("NWEIGHT", "BRRWT{}", 96, "fay", rho=0.5)],
    "nhis": [
        *({"weights": name} for name in ("WTFA_C", "WTFA_SA", "WTFA")),
        {"strata": "STRAT_P", "psu": "PSU_P"},
        {"strata": "STRATUM", "psu": "PSU"},
    ],
    "nhanes": [{"weights": "WTMECPRP"}],
    "nsduh": [{"weights": "ANALWT_C"}, {"strata": "VESTR"}],
    "gss": [{"weights": "WTSSCOMP"}, {"weights": "WTSSALL"}],
    "scf": [{"weights": "WGT"}],
}
# Weights that are scaled to the sample's size, or to a constant for each country, and so count no population.
_RELATIVE = re.compile(r"[HM]?V005(_SCALED)?|D005|HIV05|HV028|SENWT|SENWGT|HOUWGT", re.IGNORECASE)
_ALWAYS_RELATIVE = {"gss": r"WTSS\w*", "ess": "ANWEIGHT|PSPWGHT|DWEIGHT", "yrbs": "WEIGHT"}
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
    arguments = dict(PRESETS[survey])
    for variant in _VARIANTS.get(survey, ()):
        lacking = {*_named(arguments, [key for key in _NAMING if key in variant])} - spelling.keys()
        if {*_named(variant)} <= spelling.keys() and (lacking or survey == "cps_asec"):
            arguments |= variant
    arguments |= releases.arguments(survey, engine, overrides)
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
    engine = engine.with_columns({name: sql(text) for name, text in added.items()}) if added else engine
    return releases.scf_weights(engine, arguments, overrides) if survey == "scf" else (engine, arguments)


def informed(survey: str, sample: Sample, overrides: Mapping[str, Any]) -> Sample:
    """With what a preset knows that no argument says: that weights are relative, share replicates, or repeat rows."""
    weights, replicates = sample.structure.weights or "", sample.replicates
    relative = bool(_RELATIVE.fullmatch(weights) or re.fullmatch(_ALWAYS_RELATIVE.get(survey, "(?!)"), weights, re.I))
    if isinstance(replicates, Supplied) and replicates.center == "estimate" and "replicates" not in overrides:
        replicates = replace(replicates, samples=sample_columns(survey, sample.engine))
    structure = replace(sample.structure, relative_weights=relative, preset=survey)
    sample = sample.reweighted(structure=structure, replicates=replicates)
    return releases.with_implicates(sample) if survey == "scf" else sample
