"""Data frames that R saved as rds or rda, with the classes of their columns and the labels of the R package haven."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from svypolars.errors import SurveyError, listing, one_of, require
from svypolars.files.declared import numeric_codes, to_read, with_unread
from svypolars.files.headers import distinct_names
from svypolars.files.labels import Labelled
from svypolars.files.moments import from_seconds
from svypolars.files.notices import notice
from svypolars.files.options import Options, option
from svypolars.files.sources import Source
from svypolars.labels import ColumnLabels

if TYPE_CHECKING:
    from svypolars.files.r_objects import Objects

_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}


def _without_missing(values: pl.Series, vector: Any, objects: Objects, options: Options) -> pl.Series:
    """With nulls for NaN and for the codes that haven keeps as SPSS's missing values."""
    values = values.fill_nan(None) if values.dtype.is_float() else values
    if options.keep_missing:
        return values
    comparable = values.cast(pl.Float64) if values.dtype.is_numeric() else values
    if codes := objects.attribute(vector, "na_values"):
        is_listed = comparable.is_in(pl.Series(codes).cast(comparable.dtype, strict=False).implode())
        values = values.set(is_listed.fill_null(False), None)
    if span := objects.attribute(vector, "na_range"):
        values = values.set(((comparable >= span[0]) & (comparable <= span[1])).fill_null(False), None)
    return values


def _column(name: str, vector: Any, objects: Objects, options: Options) -> pl.Series | None:
    """None for a list, or a matrix of several columns."""
    if (values := objects.values(vector)) is None or np.prod(objects.attribute(vector, "dim")[1:]) != 1:
        return None
    classes = objects.attribute(vector, "class")
    if "integer64" in classes:
        return pl.Series(values.to_numpy().view(np.int64)).replace(-(2**63), None)
    if "factor" in classes:
        levels = pl.Series(objects.attribute(vector, "levels"), dtype=pl.String)
        return levels.cast(pl.Enum(levels.drop_nulls().unique(maintain_order=True))).gather(values - 1)
    values = _without_missing(values, vector, objects, options)
    for kind, sort in (("Date", "date"), ("POSIXct", "moment"), ("difftime", "duration")):
        if kind in classes:
            units = objects.attribute(vector, "units") if kind == "difftime" else ["days" if kind == "Date" else "secs"]
            numbers = values.cast(pl.Float64)
            is_missing = numbers.is_in(numeric_codes(name, options)) | numbers.is_infinite()
            times = from_seconds(numbers.set(is_missing.fill_null(False), None) * _SECONDS[units[0]], sort)
            zone = [*objects.attribute(vector, "tzone"), ""][0] or "UTC"
            return times.dt.replace_time_zone("UTC").dt.convert_time_zone(zone) if kind == "POSIXct" else times
    return values


def _labels(vector: Any, objects: Objects, options: Options) -> dict[Any, str]:
    """The label of each code that is not missing."""
    labelled = objects.named(vector.attributes).get("labels")
    if labelled is None or (codes := objects.values(labelled)) is None:
        return {}
    pairs = zip(_without_missing(codes, vector, objects, options), objects.attribute(labelled, "names"), strict=False)
    return {code: label for code, label in pairs if code is not None}


def _described(vector: Any, question: str | None, objects: Objects) -> ColumnLabels:
    """`question` is the wording that the data frame has for it, as the package foreign stores that."""
    values, span = _labels(vector, objects, Options(keep_missing=True)), objects.attribute(vector, "na_range")
    wording = next((text for text in objects.attribute(vector, "label") if isinstance(text, str)), question)
    ranges = [(span[0], span[1])] if len(span) == 2 and not isinstance(span[0], str) else []
    texts = {code: text for code, text in values.items() if text}
    return ColumnLabels.of(wording, texts, objects.attribute(vector, "na_values"), ranges)


def _frame(source: Source, options: Options) -> Labelled:
    from svypolars.files.r_objects import Objects, parsed

    saved = parsed(source.path.read_bytes())
    objects = Objects(source.title, options.encoding or saved.extra.encoding)
    contents = objects.named(saved.object) or {"": saved.object}
    frames = {name: item for name, item in contents.items() if "data.frame" in objects.attribute(item, "class")}
    if not frames:
        raise SurveyError(f"{source.title} is an R file that holds no data frame. Save the rows alone with saveRDS.")
    if options.table is None and len(frames) > 1:
        raise SurveyError(f"{source.title} has the data frames {listing(frames)}. Choose with {option('table')}.")
    frame = frames[one_of(options.table, frames, "data frame") if options.table else next(iter(frames))]
    headings = [name or f"column_{place}" for place, name in enumerate(objects.attribute(frame, "names"), 1)]
    vectors = dict(zip(distinct_names(source.title, headings, options), objects.items(frame), strict=False))
    columns = {name: _column(name, vectors[name], objects, options) for name in to_read([*vectors], options)}
    if others := [name for name, values in columns.items() if values is None]:
        message = f"The columns {listing(others)} of {source.title} hold lists or matrices, and are left out."
        notice("list_columns", source.title, message)
    rows = pl.DataFrame([values.alias(name) for name, values in columns.items() if values is not None])
    labels = {name: codes for name in rows.columns if (codes := _labels(vectors[name], objects, options))}
    wordings = objects.attribute(frame, "variable.labels") or objects.attribute(frame, "var.labels")
    questions = dict(zip(vectors, wordings, strict=True)) if len(wordings) == len(vectors) else {}
    described = {name: _described(vectors[name], questions.get(name), objects) for name in rows.columns}
    return Labelled(with_unread(rows.lazy(), [name for name in vectors if name not in others]), labels, {}, described)


def read_r(source: Source, options: Options) -> Labelled:
    """The data frame of an rds file, or one of those in an rda file."""
    require("rdata", "files", "Reading an R file")
    try:
        return _frame(source, options)
    except (SurveyError, OSError, MemoryError):
        raise
    except NotImplementedError as error:
        raise SurveyError(f"Cannot read {source.title} as an R file: {error}. Save the rows alone.") from error
    except Exception as error:  # on a damaged file, the parser fails in many ways
        raise SurveyError(
            f"Cannot read {source.title} as an R file. It may be cut short or damaged: {error!r}"
        ) from error
