"""The posterior of a function of the parameters."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxgibbs import diagnostics
from jaxgibbs.errors import InputError
from jaxgibbs.options import checks_kinds
from jaxgibbs.results.draw_plots import Plots
from jaxgibbs.results.entries import Naming, axis_labels, flatten
from jaxgibbs.results.fit_display import MOST_ROWS
from jaxgibbs.results.posterior import Posterior
from jaxgibbs.results.summary import summary_of_draws

_THE_REST = "Its .summary().to_string() has every row."


class Derived:
    """Draws of a number, a vector or a matrix that was computed from each draw of a fit.

    Means, intervals and probabilities come as a float, a Series or a DataFrame to match.

    Attributes:
        name: What it is called in tables and plots.
        draws: (chain, draw, ...).
    """

    def __init__(self, name: str, draws: np.ndarray, naming: Naming, posterior: Posterior) -> None:
        self.name, self.draws, self._naming = name, draws, naming
        self._posterior = posterior

    def mean(self) -> Any:
        """Return the posterior mean. That of a true-or-false function is its probability."""
        return self._labelled(self.draws.mean(axis=(0, 1)))

    @checks_kinds
    def interval(self, prob: float = 0.95) -> tuple[Any, Any]:
        """Return the two ends of the equal-tailed interval."""
        low, high = np.moveaxis(diagnostics.eti(self.draws, prob), -1, 0)
        return self._labelled(low), self._labelled(high)

    @checks_kinds
    def probability(self, *, above: float | None = None, below: float | None = None) -> Any:
        """Return the posterior probability of lying above one limit, below another, or both."""
        if above is None and below is None:
            raise InputError("Give a limit, as in probability(above=0).")
        low, high = -np.inf if above is None else above, np.inf if below is None else below
        share = ((low < self.draws) & (self.draws < high)).mean(axis=(0, 1))
        return self._labelled(np.where(np.isnan(self.draws[0, 0]), np.nan, share))

    @checks_kinds
    def summary(self, prob: float = 0.95, interval: Literal["eti", "hdi"] = "eti") -> pd.DataFrame:
        """Return a row for each entry, with the columns of `Fit.summary`."""
        draws, names = flatten(self._naming, {self.name: self.draws}, diagonal=False)
        groups = self._posterior.options.num_superchains
        return summary_of_draws(draws, names, prob, interval, groups)

    @property
    def plot(self) -> Plots:
        """Its plots, as those of `Fit.plot`."""
        return Plots(self._posterior, self._naming, {self.name: self.draws})

    def __repr__(self) -> str:
        table = self.summary()
        text = table.to_string(max_rows=MOST_ROWS, float_format="{:.5g}".format)
        return f"{text}\n{_THE_REST}" if len(table) > MOST_ROWS else text

    def _repr_html_(self) -> str:
        table = self.summary()
        html = table.to_html(max_rows=MOST_ROWS, float_format="{:.5g}".format, border=0)
        return f"{html}<p><small>{_THE_REST}</small></p>" if len(table) > MOST_ROWS else html

    def _labelled(self, values: np.ndarray) -> Any:
        if not np.ndim(values):
            return float(values)
        *rows, last = axis_labels(self._naming, self.name, values.shape)
        if not rows:
            return pd.Series(values, list(last), name=self.name)
        index = pd.MultiIndex.from_product(rows) if len(rows) > 1 else list(rows[0])
        return pd.DataFrame(values.reshape(-1, len(last)), index, list(last))
