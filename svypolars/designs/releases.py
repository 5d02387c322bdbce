"""The presets whose designs depend on the release: MEPS's weight, PIAAC's method, and the SCF's replicates."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from svypolars.designs.imputations import imputed
from svypolars.designs.stacks import spelled
from svypolars.engines.base import Engine
from svypolars.errors import SurveyError, listing
from svypolars.expressions.tree import ZERO, Expr
from svypolars.labels import level_label, number_of
from svypolars.survey.sample import Sample

MEPS_WEIGHT = re.compile(r"PERWT([0-9]{2})F", re.IGNORECASE)
_PIAAC_METHODS = {"1": "jk1", "2": "jk2", "3": "brr", "4": "fay"}
_IMPLICATES = 5


def _of_meps(engine: Engine) -> dict[str, Any]:
    """The person's weight is named for its year."""
    if len(names := [*filter(MEPS_WEIGHT.fullmatch, engine.columns.types)]) != 1:
        raise SurveyError(
            f"A MEPS file needs one weight like PERWT22F, but this has {listing(names) or 'none'}. Name one with "
            "weights=, or give each year's design to sv.combine."
        )
    return {"weights": names[0]}


def _of_piaac(engine: Engine) -> dict[str, Any]:
    """Each country's rows give its method, its number of replicates and Fay's coefficient."""
    needed = ("VEMETHODN", "VENREPS")
    if len(names := spelled(engine, (*needed, "VEFAYFAC"))) < 2 or tuple(map(str.upper, names[:2])) != needed:
        raise SurveyError("A PIAAC file needs VEMETHODN and VENREPS, which give its method. Or give method=.")
    keys = engine.aggregate("read the method of replication", [*map(engine.columns.key, names)], []).keys
    rows = ([*(number_of(level_label(value)) for value in row), None] for row in zip(*keys, strict=True))
    ways = {(level_label(method), count, rho if method == 4 else None) for method, count, rho, *_ in rows}
    if len(ways) > 1:
        raise SurveyError(
            f"The rows differ in {listing(names)}, as PIAAC's countries do, so no one multiplier serves them. "
            "Make a design for each country, and give those to sv.combine with weights='sum'."
        )
    if not ways or (way := ways.pop())[0] not in _PIAAC_METHODS or not way[1]:
        raise SurveyError(f"{listing(names)} name no known method of replication. Give method=.")
    replicates = [f"SPFWT{number}" for number in range(1, int(way[1]) + 1)]
    return {"method": _PIAAC_METHODS[way[0]], "replicates": replicates, "rho": way[2]}


def arguments(survey: str, engine: Engine, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Those that the table itself settles, unless they are given."""
    if survey == "meps" and "weights" not in overrides:
        return _of_meps(engine)
    return _of_piaac(engine) if survey == "piaac" and "method" not in overrides else {}


def scf_weights(
    engine: Engine, given: Mapping[str, Any], overrides: Mapping[str, Any]
) -> tuple[Engine, dict[str, Any]]:
    """A replicate's weight is WT1B times MM, the times that it drew the family. WGT is a fifth of the weight."""
    columns, added, arguments = engine.columns, {}, dict(given)
    if "replicates" not in overrides:
        spelling = {name.upper(): name for name in columns.types}
        draws = [spelling.get(f"MM{number}") for number in range(1, len(given["replicates"]) + 1)]
        if None in draws or not columns.types.keys() >= {*given["replicates"]}:
            raise SurveyError("The SCF needs WT1B1 to WT1B999 and MM1 to MM999. Join its file of replicates on YY1.")
        for weight, count in zip(given["replicates"], draws, strict=True):
            added[f"{weight}_drawn"] = Expr("coalesce", columns.number(weight) * columns.number(str(count)), ZERO)
        arguments["replicates"] = [*added]
    if "weights" not in overrides and given["weights"].upper() == "WGT":
        arguments["weights"] = f"{given['weights']}_whole"
        added[arguments["weights"]] = columns.number(given["weights"]) * _IMPLICATES
    return engine.with_columns(added) if added else engine, arguments


def with_implicates(sample: Sample) -> Sample:
    """The SCF has each family's five imputations in five rows. Y1 is the family's YY1, and then one more digit."""
    if len(names := spelled(sample.engine, ("Y1", "YY1"))) < 2:
        raise SurveyError("The SCF needs Y1 and YY1, which tell each family's five implicates apart.")
    row, family = map(sample.columns.number, names)
    return imputed(sample.with_columns({"implicate": row - 10 * family}), {}, "implicate", names[1:])
