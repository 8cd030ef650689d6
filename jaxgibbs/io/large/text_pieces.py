"""Cut a text file into pieces of whole records, and find its encoding and dialect on the way."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

from jaxgibbs.errors import InputError
from jaxgibbs.io.charsets import (
    MOST_WORDS,
    decode,
    detect_encoding,
    encoding_note,
    foreign_words,
)
from jaxgibbs.io.dialect import (
    HEAD_CHARACTERS,
    WHITESPACE,
    Dialect,
    sniff_dialect,
    split_records,
)
from jaxgibbs.io.headers import used_width
from jaxgibbs.io.large.pieces import Stamp
from jaxgibbs.io.read_options import ReadOptions
from jaxgibbs.io.source import Log
from jaxgibbs.io.text_input import data_lines

Scanned = Callable[[int, int], None]
"""Is told how many of a file's bytes have been scanned, and how many it has."""

_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n|\Z)")
_LONGEST_RECORD = 2**26


class Piece(NamedTuple):
    file: Stamp
    start: int
    stop: int
    encoding: str
    dialect: Dialect  # its `first_line` counts the lines above this piece
    opens: bool  # its file's table
    first_cell: str | None  # of the table, if this piece closes it


def cut_text(
    path: Path, options: ReadOptions, size: int, log: Log, scanned: Scanned
) -> list[Piece]:
    """Return pieces of about `size` bytes. The file's encoding must extend ASCII."""
    stamp, strict = Stamp.of(path), bool(options.encoding)
    with path.open("rb") as file:
        head = file.read(HEAD_CHARACTERS)
        if len(head) < stamp.size:
            head = head[: _last_line_end(head, len(head))]
        encoding = options.encoding or detect_encoding(head, Log())
        dialect = sniff_dialect(decode(head, encoding, Log(), strict=strict), options, Log())
        if dialect.layout.width < 2:
            raise InputError("It has one column, which is not read in pieces. Check --sep.")
        above = list(islice(_LINE.finditer(head), dialect.first_line))
        start, lines = above[-1].end() if above else 0, dialect.first_line
        file.seek(start)
        words, spans = foreign_words(head[:start]), []
        padding = re.compile(rb'[\s"\x00\x1a%s]*+' % re.escape(dialect.sep.encode()))
        for block in _blocks(file, stamp.size, size, dialect.sep):
            words += foreign_words(block) if len(words) < MOST_WORDS else []
            spans.append((start, start + len(block), lines, not padding.fullmatch(block)))
            start, lines = start + len(block), lines + (block.count(b"\n") or block.count(b"\r"))
            scanned(start, stamp.size)
    encoding = options.encoding or detect_encoding(b" ".join(words), log)
    log.notes.append(encoding_note(encoding))
    text = decode(head, encoding, Log(), strict=strict)
    dialect = sniff_dialect(text, options, log)
    filled = [number for number, span in enumerate(spans) if span[3]]
    if not filled:
        return []
    records = split_records(data_lines(text, dialect), dialect.sep)
    first_cell = next((row[0].strip() for _, row in records if used_width(row)), "")
    return [
        Piece(
            stamp,
            start,
            stop,
            encoding,
            replace(dialect, first_line=lines),
            opens=number == filled[0],
            first_cell=first_cell if number == filled[-1] else None,
        )
        for number, (start, stop, lines, _) in enumerate(spans)
        if options.keep_blank_rows or filled[0] <= number <= filled[-1]
    ]


def _blocks(file: IO[bytes], file_size: int, size: int, sep: str) -> Iterator[bytes]:
    """Yield blocks that end between records. The last is never short, so it holds any footer."""
    starts = re.escape(b" \t" if sep == WHITESPACE else sep.encode()) + rb"\r\n"
    # A quotation mark opens a value only at the start of a field; elsewhere it is an inch mark.
    quoted = re.compile(rb'"(?:(?<![^%s]")|(?<=[%s ] "))(?:[^"]++|"")*+("?)' % (starts, starts))
    rest = b""
    while block := file.read(size):
        block = rest + block
        if file_size - file.tell() < size // 2:
            yield block + file.read()
            return
        end = _last_line_end(block, len(block) - 1)  # the last byte may be half of \r\n
        if b'"' in block:
            end = _outside_quotes(block, end, quoted)
        if len(rest := block[end:]) > _LONGEST_RECORD:
            raise InputError(
                f"A record that starts {rest[:40]!r} does not end. Look for a quotation mark that "
                "is not closed."
            )
        if end:
            yield block[:end]


def _last_line_end(block: bytes, before: int) -> int:
    end = max(block.rfind(b"\n", 0, before), block.rfind(b"\r", 0, before)) + 1
    return end + (end > 0 and block[end - 1 : end + 1] == b"\r\n")


def _outside_quotes(block: bytes, end: int, quoted: re.Pattern[bytes]) -> int:
    """Move a line end back until it lies in no quoted value."""
    spans = [
        match.span() for match in quoted.finditer(block, 0, end) if not match[1] or _breaks(match)
    ]
    for start, stop in reversed(spans):
        if stop < end:
            break
        end = _last_line_end(block, start)
    return end


def _breaks(match: re.Match[bytes]) -> bool:
    return b"\n" in match[0] or b"\r" in match[0]
