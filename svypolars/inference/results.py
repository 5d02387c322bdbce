"""What every result shares: a tidy table, printing and Arrow export."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import polars as pl

from svypolars.calls import as_one_call, make_calls
from svypolars.errors import SurveyError
from svypolars.inference.arrays import Array
from svypolars.labels import LABEL, Labels

_MOST_ROWS = 60


def table(columns: Mapping[str, Any]) -> pl.DataFrame:
    """A frame in which NaN, the algebra's "unknown", has become null."""
    return pl.DataFrame([pl.Series(name, values, nan_to_null=True) for name, values in columns.items()])


def estimate_table(
    statistic: Sequence[str], term: Sequence[str | None], level: Sequence[str | None] | pl.Series, **numbers: Array
) -> pl.DataFrame:
    """The columns that every table of estimates starts with, and then the numbers."""
    labels = {"statistic": statistic, "term": term, "level": level}
    texts = {name: pl.Series(values, dtype=pl.String) for name, values in labels.items()}
    return table(texts | {name: values.ravel() for name, values in numbers.items()})


def with_groups(groups: Mapping[str, pl.Series], result: pl.DataFrame) -> pl.DataFrame:
    """Put group columns first. One that is named like a result column gets the suffix `_group`."""
    named = []
    for name, values in groups.items():
        label = name
        while label in result.columns or (label != name and label in groups):
            label += "_group"
        named.append(values.alias(label))
    return pl.DataFrame([*named, *result.get_columns()]) if named else result


def cell_text(value: Any) -> str:
    """A value on one line, with five significant digits."""
    if value is None:
        return "null"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.5g}"
    text = str(value).lower() if isinstance(value, bool) else str(value)
    return text if text.isprintable() else repr(text)[1:-1]


def render(frame: pl.DataFrame) -> str:
    """Every row and column of a small table as aligned text, with five significant digits."""
    columns = []
    for series in frame.get_columns():
        cells = [cell_text(series.name), *map(cell_text, series)]
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if series.dtype.is_numeric() else cell.ljust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def html_table(headings: Sequence[str], rows: Iterable[Iterable[str]], sides: Sequence[str]) -> str:
    """A table for a notebook, with each column's text at the left or right. All of it is escaped."""

    def row(tag: str, texts: Iterable[str]) -> str:
        pairs = zip(sides, map(html.escape, texts), strict=True)
        return "<tr>" + "".join(f'<{tag} style="text-align: {side}">{text}</{tag}>' for side, text in pairs) + "</tr>"

    return (
        f"<table><thead>{row('th', headings)}</thead><tbody>{''.join(row('td', own) for own in rows)}</tbody></table>"
    )


def _as_html(frame: pl.DataFrame) -> str:
    sides = ["right" if kind.is_numeric() else "left" for kind in frame.dtypes]
    return html_table(frame.columns, (map(cell_text, row) for row in frame.iter_rows()), sides)


Part = str | pl.DataFrame


def _shortened(parts: Iterable[Part]) -> Iterator[Part]:
    for part in parts:
        yield part if isinstance(part, str) else part.head(_MOST_ROWS)
        if not isinstance(part, str) and part.height > _MOST_ROWS:
            yield f"... {part.height - _MOST_ROWS:,} more rows"


def text_of(parts: Iterable[Part]) -> str:
    """Lines and tables, for a terminal."""
    return "\n".join(part if isinstance(part, str) else render(part) for part in _shortened(parts))


def html_of(parts: Iterable[Part]) -> str:
    """Lines and tables, for a notebook."""
    pieces = (
        "<p>" + html.escape(part.strip()).replace("\n", "<br>") + "</p>" if isinstance(part, str) else _as_html(part)
        for part in _shortened(parts)
    )
    return f"<div>{''.join(pieces)}</div>"


def in_words(frame: pl.DataFrame, labels: Labels) -> pl.DataFrame:
    """A table of coefficients or of tested values as it is printed, with words for the codes in their names."""
    if not labels:
        return frame
    terms = pl.Series("term", [term and labels._in_names(term) for term in frame["term"]], pl.String)
    return frame.with_columns(terms).drop(LABEL, strict=False)


class Result(ABC):
    """Something with a tidy table."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        make_calls(cls)

    @abstractmethod
    def tidy(self) -> pl.DataFrame:
        """The result as a table."""

    @abstractmethod
    def _heading(self) -> str: ...

    def _pooled(self, imputations: Sequence[Self]) -> Self:
        """One result from those of all the imputations, of which this is the first."""
        raise SurveyError(f"A {type(self).__name__} cannot pool imputations.")

    def _parts(self) -> list[Part]:
        """What is printed."""
        return [self._heading(), self.tidy()]

    def __copy__(self) -> Self:
        """A result never changes. A copy made by pickling would lose its way to the rows."""
        return self

    def __deepcopy__(self, _: object) -> Self:
        return self

    @as_one_call
    def __repr__(self) -> str:
        return text_of(self._parts())

    @as_one_call
    def _repr_html_(self) -> str:
        return html_of(self._parts())

    def __arrow_c_stream__(self, requested_schema: object | None = None) -> object:
        return self.tidy().__arrow_c_stream__(requested_schema)
