"""Read and write Parquet and Feather."""

from pathlib import Path

import pandas as pd
import pyarrow as pa

from jaxgibbs.tables.files.formats import check_size
from jaxgibbs.tables.files.read_options import ReadOptions
from jaxgibbs.tables.files.records import Log, Source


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
    return file.read()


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


def _mixes_text(column: pd.Series) -> bool:
    kinds = set(map(type, column.dropna()))
    return str in kinds and len(kinds) > 1


def write_columnar(frame: pd.DataFrame, path: Path, format: str) -> None:
    from pyarrow import parquet

    mixed = [n for n, c in frame.items() if c.dtype == object and _mixes_text(c)]
    table = pa.Table.from_pandas(frame.astype(dict.fromkeys(mixed, "string")))
    if format == "parquet":
        parquet.write_table(table, path)
    else:
        options = pa.ipc.IpcWriteOptions(compression="lz4")
        with pa.ipc.new_file(str(path), table.schema, options=options) as writer:
            writer.write_table(table)
