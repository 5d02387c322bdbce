"""How a chart is laid out: axes, colours and panels, rows of intervals, and a line in a band."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from svypolars.charts.content import (
    ESTIMATE_LABELS,
    VALUES,
    altair,
    chart_of,
    row_labels,
    safe_text,
)
from svypolars.errors import SurveyError, one_of
from svypolars.labels import NO_LABELS, Labels
from svypolars.tables.sheet import SUPPRESSED, mark_of

INK, ACCENT, WIDTH = "#1f5a96", "#c2452d", 420
_MOST_ROWS = 1_000
NUMBERS = {"format": ",.6~r", "tickCount": 6, "labelOverlap": "greedy", "labelSeparation": 6}


def axis_of(title: str, *, log: bool = False, zero: bool = False, percent: bool = False) -> dict[str, Any]:
    scale = {"type": "log", "nice": False, "padding": 12} if log else {"zero": zero}
    return {
        "title": textwrap.wrap(title, 70) if len(title) > 70 else title,
        "scale": scale,
        "axis": NUMBERS | ({"format": "~%"} if percent else {}),
    }


def rows_axis(labels: Sequence[str], title: str | None) -> Any:
    if len(labels) > _MOST_ROWS:
        raise SurveyError(f"A chart can show {_MOST_ROWS:,} rows, not {len(labels):,}. Filter the table first.")
    return altair().Y("label:N", sort=None, title=title, axis={"labelLimit": 260, "ticks": False, "labelPadding": 6})


class Look(NamedTuple):
    """The columns that give a chart its colours and its panels."""

    color: str | None
    facet: str | None
    labels: Labels = NO_LABELS

    def titles(self, names: Sequence[str]) -> str | None:
        """The wording of those of some label columns that are groups."""
        groups = (safe_text(self.labels.question(name)) for name in names if name not in ESTIMATE_LABELS)
        return ", ".join(groups) or None

    def others(self, names: Sequence[str]) -> list[str]:
        """Those of some label columns that are left for the axis."""
        for name in filter(None, self[:2]):
            one_of(name, names, "column for a colour or facet")
        return [name for name in names if name not in self[:2]]

    def filled(self, table: pl.DataFrame, names: Sequence[str]) -> tuple[Look, list[str]]:
        """With the last of the columns that vary as the colour and the facet, unless chosen; and the rest of those."""
        look, rest = self, [name for name in self.others(names) if table[name].n_unique() > 1]
        if rest and not look.color:
            look, rest = look._replace(color=rest[-1]), rest[:-1]
        if rest and not look.facet:
            look, rest = look._replace(facet=rest[-1]), rest[:-1]
        return look, rest

    def base(self, table: pl.DataFrame, **fields: Any) -> tuple[Any, dict[str, Any]]:
        """A chart of the table's numbers, and the encoding of its colours."""
        alt, numbers = altair(), {name: table[name].to_list() for name in VALUES}
        chosen = {"color": self.color, "facet": self.facet}
        texts = {field: [*map(safe_text, table.get_column(name))] for field, name in chosen.items() if name}
        tooltip = [
            *(f"{name}:N" for name in (*fields, *texts)),
            *(alt.Tooltip(f"{name}:Q", format=".4~g") for name in numbers),
        ]
        legend = {"symbolOpacity": 1, "orient": "top", "titleLimit": WIDTH, "labelLimit": 220, "columns": 5}
        title = safe_text(self.labels.question(self.color or ""))
        color = alt.Color("color:N", title=title, sort=None, legend=legend) if self.color else alt.value(INK)
        return chart_of(**fields, **texts, **numbers).encode(tooltip=tooltip), {"color": color}

    def panels(self, chart: Any, table: pl.DataFrame, *, is_titled: bool = True) -> Any:
        """Side by side, on the same scales."""
        if not self.facet:
            return chart.properties(width=WIDTH)
        order = [*dict.fromkeys(map(safe_text, table.get_column(self.facet)))]
        title = safe_text(self.labels.question(self.facet)) if is_titled else None
        facet = altair().Facet("facet:N", title=title, sort=order)
        return chart.properties(width=WIDTH * 0.6).facet(facet, columns=3)


def _side_note(row: Mapping[str, Any]) -> str:
    """What goes beside an interval: its unweighted base, and any mark or gap."""
    mark = mark_of(row)
    gap = "no estimate" if row["estimate"] is None else "no interval" * (None in (row["conf_low"], row["conf_high"]))
    base = f"n = {row['n']:,}" if isinstance(row.get("n"), int) else ""
    return ", ".join(filter(None, [base, "suppressed" if mark == SUPPRESSED else gap])) + mark


def interval_rows(
    table: pl.DataFrame,
    names: Sequence[str],
    x: dict[str, Any],
    look: Look,
    *,
    none: float | None = None,
    title: bool = True,
) -> Any:
    """A row for each label in `names`. A dashed line marks the value that means no effect."""
    alt, left = altair(), look.others(names)
    labels = [label or "all" for label in row_labels(table, left)]
    notes = [*map(_side_note, table.iter_rows(named=True))]
    base, colors = look.base(table, label=labels, **({"note": notes} if any(notes) else {}))
    dodge = {"yOffset": alt.YOffset("color:N", sort=None, scale={"paddingOuter": 0.1})} if look.color else {}
    rows = base.encode(y=rows_axis(labels, look.titles(left) if title else None), **colors, **dodge)
    chart = rows.mark_rule(strokeWidth=2).encode(x=alt.X("conf_low:Q", **x), x2="conf_high:Q")
    chart += rows.mark_point(filled=True, size=60, opacity=1).encode(x=alt.X("estimate:Q", **x))
    if any(notes):  # The first layer sets the rows' order, and this one alone has the rows without an estimate.
        chart = rows.mark_text(align="left", dx=8, fontSize=10).encode(x=alt.value("width"), text="note:N") + chart
    step = 8 + 16 * (table.get_column(look.color).n_unique() if look.color else 1)
    if none is not None:
        line = base.transform_calculate(at=repr(none)).mark_rule(color="gray", strokeDash=[4, 3])
        chart = line.encode(x=alt.X("at:Q", **x), tooltip=alt.value(None)) + chart
    return look.panels(chart.properties(height={"step": step, "for": "position"}), table)


def banded_line(table: pl.DataFrame, along: str, y: dict[str, Any], look: Look, names: Sequence[str]) -> Any:
    """Margins along a number, as a line in a band for each combination of the other labels."""
    alt, (look, rest) = altair(), look.filled(table, [name for name in names if name != along])
    base, colors = look.base(table, at=table[along].cast(pl.Float64).to_list(), label=row_labels(table, rest))
    x = alt.X("at:Q", title=look.titles([along]), scale={"zero": False, "nice": False}, axis=NUMBERS)
    base = base.encode(x=x, detail="label:N", **colors)
    band = base.mark_area(opacity=0.18).encode(y=alt.Y("conf_low:Q", **y), y2="conf_high:Q")
    return look.panels((band + base.mark_line().encode(y=alt.Y("estimate:Q", **y))).properties(height=240), table)
