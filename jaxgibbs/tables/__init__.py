"""Tables in memory: snapshots, column types, and the trip to a float matrix and back."""

from jaxgibbs.tables.checks import table_warnings
from jaxgibbs.tables.column_values import column_numbers
from jaxgibbs.tables.encoding import cell_mask, encode, locate_columns
from jaxgibbs.tables.filling import Fill
from jaxgibbs.tables.frames import Table, as_table
from jaxgibbs.tables.schema import Column, Schema, infer_schema
from jaxgibbs.tables.serialising import table_from_record, table_to_record

__all__ = [
    "Column",
    "Fill",
    "Schema",
    "Table",
    "as_table",
    "cell_mask",
    "column_numbers",
    "encode",
    "infer_schema",
    "locate_columns",
    "table_from_record",
    "table_to_record",
    "table_warnings",
]
