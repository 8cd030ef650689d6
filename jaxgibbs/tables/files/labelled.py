"""Read and write Stata and SPSS files, with their value labels and missing codes."""

import re
import tempfile
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError, warn
from jaxgibbs.tables.files.conversion import with_gaps
from jaxgibbs.tables.files.formats import FORMATS, check_size
from jaxgibbs.tables.files.markers import apply_declared
from jaxgibbs.tables.files.read_options import ReadOptions
from jaxgibbs.tables.files.records import Codebook, Log, Source, listed

_RESERVED = {
    "dta": r"_all|_b|_coef|_cons|_[nN]|_pi|_pred|_rc|_se|_skip|byte|double|float|int|long"
    r"|if|in|str\d+|strL|using|with",
    "sav": r"(?i:all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with)",
}
_NAME_BYTES = {"dta": 32, "sav": 64}
_FILE_LABEL_BYTES = {"dta": 80, "sav": 64}
_COLUMN_LABEL_BYTES = {"dta": 80, "sav": 255}
_VALUE_LABEL_BYTES = {"dta": 32_000, "sav": 120}


def read_labelled(data: bytes, format: str, options: ReadOptions, log: Log) -> Source:
    import pyreadstat

    read: Any = pyreadstat.read_dta if format == "dta" else pyreadstat.read_sav
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, f"table.{format}"))
        Path(path).write_bytes(data)
        _, meta = read(path, metadataonly=True, user_missing=True, encoding=options.encoding)
        check_size(8 * (meta.number_rows or 0) * meta.number_columns, options, packed=True)
        frame, _ = read(path, encoding=options.encoding)
    book = Codebook(
        variable_labels={k: v for k, v in meta.column_names_to_labels.items() if v},
        value_labels=meta.variable_value_labels,
        missing_ranges=meta.missing_ranges,
        measures={k: v for k, v in meta.variable_measure.items() if v != "unknown"},
        display_formats=meta.original_variable_types,
        file_label=meta.file_label or "",
    )
    frame = pd.DataFrame({name: _tidy(column) for name, column in frame.items()})
    frame = apply_declared(frame, options)
    if book.missing_ranges:
        log.notes.append(f"The file declares missing codes for {listed(book.missing_ranges)}.")
    if options.labels and (
        names := [n for n in book.value_labels if _all_labelled(frame[n], book)]
    ):
        frame = frame.assign(**{name: _as_labels(frame[name], book) for name in names})
        log.notes.append(f"Read {listed(names)} as categories, by value label (--no-labels).")
    return Source(frame, format, log.notes, log.warnings, codebook=book)


def _tidy(column: pd.Series) -> Any:
    """These formats store gaps in text as "", and the reader gives integers with gaps as floats."""
    if pd.api.types.infer_dtype(column) in ("integer", "floating", "empty"):
        values = column.to_numpy(float, na_value=np.nan)
        seen = values[~np.isnan(values)]
        whole = seen.size and (np.abs(seen) < 2**53).all() and (seen == np.round(seen)).all()
        return with_gaps(values) if whole else values
    return column.mask(column == "")


def _levels(name: str, book: Codebook) -> dict[Any, str]:
    """Code -> label, with the labels made distinct."""
    labels = book.value_labels.get(name, {})
    uses = Counter(labels.values())
    return {
        code: label if label and uses[label] == 1 else f"{label} ({code})".strip()
        for code, label in labels.items()
    }


def _all_labelled(column: pd.Series, book: Codebook) -> bool:
    seen = set(column.dropna().unique())
    return bool(seen) and seen <= book.value_labels[column.name].keys()


def _as_labels(column: pd.Series, book: Codebook) -> pd.Categorical:
    """Only labels in use become levels: the rest are often codes for "refused" and the like."""
    levels = _levels(column.name, book)
    positions, codes = pd.factorize(column, sort=True)
    ordered = book.measures.get(column.name) == "ordinal"
    return pd.Categorical.from_codes(positions, [levels[code] for code in codes], ordered=ordered)


