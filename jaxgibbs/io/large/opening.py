"""Open a file or a folder as a large table, or say how large it is."""

import codecs
import lzma
import os
import re
import shutil
import tempfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import IO

import pyarrow as pa

from jaxgibbs.errors import InputError
from jaxgibbs.io.charsets import detect_encoding
from jaxgibbs.io.columnar import to_frame
from jaxgibbs.io.formats import (
    SIGNED_BYTES,
    TEXT_FORMATS,
    UNPACKERS,
    check_format,
    check_size,
    compression,
    signed_format,
)
from jaxgibbs.io.large.parquet import count_cells, open_parquet
from jaxgibbs.io.large.pieces import ROW_NAMES, LargeTable, Stamp
from jaxgibbs.io.large.text_pieces import Scanned
from jaxgibbs.io.large.text_reader import open_text
from jaxgibbs.io.option_scope import option_warnings
from jaxgibbs.io.read_options import ReadOptions
from jaxgibbs.io.source import STANDARD_STREAM, Codebook, FilePath, Log, Source

_TABLE_NAME = re.compile(r"[^._].*\.(parquet|parq|pq|(csv|tsv|tab)(\.gz|\.bz2|\.xz|\.zst)?)", re.I)
_WHOLE_CHARACTERS = re.compile(rb"(?:....)*..(?:\0.|.\0)", re.DOTALL)  # of UTF-16 or UTF-32
_TEXT_BYTES_A_CELL = 6
_HEAD_BYTES = 1 << 20
_PACKING = 4  # how many times larger compressed text is taken to be
_UNPACKING_ERRORS = (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError)


def estimate_cells(path: FilePath, options: ReadOptions) -> int | None:
    """Return about how many cells a table has, or None if it cannot be read in pieces."""
    try:
        paths = _table_files(path)
        if _is_parquet(paths, options):
            return count_cells(paths)
        size = sum(p.stat().st_size * (_PACKING if _packing(p) else 1) for p in paths)
        with _unpacked(paths[0]) as file:
            head = file.read(_HEAD_BYTES)
    except (InputError, *_UNPACKING_ERRORS):
        return None  # the in-memory reader will say what is wrong
    ends = max(map(head.count, b",;\t| ")) + head.count(b"\n")
    return size * ends // max(len(head), 1)


def open_path(
    path: FilePath, options: ReadOptions, chunk_cells: int, scanned: Scanned
) -> LargeTable:
    """Open a Parquet or text file, or a folder of either, for chunks of about this many cells."""
    try:
        table = _open(path, options, chunk_cells, scanned)
    except InputError as error:
        raise InputError(f"Cannot read {os.fspath(path)}. {error}") from error.__cause__
    table.log.warnings += option_warnings(options, _format(table))
    if options.max_megabytes is not None:
        table.log.warnings.append("--max-megabytes does not apply to a table that is streamed.")
    return replace(table, options=options)


def read_folder(path: FilePath, options: ReadOptions, log: Log) -> Source:
    """Read all the files of a folder into one frame."""
    check_size(8 * (estimate_cells(path, options) or 0), options, packed=True)
    table = _open(path, options, 2**22, lambda *_: None)
    reader = table.reader
    while True:
        found = Log(list(table.log.notes), list(table.log.warnings))
        raw = pa.concat_tables(c for piece in table.pieces for c in reader.chunks(piece, found))
        reader, earlier = reader.settled(raw, found), reader
        if not found.blank_rows or reader.read_alike(earlier, found):
            break
    log.notes += dict.fromkeys(found.notes)
    log.warnings += dict.fromkeys(found.warnings)
    frame = to_frame(reader.typed(raw))
    if reader.carried:
        frame = frame.set_index(list(reader.carried)).rename_axis(index={ROW_NAMES: None})
    book = Codebook(variable_labels=reader.variable_labels())
    return Source(frame, _format(table), log.notes, log.warnings, codebook=book)


def _format(table: LargeTable) -> str:
    return "csv" if table.unit == "B" else "parquet"


