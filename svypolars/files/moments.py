"""Dates, times and durations from the numbers in which statistical packages store them."""

from __future__ import annotations

import datetime as dt
import re

import polars as pl

from svypolars.files.notices import notice

_DAY = 86_400
_SAS_LANGUAGE = "(EUR|AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)"
_SAS = {
    "date": r"DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|JULIAN|PDJUL[GI]|"
    rf"(YY)?WEEK[UVW]|NENGO|MINGUO|H(EB)?DATE|(B|E|IS)8601DA|NLDATE[A-Z]*|{_SAS_LANGUAGE}DF(DD|DE|MY|WDX|WKX)",
    "moment": r"DATETIME|DATEAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)|MDYAMPM|NLDATM[A-Z]*|"
    rf"{_SAS_LANGUAGE}DFDT",
    "clock": r"TIMEAMPM|TOD",
    "time": r"TIME|HHMM|MMSS|(B|E|IS)8601(T[MXZ]|LZ)|NLTIME|NLTIMAP",
}
_SPSS = {"date": r"[AEJS]?DATE|QYR|MOYR|WKYR", "moment": r"DATETIME|YMDHMS", "time": r"[DM]?TIME"}
_STATA = {"clock": r"%-?TC_?HH:MM[:.S_AMP]*", "moment": r"%-?TC.*", "date": r"%-?T?D.*"}
# The formats, the day on which counting starts (from 1970), and the seconds in a date's unit and in a time's.
_PACKAGES = {
    **dict.fromkeys(("xpt", "sas7bdat"), (_SAS, -3_653, _DAY, 1.0)),
    **dict.fromkeys(("spss", "por"), (_SPSS, -141_428, 1, 1.0)),
    "stata": (_STATA, -3_653, _DAY, 0.001),
}
# The months that began just after a leap second, from the IANA time zone database.
_AFTER_LEAPS = sorted(
    [(year, 1) for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [(year, 7) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
)


def _without_leaps(seconds: pl.Series) -> pl.Series:
    """Seconds since 1960 on a clock without leap seconds. A leap second itself repeats 23:59:59."""
    midnights = ((dt.date(year, month, 1) - dt.date(1960, 1, 1)).days * _DAY for year, month in _AFTER_LEAPS)
    leaps = pl.Series([midnight + earlier for earlier, midnight in enumerate(midnights)], dtype=pl.Float64)
    return seconds - leaps.search_sorted(seconds, side="right")


def _micros(seconds: pl.Series) -> pl.Series:
    whole = seconds.floor()
    return whole.cast(pl.Int64) * 10**6 + ((seconds - whole) * 1e6).round().cast(pl.Int64)


def from_seconds(seconds: pl.Series, sort: str) -> pl.Series:
    """A "date" or a "moment" from the seconds since 1970, or a "duration"."""
    if sort == "date":
        return (seconds / _DAY).floor().cast(pl.Int32).cast(pl.Date)
    return _micros(seconds).cast(pl.Datetime("us") if sort == "moment" else pl.Duration("us"))


def as_moments(values: pl.Series, kind: str, shown_as: str) -> pl.Series:
    """By the column's format. Times that do not all lie within a day are durations."""
    formats, origin, date_unit, time_unit = _PACKAGES[kind]
    sorts = (sort for sort, names in formats.items() if re.fullmatch(rf"({names})[0-9.]*", shown_as.upper()))
    if (sort := next(sorts, None)) is None or not values.dtype.is_numeric():
        return values
    seconds = values.cast(pl.Float64) * (date_unit if sort == "date" else time_unit)
    if (seconds.abs() > 4e11).any():
        fault = f"Column {values.name!r} has the format {shown_as}, but values that are no dates."
        notice("dates_as_numbers", values.name, f"{fault} It is read as numbers.")
        return values
    if re.match("%-?tC", shown_as):
        seconds = _without_leaps(seconds)
    if sort == "clock":  # such a format may also show just the time of a date and time
        sort = "moment" if (seconds.abs() > 366 * _DAY).any() else "time"
    if sort != "time":
        return from_seconds(seconds + origin * _DAY, sort)
    if seconds.is_between(0, _DAY, "left").all() and not shown_as.startswith("DTIME"):
        return (_micros(seconds) * 1000).cast(pl.Time)
    return from_seconds(seconds, "duration")
