"""Fetch a file's bytes, within the size limit, and tell its format from them."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from jaxgibbs.errors import InputError
from jaxgibbs.io.read_options import ReadOptions
from jaxgibbs.io.source import STANDARD_STREAM, FilePath, Log
from jaxgibbs.phrases import listing

FORMATS = {
    "csv": "comma-separated text",
    "csv2": "semicolon-separated text",
    "tsv": "tab-separated text",
    "whitespace": "whitespace-separated text",
    "xlsx": "an Excel workbook",
    "xls": "an Excel 97-2003 workbook",
    "ods": "an OpenDocument spreadsheet",
    "parquet": "Parquet",
    "feather": "Feather",
    "dta": "Stata",
    "sav": "SPSS",
    "xpt": "a SAS transport file",
    "sas7bdat": "a SAS data set",
    "rds": "an R object",
    "rda": "an R workspace",
    "arff": "ARFF",
}
TEXT_FORMATS = ("csv", "csv2", "tsv", "whitespace")
COMPRESSORS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
UNPACKERS = COMPRESSORS | {".zst": lambda file, _: pa.input_stream(file, compression="zstd")}
MAX_UNPACKED_MEGABYTES = 2000
_MEMORY_PER_BYTE = 5  # the bytes, the cells as text, and the typed columns are held at once
_SMALL_BYTES = 50_000_000

_PACKED = {
    ".gz": rb"\x1f\x8b",
    ".bz2": rb"BZh\d1AY",
    ".xz": rb"\xfd7zXZ",
    ".zst": rb"\(\xb5/\xfd",
}
_SIGNATURES = {
    "parquet": rb"PAR1\x15",
    "feather": rb"ARROW1\0|FEA1\0|\xff\xff\xff\xff..\0\0",
    "sav": rb"\$FL[23]",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "xpt": rb"HEADER RECORD\*{7}LIB(RARY|V8  ) HEADER RECORD",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "rda": rb"RD[XAB][23]\r?\n[XAB]\r?\n",
    "rds": rb"X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\s+[23]\s+\d{6}\s+(131840|197888)\s",
    "xls": rb"\xd0\xcf\x11\xe0",
}
# Any byte-order mark, any comments, and then the first declaration.
_ARFF = re.compile(rb"[\x80-\xff]{0,3}(?:\s|%[^\r\n]*+)*+@(relation|attribute)\s", re.I)
SIGNED_BYTES = 1 << 20
_WORKBOOK_PARTS = {"xl/workbook.xml": "xlsx", "content.xml": "ods"}
_ZIP = b"PK\x03\x04"


def load_bytes(path: FilePath, options: ReadOptions, log: Log) -> tuple[bytes, str | None]:
    """Return the unpacked content and its format, which is None for text still to be sniffed."""
    data = _raw_bytes(path, options)
    try:
        for _ in range(2):  # R's files are compressed already when they go into an archive
            data = _unpacked(data, options, log)
        found = _binary_format(data, options)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as e:
        raise InputError(f"It is damaged, cut short or locked ({e}). Copy it again.") from e
    if not data:
        raise InputError("It is empty.")
    return data, check_format(options.format) if options.format else found


def check_format(name: str) -> str:
    if name.lower() not in FORMATS:
        raise InputError(f"Unknown format {name!r}. Choose one of: {', '.join(FORMATS)}.")
    return name.lower()


def check_size(size: int, options: ReadOptions, *, packed: bool) -> None:
    """Refuse content that is past the user's limit, the unpacking limit or the memory."""
    megabytes = options.max_megabytes
    if megabytes is None:
        if size <= _SMALL_BYTES:
            return
        import psutil

        megabytes = psutil.virtual_memory().total / _MEMORY_PER_BYTE / 1e6
        megabytes = min(megabytes, MAX_UNPACKED_MEGABYTES) if packed else megabytes
    if size > megabytes * 1e6:
        raise InputError(
            f"It {'unpacks to' if packed else 'holds'} more than the limit of {megabytes:,g} MB. "
            "If there is memory for it, raise the limit with --max-megabytes."
        )


def _raw_bytes(path: FilePath, options: ReadOptions) -> bytes:
    if path == STANDARD_STREAM:
        return _read_within_limit(sys.stdin.buffer, options, packed=False)
    if re.match(r"\w{2,}://", str(path)):
        raise InputError("It is an address, not a file. Download it first.")
    file = Path(path).expanduser()
    try:
        check_size(file.stat().st_size, options, packed=False)
        with file.open("rb") as stream:
            return _read_within_limit(stream, options, packed=False)
    except FileNotFoundError:
        raise InputError("There is no such file. Check the name and the folder.") from None
    except OSError as error:
        raise InputError(f"{error.strerror}.") from error


def _read_within_limit(stream: IO[bytes], options: ReadOptions, *, packed: bool) -> bytes:
    content = io.BytesIO()
    while block := stream.read(1 << 24):
        content.write(block)
        check_size(content.tell(), options, packed=packed)
    return content.getvalue()


def _unpacked(data: bytes, options: ReadOptions, log: Log) -> bytes:
    if suffix := compression(data):
        log.notes.append(f"Unpacked from {suffix}.")
        return _read_within_limit(UNPACKERS[suffix](io.BytesIO(data), "rb"), options, packed=True)
    if not data.startswith(_ZIP):
        return data
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if _WORKBOOK_PARTS.keys() & set(names):
        return data
    if len(names) != 1:
        raise InputError(f"It is an archive of {listing(names)}. Unpack it and name one table.")
    log.notes.append(f"Unpacked {names[0]!r} from the archive.")
    return _read_within_limit(archive.open(names[0]), options, packed=True)


def _binary_format(data: bytes, options: ReadOptions) -> str | None:
    if data.startswith(_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(data))
        check_size(sum(part.file_size for part in archive.infolist()), options, packed=True)
        return next((f for part, f in _WORKBOOK_PARTS.items() if part in archive.namelist()), None)
    return signed_format(data)


def compression(head: bytes) -> str | None:
    """Return the key in UNPACKERS that a file's first bytes call for, if any."""
    return next((suffix for suffix, start in _PACKED.items() if re.match(start, head)), None)


def signed_format(head: bytes) -> str | None:
    """Return the format that a file's first bytes declare, or "zip"; None for a text table."""
    if head.startswith(_ZIP):
        return "zip"
    if _ARFF.match(head[:SIGNED_BYTES].replace(b"\0", b"")):
        return "arff"
    return next((f for f, start in _SIGNATURES.items() if re.match(start, head, re.DOTALL)), None)
