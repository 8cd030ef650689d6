"""Kinds of missing, such as Stata's .a or SPSS's 99 for "refused": counted, and found by name."""

import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxgibbs.errors import InputError, warn
from jaxgibbs.phrases import listing
from jaxgibbs.tables.codebook import Codebook
from jaxgibbs.tables.frames import Table

ANY_KIND = "declared"


class Kind(NamedTuple):
    code: str
    label: str
    cells: int

    def describe(self) -> str:
        return f"{self.cells:,} of {self.code}" + (f" ({self.label})" if self.label else "")


def column_kinds(book: Codebook, name: str) -> list[Kind]:
    """List the kinds that a column has, or that the file only declares for it."""
    labels, cells = book.value_labels.get(name, {}), book.missing_kinds.get(name)
    declared = [code for code in labels if book.is_missing_code(name, code)]
    declared += [r["lo"] for r in book.missing_ranges.get(name, ()) if r["lo"] == r["hi"]]
    counts = dict.fromkeys(declared, 0) | ({} if cells is None else cells.value_counts().to_dict())
    return [Kind(spelled(code), labels.get(code, ""), int(n)) for code, n in counts.items()]


def named_kinds(given: Any) -> tuple[str, ...] | None:
    """Return the kinds that a value of `keep_missing` names; None if it is a mask."""
    items = list(given) if isinstance(given, list | tuple | set | frozenset) else [given]
    if not all(isinstance(item, str | Real) for item in items):
        return None
    if all(not isinstance(item, str) and (item in (0, 1) or item != item) for item in items):
        return None
    return tuple(map(spelled, items))


def kinds_by_column(table: Table, option: Any) -> dict[int, tuple[str, ...]]:
    """Check the kinds that `keep_missing` names, and return them by the column's position."""
    if not isinstance(option, Mapping):
        everywhere = range(table.num_columns)
        wanted = named_kinds(option) or ()
        _check_known(table, everywhere, wanted, "the table")
        return dict.fromkeys(everywhere, wanted) if wanted else {}
    found: dict[int, tuple[str, ...]] = {}
    for label, value in option.items():
        if wanted := named_kinds(value) or ():
            positions = table.positions(label, "keep_missing")
            _check_known(table, positions, wanted, f"column {label!r}")
            found |= dict.fromkeys(positions, wanted)
    return found


def kind_mask(table: Table, wanted: Mapping[int, tuple[str, ...]]) -> np.ndarray:
    """Return which cells (rows, all columns) are gaps of the kinds wanted for their column."""
    book, mask = table.codebook, np.zeros((table.num_rows, table.num_columns), bool, order="F")
    names = {position: str(table.labels[position]) for position in wanted}
    for position, name in names.items():
        if (cells := book.missing_kinds.get(name)) is not None:
            kinds = column_kinds(book, name)
            codes = {k.code for k in kinds if any(is_called(k, x) for x in wanted[position])}
            mask[:, position] = cells.isin([c for c in cells.categories if spelled(c) in codes])
    if lost := [name for name in names.values() if name in book.lost_kinds]:
        warn(
            f"The table has changed so much since it was read that some gaps in {listing(lost)} "
            "are of no known kind, and `keep_missing` lets those be filled. Keep the index that "
            "`read_table` gave, or a column of identifiers."
        )
    return mask


def names_a_kind(table: Table, labels: Iterable[Any], text: str) -> bool:
    """Say whether text is meant as a kind of missing of these columns, and not as a condition."""
    kinds = (kind for label in labels for kind in column_kinds(table.codebook, str(label)))
    return bool(re.fullmatch(r"\.[A-Za-z_]", text)) or any(is_called(kind, text) for kind in kinds)


def is_called(kind: Kind, word: str) -> bool:
    return word.strip().casefold() in (
        ANY_KIND,
        kind.code.casefold(),
        kind.label.strip().casefold() or None,
    )


def spelled(code: Any) -> str:
    return code if isinstance(code, str) else f"{code:.15g}"


def _check_known(
    table: Table, positions: Iterable[int], wanted: tuple[str, ...], where: str
) -> None:
    if not wanted:
        return
    kinds = [k for j in positions for k in column_kinds(table.codebook, str(table.labels[j]))]
    for word in wanted:
        if not any(is_called(kind, word) for kind in kinds):
            known = dict.fromkeys(x for kind in kinds for x in (kind.code, kind.label) if x)
            remedy = (
                f"Choose from {listing(known, 20)}, or {ANY_KIND!r} for all of them."
                if known
                else "Kinds come with a Stata, SPSS or SAS file through `read_table`. Give a mask "
                "of True (stays missing) and False."
            )
            raise InputError(
                f"`keep_missing` names {word!r}, but {where} has no such kind of missing. {remedy}"
            )
