"""Parquet files in pieces: runs of row groups, each read in batches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import parquet

from jaxgibbs.errors import InputError
from jaxgibbs.io import markers
from jaxgibbs.io.large.pieces import ROW_NAMES, LargeTable, Reader, Stamp
from jaxgibbs.io.read_options import ReadOptions
from jaxgibbs.io.source import Log
from jaxgibbs.phrases import listing

_CHUNKS_A_PIECE = 2
_READ_BUFFER = 1 << 20  # without it, a row group is fetched whole, however large it is
# In nanoseconds, a date of Spark's such as 9999-12-31 silently wraps.
_INT96 = {"coerce_int96_timestamp_unit": "us"}
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


class Piece(NamedTuple):
    file: Stamp
    row_groups: tuple[int, ...]
    keys: dict[str, str | None]  # from folders named COLUMN=VALUE


@dataclass(frozen=True)
class ParquetReader(Reader):
    stored: pa.Schema  # that all files are brought to
    names: tuple[str, ...]  # of the stored columns and then the keys
    options: ReadOptions
    chunk_rows: int
    carried: tuple[str, ...] = ()

    def chunks(self, piece: Piece, log: Log) -> Iterator[pa.Table]:
        path = piece.file.checked()
        try:
            with parquet.ParquetFile(
                path, buffer_size=_READ_BUFFER, pre_buffer=False, **_INT96
            ) as file:
                for batch in file.iter_batches(
                    self.chunk_rows, piece.row_groups, use_threads=False
                ):
                    columns = [batch[field.name].cast(field.type) for field in self.stored]
                    keys = [pa.scalar(value, pa.string()) for value in piece.keys.values()]
                    columns += [pa.repeat(key, len(batch)) for key in keys]
                    yield pa.table(columns, list(self.names))
        except (OSError, pa.ArrowInvalid) as error:
            raise _unreadable(path, error) from error

    def typed(self, raw: pa.Table) -> pa.Table:
        return markers.without_declared(raw, self.options, self.carried)

    def settled(self, raw: pa.Table, log: Log) -> Reader:
        markers.report_unknown_columns(self.names, self.options, log)
        return self


def count_cells(paths: Sequence[Path]) -> int:
    return sum(about.num_rows * about.num_columns for about in map(_metadata, paths))


def open_parquet(
    root: Path, paths: Sequence[Path], options: ReadOptions, chunk_cells: int
) -> LargeTable:
    schemas, pieces, weights = [], [], []
    for path in paths:
        about, stamp = _metadata(path), Stamp.of(path)
        with parquet.ParquetFile(path, metadata=about, **_INT96) as file:
            schemas.append(file.schema_arrow)
        chunk_rows, keys = max(chunk_cells // max(len(schemas[0]), 1), 1), _keys(root, path)
        for groups, rows in _runs(about, _CHUNKS_A_PIECE * chunk_rows):
            pieces.append(
                Piece(stamp, groups, {k: keys[k] for k in keys if k not in schemas[0].names})
            )
            weights.append(rows)
    if not pieces:
        raise InputError("It has no rows of data.")
    stored = _common_schema(schemas, paths)
    if odd := [piece for piece in pieces if list(piece.keys) != list(pieces[0].keys)]:
        raise InputError(f"{odd[0].file.path} lies in other COLUMN=VALUE folders than the rest.")
    index = [
        c for c in (stored.pandas_metadata or {}).get("index_columns", ()) if c in stored.names
    ]
    renamed = {"__index_level_0__": ROW_NAMES} if len(index) == 1 else {}
    names = tuple(renamed.get(name, name) for name in (*stored.names, *pieces[0].keys))
    carried = tuple(renamed.get(name, name) for name in index)
    reader = ParquetReader(stored.remove_metadata(), names, options, chunk_rows, carried)
    identity = [(piece.file.path.name, *piece.file[1:], piece.keys) for piece in pieces]
    log = Log(["Format: Parquet (--input-format)."])
    return LargeTable(str(root), tuple(pieces), tuple(weights), " rows", reader, identity, log)


def _runs(about: parquet.FileMetaData, least: int) -> Iterator[tuple[tuple[int, ...], int]]:
    """Yield runs of row groups with at least this many rows, but for the last, and their rows."""
    first = rows = 0
    for group in range(about.num_row_groups):
        rows += about.row_group(group).num_rows
        if rows >= least or (rows and group == about.num_row_groups - 1):
            yield tuple(range(first, group + 1)), rows
            first, rows = group + 1, 0


def _keys(root: Path, path: Path) -> dict[str, str | None]:
    pairs = [part.split("=", 1) for part in path.relative_to(root).parts[:-1] if "=" in part]
    return {unquote(name): None if value == _NO_KEY else unquote(value) for name, value in pairs}


def _common_schema(schemas: list[pa.Schema], paths: Sequence[Path]) -> pa.Schema:
    for schema, path in zip(schemas, paths, strict=True):
        if odd := sorted(set(schema.names) ^ set(schemas[0].names)):
            raise InputError(
                f"{path.name} and {paths[0].name} differ in the columns {listing(odd)}. A folder "
                "must hold the parts of one table."
            )
    try:
        return pa.unify_schemas(schemas, promote_options="permissive")
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        raise InputError(f"Its columns do not make one table ({error}). Rewrite them.") from error


def _metadata(path: Path) -> parquet.FileMetaData:
    try:
        return parquet.read_metadata(path)
    except (OSError, pa.ArrowInvalid) as error:
        raise _unreadable(path, error) from error


def _unreadable(path: Path, error: Exception) -> InputError:
    reason = str(error).partition("\n")[0]
    return InputError(f"{path} is not readable as Parquet ({reason}). Copy it again.")
