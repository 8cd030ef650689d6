"""Read ARFF, the text format of Weka and OpenML.

liac-arff splits the values. It knows no dates, cuts the fractions off "integer" values and trips on
some quoted names, so it is handed a plain header in which every attribute is nominal or a string.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import arff
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxgibbs.errors import InputError
from jaxgibbs.io.conversion import convert_columns
from jaxgibbs.io.grid import unique_names
from jaxgibbs.io.read_options import ReadOptions
from jaxgibbs.io.source import Log, Source
from jaxgibbs.phrases import listing

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_VALUE = re.compile(rf"""{_QUOTED}|[^\s,{{}}'"]+""")
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\{{.*\}}|\w+)\s*(.*)", re.I)
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|[^%])*+")
_WEIGHT = re.compile(r"(?<=[^\s,])\s*,?\s*\{\s*[-+.\deE]+\s*\}$")
_NUMERIC = ("numeric", "real", "integer")
_JAVA_DATES = {"yyyy": "%Y", "yy": "%y", "MMMM": "%B", "MMM": "%b", "MM": "%m", "M": "%m"}
_JAVA_DATES |= {"dd": "%d", "d": "%d", "HH": "%H", "H": "%H", "hh": "%I", "h": "%I", "a": "%p"}
_JAVA_DATES |= {"mm": "%M", "ss": "%S", "SSS": "%f", "EEE": "%a", "Z": "%z", "X": "%z", "XXX": "%z"}


class _Attribute(NamedTuple):
    name: str
    kind: str  # in lower case, or the levels in braces
    date_format: str


def read_arff(text: str, log: Log) -> Source:
    attributes: list[_Attribute] = []
    try:
        content = arff.load(_plain_lines(text, attributes, log))
    except arff.ArffException as error:
        error.line -= 1  # for the added @relation
        raise InputError(f"It is not valid ARFF. {_explained(error)} Correct the file.") from None
    names, repeated = unique_names([attribute.name for attribute in attributes], log)
    cells = zip(*content["data"], strict=True) if content["data"] else [()] * len(names)
    columns = {
        name: _typed(attribute, declared, list(values), log)
        for name, attribute, (_, declared), values in zip(
            names, attributes, content["attributes"], cells, strict=True
        )
    }
    return Source(pd.DataFrame(columns), "arff", log.notes, log.warnings, repeated_names=repeated)


def _explained(error: Any) -> str:
    return error.message.replace("%d", str(error.line), 1)[:200]


def _plain_lines(text: str, attributes: list[_Attribute], log: Log) -> Iterator[str]:
    """Yield a line for each of the file's, and collect the attributes."""
    yield "@relation table"
    in_data = False
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        line = (_BEFORE_COMMENT.match(line)[0] if "%" in line else line).strip()  # type: ignore[index]
        if in_data:
            yield _plain_row(line, log)
        elif line.lower().startswith("@attribute"):
            attributes.append(attribute := _attribute(line, number))
            nominal = attribute.kind.startswith("{")
            yield f"@attribute a{number} {attribute.kind if nominal else 'string'}"
        else:
            in_data = line.lower().startswith("@data")
            yield "@data" if in_data else ""


def _plain_row(line: str, log: Log) -> str:
    if line.endswith("}") and (weight := _WEIGHT.search(line)):
        log.warnings.append("The file gives some rows a weight. Weights were left out.")
        line = line[: weight.start()]
    if "," not in line and not line.startswith("{"):  # spaces or tabs may set values off
        return ",".join(_VALUE.findall(line))
    return line.removesuffix(",")


def _attribute(line: str, number: int) -> _Attribute:
    if not (match := _ATTRIBUTE.fullmatch(line)):
        raise InputError(f"Line {number} is not a valid ARFF attribute: {line[:80]!r}.")
    name, kind, rest = _unquoted(match[1]), match[2], _unquoted(match[3])
    if kind.startswith("{"):
        levels = _VALUE.findall(kind)
        return _Attribute(name, "{" + ",".join(levels) + "}" if levels else "string", "")
    if kind.lower() not in (*_NUMERIC, "string", "date"):
        raise InputError(
            f"The attribute {name!r} is of type {kind!r}, which a table cannot hold. Remove it."
        )
    return _Attribute(name, kind.lower(), rest)


def _unquoted(word: str) -> str:
    return re.sub(r"\\(.)", r"\1", word[1:-1]) if word.startswith(("'", '"')) else word


def _typed(attribute: _Attribute, declared: Any, values: list[str | None], log: Log) -> Any:
    if isinstance(declared, list):
        return pd.Categorical(values, [v for v in dict.fromkeys(declared) if v is not None])
    strings = pa.array(values, pa.large_string())
    if attribute.kind in _NUMERIC:
        strings = pc.replace_substring_regex(strings, "^[+0]+([0-9])", r"\1")  # not codes
        plain = ReadOptions(decimal=".", thousands="none")
        return convert_columns({attribute.name: strings}, plain, log, ",")[attribute.name]
    if attribute.kind == "date":
        try:
            return pd.to_datetime(strings.to_pandas(), format=_strptime(attribute.date_format))
        except (KeyError, ValueError):
            log.warnings.append(
                f"The dates in {attribute.name!r} do not all fit their format "
                f"({listing([attribute.date_format or 'ISO 8601'])}), so they were kept as text."
            )
    return strings.to_pandas()


def _strptime(java: str) -> str:
    if not java:
        return "ISO8601"
    return re.sub(r"'([^']*)'|([A-Za-z])\2*", lambda m: _JAVA_DATES[m[0]] if m[2] else m[1], java)