def write_labelled(frame: pd.DataFrame, path: Path, format: str, source: Source | None) -> None:
    import pyreadstat

    book = source.codebook if source else Codebook()
    names = _legal_names(list(frame.columns), format)
    columns, value_labels, measures, cut = {}, {}, {}, list[str]()

    def fitted(label: str, room: Mapping[str, int]) -> str:
        if (short := _first_bytes(label, room[format])) != label:
            cut.append(f"{short[:30]}...")
        return short

    for old, new in names.items():
        columns[new], labels = _as_codes(frame[old], book, format)
        if labels:
            value_labels[new] = {code: fitted(v, _VALUE_LABEL_BYTES) for code, v in labels.items()}
        if getattr(frame[old].dtype, "ordered", False) or old in book.measures:
            measures[new] = book.measures.get(old, "ordinal")
    shared: dict[str, Any] = {
        "file_label": fitted(book.file_label, _FILE_LABEL_BYTES),
        "column_labels": [
            fitted(book.variable_labels.get(old, old * (old != new)), _COLUMN_LABEL_BYTES) or None
            for old, new in names.items()
        ],
        "variable_value_labels": value_labels,
    }
    if cut:
        warn(
            f"Some labels are too long for {FORMATS[format]}, and were cut: {listed(cut)}. "
            "Parquet and CSV keep names and levels whole."
        )
    if source and source.format == format:
        shared["variable_format"] = {
            new: book.display_formats[old]
            for old, new in names.items()
            if book.display_formats.get(old) and _keeps_format(frame[old], source)
        }
    coded = pd.DataFrame(columns)
    try:
        if format == "dta":
            letters = {n: [c for c in v if isinstance(c, str)] for n, v in value_labels.items()}
            letters = {name: codes for name, codes in letters.items() if codes}
            pyreadstat.write_dta(coded, str(path), missing_user_values=letters, **shared)
        else:
            ranges = _missing_ranges(coded, names, book)
            pyreadstat.write_sav(
                coded, str(path), missing_ranges=ranges, variable_measure=measures, **shared
            )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise InputError(
            f"{FORMATS[format]} cannot hold this table ({error}). Write Parquet or CSV instead."
        ) from error


def _first_bytes(text: str, count: int) -> str:
    return text.encode()[:count].decode(errors="ignore")


def _keeps_format(column: pd.Series, source: Source) -> bool:
    """A format without decimals would hide the fractions of imputed values."""
    before = source.frame.get(column.name)
    return (
        before is not None and column.dtype.kind in "iuf" and before.dtype.kind == column.dtype.kind
    )


def _legal_names(names: list[str], format: str) -> dict[str, str]:
    legal: dict[str, str] = {}
    fold = str.lower if format == "sav" else str
    used, given = set(), set(map(fold, names))
    for name in names:
        base = re.sub(r"\W" if format == "dta" else r"[^\w.@#$]|^\.|\.$", "_", name)
        base = base if base == name else base.strip("_")
        starts_well = base[:1].isalpha() or base[:1] == ("_" if format == "dta" else "@")
        if not starts_well or re.fullmatch(_RESERVED[format], base):
            base = f"v{base}"
        copy, suffix = 1, ""
        while True:
            room = _NAME_BYTES[format] - len(suffix)
            new = _first_bytes(base, room) + suffix
            if fold(new) not in used and (new == name or fold(new) not in given):
                break
            copy += 1
            suffix = f"_{copy}"
        legal[name] = new
        used.add(fold(new))
    if changed := [f"{o} -> {n}" for o, n in legal.items() if o != n and o[:1] != "."]:
        warn(
            f"{FORMATS[format]} does not allow some column names, so they were changed and kept "
            f"as variable labels: {listed(changed)}."
        )
    return legal


def _as_codes(column: pd.Series, book: Codebook, format: str) -> tuple[Any, dict[Any, str]]:
    """Return a column in a type that the format stores, and its value labels."""
    labels = book.value_labels.get(column.name, {})
    codes = {label: code for code, label in _levels(column.name, book).items()}
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        text_codes = format == "dta" and any(isinstance(codes.get(level), str) for level in levels)
        if levels.dtype.kind in "iuf":
            codes = dict(zip(levels, levels, strict=True))
        elif text_codes or not set(levels) <= codes.keys():
            codes = {level: code for code, level in enumerate(levels, start=1)}
            labels = {code: str(level) for level, code in codes.items()}
        column = column.astype(object).map(codes)
    kind = pd.api.types.infer_dtype(column)
    if kind in ("date", "time", "datetime") or pd.api.types.is_datetime64_dtype(column):
        return column, {}
    exact = kind == "integer" and not (column.dropna().abs() >= 2**53).any()
    if not exact and kind not in ("floating", "boolean", "mixed-integer-float", "empty"):
        text = column.astype(object).map(str).where(column.notna(), "").astype(object)
        return text, labels if format == "sav" else {}
    values = column.to_numpy(float, na_value=np.nan)
    if format == "sav":
        return values, {code: v for code, v in labels.items() if not isinstance(code, str)}
    small = kind != "floating" and (np.abs(values) < 2**31 - 100).all()
    labels = {c if isinstance(c, str) else int(c): v for c, v in labels.items() if _fits_stata(c)}
    return (values.astype(np.int32) if small else values), labels


def _fits_stata(code: Any) -> bool:
    """Stata labels only integers and its missing values .a to .z."""
    return bool(re.fullmatch("[a-z]", code)) if isinstance(code, str) else code == int(code)


def _missing_ranges(coded: pd.DataFrame, names: dict[str, str], book: Codebook) -> dict[str, Any]:
    """Declare the source's missing codes again, unless one would hide an imputed value."""
    kept = {}
    for old in book.missing_ranges.keys() & names.keys():
        column, ranges = coded[names[old]], book.missing_ranges[old]
        if any(column.between(r["lo"], r["hi"]).any() for r in ranges):
            warn(f"Column {old!r} now has values among its missing codes, so none is declared.")
        else:
            kept[names[old]] = [r["lo"] if r["lo"] == r["hi"] else r for r in ranges]
    return kept
