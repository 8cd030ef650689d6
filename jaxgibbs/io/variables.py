"""Turn one column into a Stata or SPSS variable: numbers or text, with labels and missing codes."""

import math
import re
from dataclasses import dataclass, field, replace
from itertools import count
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.errors import warn
from jaxgibbs.io.formats import FORMATS
from jaxgibbs.tables.codebook import Codebook
from jaxgibbs.tables.missing_kinds import spelled
from jaxgibbs.tables.time_formats import numbers_from_times, within_a_day
from jaxgibbs.tables.times import Times, read_times

_NUMBERS = ("floating", "boolean", "mixed-integer-float", "decimal", "empty")
_LARGEST_LONG = 2**31 - 100  # Stata's integers end near here, where its missing values begin
_MOST_CODES = 3  # that SPSS can declare missing one by one


@dataclass(frozen=True)
class Variable:
    values: Any  # float64 with NaN, or text with "", until the missing codes are put in
    labels: dict[Any, str] = field(default_factory=dict)
    display: str = ""
    measure: str = ""
    missing: list[Any] = field(default_factory=list)  # Stata's letters, or SPSS's codes and ranges

    @property
    def is_text(self) -> bool:
        return self.values.dtype == object

    @property
    def gaps(self) -> np.ndarray:
        return self.values == "" if self.is_text else np.isnan(self.values)


def as_variable(column: pd.Series, book: Codebook, format: str) -> Variable:
    name = column.name
    display = book.display_formats.get(name, "") if book.format == format else ""
    labels = book.value_labels.get(name, {})
    real = {code: x for code, x in labels.items() if not book.is_missing_code(name, code)}
    if (times := read_times(column)) is not None:
        variable = _from_times(name, times, format, display)
        variable = replace(variable, labels=real if variable.display == display else {})
    elif isinstance(column.dtype, pd.CategoricalDtype):
        variable = _with_display(_from_categories(column, real, book, format), display, format)
    else:
        variable = _with_display(Variable(_stored(column), real), display, format)
    fitting = {c: x for c, x in variable.labels.items() if isinstance(c, str) == variable.is_text}
    variable = replace(variable, labels=fitting, measure=_measure(column, book))
    if format == "sav":
        return _with_spss_codes(variable, name, book)
    whole = pd.api.types.infer_dtype(column) in ("integer", "boolean", "categorical")
    return _with_stata_letters(variable, name, book, whole and times is None)


def _stored(column: pd.Series) -> np.ndarray:
    """Return numbers if a double holds them exactly, and otherwise text."""
    kind = pd.api.types.infer_dtype(column)
    if kind == "decimal" and any(len(x.as_tuple().digits) > 15 for x in column.dropna()):
        kind = "string"
    if kind in _NUMBERS or (kind == "integer" and not (column.dropna().abs() >= 2**53).any()):
        return column.to_numpy(float, na_value=np.nan)
    return column.astype(object).map(str).where(column.notna(), "").to_numpy(object)


def _measure(column: pd.Series, book: Codebook) -> str:
    declared = book.measures.get(column.name, "")
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return declared
    return "ordinal" if column.cat.ordered else declared or "nominal"


def _from_times(name: str, times: Times, format: str, display: str) -> Variable:
    numbers, display = numbers_from_times(times, format, display)
    if times.zone is not None:
        warn(
            f"{FORMATS[format]} has no time zones, so column {name!r} was written as the clocks "
            f"of {times.zone} show it. Parquet and CSV keep the zone."
        )
    if format == "dta" and times.kind == "duration" and not within_a_day(times.values):
        warn(f"Stata has no durations, so column {name!r} was written as milliseconds.")
        display = "%15.0g"
    if format == "sav" and times.values.dtype.kind == "M" and (numbers < 0).any():
        warn(
            f"Column {name!r} has dates before October 1582, which were written but which SPSS "
            "does not show. Write Parquet or CSV to see them."
        )
    return Variable(numbers, display=display)


def _from_categories(
    column: pd.Series, labels: dict[Any, str], book: Codebook, format: str
) -> Variable:
    """Give levels the file's codes, and any others the next free ones."""
    name, levels = column.name, column.cat.categories
    codes = {label: code for code, label in book.levels(name).items() if code in labels}
    if levels.dtype.kind in "iuf" or (len(levels) and set(levels) <= labels.keys() - codes.keys()):
        values = _stored(pd.Series(levels))
    else:
        text = any(isinstance(code, str) for code in labels)
        complete = set(levels) <= codes.keys()
        unfit = format == "dta" and not all(map(_fits_stata, labels))
        if unfit or (text and not complete) or codes.keys().isdisjoint(levels):
            codes, labels = {}, {}
        first = math.floor(max(labels, default=0)) + 1 if not (text and labels) else 1
        new = [level for level in levels if level not in codes]
        free = (code for code in count(first) if not book.is_missing_code(name, code))
        if any(r["hi"] == math.inf for r in book.missing_ranges.get(name, ())):
            free = (code for code in count(first))
        codes |= dict(zip(new, free, strict=False))
        labels = labels | {codes[level]: str(level) for level in new}
        values = _stored(pd.Series([codes[level] for level in levels], dtype=object))
    gap = np.array([""], object) if values.dtype == object else [np.nan]
    return Variable(np.concatenate([values, gap])[column.array.codes], labels)


