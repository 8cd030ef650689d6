"""Read Stata, SPSS and SAS files, with their labels, dates and kinds of missing."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.io import sas_transport
from jaxgibbs.io.conversion import with_gaps
from jaxgibbs.io.formats import check_size
from jaxgibbs.io.markers import apply_declared
from jaxgibbs.io.read_options import ReadOptions
from jaxgibbs.io.source import Log, Source
from jaxgibbs.phrases import listing
from jaxgibbs.tables.codebook import Codebook
from jaxgibbs.tables.missing_kinds import column_kinds
from jaxgibbs.tables.time_formats import times_from_numbers

_READERS = {"dta": "read_dta", "sav": "read_sav", "xpt": "read_xport", "sas7bdat": "read_sas7bdat"}
_COLUMNS_NOTED = 5

Codes = dict[str, pd.Series]
"""By column, the code of each gap that has one."""


def read_labelled(data: bytes, format: str, options: ReadOptions, log: Log) -> Source:
    data = sas_transport.first_member(data, log) if format == "xpt" else data
    try:
        frame, codes, meta = _read_cells(data, format, options.encoding, options)
    except UnicodeDecodeError:
        if options.encoding:
            raise
        # A SAS transport file does not say which encoding it has.
        frame, codes, meta = _read_cells(data, format, "windows-1252", options)
        log.warnings.append(
            "The file's text is not UTF-8, and was read as Windows-1252. If letters look wrong, "
            "give --encoding."
        )
    book = _codebook(meta, codes, format)
    frame = pd.DataFrame({name: _typed(column, book) for name, column in frame.items()})
    frame = apply_declared(frame, options)
    _note_kinds(frame, book, log)
    frame = with_labels(frame, book, log) if options.labels else frame
    return Source(frame, format, log.notes, log.warnings, codebook=book)


def with_labels(frame: pd.DataFrame, book: Codebook, log: Log) -> pd.DataFrame:
    """Make a category of each column whose values all have labels.

    Only labels in use become levels: the rest are often codes for "refused" and the like."""
    names = []
    for name in book.value_labels:
        positions, codes = pd.factorize(frame[name], sort=True)
        levels, measure = list(map(book.levels(name).get, codes)), book.measures.get(name)
        if levels and None not in levels:
            frame[name] = pd.Categorical.from_codes(positions, levels, measure == "ordinal")
            names.append(name)
    if names:
        log.notes.append(f"Read {listing(names)} as categories, by value label (--no-labels).")
    return frame


def _read_cells(
    data: bytes, format: str, encoding: str | None, options: ReadOptions
) -> tuple[pd.DataFrame, Codes, Any]:
    """Dates stay numbers here: pyreadstat knows few of their formats, and drops days from times."""
    import pyreadstat

    encoding = encoding and re.sub(r"(?i)^latin[-_]", "latin", encoding)  # as iconv spells it
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, f"table.{format}")).write_bytes(data)

        def read(**more: Any) -> tuple[pd.DataFrame, Any]:
            reader = getattr(pyreadstat, _READERS[format])
            return reader(str(path), encoding=encoding, disable_datetime_conversion=True, **more)

        _, meta = read(metadataonly=True)
        check_size(8 * (meta.number_rows or 0) * meta.number_columns, options, packed=True)
        if format == "xpt":
            frame, meta = read()
            return frame, _dotted(sas_transport.with_special_values(frame, data, meta)), meta
        frame, meta = read(user_missing=True)
        if format == "sav":
            return frame, _split_off_codes(frame, meta.missing_ranges), meta
        if not (special := meta.missing_user_values):
            return frame, {}, meta
        # Only letters are taken from the first reading: after a letter in a column of integers,
        # it leaves stray numbers in the plain gaps.
        plain, _ = read(usecols=list(special))
    letters = {name: frame[name].where(frame[name].isin(special[name])) for name in special}
    for name in special:
        frame[name] = plain[name]
    return frame, _dotted(letters), meta


def _split_off_codes(frame: pd.DataFrame, missing_ranges: dict[str, Any]) -> Codes:
    """Blank the cells that SPSS declares missing, and return them."""
    codes = {}
    for name, ranges in missing_ranges.items():
        column = frame[name]
        hits = np.any([column.between(r["lo"], r["hi"]) for r in ranges], axis=0)
        codes[name], frame[name] = column.where(hits), column.mask(hits)
    return codes


def _dotted(letters: Codes) -> Codes:
    return {name: x.map(".{}".format, na_action="ignore") for name, x in letters.items()}


def _codebook(meta: Any, codes: Codes, format: str) -> Codebook:
    def own(code: Any) -> Any:
        return f".{code}" if format != "sav" and isinstance(code, str) else code

    return Codebook(
        variable_labels={k: v for k, v in meta.column_names_to_labels.items() if v},
        value_labels={
            name: {own(code): label for code, label in labels.items()}
            for name, labels in meta.variable_value_labels.items()
        },
        missing_ranges=meta.missing_ranges,
        measures={k: v for k, v in meta.variable_measure.items() if v != "unknown"},
        display_formats={k: v for k, v in meta.original_variable_types.items() if v},
        missing_kinds={k: pd.Categorical(v) for k, v in codes.items() if v.notna().any()},
        file_label=meta.file_label or "",
        format=format,
    )


def _typed(column: pd.Series, book: Codebook) -> Any:
    """These formats store gaps in text as "", and the reader gives integers with gaps as floats."""
    if column.notna().any() and pd.api.types.infer_dtype(column) == "string":
        return column.mask(column == "")
    values = column.to_numpy(float, na_value=np.nan)
    display = book.display_formats.get(column.name, "")
    if (times := times_from_numbers(values, book.format, display)) is not None:
        return times
    return whole_if_possible(values)


def whole_if_possible(values: np.ndarray) -> Any:
    seen = values[~np.isnan(values)]
    whole = seen.size and (np.abs(seen) < 2**53).all() and (seen == np.round(seen)).all()
    return with_gaps(values) if whole else values


def _note_kinds(frame: pd.DataFrame, book: Codebook, log: Log) -> None:
    if book.missing_ranges:
        log.notes.append(f"The file declares missing codes for {listing(book.missing_ranges)}.")
    names = [name for name in frame.columns if name in book.missing_kinds]
    for name in names[:_COLUMNS_NOTED]:
        kinds = [kind for kind in column_kinds(book, name) if kind.cells]
        plain = frame[name].isna().sum() - sum(kind.cells for kind in kinds)
        counts = [kind.describe() for kind in kinds[:10]] + ["others"] * (len(kinds) > 10)
        log.notes.append(f"Kinds of missing in {name!r}: {', '.join(counts)}, {plain:,} plain.")
    if rest := names[_COLUMNS_NOTED:]:
        log.notes.append(f"There are kinds of missing in {listing(rest)} too.")
    if names:
        log.notes.append("Gaps of every kind are imputed, unless it is kept (--keep-missing).")
