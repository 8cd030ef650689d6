"""The flags that say how to read a file, defined once for every command."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxgibbs.cli.flags import Count, Flag, Switch, Text, Texts, flag_group

if TYPE_CHECKING:
    from jaxgibbs.io import ReadOptions, Source

InputFile = Annotated[
    str,
    typer.Argument(
        metavar="FILE",
        help="A CSV or other text table, a workbook, or a Parquet, Feather, Stata, SPSS, SAS, R or "
        "ARFF file. Use - for standard input.",
        show_default=False,
    ),
]

_FLAGS = [
    Flag("na", Texts, "--na", "VALUE", "A missing code: -9999, or COLUMN=99. Repeatable."),
    Flag("not_na", Texts, "--not-na", "VALUE", "A marker that is a real value. Repeatable."),
    Flag("text", Texts, "--text", "COLUMN", "Keep this column as text. Repeatable."),
    Flag("format", Text, "--input-format", "NAME", "csv, tsv, xlsx, parquet, dta, sav, ..."),
    Flag("encoding", Text, "--encoding", "NAME", "The text encoding, such as cp1250."),
    Flag("sep", Text, "--sep", "CHAR", "One character, tab, whitespace or none."),
    Flag("decimal", Text, "--decimal", "CHAR", "The decimal mark: . or ,"),
    Flag("thousands", Text, "--thousands", "CHAR", "The thousands separator, or none."),
    Flag("skip", Count, "--skip", "N", "Rows above the table."),
    Flag("skip_footer", Count, "--skip-footer", "N", "Rows below the table."),
    Flag("header", Switch, "--header/--no-header", None, "The first row names the columns."),
    Flag("row_names", Switch, "--row-names/--no-row-names", None, "Column 1 names the rows."),
    Flag(
        "keep_blank_rows",
        Switch,
        "--keep-blank-rows/--drop-blank-rows",
        None,
        "Rows of empty cells are cases to impute.",
    ),
    Flag("keep_spaces", bool, "--keep-spaces", None, "Keep spaces around text.", False),
    Flag("sheet", Text, "--sheet", "NAME", "A sheet or an R table: name, or number from 1."),
    Flag("labels", bool, "--labels/--no-labels", None, "Read value labels as categories.", True),
    Flag("max_megabytes", float | None, "--max-megabytes", "MB", "Limit on the unpacked size."),
]


def _read_options(given: dict[str, Any]) -> "ReadOptions":
    from jaxgibbs.io import ReadOptions

    return ReadOptions(**given)


with_read_options = flag_group(
    "read_options",
    {"Reading the file (worked out from its content unless given)": _FLAGS},
    _read_options,
)


def read_and_warn(file: str, options: "ReadOptions") -> "Source":
    """Read a command's file, and issue the reader's warnings."""
    from jaxgibbs.errors import warn_each
    from jaxgibbs.io import read_source

    source = read_source(file, options)
    warn_each(source.warnings)
    return source
