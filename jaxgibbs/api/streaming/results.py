"""The fit of a streamed table, and its imputations, which are made as they are read or written."""

import operator
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxgibbs.api.finishing import Finishing, negative_warning
from jaxgibbs.api.fit import Fit
from jaxgibbs.api.imputations import Analysis, Imputations, mean_draws
from jaxgibbs.api.selection import independent_draws
from jaxgibbs.api.streaming.filling import MEAN, ORIGINAL, Filler
from jaxgibbs.api.streaming.first_pass import Surveyed
from jaxgibbs.api.streaming.output import Parts, check_stackable, second_pass
from jaxgibbs.api.streaming.settings import StreamOptions
from jaxgibbs.api.streaming.workers import delayed_call
from jaxgibbs.engine.memory import fits, format_bytes
from jaxgibbs.errors import InputError, warn
from jaxgibbs.options import resolve_seed, whole_number
from jaxgibbs.tables import column_numbers, locate_columns
from jaxgibbs.tables.files.columnar import to_frame
from jaxgibbs.tables.large.destination import Destination


class StreamedFit(Fit):
    """A fit whose table stays where it is."""

    _surveyed: Surveyed
    _settings: StreamOptions

    @classmethod
    def of(cls, fit: Fit, surveyed: Surveyed, settings: StreamOptions) -> "StreamedFit":
        streamed = cls.__new__(cls)
        vars(streamed).update(vars(fit), _surveyed=surveyed, _settings=settings)
        return streamed

    def impute(self, m: int = 20, data: Any = None, seed: int | None = None) -> Any:
        if data is not None:
            return super().impute(m, data, seed)
        m, seed = whole_number("m", m, 1), resolve_seed(seed)
        return StreamedImputations(self, self._surveyed, self._finishing, self._settings, m, seed)

    def extend(self, num_samples: int) -> "StreamedFit":
        return self.of(super().extend(num_samples), self._surveyed, self._settings)


