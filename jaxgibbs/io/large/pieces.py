"""What the two passes over a large table need of it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxgibbs.errors import InputError
from jaxgibbs.io.read_options import ReadOptions
from jaxgibbs.io.source import Log

ROW_NAMES = ".rownames"


class Reader:
    """Turns a piece into *raw* chunks, and those into *typed* ones. It travels to workers.

    This one suits formats whose columns come with their types.
    """

    carried: tuple[str, ...] = ()  # row names and the like, which are no variables

    def chunks(self, piece: Any, log: Log) -> Iterator[pa.Table]:
        raise NotImplementedError

    def typed(self, raw: pa.Table) -> pa.Table:
        return raw

    def study(self, raw: pa.Table) -> tuple[pa.Table, list[int]]:
        """Type a chunk as far as possible, and name the rows that bear on how to read it."""
        return self.typed(raw), []

    def settled(self, raw: pa.Table, log: Log) -> "Reader":
        """Return the reader for a table of which these raw rows are typical."""
        return self

    def read_alike(self, other: "Reader", log: Log) -> bool:
        """Say whether both readers give the same rows, and the same numbers."""
        return True

    def variable_labels(self) -> dict[str, str]:
        return {}


class Stamp(NamedTuple):
    """A file as it was when it was opened."""

    path: Path
    size: int
    modified: int

    @classmethod
    def of(cls, path: Path) -> "Stamp":
        try:
            status = path.stat()
        except OSError as error:
            raise InputError(
                f"Cannot read {path}: {error.strerror}. Workers need the same files as the "
                "command, at the same paths."
            ) from error
        return cls(path.absolute(), status.st_size, status.st_mtime_ns)

    def checked(self) -> Path:
        if Stamp.of(self.path) != self:
            raise InputError(f"{self.path} has changed since it was first read. Start again.")
        return self.path


@dataclass(frozen=True, eq=False)
class LargeTable:
    """A table in pieces, each of which can be read on its own, by any worker."""

    name: str
    pieces: tuple[Any, ...]
    weights: tuple[int, ...]  # the pieces' sizes in `unit`
    unit: str
    reader: Reader
    identity: Any  # changes if the data do
    log: Log = field(default_factory=Log)  # what opening it found
    frame: Any = None  # the Dask DataFrame, if it is one
    options: ReadOptions | None = None  # if it is read from files
    scratch: Any = None  # a temporary folder of unpacked files, which lives as long as this does


def as_numbers(column: pa.ChunkedArray) -> np.ndarray | None:
    """Return a column of integers, floats or decimals as float64 with NaN; None for any other."""
    kind = column.type
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)):
        return None
    return column.cast(pa.float64(), safe=False).to_numpy()
