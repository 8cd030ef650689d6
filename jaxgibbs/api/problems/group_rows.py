"""Split a table, and its options, by the levels of one column."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from jaxgibbs.api.archive import stored
from jaxgibbs.errors import InputError
from jaxgibbs.options import ModelOptions
from jaxgibbs.tables import Schema, Table, locate_columns
from jaxgibbs.tables.cells import column_values, level_codes
from jaxgibbs.tables.frames import PandasTable, listing

_FEWEST_ROWS = 3


class GroupTable(PandasTable):
    """Some rows of a table. Messages number them as the whole table does."""

    def __init__(self, whole: Table, frame: pd.DataFrame, positions: np.ndarray) -> None:
        super().__init__(frame.iloc[positions])
        self.whole, self.positions_in_whole, self.labelled = whole, positions, whole.labelled

    def describe_row(self, row: int) -> str:
        return self.whole.describe_row(int(self.positions_in_whole[row]))


@stored("groups")
@dataclass(frozen=True, eq=False)
class Groups:
    name: str  # of the column
    levels: tuple[Any, ...]

    def split(self, schema: Schema, table: Table) -> Iterator[tuple[int, GroupTable]]:
        """Yield the number and the rows of each group that the table has."""
        position = locate_columns(schema, table).get(self.name)
        if position is None:
            raise InputError(
                f"The new rows lack column {self.name!r}, which picks their model. Add it."
            )
        numbers, frame = self._numbers(table, position), table.to_pandas()
        order = np.argsort(numbers, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            yield int(numbers[rows[0]]), GroupTable(table, frame, rows)

    def _numbers(self, table: Table, position: int) -> np.ndarray:
        found = column_values(table, position)
        if (gaps := np.flatnonzero(found.codes < 0)).size:
            raise InputError(
                f"Column {self.name!r}, given as `by`, has {gaps.size} missing value(s), the first "
                f"in {table.describe_row(int(gaps[0]))}. Give those rows a group, which may be a "
                "new one such as 'unknown', or leave `by` out to have the column imputed."
            )
        numbers = level_codes(found.values, self.levels)
        if len(self.levels) in numbers:
            code = numbers.index(len(self.levels))
            raise InputError(
                f"Column {self.name!r} holds {found.values[code]!r} in "
                f"{table.describe_row(found.first_row(code))}, a group that was not fitted (those "
                f"were {listing(self.levels)}). Fit again on rows that include it."
            )
        return np.array(numbers)[found.codes]


def find_groups(table: Table, options: ModelOptions) -> Groups:
    """Return the groups of the `by` column, in a categorical's own order or else sorted."""
    if options.cells:
        raise InputError("`by` cannot be combined with `cells`. Fit that row's group by itself.")
    positions = [] if isinstance(options.by, list) else table.positions(options.by, "by")
    if len(positions) != 1:
        raise InputError(
            f"`by` is {options.by!r}, but must name one column. To cross several, join their "
            "values into a new column."
        )
    name, found = table.names[positions[0]], column_values(table, positions[0])
    small = [level for level, n in zip(found.values, found.counts, strict=True) if n < _FEWEST_ROWS]
    if small:
        raise InputError(
            f"Column {name!r}, given as `by`, has {len(small)} group(s) of fewer than "
            f"{_FEWEST_ROWS} rows, too few for a model of their own: {listing(small)}. Merge "
            "them, or give the column as `cluster`, which lets groups borrow from each other."
        )
    levels = found.values
    if not isinstance(table.column(positions[0]).dtype, pd.CategoricalDtype):
        with suppress(TypeError):  # mixed types stay as they appear
            levels = sorted(levels)
    return Groups(name, tuple(levels))


def group_options(
    options: ModelOptions, table: Table, schema: Schema, rows: GroupTable
) -> ModelOptions:
    """Return the options for one group, whose columns keep the types of the whole table's."""
    labels = dict(zip(table.names, _distinct_labels(table), strict=True))
    types = {
        labels[c.name]: list(c.levels) if c.type == "ordinal" else c.type for c in schema.modelled
    }
    left_out = [c.name for c in schema.columns if not c.is_modelled and c.type != "conditioned"]
    by = table.names[table.positions(options.by, "by")[0]]
    censored = options.censored
    if isinstance(censored, Mapping):  # what is malformed is refused later, with the other options
        censored = {
            label: [_at_rows(side, rows) for side in sides] if is_list_like(sides) else sides
            for label, sides in censored.items()
        }
    exclude = [labels[name] for name in (*left_out, by)]
    return replace(options, by=None, types=types, exclude=exclude, censored=censored)


def _distinct_labels(table: Table) -> tuple[Any, ...]:
    return table.labels if len(set(table.labels)) == table.num_columns else table.names


def _at_rows(side: Any, rows: GroupTable) -> Any:
    """Cut one side of the censoring intervals, if it has a value a row, down to a group."""
    if np.ndim(side) != 1:
        return side
    if len(side) != rows.whole.num_rows:
        raise InputError(
            f"`censored` has {len(side)} limits for {rows.whole.num_rows} rows. Give one a row."
        )
    if isinstance(side, pd.Series) and not side.index.equals(rows.whole.index):
        with suppress(KeyError, ValueError):
            side = side.loc[rows.whole.index]
    return pd.Series(side).to_numpy()[rows.positions_in_whole]
