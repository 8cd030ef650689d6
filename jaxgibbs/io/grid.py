"""Turn the cells under a header, from a text file or a sheet, into a frame."""

from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxgibbs.errors import InputError
from jaxgibbs.io.conversion import convert_columns
from jaxgibbs.io.headers import Layout
from jaxgibbs.io.read_options import ReadOptions
from jaxgibbs.io.source import Codebook, Log, Source
from jaxgibbs.io.spelling import is_number, is_word
from jaxgibbs.phrases import counted, listing

_MAX_FOOTER_ROWS = 20


def build_source(
    layout: Layout,
    columns: list[pa.Array],
    format: str,
    options: ReadOptions,
    log: Log,
    sep: str | None,
) -> Source:
    """`sep` is None for a sheet, whose columns of dates or truth values arrive typed already."""
    names = layout.names
    headers = _headers(names, len(columns))
    columns = without_spaces(columns, options, log)
    kept = kept_fields(names, columns, sep)
    if not any(filled_cells(column).any() for column in columns):
        raise InputError(
            f"It has a header ({listing(filter(None, headers), 3)}) but no rows of data."
        )
    if len(kept) < len(columns):
        log.notes.append(f"Left out {counted(len(columns) - len(kept), 'empty, unnamed column')}.")
    headers, columns = [headers[j] for j in kept], [columns[j] for j in kept]
    columns = _without_blank_rows(without_footer(columns, options, log), options, log, sep)

    index = None
    if _has_row_names(names is not None and not headers[0], columns, options):
        index = pd.Index(columns[0].to_pandas(), name=headers[0] or None)
        headers, columns, kept = headers[1:], columns[1:], kept[1:]
        log.notes.append("The first column holds row names, not a variable (--no-row-names).")
    unique, repeated = unique_names(headers, log)
    frame = pd.DataFrame(
        convert_columns(dict(zip(unique, columns, strict=True)), options, log, sep)
    )
    frame = frame if index is None else frame.set_axis(index)
    book = Codebook(variable_labels=layout.labels_of(dict(zip(unique, kept, strict=True))))
    return Source(frame, format, log.notes, log.warnings, codebook=book, repeated_names=repeated)


def _headers(names: tuple[str, ...] | None, width: int) -> list[str]:
    return [*(names or ()), *[""] * (width - len(names or ()))]


def kept_fields(
    names: tuple[str, ...] | None, columns: list[pa.Array], sep: str | None
) -> list[int]:
    """Return the positions of the columns that have a name or a value."""
    headers = _headers(names, len(columns))
    kept = [j for j, column in enumerate(columns) if headers[j] or filled_cells(column).any()]
    if names is None and kept:  # without a header, only the margins are known to be padding
        return list(range(kept[0] if sep is None else 0, kept[-1] + 1))
    return kept


def filled_cells(column: pa.Array) -> np.ndarray:
    text = pa.types.is_large_string(column.type)
    filled = pc.not_equal(column, "").fill_null(False) if text else column.is_valid()
    return filled.to_numpy(zero_copy_only=False)


def without_spaces(columns: list[pa.Array], options: ReadOptions, log: Log) -> list[pa.Array]:
    if options.keep_spaces:
        return columns
    stripped = [
        pc.utf8_trim_whitespace(column) if pa.types.is_large_string(column.type) else column
        for column in columns
    ]
    if any(not new.equals(old) for new, old in zip(stripped, columns, strict=True)):
        log.notes.append("Removed spaces around values (--keep-spaces).")
    return stripped


