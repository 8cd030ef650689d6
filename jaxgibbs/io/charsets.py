"""Turn the bytes of a text file into text."""

import codecs
import math
import re
from itertools import islice

from charset_normalizer import from_bytes

from jaxgibbs.errors import InputError
from jaxgibbs.io.source import Log

MOST_WORDS = 20_000
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
# Short samples fit many rare code pages by chance, so only those in common use compete.
_NARROW = ["utf_8", "cp1252", "latin_1", "cp1251", "cp1253", "cp1255", "cp1256"]
_NARROW += ["cp932", "gb18030", "cp949", "big5"]
# The library judges prose. Beside this, a few accented names pass for the Western text they are.
_PROSE = b" the names of these persons and their towns are listed in this table "
_WORD_END, _WORD_START = re.compile(rb"[\x80-\xff][0-:<-\xff]*"), re.compile(rb"[0-:<-\x7f]*\Z")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e\ue000-\uf8ff]")
_NOT_A_TABLE = re.compile(r'\s*(\{\s*"|\[\s*[\[{]|<(\?xml|!doctype|html|table)|%PDF-)', re.I)
_REMEDY = "Save the table as CSV, Excel, Parquet, Feather, Stata or SPSS."


def foreign_words(data: bytes) -> list[bytes]:
    """The first words that are not ASCII. They alone tell a table's encoding."""
    ends = islice(_WORD_END.finditer(data), 0 if data.isascii() else MOST_WORDS)
    return [
        _WORD_START.search(data, max(end.start() - 20, 0), end.start())[0] + end[0]  # type: ignore[index]
        for end in ends
    ]


def detect_encoding(data: bytes, log: Log) -> str:
    if b"\0" in data[:4096].rstrip(b"\0")[:1024]:  # wide characters cannot be cut into words
        words, sample, candidates = b"", data, [*_WIDE, "utf_8", "cp1252"]
    else:
        words = b" ".join(islice(dict.fromkeys(foreign_words(data)), 300))
        sample, candidates = (words + b" ") * 4 + _PROSE, _NARROW
    matches = from_bytes(
        sample,
        steps=1,
        chunk_size=20_000,
        threshold=math.inf,
        cp_isolation=candidates,
        preemptive_behaviour=False,
    )
    # Words are not valid UTF-8 by chance, however odd they look.
    best = min(matches, key=lambda m: bool(words) and m.encoding != "utf_8", default=None)
    if best is None:
        raise InputError(
            f"It is a binary file of no known table format, or is cut short. {_REMEDY}"
        )
    encoding = codecs.lookup(best.encoding).name
    if not encoding.startswith("utf"):
        ordinary = encoding == "cp1252" and not re.search(rb"[\x80-\xff]{3}|\xc3[\xa0-\xbf]", words)
        (log.notes if ordinary else log.warnings).append(
            f"The file is not UTF-8 and was read as {encoding}, which gives "
            f"{words.decode(encoding)[:40]!r}. If that is garbled, use --encoding."
        )
    return "utf-8-sig" if encoding == "utf-8" and best.bom else encoding


def encoding_note(encoding: str) -> str:
    name = "utf-8 with a byte-order mark" if encoding == "utf-8-sig" else encoding
    return f"Encoding: {name} (--encoding)."


def decode(data: bytes, encoding: str, log: Log, *, strict: bool, lines_above: int = 0) -> str:
    """Decode, refusing what is plainly not a table of text. `strict` suits a given encoding."""
    try:
        if not lines_above:
            _check_is_text(data[:4096].decode(encoding, errors="replace"))
        text = data.decode(encoding, "strict" if strict else "replace")
    except LookupError:
        raise InputError(f"Unknown --encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = lines_above + data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} is not valid {encoding}. Name the file's encoding with --encoding."
        ) from None
    if not strict and "\ufffd" in text:
        log.warnings.append(
            f"Some characters are damaged or not {encoding}, and show as \ufffd. Check --encoding."
        )
    # Old exports pad with NUL and end with Ctrl-Z.
    return text.removeprefix("\ufeff").replace("\0", "").removesuffix("\x1a")


def _check_is_text(head: str) -> None:
    if len(_CONTROL.findall(head)) > max(1, len(head) / 25):
        raise InputError(f"It is a binary file of no known table format. {_REMEDY}")
    if _NOT_A_TABLE.match(head):
        raise InputError(f"It holds JSON, HTML, XML or PDF, not a table of text. {_REMEDY}")
