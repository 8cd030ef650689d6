"""The m completed versions of a table."""

import operator
import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxgibbs.api.finishing import Finishing, negative_warning
from jaxgibbs.api.problem import Draw
from jaxgibbs.api.problems.completion import Noise
from jaxgibbs.api.selection import spread_draws
from jaxgibbs.engine.devices import place_on_one
from jaxgibbs.errors import InputError, warn
from jaxgibbs.tables import Table, as_table
from jaxgibbs.tables.carrying import codebook_attrs, without_codebook
from jaxgibbs.tables.codebook import Codebook
from jaxgibbs.tables.row_labels import has_row_labels, insert_row_labels

if TYPE_CHECKING:
    from jaxgibbs.api.fit import Fit
    from jaxgibbs.api.imputation_plots import ImputationPlots
    from jaxgibbs.api.sensitivity import TippingPoint

Analysis = Callable[[Any], Any] | str

# The mean averages over as many draws as this many gaps allow, within these limits.
_MEAN_CELLS, _FEWEST_MEAN_DRAWS, _MOST_MEAN_DRAWS = 20_000_000, 40, 400
# The first imputations, within these limits, are searched for negative values at once, and their
# draws are kept: a latent model's are costly. The rest are searched on access.
_FIRST_CELLS, _MOST_FIRST = 2_000_000, 20


