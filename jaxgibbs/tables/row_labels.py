"""Put a frame's row labels among its columns."""

from collections.abc import Container

import pandas as pd

from jaxgibbs.errors import InputError
from jaxgibbs.tables.codebook import Codebook


def has_row_labels(index: pd.Index, book: Codebook) -> bool:
    """Unnamed whole numbers are left over from filtering or sorting, unless a file gave them."""
    if any(name is not None for name in index.names):
        return True
    if book.row_names:
        return not index.equals(pd.RangeIndex(len(index)))
    levels = (index.get_level_values(j) for j in range(index.nlevels))
    return any(level.inferred_type != "integer" for level in levels)


def insert_row_labels(frame: pd.DataFrame, index: pd.Index, at: int, unnamed: str) -> None:
    """Insert each level of `index`, unless the frame has it as a column already."""
    for level in reversed(range(index.nlevels)):
        name, values = index.names[level], index.get_level_values(level)
        taken = [j for j, other in enumerate(frame.columns) if str(other) == str(name)]
        if name is not None and taken and values.equals(pd.Index(frame.iloc[:, taken[0]])):
            continue
        if name is None or taken:
            name = unnamed + (str(level + 1) if index.nlevels > 1 else "")
        frame.insert(at, str(name), values, allow_duplicates=True)


def check_stackable(names: Container) -> None:
    if taken := [name for name in (".imp", ".id") if name in names]:
        raise InputError(
            f"The table already has a column {taken[0]!r}, which stacking adds. Rename it; or, if "
            "the table holds stacked imputations, impute its original rows alone."
        )
