"""Read and write Parquet and Feather."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxgibbs.io.formats import check_size
from jaxgibbs.io.read_options import ReadOptions
from jaxgibbs.io.source import Log, Source
from jaxgibbs.tables.times import read_times


def read_columnar(data: bytes, format: str, options: ReadOptions, log: Log) -> Source:
    table = _parquet(data, options) if format == "parquet" else _feather(data, options)
    return Source(to_frame(table), format, log.notes, log.warnings)


def to_frame(table: pa.Table) -> pd.DataFrame:
    frame = table.to_pandas()
    # NumPy has no gaps in integers or truth values; floats would round large IDs.
    for field, column in zip(table.schema, table.columns, strict=True):
        whole = pa.types.is_integer(field.type) or pa.types.is_boolean(field.type)
        if whole and column.null_count and field.name in frame:
            name = str(field.type).replace("uint", "UInt").replace("int", "Int")
            dtype = pd.api.types.pandas_dtype(name.replace("bool", "boolean"))
            frame[field.name] = dtype.__from_arrow__(column)
    return frame


def _parquet(data: bytes, options: ReadOptions) -> pa.Table:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(data))
    check_size(8 * file.metadata.num_rows * file.metadata.num_columns, options, packed=True)
    table = file.read()
    # Spark's INT96 is read as nanoseconds, in which a date such as 9999-12-31 silently wraps.
    stamps = {column.path for column in file.schema if column.physical_type == "INT96"}
    for j, name in enumerate(table.column_names):
        if name in stamps:
            coarse = parquet.ParquetFile(pa.BufferReader(data), coerce_int96_timestamp_unit="us")
            wide = coarse.read([name])[name]
            if pc.any(pc.greater(pc.abs(wide.cast(pa.int64())), 2**63 // 1000 - 1)).as_py():
                table = table.set_column(j, name, wide)
    return table


def _feather(data: bytes, options: ReadOptions) -> pa.Table:
    if data.startswith(b"FEA1"):
        from pyarrow import feather

        return feather.read_table(pa.BufferReader(data))
    if data.startswith(b"ARROW1"):
        reader = pa.ipc.open_file(data)
        stream = map(reader.get_batch, range(reader.num_record_batches))
    else:
        reader = stream = pa.ipc.open_stream(data)
    batches, size = [], 0
    for batch in stream:
        batches.append(batch)
        size += batch.nbytes
        check_size(size, options, packed=True)
    return pa.Table.from_batches(batches, reader.schema)


def _of_one_type(column: pd.Series) -> pd.Series:
    """Arrow refuses text among numbers, and would cut the hours off times among dates."""
    kinds = set(map(type, column.dropna()))
    if len(kinds) > 1 and str in kinds:
        return column.astype("string")
    times = read_times(column) if len(kinds) > 1 else None
    return column if times is None else times.to_series().set_axis(column.index)


def write_columnar(frame: pd.DataFrame, path: Path, format: str) -> None:
    from pyarrow import parquet

    frame = frame.copy(deep=False)
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        frame[name] = _of_one_type(frame[name])
    table = pa.Table.from_pandas(frame)
    if format == "parquet":
        parquet.write_table(table, path)
    else:
        options = pa.ipc.IpcWriteOptions(compression="lz4")
        with pa.ipc.new_file(str(path), table.schema, options=options) as writer:
            writer.write_table(table)
