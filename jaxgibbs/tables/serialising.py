"""A table as JSON, NumPy arrays and Arrow IPC bytes, for saved fits. Nothing is pickled."""

import io
import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError
from jaxgibbs.tables.carrying import codebook_attrs, codebook_of, without_codebook
from jaxgibbs.tables.frames import ArrayTable, ArrowTable, PandasTable, PolarsTable, Table
from jaxgibbs.tables.scalars import scalar_from_json, scalar_to_json

Record = dict[str, Any]
Blobs = dict[str, np.ndarray | bytes]


def table_to_record(table: Table) -> tuple[Record, Blobs]:
    """Return a JSON-able description, and the arrays and bytes that it refers to by key."""
    blobs: Blobs = {}
    record: Record = {"kind": table.kind, "flat": table.flat}
    if isinstance(table, PandasTable):
        record |= _save_pandas(table, blobs)
    elif isinstance(table, ArrayTable):
        record["values"] = _save_numpy(table.data, blobs)
        if table.mask is not None:
            record["mask"] = _put(table.mask, blobs)
            record["fill_value"] = scalar_to_json(table.fill_value)
    elif isinstance(table, PolarsTable):
        if objects := [name for name, dtype in table.data.schema.items() if str(dtype) == "Object"]:
            raise InputError(
                f"Column {objects[0]!r} holds Python objects, which cannot be saved. "
                "Convert it to text, or save with include_data=False."
            )
        record["ipc"] = _put(table.data.write_ipc_stream(None).getvalue(), blobs)
    else:
        record["ipc"] = _put(to_ipc(table.data), blobs)
    return record, blobs


def table_from_record(record: Mapping[str, Any], blobs: Mapping[str, Any]) -> Table:
    """Invert `table_to_record`. Bytes may come back as uint8 arrays."""
    kind, flat = record["kind"], record["flat"]
    if kind == "pandas":
        return _load_pandas(record, blobs)
    if kind == "polars":
        with suppress(ModuleNotFoundError):  # without Polars, the same bytes are an Arrow table
            import polars as pl

            return PolarsTable(pl.read_ipc_stream(io.BytesIO(bytes(blobs[record["ipc"]]))), flat)
        kind = "arrow"
    if "ipc" in record:
        return ArrowTable(from_ipc(blobs[record["ipc"]]), kind)
    values = _load_numpy(record["values"], blobs)
    mask = blobs[record["mask"]] if "mask" in record else None
    fill_value = scalar_from_json(record.get("fill_value"))
    return ArrayTable(kind, values[:, 0] if flat else values, mask, fill_value)


def _put(blob: np.ndarray | bytes, blobs: Blobs) -> str:
    key = f"part{len(blobs)}"
    blobs[key] = blob
    return key


def to_ipc(table: Any) -> bytes:
    import pyarrow as pa

    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def from_ipc(blob: Any) -> Any:
    import pyarrow as pa

    table = pa.ipc.open_stream(bytes(blob)).read_all()
    table.validate(full=True)
    return table


def _save_numpy(values: np.ndarray, blobs: Blobs) -> Record:
    if values.dtype.kind in "OT":
        cells = json.dumps([scalar_to_json(cell) for cell in values.ravel()]).encode()
        return {"cells": _put(cells, blobs), "shape": list(values.shape)}
    if values.dtype.kind == "V":  # JAX's bfloat16
        return {"array": _put(values.astype(np.float32), blobs), "dtype": values.dtype.name}
    return {"array": _put(values, blobs)}


def _load_numpy(record: Mapping[str, Any], blobs: Mapping[str, Any]) -> np.ndarray:
    if "array" in record:
        return np.asarray(blobs[record["array"]], dtype=record.get("dtype"))
    cells = json.loads(bytes(blobs[record["cells"]]))
    return np.fromiter(map(scalar_from_json, cells), object).reshape(record["shape"])


def _save_pandas(table: PandasTable, blobs: Blobs) -> Record:
    own = codebook_attrs(table.data, table.codebook)
    attrs = scalar_to_json(own)
    with suppress(InputError):  # notes of other tools are no reason to lose a fit
        attrs = scalar_to_json(without_codebook(table.data.attrs) | own)
    return {
        "columns": [_save_values(table.column(j), blobs) for j in range(table.num_columns)],
        "labels": _save_index(table.data.columns, blobs),
        "index": _save_index(table.index, blobs),
        "name": scalar_to_json(table.series_name),
        "attrs": attrs,
    }


