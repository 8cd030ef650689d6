"""Write values into the gaps of a column, keeping its type wherever the type can hold them."""

import datetime as dt
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxgibbs.cores import on_all_cores

_BLOCK_CELLS = 32_768
_BLOCKS_A_TASK = 32


class Fill(NamedTuple):
    rows: np.ndarray  # (k,) positions
    values: np.ndarray  # (k,) float64 for numbers, object for levels and constants

    @property
    def is_numbers(self) -> bool:
        return self.values.dtype.kind == "f"


def copy_in_order(array: np.ndarray, order: Literal["C", "F"], dtype: np.dtype) -> np.ndarray:
    """Copy by blocks of rows that fit in cache, so that a change of order reads memory once."""
    result = np.empty(array.shape, dtype, order)
    step = max(64, _BLOCK_CELLS // max(array.shape[1], 1))
    length = _BLOCKS_A_TASK * step

    def copy(first: int) -> None:
        for start in range(first, min(first + length, len(array)), step):
            result[start : start + step] = array[start : start + step]

    list(on_all_cores(copy, range(0, len(array), length)))
    return result


def fill_numpy(
    array: np.ndarray, fills: Mapping[int, Fill], order: Literal["C", "F"] = "C"
) -> np.ndarray:
    """Return a filled copy of a two-dimensional array."""
    if array.dtype.kind in "US":
        return fill_numpy(array.astype(object), fills).astype(array.dtype.kind)
    wider = {_holding_dtype(array.dtype, fill.values) for fill in fills.values()} - {array.dtype}
    result = copy_in_order(array, order, np.result_type(*wider) if wider else array.dtype)

    def put(j: int) -> None:
        fill = fills[j]
        result[fill.rows, j] = (
            _like_cells(array[:, j], fill) if array.dtype == object else fill.values
        )

    # A short column is filled sooner than it is handed to a thread.
    is_large = len(array) > _BLOCK_CELLS and array.size > _BLOCKS_A_TASK * _BLOCK_CELLS
    list((on_all_cores if is_large else map)(put, list(fills)))
    return result


def fill_pandas(column: pd.Series, fill: Fill) -> pd.Series:
    """Return a filled copy of a column, indexed by position."""
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype):
        filled = fill_arrow(column.array.__arrow_array__(), fill)
        return pd.Series(pd.arrays.ArrowExtensionArray(filled))
    if isinstance(dtype, pd.SparseDtype):
        dense = fill_pandas(column.sparse.to_dense(), fill)
        return dense.astype(pd.SparseDtype(dense.dtype, dtype.fill_value))
    if isinstance(dtype, pd.CategoricalDtype):
        return _fill_categorical(column, fill)
    if not _suits(dtype, fill) and column.isna().all():
        values = pd.Series(fill.values.tolist(), index=fill.rows)
        return values.reindex(pd.RangeIndex(len(column)))
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        array = column.array.copy()
        array[fill.rows] = pd.array(fill.values, dtype=dtype)
        return pd.Series(array, copy=False)
    if isinstance(dtype, np.dtype):
        cells = fill_numpy(column.to_numpy()[:, None], {0: fill})[:, 0]
        return pd.Series(cells, dtype=cells.dtype, copy=False)
    return pd.Series(_fill_nullable(column, fill), copy=False)


def fill_arrow(column: Any, fill: Fill) -> Any:
    """Return a filled copy of an Arrow array or chunked array."""
    import pyarrow as pa

    if isinstance(column, pa.ChunkedArray):
        column = column.unify_dictionaries().combine_chunks()
    if pa.types.is_dictionary(column.type):
        return _fill_dictionary(column, fill)
    if pa.types.is_string_view(column.type):  # which `take` does not support
        return fill_arrow(column.cast(pa.large_string()), fill).cast(column.type)
    if column.type == pa.float64() and fill.is_numbers:  # the usual case, without a gather
        values = column.to_numpy(zero_copy_only=False, writable=True)
        values[fill.rows] = fill.values
        if not np.isnan(values).any():  # or else null and NaN would have to be told apart
            return pa.array(values)
    new = _arrow_values(column, fill)
    if new.type != column.type:
        empty = column.is_null(nan_is_null=True).false_count == 0
        column = pa.nulls(len(column), new.type) if empty else column.cast(new.type, safe=False)
    source = np.arange(len(column))
    source[fill.rows] = len(column) + np.arange(len(new))
    return pa.concat_arrays([column, new]).take(source)


def fill_polars(series: Any, fill: Fill) -> Any:
    """Return a filled copy of a Polars series."""
    import polars as pl

    if series.dtype == pl.Object:
        cells = fill_pandas(pd.Series(series.to_list(), dtype=object), fill)
        return pl.Series(series.name, cells.tolist(), dtype=pl.Object)
    if isinstance(series.dtype, pl.Enum | pl.Categorical):
        dtype = series.dtype
        text = fill_polars(series.cast(pl.String), fill)
        if isinstance(dtype, pl.Enum) and text.dtype == pl.String:
            levels = [*dtype.categories, *text.drop_nulls().unique(maintain_order=True)]
            dtype = pl.Enum(list(dict.fromkeys(levels)))
        return text.cast(dtype) if text.dtype == pl.String else text
    if str(series.dtype) in ("Int128", "UInt128"):  # not in Arrow
        filled = fill_polars(series.cast(pl.Int64), fill)
        return filled.cast(series.dtype) if filled.dtype.is_integer() else filled
    return pl.Series(series.name, fill_arrow(series.to_arrow(), fill))


