"""Banners and agency tables in the form of estimates, with one column for the groups of all their variables."""

from __future__ import annotations

import re

import polars as pl

from svypolars.labels import LABEL, Labels
from svypolars.tables.banners.layout import Banner
from svypolars.tables.estimated import EstimateTable

NET = "is_net"
_SHORT_WORDING = 24


def _one_column(table: pl.DataFrame, variable: str, category: str, labels: Labels) -> pl.DataFrame:
    """The groups of a single variable go under its name. Those of several are each preceded by theirs."""
    names = table[variable].drop_nulls().unique(maintain_order=True).to_list()
    wordings = {name: min(labels.question(name), name, key=lambda text: len(text) > _SHORT_WORDING) for name in names}
    wordings = wordings if len({*wordings.values()}) == len(names) else dict(zip(names, names, strict=True))
    words = [
        "Overall" if name is None else f"{wordings[name]}: " * (len(names) > 1) + (word or "null")
        for name, word in table.select(variable, category).iter_rows()
    ]
    name = names[0] if len(names) == 1 else "Group"
    while name in table.columns:
        name += " "
    place = table.columns.index(variable)
    return table.drop(variable, category).insert_column(place, pl.Series(name, words, pl.String))


def _outlined(table: pl.DataFrame, banner: Banner) -> pl.DataFrame:
    """With the title of each line's table, and whether the line sums up others."""
    keys = banner._groups[0][1].select("question", "answer").gather_every(len(banner._headings)).iter_rows()
    lines = [
        (f"{title} - {heading}" if heading else title, shown.is_net)
        for title, parts, _ in banner._outlines
        for heading, part in parts
        for shown in part
    ]
    known = dict(zip(keys, lines, strict=True))
    titles, nets = zip(*(known.get(key, (None, False)) for key in table["question", "answer"].iter_rows()), strict=True)
    return table.with_columns(pl.Series(LABEL, titles, pl.String), pl.Series(NET, nets))


def banner_caption(banner: Banner) -> list[str]:
    """Its notes, without what they say of letters and changes, which are not drawn."""
    return [
        re.sub(", with the change since .*", ".", note) for note in banner._notes if not note.startswith("A letter")
    ]


def as_estimates(table: pl.DataFrame, source: object, labels: Labels) -> pl.DataFrame:
    """Any other table is returned as it is."""
    if {"question", "answer", "banner", "column", "statistic", "small_base"} <= {*table.columns}:
        table = _one_column(
            _outlined(table, source) if isinstance(source, Banner) else table, "banner", "column", labels
        )
        start = table.columns.index("question")
        first = [*table.columns[:start], table.columns[start + 2], "statistic", "question", "answer"]
        return table[[*dict.fromkeys([*first, *table.columns])]].rename({"question": "term", "answer": "level"})
    return _one_column(table, "variable", "category", labels) if isinstance(source, EstimateTable) else table
