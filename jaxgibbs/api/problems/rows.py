"""What the fits that answer questions about single rows have in common."""

from typing import TYPE_CHECKING, Any

from jaxgibbs.api.problem import Draw
from jaxgibbs.api.selection import independent_draws, spread_draws
from jaxgibbs.errors import InputError
from jaxgibbs.tables import Table, as_table

if TYPE_CHECKING:
    from jaxgibbs.api.fit import Fit

_MOST_FRESH_DRAWS = 400


def rows_to_use(fit: "Fit", data: Any) -> Table:
    """Return the new rows, or else the fitted table."""
    if data is not None:
        return as_table(data)
    if fit._table is None:
        raise InputError("This fit does not hold its table. Pass the rows as `data`.")
    return fit._table


def draws_to_average(fit: "Fit", count: int) -> list[Draw]:
    """Return up to `count` kept draws. If only moments were kept, the chains go on for some."""
    fresh = min(int(count), _MOST_FRESH_DRAWS)
    return spread_draws(fit, int(count)) or independent_draws(fit, fresh, fit.seed)
