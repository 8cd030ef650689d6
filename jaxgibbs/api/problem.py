"""What a Fit needs of a model that has been set up for one table."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from jaxgibbs.engine.devices import Placement
from jaxgibbs.engine.model import Sampler
from jaxgibbs.tables import Schema, Table

Draw = Mapping[str, np.ndarray]
"""The recorded values of one draw of one chain."""


class Imputer(Protocol):
    """Fills the gaps of some rows. Its results follow `np.nonzero(np.isnan(matrix))`.

    Values are in the data's units, and categories are level codes. NaN leaves a gap empty.
    """

    matrix: np.ndarray  # (n, p): the rows' modelled columns, as `tables.encode` gives them

    def draw(self, parameters: Draw, seed: int, number: int) -> np.ndarray:
        """Return imputation `number`. A row's noise depends on seed, number and its position."""

    def mean(self, draws: Sequence[Draw], seed: int) -> np.ndarray:
        """Return posterior means, and modes for categories, averaged over the draws."""


class Problem(Protocol):
    """A model with its prior and data. It is a frozen dataclass marked `@stored`, to be saved."""

    @property
    def columns(self) -> Sequence[str]:
        """The modelled columns, in the order of the draws."""

    @property
    def schema(self) -> Schema | None:
        """How tables are encoded and filled; None if the model imputes nothing."""

    @property
    def axes(self) -> Mapping[str, tuple[str, ...]]:
        """The axes of each value. A value whose last two have one name is symmetric."""

    @property
    def labels(self) -> Mapping[str, Sequence[Any]]:
        """The labels along each axis."""

    @property
    def has_rows(self) -> bool:
        """Whether it still holds what sampling needs."""

    def describe(self) -> str:
        """Say what the model and its prior are, in a phrase."""

    def sampler(self, placement: Placement, dtype: np.dtype) -> Sampler:
        """Lay the data out for the engine."""

    def imputer(self, table: Table, device: Any, first_row: int = 0) -> Imputer:
        """Prepare to fill the fitted table or new rows, numbered from `first_row`."""

    def without_rows(self) -> "Problem":
        """Return it with all that derives from single rows left out; it can still impute."""
