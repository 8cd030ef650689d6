"""Read a data frame or a matrix from R's .rds and .rda files."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import RObject, RObjectType

from jaxgibbs.errors import InputError
from jaxgibbs.io.grid import unique_names
from jaxgibbs.io.labelled import whole_if_possible, with_labels
from jaxgibbs.io.markers import apply_declared
from jaxgibbs.io.r_objects import RFile
from jaxgibbs.io.read_options import ReadOptions
from jaxgibbs.io.sheets import choose_sheet
from jaxgibbs.io.source import Codebook, Log, Source
from jaxgibbs.phrases import listing

_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_CLOCK = {"year": "year", "mon": "month", "mday": "day", "hour": "h", "min": "m", "sec": "s"}

Named = tuple[str, RObject]


def read_r(data: bytes, format: str, options: ReadOptions, log: Log) -> Source:
    file = RFile(data, format, options.encoding, log)
    table = _chosen_table(file, format, options, log)
    found = list(_columns(file, "", table))
    names, repeated = unique_names([name for name, _ in found], log)
    vectors = {name: vector for name, (_, vector) in zip(names, found, strict=True)}
    columns = {name: _column(file, vector) for name, vector in vectors.items()}
    if left_out := [name for name, column in columns.items() if column is None]:
        log.warnings.append(
            f"Left out {listing(left_out)}: lists and complex numbers do not fit in a table."
        )
    vectors = {name: vector for name, vector in vectors.items() if name not in left_out}
    frame = pd.DataFrame({name: columns[name] for name in vectors})
    if (index := _row_names(file, table)) and vectors:
        frame = frame.set_axis(pd.Index(index))
    book = _codebook(file, vectors)
    if options.labels:
        frame = with_labels(apply_declared(frame, options), book, log)
    return Source(frame, format, log.notes, log.warnings, codebook=book, repeated_names=repeated)


def _chosen_table(file: RFile, format: str, options: ReadOptions, log: Log) -> RObject:
    objects = list(file.pairs(file.root)) if format == "rda" else [("", file.root)]
    tables = dict(table for name, item in objects for table in _tables(file, name, item))
    if not tables:
        raise InputError("It holds no data frame or matrix. In R, save as.data.frame() of it.")
    if "" in tables:
        if options.sheet is not None:
            log.warnings.append("--sheet does not apply to an R file of one table. Leave it out.")
        return tables[""]
    frames = [name for name, table in tables.items() if table.info.type is RObjectType.VEC]
    names = list(tables)
    return tables[choose_sheet(names, names, iter(frames), options, log, "table")]


def _tables(file: RFile, name: str, item: RObject) -> Iterator[Named]:
    """Yield an object if it is a table, and otherwise the tables in a plain list."""
    classes = file.get(item, "class")
    if "data.frame" in classes or (item.info.type in _VECTORS and len(file.get(item, "dim")) == 2):
        yield name, item
    elif item.info.type is RObjectType.VEC and classes in ([], ["list"]):
        for number, (key, member) in enumerate(file.members(item), start=1):
            yield from _tables(file, f"{name}${key or number}".removeprefix("$"), member)


def _columns(file: RFile, name: str, item: RObject) -> Iterator[Named]:
    """Yield the vectors of a table. A column may be a table itself, as that of scale() is."""
    shape = file.get(item, "dim")
    if "data.frame" in file.get(item, "class"):
        for key, member in file.members(item):
            yield from _columns(file, f"{name}.{key}" if name else key, member)
    elif len(shape) > 1 and item.info.type in _VECTORS:
        rows, width = shape[0], int(np.prod(shape[1:]))
        keys = _dimension_names(file, item, 1) if len(shape) == 2 else []
        for j in range(width):
            key = keys[j] if keys else str(j + 1) if name else ""
            full = key if not name else name if width == 1 else f"{name}.{key}"
            yield full or "", replace(item, value=item.value[j * rows : (j + 1) * rows])
    else:
        yield name, item


def _dimension_names(file: RFile, matrix: RObject, axis: int) -> list[Any]:
    names = file.attribute(matrix, "dimnames")
    return file.values(names.value[axis]) if names else []


def _row_names(file: RFile, table: RObject) -> list[Any]:
    """Return none if they only count the rows, which R mostly stores as NA and their number."""
    names = file.get(table, "row.names") or _dimension_names(file, table, 0)
    counting = all(str(name) == str(i) for i, name in enumerate(names, start=1))
    return [] if counting or names[0] is None else names


def _column(file: RFile, vector: RObject) -> Any:
    """Return None for a kind that no table here holds."""
    classes, kind = file.get(vector, "class"), vector.info.type
    if "POSIXlt" in classes:
        parts = {key: _floats(part) for key, part in file.members(vector) if key in _CLOCK}
        clock = pd.DataFrame(parts).rename(columns=_CLOCK)
        return pd.to_datetime(clock.assign(year=clock.year + 1900, month=clock.month + 1))
    if kind not in _VECTORS:
        return None
    if kind is RObjectType.STR:
        return _without_codes(file, vector, pd.Series(file.values(vector)))
    if kind is RObjectType.LGL:
        values, gaps = np.ma.getdata(vector.value), np.ma.getmaskarray(vector.value)
        return pd.arrays.BooleanArray(values, gaps) if gaps.any() else values
    if "integer64" in classes:  # stored in the bits of doubles
        values = vector.value.astype(float).view(np.int64)
        gaps = values == np.iinfo(np.int64).min
        return pd.arrays.IntegerArray(values, gaps) if gaps.any() else values
    numbers = _floats(vector)
    if "factor" in classes:
        return _factor(numbers, file.get(vector, "levels"), "ordered" in classes)
    if {"Date", "POSIXct", "difftime"} & set(classes):
        return _times(file, vector, numbers)
    return whole_if_possible(_without_codes(file, vector, pd.Series(numbers)).to_numpy())


def _floats(vector: RObject) -> np.ndarray:
    """R's NA is a NaN that makes arithmetic warn, so it is replaced by the ordinary one."""
    numbers = np.ma.filled(vector.value.astype(float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)


def _factor(codes: np.ndarray, levels: list[str | None], ordered: bool) -> pd.Categorical:
    """A level may be NA itself."""
    categories = pd.Index([level for level in levels if level is not None]).unique()
    places = np.append(-1, categories.get_indexer(levels))
    return pd.Categorical.from_codes(places[np.nan_to_num(codes).astype(int)], categories, ordered)


def _times(file: RFile, vector: RObject, numbers: np.ndarray) -> pd.Series:
    classes = file.get(vector, "class")
    unit = "days" if "Date" in classes else (file.get(vector, "units") or ["secs"])[0]
    known = np.isfinite(numbers)
    ticks = np.round(np.where(known, numbers, 0) * _SECONDS[unit] * 1e6).astype(np.int64)
    times = pd.Series(ticks.view("m8[us]" if "difftime" in classes else "M8[us]")).where(known)
    zone = (file.get(vector, "tzone") or [""])[0]
    if "POSIXct" not in classes or zone in ("", "UTC", "GMT"):
        return times
    try:
        return times.dt.tz_localize("UTC").dt.tz_convert(zone)
    except (KeyError, ValueError):  # a zone that only R knows
        return times.dt.tz_localize("UTC")


def _without_codes(file: RFile, vector: RObject, column: pd.Series) -> pd.Series:
    """Blank the missing codes that haven has brought along from SPSS."""
    for codes in _missing_ranges(file, vector):
        column = column.mask(column.between(codes["lo"], codes["hi"]))
    return column


def _missing_ranges(file: RFile, vector: RObject) -> list[dict[str, Any]]:
    ranges = [(code, code) for code in file.get(vector, "na_values")]
    if ends := file.get(vector, "na_range"):
        ranges.append((ends[0], ends[1]))
    return [{"lo": low, "hi": high} for low, high in ranges]


def _codebook(file: RFile, vectors: dict[str, RObject]) -> Codebook:
    labels = {name: file.get(vector, "label") for name, vector in vectors.items()}
    return Codebook(
        variable_labels={n: v[0] for n, v in labels.items() if v and isinstance(v[0], str)},
        value_labels={n: found for n, v in vectors.items() if (found := _value_labels(file, v))},
        missing_ranges={n: r for n, v in vectors.items() if (r := _missing_ranges(file, v))},
    )


def _value_labels(file: RFile, vector: RObject) -> dict[Any, str]:
    codes = file.attribute(vector, "labels")
    if codes is None or "factor" in file.get(vector, "class"):
        return {}
    pairs = zip(file.values(codes), file.get(codes, "names"), strict=False)
    return {code: label for code, label in pairs if pd.notna(code) and label}