def _load_pandas(record: Mapping[str, Any], blobs: Mapping[str, Any]) -> Table:
    frame = pd.DataFrame({j: _load_values(c, blobs) for j, c in enumerate(record["columns"])})
    frame.index = _load_index(record["index"], blobs)
    frame.columns = _load_index(record["labels"], blobs)
    frame.attrs = scalar_from_json(record["attrs"])
    frame.attrs |= codebook_attrs(frame, codebook_of(frame))
    return PandasTable(frame, record["flat"], scalar_from_json(record["name"]))


def _save_values(values: pd.Series | pd.Index, blobs: Blobs) -> Record:
    dtype, array = values.dtype, values.array
    if isinstance(dtype, np.dtype):
        return {"as": "numpy", **_save_numpy(values.to_numpy(), blobs)}
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels = _put(array.codes, blobs), _save_index(dtype.categories, blobs)
        return {"as": "categorical", "codes": codes, "levels": levels, "ordered": dtype.ordered}
    if isinstance(dtype, pd.SparseDtype):
        gap = scalar_to_json(dtype.fill_value)
        return {"as": "sparse", "fill_value": gap, **_save_numpy(array.to_dense(), blobs)}
    import pyarrow as pa

    ipc = _put(to_ipc(pa.Table.from_pandas(pd.DataFrame({"x": array}))), blobs)
    if isinstance(dtype, pd.StringDtype):
        return {"as": "string", "ipc": ipc, "storage": dtype.storage, "name": dtype.name}
    return {"as": "arrow" if isinstance(dtype, pd.ArrowDtype) else "extension", "ipc": ipc}


def _load_values(record: Mapping[str, Any], blobs: Mapping[str, Any]) -> pd.Series:
    if record["as"] == "categorical":
        dtype = pd.CategoricalDtype(_load_index(record["levels"], blobs), record["ordered"])
        return pd.Series(pd.Categorical.from_codes(blobs[record["codes"]], dtype=dtype))
    if "ipc" not in record:
        values = _load_numpy(record, blobs)
        if record["as"] == "sparse":
            gap = scalar_from_json(record["fill_value"])
            return pd.Series(pd.arrays.SparseArray(values, fill_value=gap))
        return pd.Series(values, dtype=values.dtype)
    table = from_ipc(blobs[record["ipc"]])
    if record["as"] == "arrow":
        return pd.Series(pd.arrays.ArrowExtensionArray(table["x"]))
    if record["as"] == "string":
        return pd.Series(table["x"].to_numpy(), dtype=_string_dtype(record))
    return table.to_pandas()["x"]


def _string_dtype(record: Mapping[str, Any]) -> Any:
    if record["name"] != "str":
        return pd.StringDtype(record["storage"])
    try:
        return pd.StringDtype(record["storage"], na_value=np.nan)
    except TypeError:  # pandas 2.2 keeps such text as objects
        return object


def _save_index(index: pd.Index, blobs: Blobs) -> Record:
    record: Record = {"names": [scalar_to_json(name) for name in index.names]}
    if isinstance(index, pd.RangeIndex):
        return record | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        levels = [_save_index(level, blobs) for level in index.levels]
        return record | {"levels": levels, "codes": [_put(codes, blobs) for codes in index.codes]}
    return record | {"values": _save_values(index, blobs), "freq": getattr(index, "freqstr", None)}


def _load_index(record: Mapping[str, Any], blobs: Mapping[str, Any]) -> pd.Index:
    names = [scalar_from_json(name) for name in record["names"]]
    if "range" in record:
        return pd.RangeIndex(*record["range"], name=names[0])
    if "levels" in record:
        levels = [_load_index(level, blobs) for level in record["levels"]]
        return pd.MultiIndex(levels, [blobs[key] for key in record["codes"]], names=names)
    values = _load_values(record["values"], blobs)
    index = pd.Index(values, dtype=values.dtype, tupleize_cols=False).set_names(names)
    if record["freq"] and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        with suppress(ValueError):  # a custom calendar has no name to be rebuilt from
            index.freq = record["freq"]
    return index
