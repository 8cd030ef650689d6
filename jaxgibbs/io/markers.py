"""Decide which cells mean "missing": markers, and the user's codes."""

from collections.abc import Container, Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxgibbs.io.read_options import ReadOptions
from jaxgibbs.io.source import Log
from jaxgibbs.io.spelling import MARKERS, is_number
from jaxgibbs.phrases import listing

# Programs write these; people rarely give them as an answer.
_MACHINE_MARKERS = {"NA", "NaN", "nan", "<NA>", "NaT", "NULL", "null", "\\N", "#N/A"}
_ANSWERS = {"none", "nil"}
_TRUTH = {"YES", "NO", "TRUE", "FALSE"}


def declared(name: object, options: ReadOptions) -> list[str]:
    """The values that --na declares for a column, given as VALUE or COLUMN=VALUE."""
    return [entry.removeprefix(f"{name}=").strip() for entry in options.na]


def report_unknown_columns(names: Iterable[object], options: ReadOptions, log: Log) -> None:
    starts = tuple(f"{name}=" for name in names)
    for entry in options.na:
        column = entry.rpartition("=")[0].strip("<>")
        if column and not entry.startswith(starts):
            log.warnings.append(
                f"--na {entry!r} was taken as one value, as no column is named {column!r}."
            )


def blank_out(column: pa.Array, spellings: Iterable[str]) -> pa.Array:
    hits = pc.is_in(column, pa.array(list(spellings), column.type))
    return pc.if_else(hits, None, column) if pc.any(hits).as_py() else column


def _exempt(name: object, options: ReadOptions) -> set[str]:
    """The markers and codes that --not-na calls real values in a column."""
    return {entry.removeprefix(f"{name}=").lower() for entry in options.not_na}


def exempt_numbers(options: ReadOptions, name: object) -> set[float]:
    return {n for value in _exempt(name, options) if (n := _number(value)) is not None}


def present(name: str, column: pa.Array, options: ReadOptions) -> list[str]:
    """The markers in a column of strings, as it spells them."""
    # No marker ends in a digit, and this cheap test spares hashing a column of numbers.
    last = pc.utf8_slice_codeunits(column, -1)
    others = column.filter(pc.invert(pc.ascii_is_decimal(last))).unique()
    markers = pa.array(sorted(MARKERS - _exempt(name, options)), column.type)
    return others.filter(pc.is_in(pc.utf8_lower(others), markers)).to_pylist()


def missing_in_text(
    name: str, others: pa.Array, found: list[str], usual: set[str], any_blank: bool, log: Log
) -> list[str]:
    """Which of the markers `found` in a text column are gaps rather than answers.

    `usual` are those in the file's numeric columns, and `others` the column's other values.
    """
    gaps = []
    for marker in found:
        if marker.lower() in _ANSWERS and marker not in usual:
            continue
        answer = marker.lower() in _ANSWERS or (marker == "NA" and _are_codes(others))
        written = marker in _MACHINE_MARKERS and (not any_blank or _are_truth_values(others))
        if not answer and (marker in usual or written):
            gaps.append(marker)
        else:
            log.warnings.append(
                f"{marker!r} in the text column {name!r} was kept as a value. If it means "
                f'missing, use --na "{name}={marker}"; if not, --not-na "{name}={marker}".'
            )
    if gaps:
        log.notes.append(f"Read {listing(gaps)} as missing in the text column {name!r} (--not-na).")
    return gaps


def _are_codes(values: pa.Array) -> bool:
    """Whether NA would be at home among these, as Namibia or North America."""
    distinct = values.drop_null().unique()
    codes = distinct.filter(pc.match_substring_regex(distinct, "^[A-Z]{2,5}$")).to_pylist()
    return len(codes) > len(distinct) / 2 and not _are_truth_values(distinct)


def _are_truth_values(values: pa.Array) -> bool:
    return set(pc.utf8_upper(values.drop_null().unique()[:9]).to_pylist()) <= _TRUTH


def apply_declared(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Blank the cells equal to a declared value; -9999 also matches -9999.0."""
    if not options.na:
        return frame
    frame = frame.copy()
    for j, (name, column) in enumerate(list(frame.items())):
        values = _declared_values(name, column, options)
        if column.dtype.kind in "bmM" or not (hits := column.isin(values)).any():
            continue
        if column.dtype.kind in "iu":
            column = column.convert_dtypes()
        column = column.mask(hits.to_numpy(bool))
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_categories(column.cat.categories.intersection(values))
        frame.isetitem(j, column.array)
    return frame


def without_declared(table: pa.Table, options: ReadOptions, spared: Container[str]) -> pa.Table:
    """Do what `apply_declared` does, to an Arrow table. Row names are `spared`."""
    for j, name in enumerate(table.column_names if options.na else ()):
        column = table.column(j).to_pandas()
        if name in spared or column.dtype.kind in "bmM" or pa.types.is_boolean(table.field(j).type):
            continue
        if (hits := column.isin(_declared_values(name, column, options))).any():
            kept = pa.array(np.arange(len(hits)), mask=hits.to_numpy(bool))
            table = table.set_column(j, table.field(j), table.column(j).take(kept))
    return table


def _declared_values(name: object, column: pd.Series, options: ReadOptions) -> list:
    if column.dtype.kind not in "iuf":
        return declared(name, options)
    numbers = [n for value in declared(name, options) if (n := _number(value)) is not None]
    single = column.dtype.itemsize == 4 and column.dtype.kind == "f"
    return [float(np.float32(n)) for n in numbers] if single else numbers


def _number(value: str) -> float | None:
    try:
        return float(value.replace(",", ".")) if is_number(value) else None
    except ValueError:
        return None
