"""A block of 0/1 columns with a single 1 in each row, modelled as one category.

The block's first column stands for it in the schema, with the names of all as its levels.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError
from jaxgibbs.phrases import listing
from jaxgibbs.tables.column_values import column_numbers
from jaxgibbs.tables.filling import Fill
from jaxgibbs.tables.frames import Table

_FEWEST_ROWS, _MOST_ROWS = 10, 5000


def block_cells(table: Table, positions: Sequence[int]) -> np.ndarray:
    """Return a block's cells (n, k), NaN in the gaps, once they are known to suit it."""
    cells = np.column_stack([column_numbers(table, position) for position in positions])
    ones, zeros = (np.sum(cells == value, axis=1) for value in (1, 0))
    faults = {
        "a value other than 0 and 1": ones + zeros < np.sum(~np.isnan(cells), axis=1),
        "more than one 1": ones > 1,
        "only zeros": zeros == len(positions),
    }
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(
                f"The `one_hot` block {listing(table.names[at] for at in positions)} has {fault} "
                f"in {rows.sum():,} row(s), first in {table.describe_row(int(rows.argmax()))}. "
                "Correct them or make them missing. If a level has no column, add one."
            )
    return cells


def block_codes(cells: np.ndarray) -> np.ndarray:
    """Return the place of each row's 1, or NaN if it could be in two places."""
    is_possible = np.where((cells == 1).any(axis=1)[:, None], cells == 1, np.isnan(cells))
    return np.where(is_possible.sum(axis=1) == 1, is_possible.argmax(axis=1), np.nan)


def block_fills(
    table: Table, positions: Sequence[int], rows: np.ndarray, drawn: np.ndarray
) -> dict[int, Fill]:
    """Return each column's fill, given the codes that were `drawn` for some `rows`."""
    codes = block_codes(cells := block_cells(table, positions))
    codes[rows], fills = drawn, {}
    for code, position in enumerate(positions):
        own = np.flatnonzero(np.isnan(cells[:, code]) & ~np.isnan(codes))
        is_boolean = pd.api.types.infer_dtype(table.column(position)) == "boolean"
        fills[position] = Fill(own, (codes[own] == code).astype(object if is_boolean else float))
    return fills


def find_blocks(cells: np.ndarray) -> list[list[int]]:
    """Find sets of 0/1 columns (n, k) that have gaps, and one 1 in every row that has none."""
    cells, blocks, free = cells[:_MOST_ROWS], [], list(range(cells.shape[1]))
    ones = (cells == 1).astype(float)
    are_exclusive = ones.T @ ones == 0
    while free:
        block = [free.pop(0)]
        for other in free:
            if not are_exclusive[other, block].all():
                continue
            totals = cells[:, (block := [*block, other])].sum(axis=1)
            whole = totals[~np.isnan(totals)]
            if _FEWEST_ROWS <= len(whole) == whole.sum():
                blocks += [block] * (len(whole) < len(totals))
                free = [j for j in free if j not in block]
                break
    return blocks
