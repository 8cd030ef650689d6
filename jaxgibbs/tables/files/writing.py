"""Write a table in the format that its file name asks for."""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError
from jaxgibbs.tables.files import workbook_output
from jaxgibbs.tables.files.atomic import atomic_path, check_writable
from jaxgibbs.tables.files.columnar import write_columnar
from jaxgibbs.tables.files.formats import COMPRESSORS, TEXT_FORMATS, check_format
from jaxgibbs.tables.files.labelled import write_labelled
from jaxgibbs.tables.files.records import STANDARD_STREAM, FilePath, Source
from jaxgibbs.tables.files.text_output import write_text

_SUFFIXES = {
    **{f".{name}": name for name in ("csv", "tsv", "xlsx", "parquet", "feather", "dta", "sav")},
    **{".tab": "tsv", ".pq": "parquet", ".arrow": "feather"},
}
_ANY_TEXT = ("", ".txt", ".dat", ".data", ".raw")
_STACKING_COLUMNS = [".imp", ".id"]


def check_output(
    path: FilePath,
    source_path: FilePath | None = None,
    overwrite: bool = False,
    *,
    format: str | None = None,
    shape: tuple[int, int] | None = None,
) -> None:
    """Raise InputError now if a table, of this shape if given, could not be written later."""
    format = output_format(path, format, None)
    if shape and format == "xlsx":
        rows, columns = shape
        if rows > workbook_output.MAX_ROWS or columns > workbook_output.MAX_COLUMNS:
            raise InputError(
                f"{rows:,} rows by {columns:,} columns do not fit on an Excel sheet "
                f"({workbook_output.MAX_ROWS:,} by {workbook_output.MAX_COLUMNS:,}). Write CSV or Parquet, "
                "or make fewer imputations."
            )
    if path == STANDARD_STREAM:
        return
    check_writable(path)
    if source_path is None or overwrite:
        return
    target, origin = Path(path).expanduser(), Path(source_path).expanduser()
    if target.is_file() and origin.is_file() and target.samefile(origin):
        raise InputError(
            f"{path} is the input file. Choose another output, or replace it with --overwrite."
        )


def write_table(
    frame: pd.DataFrame,
    path: FilePath,
    *,
    source: Source | None = None,
    format: str | None = None,
    safe_text: bool = False,
) -> None:
    """Write atomically, or to standard output for "-".

    `frame` may be stacked copies of `source.frame`, whose row names and labels it then gets.
    The frame's own index is not written.
    """
    format = output_format(path, format, source)
    frame = _with_row_names(frame, source, format)
    check_output(path, format=format, shape=frame.shape)
    if path != STANDARD_STREAM:
        with atomic_path(path) as draft:
            _write_file(frame, draft, format, source, safe_text)
        return
    sys.stdout.flush()
    if format in TEXT_FORMATS:
        write_text(frame, sys.stdout.buffer, format, safe_text, byte_order_mark=False)
    else:
        with tempfile.TemporaryDirectory() as folder:
            _write_file(frame, draft := Path(folder, "table"), format, source, safe_text)
            with draft.open("rb") as file:
                shutil.copyfileobj(file, sys.stdout.buffer)
    sys.stdout.buffer.flush()


def output_format(path: FilePath, format: str | None, source: Source | None) -> str:
    name = Path(Path(path).name.lower())
    packed = name.suffix in COMPRESSORS
    suffix = Path(name.stem).suffix if packed else name.suffix
    if format is None and suffix in _ANY_TEXT:
        return source.format if source and source.format in ("tsv", "whitespace") else "csv"
    format = check_format(format) if format else _SUFFIXES.get(suffix)
    if format is None or format in ("xls", "ods"):
        raise InputError(
            f"Cannot write {path} in that format. End the name with one of: {', '.join(_SUFFIXES)}."
        )
    if packed and format not in TEXT_FORMATS:
        raise InputError(f"Only text formats can be compressed. Drop {name.suffix} from {path}.")
    return format


def _with_row_names(frame: pd.DataFrame, source: Source | None, format: str) -> pd.DataFrame:
    """Put back the source's row names and repeated column names, where the format allows."""
    free_names = format in (*TEXT_FORMATS, "xlsx")
    frame = frame.reset_index(drop=True).set_axis([str(name) for name in frame.columns], axis=1)
    if not free_names and frame.columns.has_duplicates:
        raise InputError("This format needs distinct column names. Write CSV or Excel instead.")
    if source is None:
        return frame
    index = source.frame.index
    copies, rest = divmod(len(frame), len(index))
    if not rest and not (
        isinstance(index, pd.RangeIndex) and index.equals(frame.index[: len(index)])
    ):
        stacked = list(frame.columns[:2]) == _STACKING_COLUMNS
        if not stacked and copies == 1 and format in ("parquet", "feather"):
            return frame.set_axis(index)
        rows = np.tile(np.arange(len(index)), copies)
        for level in reversed(range(index.nlevels)):
            name = index.names[level]
            if name is None or str(name) in frame:
                name = "" if free_names and not stacked else ".rownames"
                name += str(level + 1) if index.nlevels > 1 else ""
            frame.insert(2 * stacked, str(name), index.get_level_values(level)[rows], True)
    return frame.rename(columns=source.repeated_names) if free_names else frame


def _write_file(
    frame: pd.DataFrame, path: Path, format: str, source: Source | None, safe_text: bool
) -> None:
    if format in TEXT_FORMATS:
        with COMPRESSORS.get(path.suffix.lower(), open)(path, "wb") as file:
            write_text(frame, file, format, safe_text, bool(source and source.byte_order_mark))
    elif format == "xlsx":
        workbook_output.write_workbook(frame, path)
    elif format in ("dta", "sav"):
        write_labelled(frame, path, format, source)
    else:
        write_columnar(frame, path, format)
