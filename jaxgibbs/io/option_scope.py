"""Which reading options bear on which formats."""

from dataclasses import fields

from jaxgibbs.io.formats import FORMATS, TEXT_FORMATS
from jaxgibbs.io.read_options import ReadOptions

_SHEETS = ("xlsx", "xls", "ods")
_GRIDS = (*TEXT_FORMATS, *_SHEETS)
# The options that are not here apply to every format.
_APPLIES_TO = {
    "sep": TEXT_FORMATS,
    **dict.fromkeys(("text", "decimal", "thousands", "skip", "skip_footer", "header"), _GRIDS),
    **dict.fromkeys(("row_names", "keep_blank_rows", "keep_spaces"), _GRIDS),
    "encoding": (*TEXT_FORMATS, "arff", "dta", "sav", "xpt", "sas7bdat", "rds", "rda"),
    "sheet": (*_SHEETS, "rds", "rda"),
    "labels": ("dta", "sav", "rds", "rda"),
}
_OFF_FLAGS = {"keep_blank_rows": "--drop-blank-rows"}


def option_warnings(options: ReadOptions, format: str) -> list[str]:
    """Name the options that were given in vain."""
    given = {
        field.name: value
        for field in fields(options)
        if (value := getattr(options, field.name)) != field.default
    }
    kind = "a text table" if format in TEXT_FORMATS else FORMATS[format]
    return [
        f"{_flag(name, value)} does not apply to reading {kind}. Leave it out, or check that this "
        "is the file you meant."
        for name, value in given.items()
        if format not in _APPLIES_TO.get(name, FORMATS)
    ]


def _flag(name: str, value: object) -> str:
    words = name.replace("_", "-")
    return _OFF_FLAGS.get(name, f"--no-{words}") if value is False else f"--{words}"
