"""Carry a Codebook in a frame's `attrs`, and give back only what is still true of the frame."""

import zlib
from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.tables.codebook import BY_COLUMN, Codebook
from jaxgibbs.tables.tracing import Hashes, Origin, Trace, cell_hashes, digest, named_columns, trace

_RECORD, _LABELS = "jaxgibbs", "variable_labels"


class _Record(str):
    """A Codebook as JSON, which pandas can compare and store, and need not copy.

    Within one process it also knows the cells as read. Stored, it knows unchanged columns only."""

    book: Codebook
    cells: Hashes
    rows: pd.Index

    def __deepcopy__(self, memo: Any) -> "_Record":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


class _Labels(dict):
    """pandas deep-copies `attrs` in nearly every operation, which is slow for a wide table's."""

    def __deepcopy__(self, memo: Any) -> "_Labels":
        return _Labels(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def codebook_attrs(frame: pd.DataFrame, book: Codebook) -> dict[str, Any]:
    """Return the `attrs` that say that `book` describes the frame as it is now."""
    of_file = book.file_label or book.repeated_names or book.byte_order_mark or book.row_names
    lost = book.lost_labels or book.lost_kinds
    of_text = book.has_codes or book.format in ("tsv", "whitespace")
    if not (book.columns or of_file or lost or of_text):
        return {}
    cells = _hashes(named_columns(frame)) if book.columns else {}
    record = _Record(book.to_json({name: digest(hashes) for name, hashes in cells.items()}))
    record.book, record.cells, record.rows = book, cells, frame.index
    return {_RECORD: record} | ({_LABELS: _Labels(book.variable_labels)} if book.columns else {})


def without_codebook(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in attrs.items() if key not in (_RECORD, _LABELS)}


def codebook_of(frame: pd.DataFrame, by_column: bool = True) -> Codebook:
    """Return the frame's codebook, for its present rows and columns.

    Without `by_column`, it has only what concerns the whole file, which needs no look at cells."""
    record = frame.attrs.get(_RECORD)
    book, digests = _opened(record, len(frame))
    if not by_column:
        nothing: dict[str, Any] = {part: {} for part in BY_COLUMN}
        return replace(book, **nothing)
    given = frame.attrs.get(_LABELS)
    given = given if isinstance(given, Mapping) else book.variable_labels
    labels = {str(name): label for name, label in given.items() if isinstance(label, str)}
    edits = {name: x for name, x in labels.items() if x != book.variable_labels.get(name)}
    if book.columns:
        columns = named_columns(frame)
        now = _hashes(columns)
        if isinstance(record, _Record):
            then, rows = record.cells, record.rows
        else:
            present = {digest(hashes): hashes for hashes in now.values()}
            then = {name: present[x] for name, x in digests.items() if x in present}
            rows = frame.index
        book = replace(book, variable_labels=labels)
        book = _still_true(book, columns, trace(now, frame.index, then, rows), edits)
    return replace(book, variable_labels=book.variable_labels | edits)


def _hashes(columns: Mapping[str, pd.Series]) -> Hashes:
    return {name: cell_hashes(column) for name, column in columns.items()}


def _opened(record: Any, num_rows: int) -> tuple[Codebook, dict[str, str]]:
    if isinstance(record, _Record):
        return record.book, {}
    try:
        return Codebook.from_json(record, num_rows)
    except (TypeError, ValueError, KeyError, AttributeError, zlib.error):  # absent, or not ours
        return Codebook(), {}


def _still_true(
    book: Codebook, columns: Mapping[str, pd.Series], found: Trace, relabelled: Container[str]
) -> Codebook:
    parts: dict[str, Any] = {part: {} for part in BY_COLUMN}
    lost_labels, lost_kinds = list(book.lost_labels), list(book.lost_kinds)
    for name, column in columns.items():
        origin = found.columns.get(name)
        source = origin.name if origin else name
        same = origin is not None and origin.mostly_same
        kinds, sure = _kinds(book, source, column, origin, found)
        labels = book.value_labels.get(source, {})
        codes_hold = _codes_hold(book, source, column, origin)
        own = {part: getattr(book, part).get(source) for part in BY_COLUMN}
        own["missing_kinds"] = kinds
        if not codes_hold:
            own["value_labels"] = {
                code: label for code, label in labels.items() if book.is_missing_code(source, code)
            }
        if not same:
            own |= dict.fromkeys(("variable_labels", "measures", "display_formats"))
        if not same and kinds is None:
            own["missing_ranges"] = None
            own["value_labels"] = labels if codes_hold else None
        for part, value in own.items():
            if value is not None and len(value):
                parts[part][name] = value
        unlabelled = source in book.variable_labels and not same and name not in relabelled
        if unlabelled or len(own["value_labels"] or ()) < len(labels):
            lost_labels.append(name)
        if not sure:
            lost_kinds.append(name)
    if not found.columns and not lost_labels:
        lost_labels = list(columns)
    return replace(book, **parts, lost_labels=tuple(lost_labels), lost_kinds=tuple(lost_kinds))


def _codes_hold(book: Codebook, source: str, column: pd.Series, origin: Origin | None) -> bool:
    """A cell that holds a label says what it means. A code that was changed does not."""
    levels = book.levels(source)
    categories = getattr(column.dtype, "categories", ())
    if not set(levels.values()).isdisjoint(categories):
        return True
    if origin is None or not origin.mostly_same:
        return False
    return not column[origin.changed].isin(list(levels)).any()


def _kinds(
    book: Codebook, source: str, column: pd.Series, origin: Origin | None, found: Trace
) -> tuple[pd.Categorical | None, bool]:
    """Return the kinds of the column's gaps, and whether each gap's is known."""
    if (kinds := book.missing_kinds.get(source)) is None:
        return None, True
    gaps = column.isna().to_numpy(bool)
    if origin is None or not _same_gaps(origin):
        return None, not gaps.any()
    unsure = found.rows < 0
    if found.twins is not None:
        mixed = pd.Series(kinds.codes).groupby(found.twins).transform("nunique").to_numpy() > 1
        unsure |= mixed[found.rows]
    rows = np.where(gaps & ~unsure, found.rows, -1)
    return kinds.take(rows, allow_fill=True), not (gaps & unsure).any()


def _same_gaps(origin: Origin) -> bool:
    """Say whether the gaps are those of the file, as they are after taking a logarithm too."""
    if origin.filled:
        return origin.mostly_same and not origin.changed.any()
    return origin.mostly_same or not origin.emptied
