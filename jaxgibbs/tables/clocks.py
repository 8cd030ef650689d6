"""Model a column of dates or times as numbers of days, and turn imputed days back."""

import datetime as dt
import re
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError
from jaxgibbs.tables.column_values import column_values
from jaxgibbs.tables.frames import Table
from jaxgibbs.tables.times import TimeKind, Times, read_times

_DAY = 86_400 * 10**6  # in microseconds
_MONTHS = {"year": 12, "half-year": 6, "quarter": 3, "month": 1}
_TICKS = {"day": _DAY, "hour": 3600 * 10**6, "minute": 60 * 10**6, "second": 10**6}
_TICKS |= {"millisecond": 1000, "microsecond": 1}
_YEARS_1_TO_9999, _NANOSECOND_REACH = (-719_162, 2_932_896), (-106_000, 106_000)  # in days

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE_TEXT = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}|(19|20)\d\d[-/](0[1-9]|1[0-2])"
    rf"|(\d\d?[- ]?)?{_MONTH}[- ]?(\d\d?,? )?(\d\d){{1,2}})([T ,]+\d\d?:\d\d.*)?"
    r"|\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?",
    re.IGNORECASE,
)
_DAYS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m", "%Y/%m", "%b %Y", "%B %Y", "%b-%Y"),
    *("%b %d, %Y", "%B %d, %Y"),
    *(
        day + year
        for day in (
            "%d.%m.",
            "%d/%m/",
            "%m/%d/",
            "%d-%m-",
            "%m-%d-",
            "%d%b",
            "%d-%b-",
            "%d %b ",
            "%d %B ",
        )
        for year in ("%Y", "%y")
    ),
]
_HOURS = ["%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p"]
_SPELLINGS = [*_DAYS, *_HOURS, *map("".join, product(_DAYS, " T", _HOURS, ("", "Z")))]


class Clock(NamedTuple):
    """How a column holds time. Dates count from 1970, and zones as their clocks show."""

    kind: TimeKind
    step: str  # the coarsest unit of which every observed value is a whole number
    spelling: str | None = None  # of text, for strptime


def find_clock(table: Table, position: int) -> Clock | None:
    """Return the clock of a column of dates or times; None for any other column."""
    times, spelling = _times(table, position, None)
    return times and Clock(times.kind, _step(times.seen), spelling)


def column_days(table: Table, position: int, clock: Clock) -> np.ndarray:
    """Return a column of the fitted table or of new rows as float64, with NaN for missing."""
    times, _ = _times(table, position, clock.spelling)
    if times is None and not column_values(table, position).without_markers().values:
        return np.full(table.num_rows, np.nan)
    if times is None or (times.values.dtype.kind == "m") != (clock.kind in ("time", "duration")):
        raise InputError(
            f"Column {table.names[position]!r} held a {clock.kind} in each row at fitting, and now "
            "holds something else. Convert it, as with pandas.to_datetime."
        )
    return _days(times.values)


def as_days(value: object, clock: Clock) -> float:
    """Return one date, time or duration, which may be ISO text, as `column_days` would."""
    if clock.kind in ("date", "datetime"):
        return float(_days(pd.Timestamp(value).tz_localize(None).to_datetime64()))
    return pd.Timedelta(str(value)) / pd.Timedelta(days=1)


def cells_like(days: np.ndarray, table: Table, position: int, clock: Clock) -> np.ndarray:
    """Return objects to fill a column with: in its type, zone and spelling, at the clock's step."""
    like, spelling = _times(table, position, clock.spelling)
    cells = times_from_days(days, clock, like)
    if spelling := (clock.spelling if like is None else spelling):
        return np.array([cell.strftime(spelling) for cell in cells], object)
    return cells.to_numpy(object)


def times_from_days(days: np.ndarray, clock: Clock, like: Times | None = None) -> pd.Series:
    """Round to the clock's step, within what the type can hold."""
    like = like or Times(clock.kind, np.empty(0, "M8[us]"))
    narrow = np.datetime_data(like.values.dtype)[0] == "ns"
    days = np.clip(days, *(_NANOSECOND_REACH if narrow else _YEARS_1_TO_9999))
    if months := _MONTHS.get(clock.step):
        steps = np.round(days / (365.2425 / 12 * months)).astype(np.int64)
        values = (steps * months).astype("M8[M]").astype("M8[us]")
    else:
        tick = _TICKS[clock.step]
        ticks = np.round(days * (_DAY // tick)).astype(np.int64) * tick
        ticks = ticks.clip(0, _DAY - tick) if like.kind == "time" else ticks
        values = ticks.view("m8[us]" if like.kind in ("time", "duration") else "M8[us]")
    return like._replace(values=values).to_series()


def _days(values: np.ndarray) -> np.ndarray:
    values = values.astype(f"{values.dtype.kind}8[us]")
    return np.where(np.isnat(values), np.nan, values.view(np.int64) / _DAY)


def _step(seen: np.ndarray) -> str:
    seen = seen.astype(f"{seen.dtype.kind}8[us]")
    if seen.dtype.kind == "M" and (seen == seen.astype("M8[M]")).all():
        months = seen.astype("M8[M]").view(np.int64)
        return next(step for step, size in _MONTHS.items() if not (months % size).any())
    return next(step for step, size in _TICKS.items() if not (seen.view(np.int64) % size).any())


def _times(table: Table, position: int, known: str | None) -> tuple[Times | None, str | None]:
    """Return a column's times and, if they are text, its spelling; `known` is tried first."""
    column = table.column(position)
    if column.dtype.kind in "biuf":
        return None, None
    if (times := read_times(column)) is not None:
        return times, None
    found = column_values(table, position).without_markers()
    texts = [str(value).strip() for value in found.values]
    if not texts or not DATE_TEXT.fullmatch(texts[0]):
        return None, None
    spelling = _spelling(table.names[position], texts, known)
    moments = np.array([*(_parsed(text, spelling) for text in texts), None], "M8[us]")[found.codes]
    if spelling in _HOURS:
        return Times("time", moments - moments.astype("M8[D]")), spelling
    return Times("datetime" if "%M" in spelling else "date", moments), spelling


def _parsed(text: str, spelling: str) -> dt.datetime | None:
    try:
        return dt.datetime.strptime(text, spelling)
    except ValueError:
        return None


def _spelling(name: str, texts: list[str], known: str | None) -> str:
    if known and all(_parsed(text, known) for text in texts):
        return known
    possible = [spelling for spelling in _SPELLINGS if _parsed(texts[0], spelling)]
    fitting = [x for x in possible if all(_parsed(text, x) for text in texts)]
    if len({tuple(_parsed(text, x) for text in texts) for x in fitting}) == 1:
        return fitting[0]
    if fitting:
        doubt = f"in {texts[0]!r} and the rest, either the day or the month may come first"
    else:
        odd = next(text for text in texts if not possible or not _parsed(text, possible[0]))
        doubt = f"{odd!r} is in no known form, or in another than the rest"
    raise InputError(
        f"Column {name!r} holds dates or times as text, but {doubt}. Write them all as "
        "2024-12-31 or 2024-12-31 23:59, or convert them with pandas.to_datetime."
    )