class StreamedImputations(Sequence):
    """The m completed versions of a table that is not in memory.

    An item is a lazy Dask DataFrame if the table was one, and otherwise a pandas frame, if that
    fits. `batches` and `write` need little memory.

    Attributes:
        fit: The posterior that they were drawn from.
        seed: The seed of their noise.
    """

    pool = Imputations.pool

    def __init__(
        self,
        fit: Fit,
        surveyed: Surveyed,
        finishing: Finishing,
        settings: StreamOptions,
        m: int,
        seed: int,
    ) -> None:
        self.fit, self.seed, self._surveyed, self._settings = fit, seed, surveyed, settings
        schema, rows = fit._problem.schema, surveyed.excerpt
        assert schema is not None
        where, layout = locate_columns(schema, rows), rows.data.schema.remove_metadata()
        widened = tuple(
            j
            for j in (where[column.name] for column in schema.modelled if not column.is_category)
            if not pa.types.is_floating(layout[j].type) and np.isnan(column_numbers(rows, j)).any()
        )
        for j in widened:
            layout = layout.set(j, pa.field(layout[j].name, pa.float64()))
        problem, reader = fit._problem.without_rows(), surveyed.table.reader
        draws = independent_draws(fit, m, seed)
        self._filler = Filler(problem, finishing, draws, (), seed, reader, layout, widened)

    def __len__(self) -> int:
        return len(self._filler.draws)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        return self._table(self._filler, self._number(index))

    def __iter__(self) -> Iterator[Any]:
        return (self[number] for number in range(len(self)))

    def mean(self) -> Any:
        """Return one table of posterior means. It suits prediction, and understates spread."""
        return self._table(self._mean_filler, MEAN)

    def analyze(self, analysis: Analysis) -> list[Any]:
        """Return the results of an analysis of each table, as `Imputations.analyze` does.

        A function gets the items as they are. A formula needs each table in memory in turn.
        """
        lazy = isinstance(analysis, str) and self._surveyed.table.frame is not None
        tables: Any = (table.compute() for table in self) if lazy else self
        return Imputations.analyze(tables, analysis)

    def batches(self, index: int) -> Iterator[pd.DataFrame]:
        """Yield one imputation a few rows at a time, as pandas frames."""
        number = self._number(index)
        if self._surveyed.table.frame is not None:
            return (part.compute() for part in self[number].to_delayed())
        return self._frames(self._filler, number)

    def write(
        self,
        path: str | os.PathLike,
        *,
        mean: bool = False,
        cells_only: bool = False,
        include_original: bool = False,
        safe_text: bool = False,
        resume: bool = False,
    ) -> None:
        """Write all the imputations in one pass over the table, with `.imp` and `.id` from 1.

        Args:
            path: A folder, which gets one folder of Parquet files for each imputation; or, if it
                ends in .csv or .tsv, one file of them all.
            mean: Write one table of posterior means instead.
            cells_only: Write only the imputed numbers, as `column` and `value`.
            include_original: Also write the incomplete table, as imputation 0.
            safe_text: In a text file, put an apostrophe before what a spreadsheet would run.
            resume: Keep the parts that an unfinished call wrote. The fit's `resume` implies it.
        """
        destination = Destination.checked(path, self._surveyed.table.name, safe_text=safe_text)
        self._write(destination, mean, cells_only, include_original, resume)

    def __getattr__(self, name: str) -> Any:
        hint = " It needs the table in memory; set stream=False." * (name in vars(Imputations))
        raise AttributeError(f"Streamed imputations have no {name!r}.{hint}")

    def __repr__(self) -> str:
        rows, name = self._surveyed.survey.num_rows, self._surveyed.table.name
        return f"{len(self)} imputations of {rows:,} rows, streamed from {name}\n{self.fit!r}"

    def _write(
        self,
        destination: Destination,
        mean: bool,
        cells_only: bool,
        include_original: bool,
        resume: bool,
    ) -> None:
        if include_original and (mean or cells_only):
            raise InputError("The original table goes only with whole imputed tables. Choose one.")
        if cells_only and any(column.is_category for column in self._filler.schema.modelled):
            raise InputError("`cells_only` lists numbers, and this model has categories too.")
        if not (mean or cells_only):
            check_stackable(self._surveyed.excerpt.names)
        numbers = (MEAN,) if mean else tuple(range(ORIGINAL if include_original else 0, len(self)))
        parts = Parts(destination, numbers, len(self._surveyed.table.pieces), cells_only)
        filler, options = self._mean_filler if mean else self._filler, self.fit._options
        if negatives := second_pass(
            self._surveyed, filler, parts, self._settings, options, resume or options.resume
        ):
            warn(negative_warning(negatives))

    @cached_property
    def _mean_filler(self) -> Filler:
        cells = self._surveyed.survey.num_rows * len(self._filler.schema.modelled)
        return replace(self._filler, mean_draws=mean_draws(self.fit, cells) or self._filler.draws)

    def _number(self, index: int) -> int:
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There are {len(self)} imputations, so there is no number {index}.")
        return operator.index(index) % len(self)

    def _table(self, filler: Filler, number: int) -> Any:
        surveyed = self._surveyed
        if surveyed.table.frame is not None:
            return self._lazy_table(filler, number)
        needed = 2 * 8 * surveyed.survey.num_rows * len(filler.layout)
        if not fits(needed):
            raise InputError(
                f"One completed table needs about {format_bytes(needed)}, more than is free. Use "
                "`batches(index)` or `write(path)`."
            )
        return pd.concat(self._frames(filler, number))

    def _lazy_table(self, filler: Filler, number: int) -> Any:
        """Bind each partition to its rows' numbers: Dask's optimiser renumbers partitions."""
        import dask.dataframe

        table, starts = self._surveyed.table, self._surveyed.first_rows
        parts = [
            delayed_call(filler.partition, (piece, range(*starts[index : index + 2]), number))
            for index, piece in enumerate(table.pieces)
        ]
        meta = filler.partition(table.frame._meta, range(0), number)
        divisions = table.frame.divisions if table.frame.npartitions == len(parts) else None
        return dask.dataframe.from_delayed(parts, meta, divisions, verify_meta=False)

    def _frames(self, filler: Filler, number: int) -> Iterator[pd.DataFrame]:
        starts = self._surveyed.first_rows
        for index, piece in enumerate(self._surveyed.table.pieces):
            for start, chunk, versions in filler.chunks(
                piece, range(*starts[index : index + 2]), [number]
            ):
                yield to_frame(next(versions)).set_axis(pd.RangeIndex(start, start + len(chunk)))
