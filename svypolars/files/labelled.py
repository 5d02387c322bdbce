"""SAS, Stata and SPSS files, through ReadStat, which turns their special and declared missing codes into nulls."""

from __future__ import annotations

import collections
import os
from collections.abc import Mapping
from typing import Any

import polars as pl

from svypolars.errors import SurveyError, require
from svypolars.expressions.coding import level_label
from svypolars.files.options import Options, option
from svypolars.files.sources import Source

_READERS = {"xpt": "read_xport", "sas7bdat": "read_sas7bdat", "stata": "read_dta", "spss": "read_sav"}


def _as_enum(values: pl.Series, labels: Mapping[Any, str], forced: bool) -> pl.Series:
    """Levels keep the order of their codes. Unless `forced`, a partly labelled column stays as it is."""
    labels = {code: label for code, label in labels.items() if isinstance(code, str) == (values.dtype == pl.String)}
    present = values.drop_nulls().unique().to_list()
    if not forced and not (present and set(present) <= labels.keys()):
        return values
    texts = {code: labels.get(code, level_label(code)) for code in sorted({*present, *labels})}
    uses = collections.Counter(texts.values())
    texts = {code: text if uses[text] == 1 else f"{text} ({level_label(code)})" for code, text in texts.items()}
    return values.replace_strict(present, [texts[code] for code in present], return_dtype=pl.Enum(texts.values()))


def read_labelled(source: Source, kind: str, options: Options) -> pl.DataFrame:
    """The whole file, or its `columns`, in memory."""
    readstat = require("pyreadstat", "files", f"Reading a {kind} file")
    try:
        frame, about = getattr(readstat, _READERS[kind])(
            str(source.path),
            encoding=options.encoding,
            usecols=list(options.columns) if options.columns else None,
            output_format="polars",
        )
        labels = about.variable_value_labels
        if options.catalog is not None:
            sets = readstat.read_sas7bcat(os.fspath(options.catalog), output_format="dict")[1].value_labels
            labels = {name: sets[key] for name, key in about.variable_to_label.items() if key in sets}
    except (readstat.ReadstatError, readstat.PyreadstatError, UnicodeError) as error:
        raise SurveyError(
            f"Cannot read {source.title} as a {kind} file: {error}. If its text is at fault, give {option('encoding')}."
        ) from error
    columns = []
    for values in frame.get_columns():
        if values.dtype == pl.String:
            values = values.replace("", None)
        elif values.dtype.is_float():
            values = values.fill_nan(None)
        forced = not isinstance(options.labels, bool) and values.name in options.labels
        if forced or (options.labels is True and values.name in labels):
            values = _as_enum(values, labels.get(values.name, {}), forced)
        columns.append(values)
    return pl.DataFrame(columns)
