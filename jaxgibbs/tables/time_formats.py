"""Stata, SPSS and SAS keep dates as numbers, and only the display format says what they count."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgibbs.tables.times import TimeKind, Times

_SECOND, _DAY = 10**6, 86_400 * 10**6  # in microseconds
_ORIGINS = {"sav": np.datetime64("1582-10-14", "us")}
_SIXTIES = np.datetime64("1960-01-01", "us")
_MOST_YEARS = 20_000
_FIRST, _LAST = np.datetime64("0001-01-01", "us"), np.datetime64("10000-01-01", "us")
# The months before which a leap second came. Stata's %tC counts them.
_LEAPS = np.array(
    [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
    "M8[M]",
).astype("M8[us]")
_LEAPS.sort()


class Count(NamedTuple):
    """What the numbers count: ticks of so many microseconds, or else parts of a year."""

    kind: TimeKind
    tick: int = 0
    per_year: int = 0
    leap_seconds: bool = False


_SAS = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(D[NTXZ]|LX)|NLDATM\w*"
    r"|EURDFDT": Count("datetime", _SECOND),
    r"TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|(E|B|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)": Count("time", _SECOND),
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|MON(YY|NAME|TH)|QTRR?"
    r"|YEAR|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|JUL(IAN|DAY)|(E|B|IS)8601DA|NLDATE\w*|EURDF\w+"
    r"|MINGUO|NENGO": Count("date", _DAY),
}
_SAS = {rf"(?i:{names})\d*\.?\d*$": count for names, count in _SAS.items()}
# None: a weekday, a month or a day of a business calendar, which has no date to be turned into.
_COUNTS: dict[str, dict[str, Count | None]] = {
    "dta": {
        r"%-?t?d": Count("date", _DAY),
        r"%-?tc[Hh]{2}[:.]?MM([:.]?SS(\.s+)?)?(_?[AaPp]\.?[Mm]\.?)?$": Count("time", 1000),
        r"%-?tc": Count("datetime", 1000),
        r"%-?tC": Count("datetime", 1000, leap_seconds=True),
        **{
            f"%-?t{letter}": Count("date", per_year=parts)
            for letter, parts in {"w": 52, "m": 12, "q": 4, "h": 2, "y": 1}.items()
        },
        r"%-?t[bg]": None,
    },
    "sav": {
        r"DATETIME|YMDHMS": Count("datetime", _SECOND),
        r"[AEJS]?DATE|MOYR|QYR|WKYR": Count("date", _SECOND),
        r"TIME": Count("time", _SECOND),
        r"[DM]TIME": Count("duration", _SECOND),
        r"WKDAY|MONTH": None,
    },
    "xpt": {**_SAS},
    "sas7bdat": {**_SAS},
}
_USUAL = {
    "dta": {"date": "%td", "datetime": "%tc", "time": "%tcHH:MM:SS", "duration": "%tcHH:MM:SS"},
    "sav": {"date": "DATE11", "datetime": "DATETIME20", "time": "TIME8", "duration": "DTIME13"},
}
_WITH_FRACTIONS = {"DATETIME20": "DATETIME24.3", "TIME8": "TIME12.3", "DTIME13": "DTIME17.3"}
_OF_PERIODS = {
    "dta": {"M": "%tm", "Q-DEC": "%tq", "Y-DEC": "%ty"},
    "sav": {"M": "MOYR8", "Q-DEC": "QYR8"},
}


def is_time_format(format: str, display: str) -> bool:
    return any(re.match(pattern, display) for pattern in _COUNTS.get(format, ()))


def times_from_numbers(numbers: np.ndarray, format: str, display: str) -> pd.Series | None:
    """Return the dates or times that the numbers stand for; None if they have to stay numbers."""
    if (count := _count(format, display)) is None or (
        moments := _moments(numbers, count, format)
    ) is None:
        return None
    known = ~np.isnan(numbers)
    if count.kind in ("time", "duration"):
        since = moments - _ORIGINS.get(format, _SIXTIES)
        if within_a_day(since) and count.kind == "time":
            return Times("time", since).to_series()
        if format != "dta":
            return pd.Series(since)
    if not ((moments[known] >= _FIRST) & (moments[known] < _LAST)).all():
        return None
    whole_days = count.kind == "date" and _are_whole(moments, "D")
    return Times("date" if whole_days else "datetime", moments).to_series()


def numbers_from_times(times: Times, format: str, display: str) -> tuple[np.ndarray, str]:
    """Return numbers and their display format, which is `display` if that can hold them."""
    spans = times.values.dtype.kind == "m"
    moments = times.values.astype("m8[us]" if spans else "M8[us]")
    moments = _ORIGINS.get(format, _SIXTIES) + moments if spans else moments
    count = _count(format, display)
    if count and (count.kind in ("time", "duration")) != spans and (spans or format != "dta"):
        count = None
    if count and count.per_year:
        again = _moments(_numbers(moments, count, format), count, format)
        count = count if again is not None and np.array_equal(again, moments, True) else None
    if count is None:
        display = _usual_format(times, format)
        count = _count(format, display)
        assert count is not None
    return _numbers(moments, count, format), display


def within_a_day(spans: np.ndarray) -> bool:
    return not ((spans < np.timedelta64(0, "D")) | (spans >= np.timedelta64(1, "D"))).any()


def _usual_format(times: Times, format: str) -> str:
    usual = _USUAL[format]
    if times.period and _are_whole(times.values, "D"):
        return _OF_PERIODS[format].get(times.period, usual["date"])
    display = usual[times.kind]
    return display if _are_whole(times.values, "s") else _WITH_FRACTIONS.get(display, display)


def _are_whole(values: np.ndarray, unit: str) -> bool:
    return np.array_equal(values, values.astype(f"{values.dtype.kind}8[{unit}]"), True)


def _count(format: str, display: str) -> Count | None:
    counts = _COUNTS.get(format, {})
    return next((counts[pattern] for pattern in counts if re.match(pattern, display)), None)


def _moments(numbers: np.ndarray, count: Count, format: str) -> np.ndarray | None:
    """Return datetime64[us], or None if that would lose a value, such as a leap second."""
    gaps = np.isnan(numbers)
    seen = np.where(gaps, 0.0, numbers)
    per_year = count.per_year or 365 * _DAY / count.tick
    if (np.abs(seen) > _MOST_YEARS * per_year).any():
        return None
    # Milliseconds if they are enough, since SPSS's large numbers are vague in the microseconds.
    for grain in (1000, 1):
        moments = (
            _period_starts(seen, count) if count.per_year else _ticks(seen, count, format, grain)
        )
        error = np.abs(_numbers(moments, count, format) - seen)
        if (error <= (2 / count.tick if grain == 1 and count.tick else 0)).all():
            return np.where(gaps, np.datetime64("NaT", "us"), moments)
    return None


def _ticks(numbers: np.ndarray, count: Count, format: str, grain: int) -> np.ndarray:
    whole, part = np.divmod(numbers, 1)
    rest = np.round(part * count.tick / grain).astype(np.int64) * grain
    moments = _ORIGINS.get(format, _SIXTIES) + (whole.astype(np.int64) * count.tick + rest).view(
        "m8[us]"
    )
    if count.leap_seconds:
        ends = _LEAPS + np.arange(1, len(_LEAPS) + 1).astype("m8[s]")
        moments = moments - np.searchsorted(ends, moments, "right").astype("m8[s]")
    return moments


def _period_starts(numbers: np.ndarray, count: Count) -> np.ndarray:
    years, part = np.divmod(numbers.astype(np.int64), count.per_year)
    first = (years + _first_year(count) - 1970).astype("M8[Y]")
    step = (
        np.timedelta64(7, "D")
        if count.per_year == 52
        else np.timedelta64(12 // count.per_year, "M")
    )
    return (first + part * step).astype("M8[us]")


def _first_year(count: Count) -> int:
    return 0 if count.per_year == 1 else 1960


def _numbers(moments: np.ndarray, count: Count, format: str) -> np.ndarray:
    gaps = np.isnat(moments)
    moments = np.where(gaps, _SIXTIES, moments)
    if count.per_year:
        years = moments.astype("M8[Y]")
        if count.per_year == 52:  # the last week of each year is longer
            part = np.minimum((moments - years) // np.timedelta64(7, "D"), 51)
        else:
            part = (moments.astype("M8[M]") - years).astype(np.int64) // (12 // count.per_year)
        numbers = (years.astype(np.int64) + 1970 - _first_year(count)) * count.per_year + part
    else:
        if count.leap_seconds:
            moments = moments + np.searchsorted(_LEAPS, moments, "right").astype("m8[s]")
        whole, rest = np.divmod(
            (moments - _ORIGINS.get(format, _SIXTIES)).view(np.int64), count.tick
        )
        numbers = whole + rest / count.tick
    return np.where(gaps, np.nan, numbers)