def without_footer(
    columns: list[pa.Array], options: ReadOptions, log: Log, first_cell: str | None = None
) -> list[pa.Array]:
    """Cut off the notes. `first_cell` is the table's, if these are only its last rows."""
    filled = reduce(np.add, (filled_cells(column).astype(np.int32) for column in columns))
    rows = np.flatnonzero(filled)
    if options.skip_footer is not None:
        if options.skip_footer >= len(rows):
            raise InputError("--skip-footer leaves no rows.")
        end = rows[-options.skip_footer] if options.skip_footer else len(filled)
        return [column[:end] for column in columns]
    end = _footer_start(columns, filled, rows, first_cell)
    if notes := [columns[0][int(i)].as_py() for i in rows[rows >= end]]:
        log.warnings.append(
            f"Left out {counted(len(notes), 'row')} of notes below the table: {listing(notes, 2)}. "
            "To keep every row, use --skip-footer 0."
        )
    last = str(columns[0][int(rows[rows < end][-1])].as_py())
    if last.lower().rstrip(":") in ("total", "totals", "grand total", "sum", "mean", "average"):
        log.warnings.append(
            f"The last row ({last!r}) looks like a summary but was read as data. "
            f"To leave it out, use --skip-footer {len(notes) + 1}."
        )
    return [column[:end] for column in columns]


def _footer_start(
    columns: list[pa.Array], filled: np.ndarray, rows: np.ndarray, first_cell: str | None
) -> int:
    """Notes are last rows of one word cell: on a short line, set apart, or under numbers."""
    start = end = len(filled)
    if len(columns) == 1:
        return end
    first = columns[0]
    under_numbers = is_number(
        str(first[int(rows[0])].as_py()) if first_cell is None else first_cell
    )
    for i in map(int, rows[:0:-1][:_MAX_FOOTER_ROWS]):
        cell = first[i].as_py()
        if filled[i] > 1 or not isinstance(cell, str) or not is_word(cell):
            break
        start = i
        short = pa.types.is_large_string(columns[1].type) and not columns[1][i].is_valid
        if short or filled[i - 1] == 0 or (under_numbers and " " in cell):
            end = start
    return end


def _without_blank_rows(
    columns: list[pa.Array], options: ReadOptions, log: Log, sep: str | None
) -> list[pa.Array]:
    """A row of empty cells is a case only where empty cells are how the file shows its gaps."""
    masks = [filled_cells(column) for column in columns]
    keep = reduce(np.logical_or, masks)
    if options.keep_blank_rows or keep.all():
        return columns
    complete = [mask[keep].all() for mask in masks]
    # People space out sheets with blank rows, so there one complete column is proof enough.
    spacers = len(columns) > 1 and (any(complete) if sep is None else all(complete))
    if options.keep_blank_rows is None and not spacers:
        rows = np.flatnonzero(keep)
        first, last = (0, len(keep)) if len(columns) == 1 else (rows[0], rows[-1] + 1)
        if inner := int(last - first - len(rows)):
            report_blank_rows(inner, True, log)
        keep[first:last] = True
    if dropped := int((~keep).sum()):
        report_blank_rows(dropped, False, log)
    return [column.filter(pa.array(keep)) for column in columns]


def report_blank_rows(count: int, kept: bool, log: Log) -> None:
    if kept:
        log.warnings.append(
            f"Kept {counted(count, 'row')} with every cell empty, to be imputed like any other. "
            "To leave such rows out, use --drop-blank-rows."
        )
    else:
        log.notes.append(f"Left out {counted(count, 'blank row')} (--keep-blank-rows).")


def _has_row_names(unnamed: bool, columns: list[pa.Array], options: ReadOptions) -> bool:
    if len(columns) == 1 or options.row_names is not None:
        return len(columns) > 1 and bool(options.row_names)
    first = columns[0]
    return unnamed and bool(filled_cells(first).all()) and len(first.unique()) == len(first)


def unique_names(headers: list[str], log: Log) -> tuple[list[str], dict[str, str]]:
    """Return distinct names, and the file's own for those that were changed for being repeats."""
    names, repeated, reserved, used = [], {}, set(headers), set()
    for j, header in enumerate(headers):
        name = base = header or f"V{j + 1}"
        copy = 1
        while name in used or (name != header and name in reserved):
            copy += 1
            name = f"{base}_{copy}"
        if header and name != header:
            repeated[name] = header
        names.append(name)
        used.add(name)
    if repeated:
        log.warnings.append(f"Some column names repeat; the repeats go by {listing(repeated)}.")
    return names, repeated
