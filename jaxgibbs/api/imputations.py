"""The m completed versions of a table."""

import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxgibbs.api.finishing import Finishing
from jaxgibbs.api.problem import Draw
from jaxgibbs.api.selection import spread_draws
from jaxgibbs.tables import Table

if TYPE_CHECKING:
    from jaxgibbs.api.fit import Fit

# The mean averages over as many draws as this many gaps allow, within these limits.
_MEAN_CELLS, _FEWEST_MEAN_DRAWS, _MOST_MEAN_DRAWS = 20_000_000, 40, 400


class Imputations(Sequence):
    """A sequence of completed tables, each made on demand and the same on every access.

    Attributes:
        fit: The posterior that they were drawn from.
        seed: The seed of their noise.
    """

    def __init__(
        self, fit: "Fit", table: Table, finishing: Finishing, draws: list[Draw], seed: int
    ) -> None:
        assert fit._problem.schema is not None
        self.fit, self.seed = fit, seed
        self._schema, self._table, self._finishing = fit._problem.schema, table, finishing
        self._draws = draws
        self._imputer = fit._problem.imputer(table, fit._options.device)

    def __len__(self) -> int:
        return len(self._draws)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There are {len(self)} imputations, so there is no number {index}.")
        number = operator.index(index) % len(self)
        return self._complete(self._imputer.draw(self._draws[number], self.seed, number))

    def mean(self) -> Any:
        """Return one table of posterior means, and of modes for categories.

        It suits prediction. For inference it understates spread: analyse each table, and pool.
        """
        wanted = _MEAN_CELLS // max(self._imputer.matrix.size // 5, 1)
        count = min(max(wanted, _FEWEST_MEAN_DRAWS), _MOST_MEAN_DRAWS)
        draws = spread_draws(self.fit, count) or self._draws
        return self._complete(self._imputer.mean(draws, self.seed))

    def _complete(self, gaps: Any) -> Any:
        return self._finishing.complete(self._schema, self._table, self._imputer.matrix, gaps)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.fit, self._table, self._finishing, self._draws, self.seed)

    def __repr__(self) -> str:
        return f"{len(self)} imputations of {self._table.num_rows:,} rows\n{self.fit!r}"
