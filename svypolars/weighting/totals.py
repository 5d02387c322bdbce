"""Known population totals, from the dicts and frames in which users have them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from svypolars.engines.choice import SmallTable, small_table
from svypolars.errors import SurveyError, listing, names_of
from svypolars.expressions.coding import level_label
from svypolars.limits import finite

Totals = Mapping[Any, float] | SmallTable
Label = tuple[str | None, ...]

# Margins whose sums differ by less than the first share always agree. Up to the second, they agree if rounding
# each total to its last digit can explain the difference.
_AGREEMENT, _MOST_ROUNDING = 1e-6, 0.0025


@dataclass(frozen=True)
class Margin:
    """A number for each class of some columns. Classes are matched as text, so 1, 1.0 and "1" are one."""

    columns: tuple[str, ...]
    totals: Mapping[Label, float]

    def describe(self, label: Label) -> str:
        """A class, for a message."""
        parts = zip(self.columns, label, strict=True)
        return " and ".join(f"{name} = {'null' if value is None else repr(value)}" for name, value in parts)


def read_numbers(columns: tuple[str, ...] | None, source: Any) -> Margin:
    """From a dict, or from a frame of the class columns and one more. Without `columns`, that is the last."""
    if isinstance(source, Mapping) and columns:
        rows = [(*(key if isinstance(key, tuple) else (key,)), value) for key, value in source.items()]
    else:
        if isinstance(source, Mapping | Sequence | float | int) or source is None:
            raise SurveyError(f"Totals must be a dict from classes to numbers, or a frame, not {source!r}.")
        frame = small_table(source)
        columns = columns or tuple(frame.columns[:-1])
        others = [name for name in frame.columns if name not in columns]
        if len(others) != 1 or frame.width != len(columns) + 1:
            raise SurveyError(
                f"A frame of totals needs the columns {listing(columns)} and one more that holds the totals, "
                f"but it has {listing(frame.columns)}."
            )
        rows = list(zip(*map(frame.get_column, (*columns, *others)), strict=True))
    totals: dict[Label, float] = {}
    for *values, total in rows:
        label = tuple(None if value is None else level_label(value) for value in values)
        if len(label) != len(columns) or label in totals:
            raise SurveyError(
                f"Each total needs its own values of {listing(columns)}, but one is for {listing(values)}."
            )
        totals[label] = finite(total, f"The total for {listing(values)}")
    return Margin(columns, totals)


def read_margin(columns: tuple[str, ...] | None, source: Any) -> Margin:
    """Counts of the population."""
    margin = read_numbers(columns, source)
    if min(margin.totals.values(), default=0) < 0 or not any(margin.totals.values()):
        raise SurveyError(f"The totals for {listing(margin.columns)} must not be negative, nor all 0.")
    return margin


def _rounding(margins: Sequence[Margin]) -> float:
    """The most by which rounding can part two margins' sums."""
    totals = (Decimal(f"{total:.12g}").normalize() for margin in margins for total in margin.totals.values() if total)
    unit = 10.0 ** min(int(total.as_tuple().exponent) for total in totals)
    return 0.500001 * unit * sum(sorted(len(margin.totals) for margin in margins)[-2:])


def read_margins(source: Any) -> tuple[Margin, ...]:
    """From a dict of each column's totals, or from a list of frames. All must have the same sum."""
    if isinstance(source, Mapping) and source:
        margins = [read_margin(names_of(key, "A margin"), totals) for key, totals in source.items()]
    elif isinstance(source, list | tuple) and source:
        margins = [read_margin(None, frame) for frame in source]
    else:
        raise SurveyError("rake takes a dict from columns to their totals, or a list of frames.")
    sums = [sum(margin.totals.values()) for margin in margins]
    if max(sums) - min(sums) > np.clip(_rounding(margins), _AGREEMENT * max(sums), _MOST_ROUNDING * max(sums)):
        parts = (f"{listing(margin.columns)} sums to {size:,.10g}" for margin, size in zip(margins, sums, strict=True))
        raise SurveyError(f"The margins disagree: {', '.join(parts)}. Scale them to one population size.")
    return tuple(
        Margin(margin.columns, {label: total * sums[0] / size for label, total in margin.totals.items()})
        for margin, size in zip(margins, sums, strict=True)
    )


def read_term_totals(source: Any) -> dict[str, float]:
    """A total for each column of a model matrix, from a dict or a frame of names and totals."""
    margin = read_numbers(("term",) if isinstance(source, Mapping) else None, source)
    if len(margin.columns) != 1:
        raise SurveyError("A frame of calibration totals needs two columns: the terms and their totals.")
    return {str(label[0]): total for label, total in margin.totals.items()}
