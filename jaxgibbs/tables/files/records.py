"""The records that pass between the readers, the writers and their callers."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxgibbs.tables.files.spelling import Style

FilePath = str | os.PathLike[str]
STANDARD_STREAM = "-"


@dataclass
class Log:
    """What a reader guessed, and what deserves a look, in plain sentences.

    The decisions on a grid of cells are kept as well, for reading more of its rows alike.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    styles: dict[str, Style] = field(default_factory=dict)  # of the columns of numbers
    text_gaps: dict[str, list[str]] = field(default_factory=dict)  # markers, in the others
    blank_rows: int = 0  # that were met between the rows of a file read in pieces
    excerpt: Sequence[int] | None = None  # where the rows lie, if they are only some of the file's

    def row_number(self, row: int) -> int:
        return int(row if self.excerpt is None else self.excerpt[row]) + 1

    def counted(self, number: int, noun: str) -> str:
        return ("" if self.excerpt is None else "at least ") + counted(number, noun)


@dataclass(frozen=True)
class Codebook:
    """What a Stata or SPSS file declares about its columns, by column name."""

    variable_labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    missing_ranges: dict[str, list[dict[str, Any]]] = field(default_factory=dict)  # SPSS
    measures: dict[str, str] = field(default_factory=dict)  # SPSS
    display_formats: dict[str, str] = field(default_factory=dict)
    file_label: str = ""


@dataclass(frozen=True)
class Source:
    """A table as read, with what is needed to write it back. Row names are the frame's index."""

    frame: pd.DataFrame
    format: str  # a key of formats.FORMATS
    notes: list[str]
    warnings: list[str]
    codebook: Codebook = field(default_factory=Codebook)
    repeated_names: dict[str, str] = field(default_factory=dict)  # in the frame -> in the file
    byte_order_mark: bool = False


def listed(values: Iterable[object], most: int = 5) -> str:
    """Quote the first few values for a message."""
    shown = [repr(str(value)[:60]) for value in values]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
