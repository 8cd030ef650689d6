"""Dates, times and durations of any library, unit and zone, as NumPy's."""

import datetime as dt
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

TimeKind = Literal["date", "datetime", "time", "duration"]


class Times(NamedTuple):
    kind: TimeKind
    values: np.ndarray  # datetime64 as a local clock shows it, or timedelta64; NaT where missing
    zone: Any = None
    period: str | None = None  # the frequency of periods, whose starts are the values

    @property
    def seen(self) -> np.ndarray:
        return self.values[~np.isnat(self.values)]

    def to_series(self) -> pd.Series:
        """Return them in pandas' usual type, which for dates and times of day is objects."""
        if self.kind == "date":
            return pd.Series(self.values.astype("M8[D]").astype(object), dtype=object)
        if self.kind == "time":
            moments = (np.datetime64(0, "us") + self.values.astype("m8[us]")).astype(object)
            return pd.Series([moment and moment.time() for moment in moments], dtype=object)
        series = pd.Series(self.values)
        if self.period:
            return series.dt.to_period(self.period)
        if self.zone is None:
            return series
        winter = np.zeros(len(series), bool)
        return series.dt.tz_localize(self.zone, ambiguous=winter, nonexistent="shift_forward")


def read_times(column: pd.Series) -> Times | None:
    """Return a column's dates, times or durations; None if it holds anything else, text too."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = read_times(pd.Series(dtype.categories))
        codes = column.array.codes
        return levels and levels._replace(
            values=pd.api.extensions.take(levels.values, codes, allow_fill=True)
        )
    if isinstance(dtype, pd.ArrowDtype):
        return _arrow_times(column.array.__arrow_array__())
    if isinstance(dtype, pd.PeriodDtype):
        return _period_starts(column.array)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return Times("datetime", column.dt.tz_localize(None).to_numpy(), dtype.tz)
    if dtype.kind in "mM":
        return Times("datetime" if dtype.kind == "M" else "duration", column.to_numpy())
    return _object_times(column) if dtype == np.dtype(object) else None


def _arrow_times(column: Any) -> Times | None:
    import pyarrow as pa

    if not pa.types.is_temporal(column.type):
        return None
    if pa.types.is_date(column.type):
        return Times("date", column.cast(pa.timestamp("ms")).to_numpy())
    if pa.types.is_time(column.type):
        return Times(
            "time", column.cast(pa.time64("ns")).cast("int64").cast("duration[ns]").to_numpy()
        )
    return read_times(column.to_pandas())


def _period_starts(periods: Any) -> Times:
    """Go by ordinals, as `to_timestamp` stops at the years that nanoseconds reach."""
    starts = periods.asfreq("us", "start").asi8.view("M8[us]")
    return Times("datetime", starts, period=periods.freqstr)


def _object_times(column: pd.Series) -> Times | None:
    known = column.notna().to_numpy()
    cells = column.to_numpy()[known]
    if not len(cells) or isinstance(cells[0], str):
        return None
    held = set(map(type, cells))

    def all_are(*kinds: type) -> bool:
        return all(issubclass(kind, kinds) for kind in held)

    def spread(seen: Any, dtype: str) -> np.ndarray:
        values = np.full(len(column), "NaT", dtype)
        values[known] = seen
        return values

    if all_are(dt.timedelta, np.timedelta64):
        return Times("duration", spread(cells, "m8[us]"))
    if all_are(pd.Period) and len({cell.freqstr for cell in cells}) == 1:
        return _period_starts(pd.PeriodIndex(column).array)
    zones = {getattr(cell, "tzinfo", None) for cell in cells}
    if all_are(dt.time) and zones == {None}:
        since = [dt.datetime.combine(dt.date.min, cell) - dt.datetime.min for cell in cells]
        return Times("time", spread(since, "m8[us]"))
    if all_are(dt.date, np.datetime64) and zones == {None}:
        return Times("date" if held == {dt.date} else "datetime", spread(cells, "M8[us]"))
    if all_are(dt.datetime) and None not in zones:
        zone = cells[0].tzinfo if len(set(map(str, zones))) == 1 else dt.UTC
        local = [cell.astimezone(zone).replace(tzinfo=None) for cell in cells]
        return Times("datetime", spread(local, "M8[us]"), zone)
    return None
