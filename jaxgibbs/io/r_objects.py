"""R's saved objects, as `rdata` parses them: their attributes, their names and their text.

Its own conversion is not used, as that drops labels, time zones and repeated names, and stops at
any object in a workspace that it does not know.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from rdata import parser
from rdata.parser import CharFlags, RObject, RObjectInfo, RObjectType

from jaxgibbs.errors import InputError
from jaxgibbs.io.charsets import detect_encoding
from jaxgibbs.io.source import Log


class RFile:
    def __init__(self, data: bytes, format: str, encoding: str | None, log: Log) -> None:
        parsed = _parse(data, format)
        self.root: RObject = parsed.object
        declared = parsed.extra.encoding  # of R's locale, which says nothing if it is "C"
        known = declared and not declared.upper().startswith(("ANSI", "ASCII", "US-", "UNKNOWN"))
        self._encoding, self._log = encoding or (declared if known else None), log

    def pairs(self, pairlist: RObject | None) -> Iterator[tuple[str, RObject]]:
        while pairlist is not None and pairlist.info.type is RObjectType.LIST:
            symbol = pairlist.tag and (pairlist.tag.referenced_object or pairlist.tag)
            yield (symbol and self._decoded([symbol.value])[0]) or "", pairlist.value[0]
            pairlist = pairlist.value[1]

    def attribute(self, item: RObject, name: str) -> RObject | None:
        return next((value for key, value in self.pairs(item.attributes) if key == name), None)

    def get(self, item: RObject, name: str) -> list[Any]:
        """The values of an attribute that is a vector, or none."""
        return self.values(self.attribute(item, name))

    def values(self, vector: RObject | None) -> list[Any]:
        """Strings or numbers, with None for a missing string or integer."""
        if vector is not None and vector.info.type is RObjectType.STR:
            return self._decoded(vector.value)
        return vector.value.tolist() if vector and isinstance(vector.value, np.ndarray) else []

    def members(self, item: RObject) -> list[tuple[str, RObject]]:
        names = self.get(item, "names") or [""] * len(item.value)
        return [(name or "", member) for name, member in zip(names, item.value, strict=True)]

    def _decoded(self, strings: list[RObject]) -> list[str | None]:
        """A string is marked as UTF-8 or Latin-1, or is in the encoding of the R that saved it."""
        marked = int(CharFlags.UTF8 | CharFlags.LATIN1)
        unmarked = b" ".join(s.value for s in strings if s.value and not s.info.gp & marked)
        native = self._encoding
        if native is None:
            native = "ascii" if unmarked.isascii() else detect_encoding(unmarked, self._log)
        by_mark = {int(CharFlags.UTF8): "utf-8", int(CharFlags.LATIN1): "cp1252"}  # as R reads it
        texts = [
            None
            if s.value is None
            else s.value.decode(by_mark.get(s.info.gp & marked, native), "replace")
            for s in strings
        ]
        if any(text and "\ufffd" in text for text in texts):
            self._log.warnings.append("Some characters show as \ufffd. Check --encoding.")
        return texts


def _parse(data: bytes, format: str) -> parser.RData:
    first_line = data[:6].replace(b"\r", b"")  # of an ASCII workspace from Windows
    try:
        return parser.parse_data(
            first_line + data[6:] if format == "rda" else data,
            altrep_constructor_dict={**parser.DEFAULT_ALTREP_MAP, **_COMPACT_FORMS},
            extension=f".{format}",
        )
    except (AssertionError, LookupError, RuntimeError, ValueError) as error:
        raise InputError(
            f"It is damaged, or holds an R object of a kind that cannot be read here ({error}). "
            "In R, save the data frame alone with saveRDS()."
        ) from error


def _info(kind: RObjectType) -> RObjectInfo:
    return RObjectInfo(kind, object=False, attributes=False, tag=False, gp=0, reference=0)


def _integer_sequence(state: RObject) -> tuple[RObjectInfo, Any]:
    size, first, step = map(int, state.value)
    return _info(RObjectType.INT), first + step * np.arange(size)


def _numbers_as_text(state: RObject) -> tuple[RObjectInfo, Any]:
    char = RObject(_info(RObjectType.CHAR), None, None)
    return _info(RObjectType.STR), [
        char if x is None or x != x else replace(char, value=b"%.15g" % x)
        for x in state.value[0].value.tolist()
    ]


# rdata cuts a falling sequence such as 5:1 short, and spells out the NA of as.character(x).
_COMPACT_FORMS = {
    b"compact_intseq": _integer_sequence,
    b"deferred_string": _numbers_as_text,
    b"wrap_list": parser.DEFAULT_ALTREP_MAP[b"wrap_real"],
}
