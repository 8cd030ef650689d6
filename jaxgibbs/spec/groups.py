"""Split a table, and what is asked of its columns, by the levels of one column or of several."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError
from jaxgibbs.phrases import listing
from jaxgibbs.spec.columns import ColumnSpec
from jaxgibbs.tables import Column, Schema, Table, locate_columns
from jaxgibbs.tables.column_values import crossed_values, level_codes
from jaxgibbs.tables.frames import PandasTable

_FEWEST_ROWS = 3
_GAP_REMEDY = "Give those rows a group, such as 'unknown', or leave `by` out to have it imputed."


class GroupTable(PandasTable):
    """Some rows of a table. Messages number them as the whole table does."""

    def __init__(self, whole: Table, frame: pd.DataFrame, positions: np.ndarray) -> None:
        super().__init__(frame.iloc[positions])
        self.whole, self.positions_in_whole, self.labelled = whole, positions, whole.labelled

    def describe_row(self, row: int) -> str:
        return self.whole.describe_row(int(self.positions_in_whole[row]))


@dataclass(frozen=True, eq=False)
class Groups:
    name: str  # of the column, or of all of them
    levels: tuple[Any, ...]  # tuples, if there are several
    crossed: tuple[str, ...] = ()  # the columns, if there are several

    def split(self, schema: Schema, table: Table) -> Iterator[tuple[int, GroupTable]]:
        """Yield the number and the rows of each group that the table has."""
        where, names = locate_columns(schema, table), self.crossed or (self.name,)
        if lacking := [name for name in names if name not in where]:
            raise InputError(
                f"The new rows lack column {lacking[0]!r}, which picks their model. Add it."
            )
        numbers, frame = self._numbers(table, [where[name] for name in names]), table.to_pandas()
        order = np.argsort(numbers, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            yield int(numbers[rows[0]]), GroupTable(table, frame, rows)

    @contextmanager
    def naming(self, number: int) -> Iterator[None]:
        """Say of an error which group it arose in."""
        try:
            yield
        except InputError as error:
            raise InputError(f"Where {self.name!r} is {self.levels[number]!r}: {error}") from None

    def _numbers(self, table: Table, positions: list[int]) -> np.ndarray:
        found = crossed_values(table, positions, _GAP_REMEDY)
        numbers = level_codes(found.values, self.levels)
        if len(self.levels) in numbers:
            code = numbers.index(len(self.levels))
            raise InputError(
                f"Column {self.name!r} holds {found.values[code]!r} in "
                f"{table.describe_row(found.first_row(code))}, a group that was not fitted (those "
                f"were {listing(self.levels)}). Fit again on rows that include it."
            )
        return np.array(numbers)[found.codes]


def find_groups(table: Table, positions: list[int]) -> Groups:
    """Return the groups of the `by` column, in a categorical's own order or else sorted."""
    names = tuple(table.names[position] for position in positions)
    name, found = ", ".join(names), crossed_values(table, positions, _GAP_REMEDY)
    small = [level for level, n in zip(found.values, found.counts, strict=True) if n < _FEWEST_ROWS]
    if small:
        raise InputError(
            f"Column {name!r}, given as `by`, has {len(small)} group(s) of fewer than "
            f"{_FEWEST_ROWS} rows, too few for a model of their own: {listing(small)}. Merge "
            "them, or give the column as `cluster`, which lets groups borrow from each other."
        )
    levels = found.values
    if not all(isinstance(table.column(at).dtype, pd.CategoricalDtype) for at in positions):
        with suppress(TypeError):  # mixed types stay as they appear
            levels = sorted(levels)
    return Groups(name, tuple(levels), names if names[1:] else ())


def group_columns(
    schema: Schema, columns: tuple[ColumnSpec, ...], rows: GroupTable
) -> tuple[ColumnSpec, ...]:
    """Return what is asked of one group's columns, which keep the types of the whole table's."""

    def own(column: Column, asked: ColumnSpec) -> ColumnSpec:
        if not column.is_modelled:
            return (
                asked if asked.is_conditioned_on and asked.role != "by" else ColumnSpec("exclude")
            )
        censored = None if asked.censored is None else asked.censored[:, rows.positions_in_whole]
        kind = column.levels if column.type == "ordinal" else column.type
        return replace(asked, type=kind, censored=censored)

    return tuple(map(own, schema.columns, columns))