def _holding_dtype(dtype: np.dtype, values: np.ndarray) -> np.dtype:
    """Return `dtype` if it can hold the values, or else float64, or else object."""
    if dtype.kind in "mM" and values.dtype == object:
        return dtype
    if dtype.kind not in "biufV":
        return np.dtype(object)
    try:
        numbers = values.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        return np.dtype(object)
    with np.errstate(invalid="ignore", over="ignore"):
        cast = numbers.astype(dtype, copy=False)
    fits = np.isfinite(cast) if dtype.kind in "fV" else cast == numbers
    return dtype if fits.all() else np.dtype(np.float64)


def _suits(dtype: Any, fill: Fill) -> bool:
    """Say whether a column's type is a natural one for the values.

    A column of new rows that is wholly missing has whatever type its reader gave it."""
    first = fill.values[0]
    if pd.api.types.is_object_dtype(dtype):
        return not fill.is_numbers
    if isinstance(first, bool):
        return dtype.kind == "b"
    if isinstance(first, int | float | Decimal):
        return dtype.kind in "iuf"
    if dtype.kind in "mM":
        return isinstance(first, dt.date if dtype.kind == "M" else dt.timedelta)
    return isinstance(first, str) and pd.api.types.is_string_dtype(dtype)


def _like_cells(cells: np.ndarray, fill: Fill) -> Any:
    """Spell numbers as the other cells of an object column are: text, decimals or floats."""
    held = pd.api.types.infer_dtype(np.delete(cells, fill.rows), skipna=True)
    if fill.is_numbers and held == "string":
        return _as_text(fill.values)
    if fill.is_numbers and held == "decimal":
        return [Decimal(text) for text in _as_text(fill.values)]
    if fill.is_numbers and held == "integer" and (fill.values % 1 == 0).all():
        return [int(value) for value in fill.values]
    return fill.values


def _as_text(values: np.ndarray) -> list[str]:
    return [x if isinstance(x, str) else str(x).removesuffix(".0") for x in values.tolist()]


def _fill_categorical(column: pd.Series, fill: Fill) -> pd.Series:
    array, values = column.array, pd.Index(fill.values.tolist(), tupleize_cols=False)
    if ((places := array.categories.get_indexer(values)) < 0).any():
        if fill.is_numbers:
            return fill_pandas(pd.Series(np.asarray(column)), fill)
        array = array.add_categories(values[places < 0].unique())
        places = array.categories.get_indexer(values)
    codes = array.codes.copy()
    codes[fill.rows] = places
    return pd.Series(pd.Categorical.from_codes(codes, dtype=array.dtype), copy=False)


def _fill_nullable(column: pd.Series, fill: Fill) -> Any:
    """Fill pandas' own string, integer, float and boolean arrays."""
    if isinstance(column.dtype, pd.StringDtype):
        array, values = column.array.copy(), np.array(_as_text(fill.values), dtype=object)
    else:
        dtype = _holding_dtype(column.dtype.numpy_dtype, fill.values)
        wider = object if dtype.kind == "O" else "Float64"
        array = column.array.astype(column.dtype if dtype == column.dtype.numpy_dtype else wider)
        values = fill.values.astype(dtype)
    array[fill.rows] = values
    return array


def _arrow_values(column: Any, fill: Fill) -> Any:
    """Return the values as an Arrow array, of the column's type if that can hold them."""
    import pyarrow as pa

    held = column.type
    natural = pa.array(fill.values if fill.is_numbers else fill.values.tolist())
    empty = column.is_null(nan_is_null=True).false_count == 0
    if pa.types.is_temporal(held) and pa.types.is_temporal(natural.type):
        return natural.cast(held, safe=False)
    if pa.types.is_decimal(held):
        with suppress(pa.ArrowException):
            if held.scale > 0 or not (fill.values.astype(float) % 1).any():
                return natural.cast(held)
        return natural
    if empty and not _suits(pd.ArrowDtype(held), fill):
        return natural
    if pa.types.is_string(held) or pa.types.is_large_string(held):
        return pa.array(_as_text(fill.values), held)
    if pa.types.is_integer(held) or pa.types.is_floating(held) or pa.types.is_boolean(held):
        dtype = _holding_dtype(np.dtype(held.to_pandas_dtype()), fill.values)
        return natural if dtype.kind == "O" else pa.array(fill.values.astype(dtype))
    return natural.cast(held)


def _fill_dictionary(column: Any, fill: Fill) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    plain = fill_arrow(column.dictionary_decode(), fill)
    if plain.type != column.type.value_type:
        return plain
    levels = pa.concat_arrays([column.dictionary, plain]).drop_null().unique()
    if fill.is_numbers and len(levels) > len(column.dictionary):
        return plain
    codes = pc.index_in(plain, value_set=levels).cast(column.type.index_type)
    return pa.DictionaryArray.from_arrays(codes, levels, ordered=column.type.ordered)