def _with_display(variable: Variable, display: str, format: str) -> Variable:
    """Keep the file's display format, if it is still one for this type of values."""
    for_text = re.fullmatch(r"%[-~]?\d+s|A(?:HEX)?(\d+)", display)
    if bool(for_text) != variable.is_text:
        return variable
    if for_text and format == "sav":  # its text is as wide as the widest cell, and padded anyway
        values = variable.values.copy()
        if len(filled := np.flatnonzero(values != "")):
            values[filled[0]] += " " * (int(for_text[1]) - len(values[filled[0]].encode()))
        return replace(variable, values=values)
    return replace(variable, display=display)


def _missing_codes(variable: Variable, name: str, book: Codebook) -> tuple[dict[Any, str], Any]:
    """Return code -> label for the column's kinds of missing, and the code of each gap left."""
    labels = book.value_labels.get(name, {})
    codes = {code: label for code, label in labels.items() if book.is_missing_code(name, code)}
    cells = pd.Series(book.missing_kinds.get(name, np.full(len(variable.values), np.nan)))
    cells = cells.astype(object).where(variable.gaps)
    return codes | {code: labels.get(code, "") for code in cells.dropna().unique()}, cells


def _fits_stata(code: Any) -> bool:
    return not isinstance(code, str) and abs(code) < _LARGEST_LONG and code == int(code)


def _with_stata_letters(variable: Variable, name: str, book: Codebook, whole: bool) -> Variable:
    """Stata's text has no labels and one kind of gap. Other programs' codes get free letters."""
    if variable.is_text:
        return replace(variable, labels={})
    codes, cells = _missing_codes(variable, name, book)
    letters = {c: c[1].lower() for c in codes if re.fullmatch(r"\.[a-zA-Z]", str(c))}
    others = sorted(codes.keys() - letters.keys(), key=lambda code: (len(spelled(code)), str(code)))
    free = [letter for letter in ascii_lowercase if letter not in letters.values()]
    labels: dict[Any, str] = {int(c): x for c, x in variable.labels.items() if _fits_stata(c)}
    labels |= {letters[code]: codes[code] for code in letters if codes[code]}
    for code, letter in zip(others, free, strict=False):
        letters[code], labels[letter] = letter, codes[code] or spelled(code)
    values, tagged = variable.values, cells.isin(list(letters)).to_numpy()
    if tagged.any():
        values = _with_letters(values, cells.map(letters), tagged)
    elif whole and (np.abs(values) < _LARGEST_LONG).all():
        values = values.astype(np.int32)
    return replace(variable, values=values, labels=labels, missing=list(letters.values()))


def _with_letters(numbers: np.ndarray, letters: pd.Series, tagged: np.ndarray) -> pd.Categorical:
    """pyreadstat takes a column of objects for text if its first hundred cells hold no number.
    Of a categorical it looks at the levels, so those start with one."""
    cells = np.where(tagged, letters.to_numpy(object), numbers.astype(object))
    distinct = np.unique(np.append(numbers[~np.isnan(numbers)], 0.0)).tolist()
    levels = [distinct[0], *letters.dropna().unique(), *distinct[1:]]
    return pd.Categorical(cells, pd.Index(levels, dtype=object))


def _with_spss_codes(variable: Variable, name: str, book: Codebook) -> Variable:
    """Put the gaps' codes back and declare them, unless that would hide an imputed value."""
    codes, cells = _missing_codes(variable, name, book)
    seen = pd.Series(variable.values[~variable.gaps])
    seen = seen.str.rstrip() if variable.is_text else seen
    ranges = book.missing_ranges.get(name, [])
    if book.format != "sav" and codes and not variable.is_text:
        numbers = _numbers_for_letters(sorted(codes), seen)
        codes = {numbers[letter]: label or letter for letter, label in codes.items()}
        cells, ranges = cells.map(numbers), [{"lo": min(codes), "hi": max(codes)}]
    if not ranges or any(isinstance(r["lo"], str) != variable.is_text for r in ranges):
        return variable
    if any(seen.between(r["lo"], r["hi"]).any() for r in ranges):
        codes = {code: label for code, label in codes.items() if not (seen == code).any()}
        if len(codes) > _MOST_CODES:
            codes = {code: codes[code] for code in cells.value_counts().index if code in codes}
            codes = dict(list(codes.items())[:_MOST_CODES])
        ranges = [{"lo": code, "hi": code} for code in codes]
        declared = f"only {', '.join(map(spelled, codes))} is" if codes else "none is"
        warn(
            f"Column {name!r} now has values among its missing codes, so {declared} declared, "
            "and any other gap is system-missing. Keep imputations from the codes with `bounds`."
        )
    values = np.where(cells.isin(list(codes)), cells, variable.values).astype(variable.values.dtype)
    return replace(
        variable,
        values=values,
        labels=variable.labels | {code: label for code, label in codes.items() if label},
        missing=[r["lo"] if r["lo"] == r["hi"] else r for r in ranges],
    )


def _numbers_for_letters(letters: list[str], seen: pd.Series) -> dict[str, float]:
    """Return -101, -102 and so on, or longer numbers if values reach that low."""
    digits = len(str(int(max(-seen.min(), 10)))) if len(seen) else 2
    return {letter: -(10.0**digits) - k for k, letter in enumerate(letters, 1)}
