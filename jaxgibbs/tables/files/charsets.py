"""Find the encoding of a text file and decode it."""

import codecs
import re

from jaxgibbs.errors import InputError
from jaxgibbs.tables.files.records import Log

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Short samples fit many rare code pages by chance, so only those in common use compete.
_OTHER_SCRIPTS = ["cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253", "cp1255", "cp1256"]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]")
_NOT_A_TABLE = re.compile(r'\s*(\{\s*"|\[\s*[\[{]|<(\?xml|!doctype|html|table)|%PDF-)', re.I)
_REMEDY = "Save the table as CSV, Excel, Parquet, Feather, Stata or SPSS."


def detect_encoding(data: bytes, log: Log) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8" if data.isascii() or _decodes(data, "utf-8") else _legacy_encoding(data, log)


def encoding_note(encoding: str) -> str:
    name = "utf-8 with a byte-order mark" if encoding == "utf-8-sig" else encoding
    return f"Encoding: {name} (--encoding)."


def decode(data: bytes, encoding: str, lines_above: int = 0) -> str:
    """Decode, refusing what is plainly not a table of text."""
    try:
        if not lines_above:
            _check_is_text(data[:4096].decode(encoding, errors="replace"))
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"Unknown --encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = lines_above + data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} is not valid {encoding}. Name the file's encoding with --encoding."
        ) from None
    # Old exports pad with NUL and end with Ctrl-Z.
    return text.removeprefix("\ufeff").replace("\0", "").removesuffix("\x1a")


def _check_is_text(head: str) -> None:
    if len(_CONTROL.findall(head)) > max(1, len(head) / 25):
        raise InputError(f"It is a binary file of no known table format. {_REMEDY}")
    if _NOT_A_TABLE.match(head):
        raise InputError(f"It holds JSON, HTML, XML or PDF, not a table of text. {_REMEDY}")


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _legacy_encoding(data: bytes, log: Log) -> str:
    """Western text has its accents one or two at a time; other scripts come in runs."""
    start = re.search(rb"[\x80-\xff]", data)
    offset = max(0, start.start() - 20) if start else 0
    cells = re.split(rb"[,;\t\r\n]", data[offset : offset + 200_000])
    sample = b" ".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    runs = re.findall(rb"[\x80-\xff]+", sample)
    encoding = "cp1252" if _decodes(data, "cp1252") else "latin-1"
    if sum(len(run) for run in runs if len(run) > 2) > sum(map(len, runs)) / 3:
        from charset_normalizer import from_bytes

        matches = from_bytes(sample, cp_isolation=_OTHER_SCRIPTS)
        encoding = next((m.encoding for m in matches if _decodes(data, m.encoding)), encoding)
    # Western text is the ordinary case, unless parts of it are valid UTF-8.
    sure = encoding == "cp1252" and not re.search(rb"[\xc2\xc3][\xa0-\xbf]", sample)
    (log.notes if sure else log.warnings).append(
        f"The file is not UTF-8 and was read as {encoding}, which gives "
        f"{sample.decode(encoding, errors='replace')[:40]!r}. If that is garbled, use --encoding."
    )
    return encoding
