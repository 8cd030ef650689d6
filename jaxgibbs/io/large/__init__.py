"""Tables that are read a piece at a time: files, folders of files, and Dask DataFrames."""

import os
import sys
from typing import Any


def is_dask(data: Any) -> bool:
    return isinstance(data, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ()))


def is_file_or_dask(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) or is_dask(data)