class Imputations(Sequence):
    """A sequence of completed tables, each made on demand and the same on every access.

    Attributes:
        fit: The posterior that they were drawn from.
        seed: The seed of their noise.
    """

    def __init__(
        self, fit: "Fit", table: Table, finishing: Finishing, draws: list[Draw], seed: int
    ) -> None:
        self._attach(fit, table, finishing.with_kinds_kept(table), draws, seed, {})
        self._warn_of_negatives(map(self._gaps, range(len(self))[: self._num_first]))

    def __len__(self) -> int:
        return len(self._draws)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There are {len(self)} imputations, so there is no number {index}.")
        gaps = self._gaps(operator.index(index) % len(self))
        self._warn_of_negatives([gaps])
        return self._complete(gaps)

    def __iter__(self) -> Any:
        # Sequence's own would take an IndexError in a user's function for the end.
        return (self[number] for number in range(len(self)))

    def mean(self) -> Any:
        """Return one table of posterior means, and of modes for categories.

        It suits prediction. For inference it understates spread: analyse each table, and pool.
        """
        return self._complete(self._mean_gaps())

    def stacked(self, include_original: bool = False) -> pd.DataFrame:
        """Return all tables in one pandas frame, after the columns `.imp` and `.id`, both from 1.

        Row labels follow them, unless they are unnamed whole numbers. `include_original` puts the
        incomplete table first, as `.imp` 0, for R's `mice::as.mids`.
        """
        frames = {0: self._table.to_pandas()} if include_original else {}
        for number, table in enumerate(self, 1):
            frames[number] = table if isinstance(table, pd.DataFrame) else _as_frame(table)
        return stack_tables(frames, self._table.codebook)

    def write(
        self,
        path: str | os.PathLike[str],
        *,
        mean: bool = False,
        include_original: bool = False,
        safe_text: bool = False,
        format: str | None = None,
    ) -> None:
        """Write the stacked tables, in the format that the path's ending names.

        Args:
            mean: Write one table of posterior means and modes instead.
            include_original: Also write the incomplete table, as imputation 0.
            safe_text: In a text file, put an apostrophe before what a spreadsheet would run.
            format: csv, csv2, tsv, whitespace, xlsx, parquet, feather, dta or sav, whatever the
                ending.
        """
        from jaxgibbs.tables.files import write_table

        if mean and include_original:
            raise InputError(
                "`mean` writes one table, so it cannot `include_original`. Choose one."
            )
        table = _as_frame(self.mean()) if mean else self.stacked(include_original)
        if mean:
            _describe(table, self._table.codebook)
        write_table(table, path, format=format, safe_text=safe_text)

    def cells(self, prob: float = 0.95, num_draws: int = 400) -> pd.DataFrame:
        """Return each imputed cell's row, column, posterior mean, sd and interval (low, high).

        Cells of categories have their `mode` and its `probability` instead. The figures come from
        `num_draws` draws, however many imputations there are.
        """
        from jaxgibbs.api.uncertainty import cell_table

        return cell_table(self, prob, num_draws)

    def analyze(self, analysis: Analysis) -> list[Any]:
        """Return the results of an analysis of each table, as for `jaxgibbs.analysis.pool_d1`.

        `analysis` is a function of one table, or a formula such as "y ~ x1 + x2": a logistic
        regression if y has two values, and otherwise a linear one.
        """
        from jaxgibbs.analysis.formulas import as_function

        return list(map(as_function(analysis), self))

    def pool(
        self, analysis: Analysis, df_complete: Any = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """Analyse each table, and pool the results by Rubin's rules as `jaxgibbs.pool` does.

        `analysis` is a formula (see `analyze`), or a function of one table that returns a
        statsmodels result or (estimates, their variances or covariance[, degrees of freedom]).
        """
        from jaxgibbs.analysis.pooling import pool

        return pool(self.analyze(analysis), None, df_complete, prob=prob)

    def tipping_point(
        self,
        analysis: Analysis,
        column: Hashable,
        deltas: Iterable[float] | None = None,
        *,
        term: Hashable | None = None,
        rows: Any = None,
        null: float = 0.0,
        prob: float = 0.95,
    ) -> "TippingPoint":
        """Pool an analysis again with a column's imputed values shifted by each of `deltas`.

        Args:
            analysis: As for `pool`.
            column: The column of numbers whose gaps may be missing not at random.
            deltas: Shifts, added to any `delta` option. None: nine, within two of the column's
                standard deviations either way.
            term: The estimate to follow. It may be left out if only one is not an intercept.
            rows: A mask of the rows to shift, such as one arm of a trial. None: all.
            null: The value whose place inside or outside the interval is the conclusion.
            prob: The level of the intervals.
        """
        from jaxgibbs.api.sensitivity import tipping_point

        return tipping_point(self, analysis, column, deltas, term, rows, null, prob)

    @property
    def plot(self) -> "ImputationPlots":
        """The plots: `plot.patterns()`, `plot.distributions()` and `plot.correlations()`."""
        from jaxgibbs.api.imputation_plots import ImputationPlots

        return ImputationPlots(self)

    def report(self, path: str | os.PathLike, notes: Iterable[str] = ()) -> None:
        """Write one self-contained HTML page on the table, the model and the imputations.

        `notes` say how the table was read. By default they are those that `read_table` left.
        """
        from jaxgibbs.api.reporting import write_report

        write_report(self, path, notes)

    def __repr__(self) -> str:
        from jaxgibbs.api.overview import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from jaxgibbs.api.overview import as_html

        return as_html(self)

    def __getstate__(self) -> tuple[Any, ...]:
        return self.fit, self._table, self._finishing, self._draws, self.seed, self._negatives

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._attach(*state)

    def _attach(
        self,
        fit: "Fit",
        table: Table,
        finishing: Finishing,
        draws: list[Draw],
        seed: int,
        negatives: dict[str, int],
    ) -> None:
        assert fit._problem.schema is not None
        self.fit, self.seed = fit, seed
        self._schema, self._table, self._finishing = fit._problem.schema, table, finishing
        self._draws, self._negatives = draws, dict(negatives)
        placement = place_on_one(fit._options.device)
        self._rows = fit._problem.rows_of(table, np.arange(table.num_rows), placement)
        self._places = self._rows.gaps
        self._num_first = min(max(1, _FIRST_CELLS // self._rows.matrix.size), _MOST_FIRST)
        self._first_gaps: dict[int, np.ndarray] = {}

    def _gaps(self, number: int) -> np.ndarray:
        if (gaps := self._first_gaps.get(number)) is None:
            gaps = self.fit._problem.complete(
                self._draws[number], self._rows, Noise(self.seed, number)
            )
            if number < self._num_first:
                self._first_gaps[number] = gaps
        return gaps

    def _mean_gaps(self) -> np.ndarray:
        draws = mean_draws(self.fit, self._rows.matrix.size) or self._draws
        return self.fit._problem.means(draws, self._rows, self.seed)

    def _complete(self, gaps: np.ndarray) -> Any:
        return self._finishing.complete(self._schema, self._table, self._places, gaps)

    def _warn_of_negatives(self, imputed: Iterable[np.ndarray]) -> None:
        """Warn once about each column."""
        if len(self._negatives) == len(self._finishing.non_negative):
            return
        found: dict[str, int] = {}
        for gaps in imputed:
            found |= self._finishing.negative_columns(self._schema, self._places, gaps)
        if new := {name: count for name, count in found.items() if name not in self._negatives}:
            self._negatives |= new
            warn(negative_warning(new))


def mean_draws(fit: "Fit", cells: int) -> list[Draw]:
    """Return the draws that the means of a table with this many cells average over."""
    wanted = _MEAN_CELLS // max(cells // 5, 1)
    return spread_draws(fit, min(max(wanted, _FEWEST_MEAN_DRAWS), _MOST_MEAN_DRAWS))


def stack_tables(frames: Mapping[int, pd.DataFrame], book: Codebook) -> pd.DataFrame:
    """Stack frames of the same rows under their `.imp` numbers. `book` describes each."""
    first = next(iter(frames.values()))
    if taken := [name for name in (".imp", ".id") if name in first.columns]:
        raise InputError(
            f"The table already has a column {taken[0]!r}, which stacking adds. Rename it; or, if "
            "the table holds stacked imputations, impute its original rows alone."
        )
    stacked = pd.concat(frames.values(), ignore_index=True)
    with warnings.catch_warnings():  # about the layout of a wide frame, which is no concern here
        warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
        rows = np.tile(np.arange(len(first)), len(frames))
        stacked.insert(0, ".id", rows + 1)
        stacked.insert(0, ".imp", np.repeat(list(frames), len(first)))
        if has_row_labels(first.index, book):
            insert_row_labels(stacked, first.index[rows], 2, ".rownames")
    _describe(stacked, replace(book.for_copies(len(frames)), row_names=False))
    return stacked


def _describe(completed: pd.DataFrame, book: Codebook) -> None:
    """Imputing changes no meaning, so the table's codebook holds for the completed one."""
    completed.attrs = without_codebook(completed.attrs) | codebook_attrs(completed, book)


def _as_frame(table: Any) -> pd.DataFrame:
    return as_table(table).to_pandas()
