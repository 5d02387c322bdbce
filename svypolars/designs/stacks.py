"""What a preset does about several countries, surveys or years that are stacked in one table."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from svypolars.engines.base import COUNT, Engine
from svypolars.errors import listing, names_of, warn
from svypolars.expressions.coding import level_label

# The columns that tell independent samples apart. Each sample numbers its strata or replicates from 1.
_SAMPLES = {
    "dhs": ("V000",),
    "dhs_household": ("HV000",),
    "dhs_men": ("MV000",),
    "timss": ("IDCNTRY",),
    "pirls": ("IDCNTRY",),
    "pisa": ("CYC", "CNT"),
    "piaac": ("CNTRYID",),
    "ess": ("ESSROUND", "CNTRY"),
    "gss": ("YEAR",),
    "yrbs": ("SITECODE", "YEAR"),
}
# The columns that may name the year. Each year's weights count the whole population.
_YEARS = {
    "nhanes": ("SDDSRVYR",),
    "nhis": ("SRVY_YR",),
    "brfss": ("IYEAR",),
    "acs_ipums": ("YEAR",),
    "cps_asec": ("H_YEAR", "YEAR"),
    "pisa": ("CYC",),
    "nsduh": ("YEAR",),
    "ncvs": ("YEAR",),
    "ncvs_household": ("YEAR",),
}
# BRFSS gives the year of the interview, and one year's interviews run on into the next.
_LEAST_SHARE = {"brfss": 1 / 3}
_OF_ONE_CYCLE = re.compile(r"WT\w*(2YR|PRP)", re.IGNORECASE)


def spelled(engine: Engine, names: tuple[str, ...]) -> list[str]:
    """Those of some upper-case names that the table has, as it spells them."""
    spelling = {name.upper(): name for name in engine.columns.types}
    return [spelling[name] for name in names if name in spelling]


def rows_by_value(engine: Engine, name: str) -> dict[str, int]:
    """The number of rows that have each of a column's values, as text."""
    columns = engine.columns
    totals = engine.aggregate("look for stacked surveys", [columns.key(name)], [], columns.present(name))
    return dict(sorted(zip(map(level_label, totals.keys[0]), totals[COUNT].tolist(), strict=True)))


def sample_columns(survey: str, engine: Engine) -> tuple[str, ...]:
    """The table's columns that tell the survey's independent samples apart. No row is read."""
    return tuple(spelled(engine, _SAMPLES.get(survey, ())))


def strata_within_samples(survey: str, engine: Engine, strata: Any) -> Any:
    """The strata, crossed with the country or survey if the table has more than one."""
    given = names_of(strata, "strata")
    unlisted = (name for name in sample_columns(survey, engine) if name not in given)
    stacked = [name for name in unlisted if len(rows_by_value(engine, name)) > 1]
    return [*stacked, *given] if stacked else strata


def warn_of_stacked_years(survey: str, engine: Engine, weights: str, overrides: Mapping[str, Any]) -> None:
    """Say so if one year's weights are used for several. Only the user knows whether totals are by year or for all."""
    chosen = str(overrides.get("weights")).upper()
    of_one_cycle = survey == "nhanes" and chosen != "WTMEC2YR" and _OF_ONE_CYCLE.fullmatch(chosen)
    if ("weights" in overrides and not of_one_cycle) or not (names := spelled(engine, _YEARS.get(survey, ()))):
        return
    rows = rows_by_value(engine, names[0])
    least = _LEAST_SHARE.get(survey, 0) * max(rows.values(), default=0)
    if len(years := [year for year, count in rows.items() if count >= least]) > 1:
        special = " NCHS has other rules for 1999-2002 and for 2017-March 2020." * (survey == "nhanes")
        special += " Or give each year's design to sv.combine."
        warn(
            f"{names[0]!r} has {listing(years, quoted=False)}, and {weights!r} counts the whole population in each, "
            f"so a total over them all is {len(years)} times too large. Divide the weights, and any replicates, by "
            f"{len(years)} and name the new column with weights=.{special} Results for each {names[0]!r} are right.",
            "stacked_years",
        )
