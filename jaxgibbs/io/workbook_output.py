"""Write a frame as an Excel workbook."""

import datetime
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from jaxgibbs.errors import InputError
from jaxgibbs.tables.times import read_times

MAX_ROWS, MAX_COLUMNS, _MAX_TEXT = 1_048_575, 16_384, 32_767
_TIME_FORMATS = {
    datetime.datetime: "yyyy-mm-dd hh:mm:ss",
    datetime.date: "yyyy-mm-dd",
    datetime.time: "hh:mm:ss",
    datetime.timedelta: "[h]:mm:ss",
}


class _Exact(float):
    """XlsxWriter formats numbers to 16 digits, and a float needs up to 17."""

    def __format__(self, spec: str) -> str:
        return repr(float(self)).removesuffix(".0")


def write_workbook(frame: pd.DataFrame, path: Path) -> None:
    import xlsxwriter

    # The sheet is spelled out in full before it is packed, so that goes on the output's disk.
    settings = {"constant_memory": True, "use_zip64": True, "tmpdir": str(path.parent)}
    with _disk_errors(), xlsxwriter.Workbook(path, settings) as book:
        sheet = book.add_worksheet()
        styles = {kind: book.add_format({"num_format": f}) for kind, f in _TIME_FORMATS.items()}
        sheet.freeze_panes(1, 0)
        for j, (name, column) in enumerate(frame.items()):
            sheet.set_column(
                j, j, min(40, max(len(name) + 2, 19 if column.dtype.kind == "M" else 11))
            )
            sheet.write_string(0, j, name)
        columns = [_cells(column) for _, column in frame.items()]
        for i, row in enumerate(zip(*columns, strict=True), start=1):
            for j, cell in enumerate(row):
                if cell is not None and _write_cell(sheet, i, j, cell, styles):
                    raise InputError(
                        f"Column {frame.columns[j]!r} has text in row {i} that is longer than the "
                        f"{_MAX_TEXT:,} characters of an Excel cell. Write CSV or Parquet instead."
                    )


@contextmanager
def _disk_errors() -> Iterator[None]:
    from xlsxwriter.exceptions import FileCreateError

    try:
        yield
    except FileCreateError as error:
        raise error.args[0] from error  # the OSError, which `atomic_path` explains


def _cells(column: pd.Series) -> list[Any]:
    if (times := read_times(column)) is not None:
        plain = times.kind == "datetime" and times.zone is None and not times.period
        if plain and (times.seen == times.seen.astype("M8[D]")).all():
            column = times._replace(kind="date").to_series()
        elif times.zone is None:
            column = times.to_series()
    return column.astype(object).where(column.notna(), None).tolist()


def _write_cell(sheet: Any, i: int, j: int, cell: Any, styles: dict[Any, Any]) -> int:
    """Write one cell and return XlsxWriter's status. What Excel cannot hold exactly is text."""
    if isinstance(cell, bool):
        return sheet.write_boolean(i, j, cell)
    if (
        math.isfinite(cell)
        if isinstance(cell, float)
        else isinstance(cell, int) and abs(cell) < 2**53
    ):
        return sheet.write_number(i, j, _Exact(cell))
    kind = next((kind for kind in styles if isinstance(cell, kind)), None)
    shown = getattr(cell, "year", 1901) > 1900 and getattr(cell, "days", 0) >= 0
    if kind and shown and not getattr(cell, "tzinfo", None):
        return sheet.write_datetime(i, j, cell, styles[kind])
    return sheet.write_string(i, j, str(cell))
