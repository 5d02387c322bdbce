"""The everyday text and date functions of SQL, with DuckDB's meaning."""

from __future__ import annotations

from svypolars.expressions.tree import Expr, all_of, compare, literal, when
from svypolars.expressions.typed import DAY, NULL, OutsideError, Typed, as_kind, cast, days_of, floored

_MICROS = {"second": 10**6, "minute": 60 * 10**6, "hour": 3600 * 10**6, "day": DAY, "week": 7 * DAY}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_SPELLINGS = {"dayofweek": "dow", "weekday": "dow", "dayofyear": "doy", "dayofmonth": "day", "weekofyear": "week"}
# Spark adds a slice's start and size as 32-bit integers.
_LONGEST = 2**30 - 1


def _whole(number: int) -> Expr:
    return cast(literal(number), "int64")


def _count(item: Typed) -> Expr:
    if item.kind not in ("int", "null"):
        raise OutsideError
    return cast(as_kind(item, "int"), "int64")


def fixed(item: Typed, kind: str = "text") -> str | int:
    """An argument that must be a constant."""
    if item.kind != kind or item.constant is None:
        raise OutsideError
    return item.constant


def length(item: Typed) -> Expr:
    """In characters."""
    return cast(Expr("length", as_kind(item, "text")), "int64")


def _by_sign(count: Typed, negative: Expr, otherwise: Expr) -> Expr:
    if count.constant is not None:
        return negative if count.constant < 0 else otherwise
    return when(compare(_count(count), "<", _whole(0)), negative, otherwise)


def _sliced(item: Typed, start: Expr, size: Expr, *given: Typed) -> Typed:
    """Positions count from 0. A negative start or size is taken as 0, and a null among the `given` gives a null."""
    held = (Expr("smaller", Expr("larger", own, _whole(0)), _whole(_LONGEST)) for own in (start, size))
    value = Expr("slice", as_kind(item, "text"), *held)
    known = [Expr("not_null", _count(own)) for own in given if own.constant is None]
    return Typed(when(all_of(known), value, cast(NULL, "text")) if known else value, "text")


def substring(item: Typed, start: Typed, size: Typed | None) -> Typed:
    """A negative start counts from the end, and a negative size backwards."""
    at = _count(start)
    begin = _by_sign(start, length(item) + at, at - _whole(1))
    if size is None:
        return _sliced(item, begin, _whole(_LONGEST), start)
    n = _count(size)
    low = begin + Expr("smaller", n, _whole(0))
    return _sliced(item, low, Expr("abs", n) + Expr("smaller", low, _whole(0)), start, size)


def edge(item: Typed, size: Typed, from_left: bool) -> Typed:
    """`left` or `right`. A negative size leaves out so many at the other end."""
    n = _count(size)
    if from_left:
        return _sliced(item, _whole(0), _by_sign(size, length(item) + n, n), size)
    return _sliced(item, _by_sign(size, _whole(0) - n, length(item) - n), _whole(_LONGEST), size)


def padded(item: Typed, size: Typed, fill: Typed, from_left: bool) -> Typed:
    """`lpad` or `rpad`, which also cut."""
    count, text = int(fixed(size, "int")), str(fixed(fill))
    if not (text and 0 <= count <= 1_000):
        raise OutsideError
    missing = Expr("larger", _whole(count) - length(item), _whole(0))
    parts = [
        Expr("slice", literal(text * count), _whole(0), missing),
        Expr("slice", as_kind(item, "text"), _whole(0), _whole(count)),
    ]
    return Typed(Expr("||", *(parts if from_left else parts[::-1])), "text")


def _exactly(text: str) -> str:
    return "".join(letter if letter.isascii() and letter.isalnum() else f"\\x{{{ord(letter):x}}}" for letter in text)


def holds(item: Typed, part: Typed, before: str = "", after: str = "") -> Typed:
    """Whether the text has a part, between two pieces of a regular expression."""
    return Typed(Expr("matches", as_kind(item, "text"), value=before + _exactly(str(fixed(part))) + after), "flag")


def like(item: Typed, pattern: Typed, ignores_case: bool) -> Typed:
    """With no escape character."""
    text, value = str(fixed(pattern)), as_kind(item, "text")
    pieces = (
        {"%": ".*", "_": "."}.get(letter) or _exactly(letter) for letter in (text.lower() if ignores_case else text)
    )
    return Typed(
        Expr("matches", Expr("lower", value) if ignores_case else value, value=rf"(?s)\A{''.join(pieces)}\z"), "flag"
    )


def unit_of(name: str) -> str:
    """One spelling of a part of a date."""
    name = name.lower().removesuffix("s")
    return _SPELLINGS.get(name, name)


def part(unit: str, item: Typed) -> Typed:
    """Sunday is day 0 of `dow`, and day 7 of `isodow`. Weeks are ISO's."""
    days = days_of(item)
    if unit in ("year", "month", "day", "doy", "week"):
        value = cast(Expr(unit, Expr("date", cast(days, "int64"))), "int64")
    elif unit == "quarter":
        value = floored(part("month", item).value + _whole(2), 3)[0]
    elif unit in ("dow", "isodow"):
        value = floored(days + _whole(4), 7)[1] if unit == "dow" else floored(days + _whole(3), 7)[1] + _whole(1)
    elif unit in ("hour", "minute", "second"):
        value = floored(floored(as_kind(item, "time"), _MICROS[unit])[0], 24 if unit == "hour" else 60)[1]
    else:
        raise OutsideError
    return Typed(value, "int", 2**31)


def shifted(item: Typed, count: int, unit: str) -> Typed:
    """Plus an interval. A month's last days stay within the month."""
    time = cast(as_kind(item, "time"), "int64")
    if unit in _MICROS and abs(count * _MICROS[unit]) < 2**60:
        return Typed(time + _whole(count * _MICROS[unit]), "time")
    if unit not in _MONTHS or abs(count) > 10_000:
        raise OutsideError
    days, rest = floored(time, DAY)
    moved = Expr("days", Expr("months_on", Expr("date", days), value=count * _MONTHS[unit]))
    return Typed(cast(moved, "int64") * _whole(DAY) + rest, "time")


def truncated(unit: str, item: Typed) -> Typed:
    """The start of its unit. A week starts on Monday."""
    if unit in ("year", "month", "week"):
        days = days_of(item) - part({"year": "doy", "month": "day", "week": "isodow"}[unit], item).value + _whole(1)
        return Typed(days * _whole(DAY), "time")
    if unit not in _MICROS:
        raise OutsideError
    return Typed(floored(as_kind(item, "time"), _MICROS[unit])[0] * _whole(_MICROS[unit]), "time")


def boundaries(unit: str, start: Typed, end: Typed) -> Typed:
    """`date_diff`: how many of a unit's boundaries lie between two dates."""

    def position(item: Typed) -> Expr:
        if unit in _MONTHS:
            months = part("year", item).value * _whole(12) + part("month", item).value - _whole(1)
            return floored(months, _MONTHS[unit])[0]
        if unit not in _MICROS or unit == "week":
            raise OutsideError
        return floored(as_kind(item, "time"), _MICROS[unit])[0]

    return Typed(position(end) - position(start), "int", 2**48)
