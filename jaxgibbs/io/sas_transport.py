"""What pyreadstat leaves undone in a SAS transport file: its members, special gaps and zeros."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.io.source import Log
from jaxgibbs.phrases import listing

_CARD = 80  # the file is a sequence of records of this many bytes
_SMALLEST = 16.0**-65  # what some programs make of the format's zero, and then write again


def first_member(data: bytes, log: Log) -> bytes:
    """Cut off any further data sets, which would be read as rows of the first."""
    starts = _headers(data, rb"MEMB(ER|V8)")
    if len(starts) < 2:
        return data
    names = [data[at + 2 * _CARD + 8 :][:8].decode("latin-1").strip() for at in starts]
    log.warnings.append(
        f"Read the data set {names[0]!r} only. For {listing(names[1:])}, export each by itself."
    )
    return data[: starts[1]]


def with_special_values(frame: pd.DataFrame, data: bytes, meta: Any) -> dict[str, pd.Series]:
    """Mend the frame's zeros, and return the letters of special missing values, by column.

    A missing number's first byte is its letter; a zero's other bytes are all zero."""
    widths = [meta.variable_storage_width[name] for name in frame.columns]
    start = _headers(data, rb"OBS")[0] + _CARD
    cells = np.frombuffer(data, np.uint8, len(frame) * sum(widths), start)
    fields = np.split(cells.reshape(len(frame), sum(widths)), np.cumsum(widths)[:-1], axis=1)
    letters = {}
    for name, field in zip(list(frame.columns), fields, strict=True):
        if meta.readstat_variable_types[name] == "string":
            continue
        values = frame[name].to_numpy(float)
        gaps = np.isnan(values)
        zero = ~gaps & (~field[:, 1:].any(axis=1) | (np.abs(values) <= _SMALLEST))
        frame[name] = np.where(zero, 0.0, values)
        if (special := gaps & (field[:, 0] != ord("."))).any():
            letters[name] = pd.Series(field[:, 0]).map(chr).where(special)
    return letters


def _headers(data: bytes, name: bytes) -> list[int]:
    found = re.finditer(rb"HEADER RECORD\*{7}" + name, data)
    return [match.start() for match in found if match.start() % _CARD == 0]
