"""Complete one chunk of a large table, wherever it is: the work of the second pass."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxgibbs.api.finishing import Finishing
from jaxgibbs.api.problem import Draw, Problem
from jaxgibbs.api.problems.normal import NormalProblem
from jaxgibbs.api.streaming.gaps import ChunkGaps
from jaxgibbs.errors import InputError
from jaxgibbs.tables import Schema, Table, as_table, column_numbers, decode, locate_columns
from jaxgibbs.tables.encoding import GapPlaces
from jaxgibbs.tables.files.records import Log
from jaxgibbs.tables.frames import ArrowTable
from jaxgibbs.tables.large.excerpt import SomeRows
from jaxgibbs.tables.large.sources import Reader

ORIGINAL, MEAN = -1, -2  # in place of an imputation's number


@dataclass(frozen=True, eq=False)
class Filler:
    """All that a worker needs. A row's values depend on this and on the row's number alone."""

    problem: Problem  # without its rows
    finishing: Finishing
    draws: Sequence[Draw]
    mean_draws: Sequence[Draw]
    seed: int
    reader: Reader
    layout: pa.Schema  # of the completed table
    widened: tuple[int, ...]  # the columns that need floats to hold imputed values

    @property
    def schema(self) -> Schema:
        assert self.problem.schema is not None
        return self.problem.schema

    def chunks(
        self, piece: Any, rows: range, numbers: Sequence[int]
    ) -> Iterator[tuple[int, pa.Table, Iterator[pa.Table]]]:
        """Yield each chunk's first row, the chunk, and its versions with these numbers."""
        start = rows.start
        for raw in self.reader.chunks(piece, Log()):
            table = SomeRows(self.reader.typed(raw), range(start, start + len(raw)))
            chunk = table.data
            for j in self.widened:
                values = pa.array(column_numbers(table, j), from_pandas=True)
                chunk = chunk.set_column(j, table.names[j], values)
            table = SomeRows(chunk.cast(self.layout), range(start, start + len(raw)))
            yield start, table.data, self._versions(table, start, numbers)
            start += len(raw)
        _check_length(start - rows.start, rows)

    def partition(self, frame: pd.DataFrame, rows: range, number: int) -> pd.DataFrame:
        """Complete a partition of a Dask DataFrame."""
        _check_length(len(frame), rows)
        frame = frame.copy()
        for j in self.widened:
            frame.isetitem(
                j, column_numbers(as_table(frame.iloc[:, j]), 0) if rows else np.empty(0)
            )
        return next(self._versions(as_table(frame), rows.start, [number])) if rows else frame

    def _versions(self, table: Table, first_row: int, numbers: Iterable[int]) -> Iterator[Any]:
        complete = (self._by_pattern if type(self.problem) is NormalProblem else self._by_model)(
            table, first_row
        )
        for number in numbers:
            yield table.data if number == ORIGINAL else complete(number)

    def _by_model(self, table: Table, first_row: int) -> Any:
        imputer = self.problem.imputer(table, "cpu", first_row)
        places = GapPlaces(imputer.matrix)

        def complete(number: int) -> Any:
            gaps = (
                imputer.mean(self.mean_draws, self.seed)
                if number == MEAN
                else imputer.draw(self.draws[number], self.seed, number)
            )
            return self.finishing.complete(self.schema, table, places, gaps)

        return complete

    def _by_pattern(self, table: Table, first_row: int) -> Any:
        assert isinstance(self.problem, NormalProblem)
        where, modelled = locate_columns(self.schema, table), self.schema.modelled
        columns = np.stack([column_numbers(table, where[column.name]) for column in modelled])
        gaps = ChunkGaps(columns, self.problem.units, first_row)

        def complete(number: int) -> Any:
            filled = (
                gaps.mean(self.mean_draws)
                if number == MEAN
                else gaps.draw(self.draws[number], self.seed, number)
            )
            for values, known, column in zip(filled, columns, modelled, strict=True):
                if column.name in self.finishing.delta:
                    shift, scale = self.finishing.delta[column.name]
                    np.copyto(values, values * scale + shift, where=np.isnan(known))
            if isinstance(table, ArrowTable):
                return self._into_arrow(table, filled, [where[c.name] for c in modelled])
            return decode(self.schema, table, filled.T)

        return complete

    def _into_arrow(self, table: ArrowTable, filled: np.ndarray, places: list[int]) -> pa.Table:
        """Do what `decode` does, without copying: a float keeps its bits through float64."""
        constants = tuple(column for column in self.schema.columns if column.type == "constant")
        done = decode(replace(self.schema, columns=constants), table, filled[:0].T)
        for j, values in zip(places, filled, strict=True):
            if pa.types.is_floating((field := done.field(j)).type):  # any other has no gaps
                done = done.set_column(j, field, pa.array(values).cast(field.type))
        return done


def _check_length(count: int, rows: range) -> None:
    if count != len(rows):
        raise InputError(
            f"A part of the table had {len(rows):,} rows in the first pass and {count:,} in the "
            "second. The table must not change between them; save it to Parquet first."
        )
