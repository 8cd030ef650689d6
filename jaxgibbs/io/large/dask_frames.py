"""A Dask DataFrame as a large table, whose pieces are its partitions."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxgibbs.io.large.pieces import LargeTable, Reader
from jaxgibbs.io.source import Log
from jaxgibbs.tables.frames import unique_names


class PartitionReader(Reader):
    def chunks(self, piece: pd.DataFrame, log: Log) -> Iterator[pa.Table]:
        if len(piece):
            columns = [_as_arrow(column) for _, column in piece.items()]
            yield pa.table(columns, list(unique_names(piece.columns)))


def open_dask(frame: Any) -> LargeTable:
    # Optimising may merge partitions, and both passes must see the same ones.
    frame = frame.optimize(fuse=False)
    pieces = tuple(frame.to_delayed(optimize_graph=False))
    weights, identity = (1,) * len(pieces), frame.__dask_keys__()
    return LargeTable(
        "the Dask DataFrame",
        pieces,
        weights,
        " partitions",
        PartitionReader(),
        identity,
        frame=frame,
    )


def _as_arrow(column: pd.Series) -> Any:
    """Give a column a type that does not depend on which values its partition has."""
    if column.dtype == object:
        column = column.astype("string")
    array = pa.array(column, from_pandas=True)
    if pa.types.is_dictionary(array.type):
        return array.cast(pa.dictionary(pa.int32(), array.type.value_type, array.type.ordered))
    return array
