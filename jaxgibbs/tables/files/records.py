"""The records that pass between the readers, the writers and their callers."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxgibbs.errors import InputError

FilePath = str | os.PathLike[str]
STANDARD_STREAM = "-"


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file; None means "guess". `read_table` describes each field."""

    na: tuple[str, ...] = ()  # "VALUE" or "COLUMN=VALUE"
    not_na: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    format: str | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    skip: int | None = None
    skip_footer: int | None = None
    header: bool | None = None
    row_names: bool | None = None
    keep_blank_rows: bool | None = None
    keep_spaces: bool = False
    sheet: str | int | None = None
    labels: bool = True
    max_megabytes: float | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.thousands not in (None, "none", ",", ".", " ", "'"):
            raise InputError(
                f"--thousands must be ',', '.', ' ', \"'\" or 'none', not {self.thousands!r}."
            )
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError("--decimal and --thousands must differ.")
        if min(self.skip or 0, self.skip_footer or 0) < 0:
            raise InputError("--skip and --skip-footer count rows, so they cannot be negative.")
        if self.max_megabytes is not None and not self.max_megabytes > 0:
            raise InputError("--max-megabytes must be above 0.")


@dataclass
class Log:
    """What a reader guessed, and what deserves a look, in plain sentences."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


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
