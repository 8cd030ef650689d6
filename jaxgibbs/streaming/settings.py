"""The options for tables in files or in Dask, and the sizes that follow from the memory budget."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

from jaxgibbs.cores import usable_cores
from jaxgibbs.engine.memory import available_bytes
from jaxgibbs.engine.progress import Progress
from jaxgibbs.errors import InputError
from jaxgibbs.io import ReadOptions
from jaxgibbs.io.large.opening import estimate_cells, open_path
from jaxgibbs.io.large.pieces import LargeTable
from jaxgibbs.options import whole_number
from jaxgibbs.storage.checkpoints import has_saved
from jaxgibbs.tables.elsewhere import is_dask

_LEAST_BUDGET, _MOST_DEFAULT_BUDGET = 10**6, 12 * 2**30
# Larger chunks are no faster, as they leave the cache.
_MOST_CHUNK_CELLS = 2_500_000
_WORKING_BYTES_A_CELL = 128
_FEWEST_CHUNKS_IN_BUDGET, _MOST_THREADS = 4, 16
# Copies of a table's cells in an in-memory run, and for each imputation that it stacks.
_COPIES_IN_MEMORY, _COPIES_AN_IMPUTATION = 8, 3
_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt]?)(i?)b?\s*", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class StreamOptions:
    """`api/keywords.py` describes the fields."""

    memory: Any = None
    stream: bool | None = None
    workers: int | None = None
    scheduler: Any = None
    read_options: Any = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole_number("workers", self.workers, 1)
            if self.scheduler is not None:
                raise InputError("`workers` starts a cluster and `scheduler` names one. Give one.")
        if self.stream is False and self.uses_cluster:
            raise InputError("A cluster needs the table streamed. Leave `stream` out.")
        if self.memory is not None:
            object.__setattr__(self, "memory", _byte_count(self.memory))
        if isinstance(given := self.read_options or {}, Mapping):
            object.__setattr__(self, "read_options", ReadOptions.from_keywords(**given))
        elif not isinstance(given, ReadOptions):
            raise InputError(f"`read_options` is {given!r}. Give a dict of keywords of read_table.")

    @property
    def uses_cluster(self) -> bool:
        return self.workers is not None or self.scheduler is not None

    @property
    def budget(self) -> int:
        return self.memory or min(available_bytes() // 2, _MOST_DEFAULT_BUDGET)

    @property
    def chunk_cells(self) -> int:
        """It follows from `memory` alone, so that a run can resume with any workers."""
        if self.memory is None:
            return _MOST_CHUNK_CELLS
        fitting = self.memory // (_FEWEST_CHUNKS_IN_BUDGET * _WORKING_BYTES_A_CELL)
        return min(fitting, _MOST_CHUNK_CELLS)

    @property
    def threads(self) -> int:
        fitting = self.budget // (2 * _WORKING_BYTES_A_CELL * self.chunk_cells)
        return max(1, min(fitting, usable_cores(), _MOST_THREADS))

    def streams(self, data: Any, stacked: int = 0, checkpoint: Any = None) -> bool:
        """Say whether to stream, for a run that would otherwise hold `stacked` imputations."""
        if is_dask(data) or self.uses_cluster or self.stream is not None:
            return is_dask(data) or self.stream is not False
        if checkpoint is not None and has_saved(checkpoint, "plan"):  # whatever is free by now
            return True
        cells = estimate_cells(data, self.read_options)
        return cells is not None and in_memory_bytes(cells, stacked) > self.budget

    def for_new_rows(self, data: Any) -> "StreamOptions":
        """Return the settings of a fit's table without those that cannot apply to `data`."""
        return replace(self, stream=None, read_options=None) if is_dask(data) else self

    def open(self, data: Any, progress: bool | None = False) -> LargeTable:
        if not is_dask(data):
            with Progress(progress, "B") as bar:
                scanned = partial(bar.update, "Finding the records")
                return open_path(data, self.read_options, self.chunk_cells, scanned)
        from jaxgibbs.io.large.dask_frames import open_dask

        if self.stream is False:
            raise InputError(
                "A Dask DataFrame is always streamed. To load it, pass data.compute()."
            )
        if self.read_options != ReadOptions():
            raise InputError("`read_options` is for files. Leave it out for a Dask DataFrame.")
        return open_dask(data)


def in_memory_bytes(cells: int, stacked: int = 0) -> int:
    return 8 * cells * (_COPIES_IN_MEMORY + _COPIES_AN_IMPUTATION * stacked)


def _byte_count(size: Any) -> int:
    count = float(size) if isinstance(size, Real) else 0.0
    if isinstance(size, str) and (match := _SIZE.fullmatch(size)):
        power = " kmgt".index(match[2].lower() or " ")
        count = float(match[1]) * (1024 if match[3] else 1000) ** power
    if not _LEAST_BUDGET <= count < float("inf"):
        raise InputError(
            f"`memory` is {size!r}. Give a size of 1MB or more, such as 500MB or 2GiB."
        )
    return int(count)
