"""Read and write tables in the forms that people keep them in."""

from jaxgibbs.io.atomic import atomic_path, check_writable
from jaxgibbs.io.read_options import ReadOptions
from jaxgibbs.io.reading import read_source, read_table
from jaxgibbs.io.source import Source
from jaxgibbs.io.writing import check_output, write_table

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
