"""A job's small-area model, of its own grouped estimates or of an input that has a row for each area."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from svypolars.cli.keys import FLAG, NUMBER, Keys, arguments, only, table_of
from svypolars.cli.signatures import keys_of
from svypolars.cli.statistics import STATISTIC_KEYS, statistics_of
from svypolars.designs.design import Design
from svypolars.engines.choice import small_table
from svypolars.errors import SurveyError
from svypolars.models.areas.fit import AreaFit, fay_herriot

_MODEL = keys_of(fay_herriot, "data")
_BENCHMARK = {
    f"benchmark_{key}": replace(NUMBER | table_of(NUMBER) if key in ("total", "mean") else kind, help=kind.help)
    for key, kind in keys_of(AreaFit.benchmark).items()
}
AREA_KEYS: Keys = {
    **STATISTIC_KEYS,
    **_MODEL,
    **_BENCHMARK,
    **keys_of(AreaFit.predict),
    "coefficients": replace(FLAG, help="Show the coefficients instead."),
}


def area_fit(table: Mapping[str, Any], design: Design, folder: Path) -> AreaFit:
    """The model of the design's groups if the table names a statistic, and otherwise that of its rows."""
    options, statistics = arguments(table, _MODEL, folder), statistics_of(table, design, folder)
    if bool(statistics) != bool(design._sample.groups):
        raise SurveyError(
            "Give a statistic and the areas' column in by; or neither, if each row of the input is an area."
        )
    fit = fay_herriot(design.agg(statistics) if statistics else small_table(design.frame()), **options)
    targets = {key.removeprefix("benchmark_"): value for key, value in only(table, *_BENCHMARK).items()}
    return fit.benchmark(**targets) if targets else fit


def area_table(fit: AreaFit, table: Mapping[str, Any]) -> pl.DataFrame:
    """The areas' estimates, or the coefficients."""
    return (fit.tidy if table.get("coefficients") else fit.predict)(**only(table, "confidence"))
