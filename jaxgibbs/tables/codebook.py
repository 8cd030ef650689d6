"""What a file declares about a table beyond its values: labels, codes, formats, kinds of gap."""

import base64
import json
import zlib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

BY_COLUMN = (
    "variable_labels", "value_labels", "missing_ranges", "measures", "display_formats",
    "missing_kinds",
)  # fmt: skip
_LETTERED = ("dta", "xpt", "sas7bdat")


@dataclass(frozen=True, eq=False)
class Codebook:
    """Keys are column names. Stata's and SAS's special missing values are codes such as ".a"."""

    variable_labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    missing_ranges: dict[str, list[dict[str, Any]]] = field(default_factory=dict)  # SPSS
    measures: dict[str, str] = field(default_factory=dict)  # SPSS
    display_formats: dict[str, str] = field(default_factory=dict)
    # One a row: the code that a gap had in the file, and missing for any other cell.
    missing_kinds: dict[str, pd.Categorical] = field(default_factory=dict)
    file_label: str = ""
    format: str = ""  # of the file
    repeated_names: dict[str, str] = field(default_factory=dict)  # in the frame -> in the file
    byte_order_mark: bool = False
    row_names: bool = False  # the index is the file's own, even if it is unnamed whole numbers
    has_codes: bool = False  # numbers that look like missing codes, which reading has dealt with
    # Columns that changed so much after reading that these no longer apply:
    lost_labels: tuple[str, ...] = ()
    lost_kinds: tuple[str, ...] = ()

    @property
    def columns(self) -> set[str]:
        """The columns of which it says something."""
        return {name for part in BY_COLUMN for name in getattr(self, part)}

    def levels(self, name: str) -> dict[Any, str]:
        """Return code -> label, with the labels made distinct."""
        labels = self.value_labels.get(name, {})
        uses = Counter(labels.values())
        return {
            code: label if label and uses[label] == 1 else f"{label} ({code})".strip()
            for code, label in labels.items()
        }

    def is_missing_code(self, name: str, code: Any) -> bool:
        ranges = self.missing_ranges.get(name, ())
        if isinstance(code, str):
            special = self.format in _LETTERED and code.startswith(".")
            return special or any(code == ends["lo"] for ends in ranges)
        return any(not isinstance(r["lo"], str) and r["lo"] <= code <= r["hi"] for r in ranges)

    def for_copies(self, count: int) -> "Codebook":
        """Return it for this many copies of the rows, one under another."""
        kinds = {
            name: cells.take(np.tile(np.arange(len(cells)), count))
            for name, cells in self.missing_kinds.items()
        }
        return replace(self, missing_kinds=kinds)

    def for_rows(self, rows: Mapping[str, np.ndarray]) -> "Codebook":
        """Return it for a table whose columns hold these rows of the present ones; -1 is a gap."""
        kinds = {x: cells.take(rows[x], allow_fill=True) for x, cells in self.missing_kinds.items()}
        return replace(self, missing_kinds=kinds)

    def to_json(self, digests: dict[str, str]) -> str:
        """`digests` are stored beside it, to recognise its columns by."""
        parts = {
            "value_labels": {name: list(x.items()) for name, x in self.value_labels.items()},
            "missing_kinds": {name: _packed(x) for name, x in self.missing_kinds.items()},
        }
        return json.dumps([vars(self) | parts, digests], default=np.generic.item)

    @classmethod
    def from_json(cls, text: str, num_rows: int) -> tuple["Codebook", dict[str, str]]:
        parts, digests = json.loads(text)
        parts["value_labels"] = {name: dict(x) for name, x in parts["value_labels"].items()}
        parts["missing_kinds"] = {
            name: _unpacked(codes, cells, num_rows)
            for name, (codes, cells) in parts["missing_kinds"].items()
        }
        return cls(**parts), digests


def _packed(kinds: pd.Categorical) -> tuple[list[Any], str]:
    cells = zlib.compress(kinds.codes.astype("<i4").tobytes(), 1)
    return kinds.categories.tolist(), base64.b64encode(cells).decode()


def _unpacked(codes: list[Any], text: str, num_rows: int) -> pd.Categorical:
    cells = zlib.decompressobj().decompress(base64.b64decode(text), 4 * max(num_rows, 1))
    return pd.Categorical.from_codes(np.frombuffer(cells, "<i4"), codes)
