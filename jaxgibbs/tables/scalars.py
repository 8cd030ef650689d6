"""Labels, levels and object cells as JSON values that keep their Python type."""

import datetime as dt
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError


def _zoned(text: str, zone: str | None, unit: str) -> pd.Timestamp:
    stamp = pd.Timestamp(text).as_unit(unit)
    return stamp.tz_convert(zone) if zone else stamp


# tag: (type, value -> parts, parts -> value). A subclass comes before its base.
_CODECS: dict[str, tuple[type, Callable[[Any], Any], Callable[..., Any]]] = {
    "NA": (type(pd.NA), lambda x: (), lambda: pd.NA),
    "NaT": (type(pd.NaT), lambda x: (), lambda: pd.NaT),
    "float": (float, lambda x: (repr(x),), float),
    "complex": (complex, lambda x: (x.real, x.imag), complex),
    "decimal": (Decimal, lambda x: (str(x),), Decimal),
    "bytes": (bytes, lambda x: (x.hex(),), bytes.fromhex),
    "uuid": (UUID, lambda x: (str(x),), UUID),
    "tuple": (tuple, tuple, lambda *items: items),
    "list": (list, tuple, lambda *items: list(items)),
    "array": (np.ndarray, lambda x: (x.tolist(), x.dtype.str), np.array),
    "set": (set, tuple, lambda *items: set(items)),
    "dict": (dict, lambda x: x.items(), lambda *items: dict(items)),
    "interval": (pd.Interval, lambda x: (x.left, x.right, x.closed), pd.Interval),
    "period": (pd.Period, lambda x: (str(x), x.freqstr), pd.Period),
    "timestamp": (
        pd.Timestamp,
        lambda x: (x.isoformat(), getattr(x.tz, "key", None), x.unit),
        _zoned,
    ),
    "duration": (pd.Timedelta, lambda x: (x.value,), pd.Timedelta),
    "datetime": (dt.datetime, lambda x: (x.isoformat(),), dt.datetime.fromisoformat),
    "date": (dt.date, lambda x: (x.isoformat(),), dt.date.fromisoformat),
    "time": (dt.time, lambda x: (x.isoformat(),), dt.time.fromisoformat),
    "timedelta": (dt.timedelta, lambda x: (x.days, x.seconds, x.microseconds), dt.timedelta),
    "datetime64": (np.datetime64, lambda x: (str(x),), np.datetime64),
}


def scalar_to_json(value: Any) -> Any:
    """Return a JSON scalar, or else `[tag, *parts]`."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    for tag, (kind, split, _) in _CODECS.items():
        if isinstance(value, kind):
            return [tag, *map(scalar_to_json, split(value))]
    raise InputError(
        f"The value {value!r} is a {type(value).__name__}, which cannot be saved. "
        "Convert its column to text, or save with include_data=False."
    )


def scalar_from_json(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    tag, *parts = value
    return _CODECS[tag][2](*map(scalar_from_json, parts))
