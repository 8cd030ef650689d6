"""Whose row each row of a long table is, and at what time."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError
from jaxgibbs.phrases import listing
from jaxgibbs.tables.clocks import find_clock
from jaxgibbs.tables.column_values import Distinct, column_values, parse_number, refuse_gaps
from jaxgibbs.tables.covariates import conditioned_position
from jaxgibbs.tables.encoding import encode_column
from jaxgibbs.tables.frames import Table
from jaxgibbs.tables.inference import declare_column
from jaxgibbs.tables.schema import Column, Schema

_NUMBERED = re.compile(r"(\D*?)(\d+(?:\.\d+)?)(\D*)")
_FIRST_VISITS = ("screening", "baseline", "bl", "pre", "pretest", "before")
_LAST_VISITS = ("post", "posttest", "after", "follow-up", "followup", "final")


class Places(NamedTuple):
    """Where the n rows of a table lie."""

    subjects: np.ndarray  # (n,), numbered from 0
    labels: list  # of the subjects
    times: np.ndarray  # (n,): numbers, days, or places among named visits

    @property
    def order(self) -> np.ndarray:
        """The rows by subject, and then by time."""
        return np.lexsort((self.times, self.subjects))


@dataclass(frozen=True, eq=False)
class Timeline:
    sources: Schema  # of the time and then, unless the table is one series, of the subject
    is_ordered: bool = True  # false if the visits' names do not show their order

    @classmethod
    def fitted(cls, table: Table, subject: int | None, time: int, asked_type: Any) -> "Timeline":
        column, is_ordered = _time_column(table, time, asked_type)
        own = (
            () if subject is None else (Column(table.names[subject], subject, "nominal", 0, "id"),)
        )
        return cls(Schema((column, *own), table.num_rows, table.labelled), is_ordered)

    @property
    def time(self) -> Column:
        return self.sources.columns[0]

    @property
    def subject(self) -> str | None:
        return self.sources.columns[1].name if self.sources.columns[1:] else None

    def time_position(self, table: Table) -> int:
        return conditioned_position(table, self.time, self.sources.labelled, "time")

    def places(self, table: Table) -> Places:
        """Locate fitted or new rows. Two rows in one place are an error."""
        times = encode_column(self.time, table, self.time_position(table))
        remedy = "It is the `{}`, so fill it in or drop those rows."
        refuse_gaps(table, self.time.name, np.isnan(times), remedy.format("time"))
        found = Distinct(np.zeros(table.num_rows, int), [None])
        for column in self.sources.columns[1:]:
            position = conditioned_position(table, column, self.sources.labelled, "id")
            found = column_values(table, position)
            refuse_gaps(table, column.name, found.codes < 0, remedy.format("id"))
        places = Places(found.codes, found.values, times)
        self._refuse_repeats(table, places)
        return places

    def time_label(self, table: Table, row: int) -> str:
        """Spell a row's time as the table does."""
        cell = table.column(self.time_position(table)).iloc[row]
        return str(cell).removesuffix(" 00:00:00").removesuffix(".0")

    def _refuse_repeats(self, table: Table, places: Places) -> None:
        order = places.order
        repeats = (np.diff(places.subjects[order]) == 0) & (np.diff(places.times[order]) == 0)
        if not repeats.any():
            return
        first, second = order[repeats.argmax() :][:2].tolist()
        whose = f"{self.subject!r} is {places.labels[places.subjects[first]]!r} and "
        remedy = "Keep one row for each subject and time, or combine them"
        raise InputError(
            f"In both {table.describe_row(first)} and {table.describe_row(second)}, "
            f"{whose * bool(self.subject)}{self.time.name!r} is {self.time_label(table, first)}; "
            f"{repeats.sum():,} row(s) repeat another in that way. "
            f"{remedy if self.subject else 'If the table has several series, name them with `id`'}."
        )


def rows_with_value(codes: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return a row of each group whose code is not -1, or else -1."""
    rows, seen = np.full(groups.max() + 1, -1), np.flatnonzero(codes >= 0)[::-1]
    rows[groups[seen]] = seen
    return rows


def varying_rows(codes: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Mark the rows whose value is not the first that their group has."""
    return (codes >= 0) & (codes != codes[rows_with_value(codes, groups)[groups]])


def cell_codes(table: Table, position: int) -> np.ndarray:
    """Number a column's values, with -1 in the gaps. Compound cells all differ."""
    try:
        found = column_values(table, position)
    except InputError:
        return np.arange(table.num_rows)
    is_text = table.column(position).dtype.kind not in "biufmM"
    has_numbers = is_text and any(parse_number(x) is not None for x in found.values)
    return (found.without_markers() if has_numbers else found).codes


def _time_column(table: Table, position: int, asked_type: Any) -> tuple[Column, bool]:
    name, found = table.names[position], column_values(table, position)
    if len(found.values) < 2:
        raise InputError(f"`time` names {name!r}, which has only one time. Leave it and `id` out.")
    levels: Any = None
    dtype = table.column(position).dtype
    if isinstance(asked_type, tuple):
        levels = declare_column(table, position, asked_type).levels
    elif clock := find_clock(table, position):
        return Column(name, position, "continuous", 0, "time", clock=clock), True
    elif all(parse_number(x) is not None for x in found.without_markers().values):
        return Column(name, position, "continuous", 0, "time"), True
    elif isinstance(dtype, pd.CategoricalDtype) and (
        dtype.ordered or found.values != sorted(found.values, key=str)
    ):
        levels = found.values
    else:
        levels = _by_name(found.values)
    column = Column(name, position, "ordinal", 0, "time", tuple(levels or found.values))
    return column, levels is not None


def _by_name(levels: list) -> list | None:
    """Order names such as "Baseline", "Week 2" and "Week 10", if they leave no doubt."""
    keys, stems = {}, set()
    for level in levels:
        text = str(level).strip().lower()
        if numbered := _NUMBERED.fullmatch(text):
            keys[level] = 1, float(numbered[2])
            stems.add((numbered[1].strip(), numbered[3].strip().removesuffix("s")))
        elif text in _FIRST_VISITS:
            keys[level] = 0, _FIRST_VISITS.index(text)
        elif text in _LAST_VISITS:
            keys[level] = 2, _LAST_VISITS.index(text)
    is_clear = len(set(keys.values())) == len(levels) and len(stems) < 2
    return sorted(levels, key=keys.__getitem__) if is_clear else None


def unordered_error(timeline: Timeline, purpose: str) -> InputError:
    name = timeline.time.name
    return InputError(
        f"{purpose} needs the order of the times in {name!r}, which their names do not show: "
        f"{listing(timeline.time.levels)}. List them in order, as in types={{{name!r}: [...]}}."
    )
