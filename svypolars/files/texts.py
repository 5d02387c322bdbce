"""Tables of text as one frame, with each column in the type that all its rows show."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from svypolars.files.cells import readings
from svypolars.files.declared import check_names, exact
from svypolars.files.delimited import TextTable
from svypolars.files.options import Options
from svypolars.files.partitions import with_partitions
from svypolars.files.stacking import stacked


def typed_text(
    title: str, tables: Sequence[TextTable], partitions: Sequence[pl.Series], options: Options
) -> pl.LazyFrame:
    """The values of `partitions`, one for each table, are typed like any other text."""
    sources = [table.source for table in tables]
    several = len(tables) > 1 or bool(partitions) or options.source is not None
    text = stacked(sources, with_partitions(sources, [table.scan() for table in tables], partitions), options)
    check_names(text, options)
    by_column = readings(title, text if several else tables[0].shortened().scan(), options, tables[0].written_with)
    if not several:
        text = tables[0].scan({name: item.kind for name, item in by_column.items() if item.conversion is None})
    conversions = [
        (column.cast(item.kind) if item.conversion is None else item.conversion).alias(name)
        for (name, item), column in zip(by_column.items(), exact(text, list(by_column)), strict=True)
        if item.conversion is not None or several
    ]
    return text.with_columns(conversions) if conversions else text