def _open(path: FilePath, options: ReadOptions, chunk_cells: int, scanned: Scanned) -> LargeTable:
    root, paths = Path(path).expanduser(), _table_files(path)
    if _is_parquet(paths, options):
        table = open_parquet(root, paths, options, chunk_cells)
    else:
        identity = [(file.name, *Stamp.of(file)[1:]) for file in paths]
        scratch = tempfile.TemporaryDirectory(prefix="jaxgibbs-") if any(
            _packing(file) or _wide_encoding(file, options) for file in paths
        ) else None  # fmt: skip
        plain = [_plain_copy(file, options, scratch.name) for file in paths] if scratch else paths
        if _wide_encoding(paths[0], options):
            options = replace(options, encoding="utf-8")
        table = open_text(root, plain, options, _TEXT_BYTES_A_CELL * chunk_cells, scanned)
        table = replace(table, identity=identity, scratch=scratch)
    if len(paths) > 1:
        table.log.notes.insert(0, f"Read {len(paths):,} files, in the order of their names.")
    return table


def _table_files(path: FilePath) -> list[Path]:
    root = Path(path).expanduser()
    if path == STANDARD_STREAM or (root.exists() and not (root.is_file() or root.is_dir())):
        raise InputError("A pipe cannot be read twice, as streaming needs. Save it to a file.")
    if root.is_file():
        return [root]
    if not root.is_dir():
        raise InputError("There is no such file. Check the name and the folder.")
    found = [
        file
        for file in root.rglob("*")
        if _TABLE_NAME.fullmatch(file.name)
        and file.is_file()
        and not any(part[0] in "._" for part in file.relative_to(root).parts)
    ]
    if not found:
        raise InputError("It is a folder with no .parquet, .csv or .tsv file. Name a table file.")
    return sorted(found, key=_natural_order)


def _natural_order(path: Path) -> list[str | int]:
    """Put part.2 before part.10."""
    parts = re.split(r"([0-9]+)", path.as_posix())
    return [int(part) if number % 2 else part for number, part in enumerate(parts)]


def _is_parquet(paths: list[Path], options: ReadOptions) -> bool:
    """Tell Parquet from text, and refuse anything else."""
    if options.format:
        formats = {None if check_format(options.format) in TEXT_FORMATS else options.format.lower()}
    else:
        formats = {signed_format(_head(path)) for path in paths}
    if formats == {None} or (formats == {"parquet"} and not any(map(_packing, paths))):
        return formats == {"parquet"}
    raise InputError(
        "Only Parquet files or text files, and not a mix, are read in pieces. Convert it first."
    )


def _packing(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return compression(file.read(16))
    except OSError as error:
        raise InputError(f"{error.strerror}.") from error


def _unpacked(path: Path) -> IO[bytes]:
    return UNPACKERS.get(_packing(path) or "", open)(path, "rb")


def _head(path: Path) -> bytes:
    try:
        with _unpacked(path) as file:
            return file.read(SIGNED_BYTES)
    except _UNPACKING_ERRORS as error:
        raise InputError(
            f"{path.name} is damaged or cut short ({error}). Copy it again."
        ) from error


def _wide_encoding(path: Path, options: ReadOptions) -> str | None:
    """Return UTF-16 or UTF-32 if the file is in it, as line ends are then not single bytes."""
    head = _WHOLE_CHARACTERS.match(_head(path)[:4096])
    encoding = options.encoding or detect_encoding(head[0] if head else b"", Log())
    return encoding if re.match(r"utf.?(16|32)", encoding, re.I) else None


def _plain_copy(path: Path, options: ReadOptions, scratch: str) -> Path:
    """Unpack a file and bring it to UTF-8, if it needs either, so that it can be cut."""
    wide = _wide_encoding(path, options)
    if not (wide or _packing(path)):
        return path
    copy = Path(tempfile.mkdtemp(dir=scratch), path.name)
    try:
        with _unpacked(path) as file, copy.open("wb") as target:
            if wide:
                blocks = iter(lambda: file.read(_HEAD_BYTES), b"")
                target.writelines(text.encode() for text in codecs.iterdecode(blocks, wide))
            else:
                shutil.copyfileobj(file, target, _HEAD_BYTES)
    except (LookupError, *_UNPACKING_ERRORS) as error:
        raise InputError(
            f"Unpacking {path.name} into {scratch} failed ({error}). If the disk is full, set "
            "TMPDIR to a folder with more room; otherwise copy the file again."
        ) from error
    return copy
