"""The types that an SPSS file's measure levels give to its columns of numbers."""

import numpy as np
import pandas as pd

from jaxgibbs.tables import limits
from jaxgibbs.tables.column_values import column_numbers
from jaxgibbs.tables.frames import Table

_FEW_LEVELS = 10
_ROWS_PER_LEVEL = 2


def declared_measures(table: Table) -> dict[int, str]:
    """Return "nominal" or "ordinal" by position, where the file says so and the values agree.

    Many programs call every column nominal. So a column with many values stays one of numbers.
    """
    book = table.codebook
    if not book.measures:
        return {}
    chosen = "scale" in book.measures.values()
    found = {}
    for position, name in enumerate(map(str, table.labels)):
        measure = book.measures.get(name)
        numeric = table.column(position).dtype.kind in "iuf"
        if measure in ("nominal", "ordinal") and numeric:
            trusted = chosen or measure == "ordinal" or name in book.value_labels
            most = limits.MAX_INFERRED_TEXT_LEVELS if trusted else _FEW_LEVELS
            if _are_levels(column_numbers(table, position), most, whole=measure == "nominal"):
                found[position] = str(measure)
    return found


def _are_levels(numbers: np.ndarray, most: int, whole: bool) -> bool:
    seen = numbers[~np.isnan(numbers)]
    levels = pd.unique(seen)
    few = len(levels) <= min(most, len(seen) / _ROWS_PER_LEVEL)
    return few and not (whole and (levels % 1).any())
