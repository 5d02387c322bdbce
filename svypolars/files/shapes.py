"""A short file that stands for a long CSV: its first lines, and every later line of another shape.

Types follow from which sorts of value a column has, not from how many. So one match of each line against the sorts
in the first lines takes the place of parsing every cell.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path

import polars as pl

from svypolars.engines.polars import unstable
from svypolars.files.sources import Source

_LEAST_BYTES, _HEAD_BYTES, _MOST_ODD, _MOST_LITERALS = 2**22, 2**18, 2_000, 60
_INTEGER = r"-?(?:0|[1-9][0-9]{0,16})"
# Words that start like NA or NULL are told apart by their second letter, or by their length.
_START = r"(?:[A-MO-Za-mo-z]|[Nn][B-TV-Za-tv-z]|[Nn][AUu][A-Za-z]{3}|[0-9]+[-/:][0-9])"
_SORTS = (
    _INTEGER,
    _INTEGER + r"\.[0-9]+(?:[eE][+-]?[0-9]+)?",
    r"0[0-9]{1,16}",
    _START + r"(?:[ !#-+\--~]*[!#-+\--~])?",
    '"' + _START + r'(?:[ !#-~]*[!#-~])?"',
)
_NO_WORD = re.compile(r'(?i)"?(true|false|inf|infinity|nan)"?')
_CELL = re.compile(r',("(?:[^"]|"")*"|[^,]*)')


def _shape(cells: Iterable[str]) -> str:
    left = {*cells}
    literals = {cell for cell in left if len(cell) < 11 and _NO_WORD.fullmatch(cell)}
    left, sorts = left - literals, []
    for sort in _SORTS:
        if matched := {*filter(re.compile(sort).fullmatch, left)}:
            left -= matched
            sorts.append(sort)
    return f"(?:{'|'.join([*sorts, *map(pl.escape_regex, sorted(literals | left)[:_MOST_LITERALS])])})"


def stand_in(source: Source, folder: Path) -> Source:
    """The file itself if it is short, or if too many of its lines differ."""
    if source.path.stat().st_size < _LEAST_BYTES:
        return source
    header, *lines = source.head(_HEAD_BYTES).rpartition(b"\n")[0].decode().replace("\r\n", "\n").split("\n")
    rows = [_CELL.findall("," + line) for line in lines]
    if len({*map(len, rows)}) != 1 or len(rows) < 20:
        return source
    line, shape = pl.col("line"), ",".join(map(_shape, zip(*rows, strict=True)))
    # A repeated header or an empty row may have the right shape, and must still be seen.
    is_odd = ~line.str.contains(f"^{shape}$") | (line == header) | line.str.contains('^[", ]*$')
    try:
        odd = source.lazily(unstable.lines_of).filter(is_odd).head(_MOST_ODD).collect(engine="streaming").to_series()
    except pl.exceptions.PolarsError:
        return source
    kept = [header, *lines, *odd[1:]]
    if len(odd) == _MOST_ODD or any(own.count('"') % 2 for own in kept):
        return source
    (copy := source.copy_in(folder)).path.write_bytes("\n".join([*kept, ""]).encode())
    return copy
