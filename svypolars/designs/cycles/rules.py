"""What the presets know about pooling their own cycles."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from svypolars.designs.releases import MEPS_WEIGHT
from svypolars.designs.stacks import rows_by_value, spelled
from svypolars.engines.base import Engine
from svypolars.errors import SurveyError, listing, warn
from svypolars.imputations.imputed import Imputed
from svypolars.survey.sample import Sample

# Their years return to the same strata and PSUs, under the same labels.
_LINKED = ("meps", "nhis", "nsduh", "ncvs", "ncvs_household")
# By SDDSRVYR: 1999-2000 and 2001-2002; 2017-2018; and 2017 to March 2020, which has the rows of 2017-2018 again.
_FIRST_TWO, _2017, _BEFORE_PANDEMIC = {"1", "2"}, "10", "66"
_NHANES_WEIGHT = re.compile(r"(WT\w*)(2YR|4YR|PRP)", re.IGNORECASE)


class Period(NamedTuple):
    """The `years` that a cycle counts for in an average. Its `weights` times `factor` count the whole population."""

    weights: str | None
    factor: float = 1.0
    years: float = 1.0


def rows_of(sample: Sample) -> Engine:
    """The table beneath any imputations."""
    return sample.engine.inner if isinstance(sample.engine, Imputed) else sample.engine


def _preset(cycles: Mapping[str, Sample]) -> str | None:
    first, *others = {sample.structure.preset for sample in cycles.values()}
    return None if others else first


def _nhanes_period(key: str, sample: Sample, releases: set[str], has_first_two: bool) -> Period:
    """1999-2000 and 2001-2002 were weighted to different censuses, so together they take NCHS's four-year weights."""
    weights = sample.structure.weights
    start, span = match.groups() if (match := _NHANES_WEIGHT.fullmatch(weights or "")) else ("", "")
    years = sum(3.2 if release == _BEFORE_PANDEMIC else 2.0 for release in releases)
    years = years or {"4YR": 4.0, "PRP": 3.2}.get(span.upper(), 2.0)
    if span.upper() == "2YR" and has_first_two and releases and releases <= _FIRST_TWO:
        if not (names := spelled(sample.engine, (f"{start.upper()}4YR",))):
            raise SurveyError(
                f"NHANES 1999-2000 and 2001-2002 need their four-year weights together, but {key!r} has no "
                f"{start.upper()}4YR. Keep that column."
            )
        weights, span = names[0], "4YR"
    return Period(weights, {"4YR": 4 / years, "2YR": 2 / years}.get(span.upper(), 1.0), years)


def periods(cycles: Mapping[str, Sample]) -> list[Period]:
    """Each cycle counts once, but for NHANES's."""
    if _preset(cycles) != "nhanes":
        return [Period(sample.structure.weights) for sample in cycles.values()]
    releases = {
        key: {code for name in spelled(sample.engine, ("SDDSRVYR",)) for code in rows_by_value(rows_of(sample), name)}
        for key, sample in cycles.items()
    }
    if {_2017, _BEFORE_PANDEMIC} <= (every := set[str]().union(*releases.values())):
        raise SurveyError("NHANES 2017-March 2020 has the participants of 2017-2018 again. Leave out 2017-2018.")
    unknown = [
        key for key, sample in cycles.items() if not releases[key] and spelled(sample.engine, ("WTMEC4YR", "WTINT4YR"))
    ]
    if len(unknown) > 1:
        raise SurveyError(
            f"{listing(unknown)} need the column SDDSRVYR, which says when to use their four-year weights."
        )
    return [_nhanes_period(key, sample, releases[key], every >= _FIRST_TWO) for key, sample in cycles.items()]


def are_linked(cycles: Mapping[str, Sample]) -> bool:
    """Whether the survey's years share their strata and PSUs, as long as those columns keep their names."""
    if (preset := _preset(cycles)) == "meps":
        matches = (MEPS_WEIGHT.fullmatch(sample.structure.weights or "") for sample in cycles.values())
        years = {1996 + (int(match[1]) - 96) % 100 for match in matches if match}
        structures = {year if year < 2002 else 2002 if year < 2019 else 2019 for year in years}
        if len(structures) > 1 and any(
            name.upper() == "VARSTR" for each in cycles.values() for name in each.structure.strata
        ):
            warn(
                "MEPS's VARSTR and VARPSU link only the years from 2002 to 2018, or those from 2019 on, so the errors "
                "may be too small. Join the pooled linkage file HC-036, and name its columns as strata= and psu=.",
                "approximate_variance",
            )
    return preset in _LINKED
