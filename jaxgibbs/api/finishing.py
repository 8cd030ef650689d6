"""What happens to drawn values on their way into a completed table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxgibbs.api.archive import stored
from jaxgibbs.options import ModelOptions
from jaxgibbs.tables import Schema, Table, cell_mask, decode


@stored("finishing")
@dataclass(frozen=True, eq=False)
class Finishing:
    keep_missing: np.ndarray | None = None  # (rows, all columns): true cells stay empty

    @classmethod
    def from_options(cls, table: Table, schema: Schema, options: ModelOptions) -> "Finishing":
        mask = options.keep_missing
        return cls(None if mask is None else cell_mask(table, mask))

    def for_new_rows(self) -> "Finishing":
        """Return it without what belongs to the fitted rows."""
        return replace(self, keep_missing=None)

    def storable(self) -> "Finishing":
        """Return it without functions, which a file cannot hold."""
        return self

    def with_functions(self, derived: Mapping[Any, Callable] | None) -> "Finishing":
        """Give a loaded one its functions back."""
        return self

    def complete(self, schema: Schema, table: Table, matrix: np.ndarray, gaps: np.ndarray) -> Any:
        """Return the table, with the gaps of its encoded `matrix` filled by `gaps`."""
        filled = np.array(matrix)
        filled[np.isnan(matrix)] = gaps
        return decode(schema, table, filled, self.keep_missing)
