"""Write a frame as an Excel workbook."""

import datetime
import math
from pathlib import Path
from typing import Any

import pandas as pd

from jaxgibbs.errors import InputError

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

    with xlsxwriter.Workbook(path, {"constant_memory": True}) as book:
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


def _cells(column: pd.Series) -> list[Any]:
    if pd.api.types.is_datetime64_dtype(column) and not (column > column.dt.normalize()).any():
        column = column.dt.date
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
    if kind and not getattr(cell, "tzinfo", None) and getattr(cell, "year", 1901) > 1900:
        return sheet.write_datetime(i, j, cell, styles[kind])
    return sheet.write_string(i, j, str(cell))
