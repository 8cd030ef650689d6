"""Read and write tables in the forms that people keep them in."""

from jaxgibbs.tables.files.atomic import atomic_path, check_writable
from jaxgibbs.tables.files.read_options import ReadOptions
from jaxgibbs.tables.files.reading import read_source, read_table
from jaxgibbs.tables.files.records import Source
from jaxgibbs.tables.files.writing import check_output, write_table

__all__ = [
    "ReadOptions",
    "Source",
    "atomic_path",
    "check_output",
    "check_writable",
    "read_source",
    "read_table",
    "write_table",
]
