"""The margins of a raking, from a dict, from frames, from one long table, or from tables of our own estimates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from svypolars.engines.choice import small_table
from svypolars.errors import SurveyError, listing, names_of, warn
from svypolars.weighting.totals import Label, Margin, agree, described, of_estimates, read_margin

# Shares that sum to within the second of 1 or 100, and not within the first, probably have a slip in them.
_ROUNDED, _MISTYPED = 0.025, 0.25


def _of_frame(frame: pl.DataFrame, by: tuple[str, ...]) -> list[Margin]:
    if (tables := of_estimates(frame)) is not None:
        return [read_margin(None, table) for table in tables]
    if not {"variable", "level"} < {*frame.columns}:
        return [read_margin(None, frame)]
    groups = [name for name in by if name in frame.columns]
    targets = [name for name in frame.columns if name not in (*groups, "variable", "level")]
    if len(targets) != 1 or frame["variable"].has_nulls():
        raise SurveyError(
            "A long table of targets needs the columns variable (with no nulls), level and target, and may have those "
            f"of by=. This one has {listing(frame.columns, 12)}."
        )
    return [
        read_margin(
            (*groups, str(name)),
            pl.DataFrame([*map(rows.get_column, groups), rows["level"].alias(str(name)), rows[targets[0]].alias("")]),
        )
        for (name,), rows in frame.group_by("variable", maintain_order=True)
    ]


def _given(source: Any, by: tuple[str, ...]) -> list[Margin]:
    if isinstance(source, Mapping):
        margins = []
        for key, totals in source.items():
            columns = names_of(key, "A margin")
            if by and not isinstance(totals, Mapping | Sequence | float | int):
                totals = small_table(totals)
                columns = (*(name for name in by if name in totals.columns and name not in columns), *columns)
            margins.append(read_margin(columns, totals))
        return margins
    frames = source if isinstance(source, list | tuple) else [source]
    if any(isinstance(frame, Mapping | Sequence | float | int) or frame is None for frame in frames):
        return []
    return [margin for frame in frames for margin in _of_frame(small_table(frame), by)]


def _by_group(margin: Margin, by: tuple[str, ...]) -> tuple[tuple[str, ...], dict[Label, dict[Label, float]]]:
    """The margin's own columns, and each group's totals. If all groups share them, the one group has no label."""
    columns = tuple(name for name in margin.columns if name not in by)
    if not columns or len(margin.columns) - len(columns) not in (0, len(by)):
        raise SurveyError(
            f"The margin {listing(margin.columns)} must have all the columns of by= or none of them, and one more."
        )
    groups: dict[Label, dict[Label, float]] = {}
    for label, total in margin.totals.items():
        values = dict(zip(margin.columns, label, strict=True))
        group = tuple(values[name] for name in by if name in values)
        groups.setdefault(group, {})[tuple(values[name] for name in columns)] = total
    return columns, groups


def _scaled(margins: Sequence[tuple[tuple[str, ...], dict[Label, float]]], shares: bool, place: str) -> list[float]:
    """What multiplies each margin of one group, so that all sum to 1 or to the first's sum."""
    sums = [math.fsum(totals.values()) for _, totals in margins]
    parts = [f"{listing(columns)} sums to {size:,.10g}" for (columns, _), size in zip(margins, sums, strict=True)]
    if 0 in sums:
        raise SurveyError(f"The margin {parts[sums.index(0)]}{place}. Give it targets above 0.")
    if not shares and not agree([[*totals.values()] for _, totals in margins]):
        raise SurveyError(
            f"The margins disagree{place}: {', '.join(parts)}. Scale them to one population size, or pass shares=True."
        )
    for part, size in zip(parts, sums, strict=True):
        if shares and any(_ROUNDED < abs(size / whole - 1) < _MISTYPED for whole in (1, 100)):
            warn(f"The margin {part}{place}, and is scaled to a whole. Check its shares for a slip.", "shares_rescaled")
    return [(1.0 if shares else sums[0]) / size for size in sums]


def read_margins(source: Any, by: tuple[str, ...] = (), shares: bool = False) -> tuple[Margin, ...]:
    """Margins with one sum, which is 1 for `shares`. If any has the columns `by`, all have them first."""
    if not (margins := [_by_group(margin, by) for margin in _given(source, by)]):
        raise SurveyError(
            "rake takes a dict from columns to their totals, a list of frames, or one frame of variable, level, target."
        )
    groups = [*dict.fromkeys(group for _, each in margins for group in each if group)] or [()]
    scaled: list[dict[Label, float]] = [{} for _ in margins]
    for group in groups:
        place = f" where {described(by, [group])[0]}" if group else ""
        given = {at: totals for at, (_, each) in enumerate(margins) if (totals := each.get(group) or each.get(()))}
        factors = _scaled([(margins[at][0], totals) for at, totals in given.items()], shares, place)
        for (at, totals), factor in zip(given.items(), factors, strict=True):
            scaled[at] |= {group + label: total * factor for label, total in totals.items()}
    return tuple(
        Margin(by * bool(groups[0]) + columns, totals) for (columns, _), totals in zip(margins, scaled, strict=True)
    )
