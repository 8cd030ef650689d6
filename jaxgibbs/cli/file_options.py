"""The flags that say how to read a file, defined once for every command."""

import functools
import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Annotated, Any, get_type_hints

import typer

InputFile = Annotated[
    str,
    typer.Argument(
        metavar="FILE",
        help="A CSV or other text table, a workbook, or a Parquet, Feather, Stata or SPSS file. "
        "Use - for standard input.",
        show_default=False,
    ),
]


def _flag(
    field: str, kind: Any, flag: str, metavar: str | None, help: str, default: Any = None
) -> inspect.Parameter:
    option = typer.Option(
        flag,
        metavar=metavar,
        help=help,
        show_default=False,
        rich_help_panel="Reading the file (worked out from its content unless given)",
    )
    # The prefix keeps these apart from a command's own parameters, such as `format`.
    return inspect.Parameter(
        f"read_{field}",
        inspect.Parameter.KEYWORD_ONLY,
        default=default,
        annotation=Annotated[kind, option],
    )


_Texts, _Text, _Count, _Switch = list[str] | None, str | None, int | None, bool | None
_FLAGS = [
    _flag("na", _Texts, "--na", "VALUE", "A missing code: -9999, or COLUMN=99. Repeatable."),
    _flag("not_na", _Texts, "--not-na", "VALUE", "A marker that is a real value. Repeatable."),
    _flag("text", _Texts, "--text", "COLUMN", "Keep this column as text. Repeatable."),
    _flag("format", _Text, "--input-format", "NAME", "csv, tsv, xlsx, parquet, dta, sav, ..."),
    _flag("encoding", _Text, "--encoding", "NAME", "The text encoding, such as cp1250."),
    _flag("sep", _Text, "--sep", "CHAR", "One character, tab, whitespace or none."),
    _flag("decimal", _Text, "--decimal", "CHAR", "The decimal mark: . or ,"),
    _flag("thousands", _Text, "--thousands", "CHAR", "The thousands separator, or none."),
    _flag("skip", _Count, "--skip", "N", "Rows above the table."),
    _flag("skip_footer", _Count, "--skip-footer", "N", "Rows below the table."),
    _flag("header", _Switch, "--header/--no-header", None, "The first row names the columns."),
    _flag("row_names", _Switch, "--row-names/--no-row-names", None, "Column 1 names the rows."),
    _flag(
        "keep_blank_rows",
        _Switch,
        "--keep-blank-rows/--drop-blank-rows",
        None,
        "Rows of empty cells are cases to impute.",
    ),
    _flag("keep_spaces", bool, "--keep-spaces", None, "Keep spaces around text.", False),
    _flag("sheet", _Text, "--sheet", "NAME", "A sheet's name, or its number from 1."),
    _flag("labels", bool, "--labels/--no-labels", None, "Read value labels as categories.", True),
    _flag("max_megabytes", float | None, "--max-megabytes", "MB", "Limit on the unpacked size."),
]


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `read_options` parameter by the flags; it gets one ReadOptions."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        from jaxgibbs.tables.files import ReadOptions

        given: dict[str, Any] = {
            flag.name.removeprefix("read_"): tuple(value) if isinstance(value, list) else value
            for flag in _FLAGS
            if (value := arguments.pop(flag.name, None)) is not None
        }
        command(**arguments, read_options=ReadOptions(**given))

    # Annotations are resolved one by one, so that ReadOptions need not be imported yet.
    parameters = [
        parameter.replace(annotation=_resolved(parameter.annotation, command))
        for parameter in inspect.signature(command).parameters.values()
        if parameter.name != "read_options"
    ] + _FLAGS
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _resolved(annotation: Any, command: Callable[..., None]) -> Any:
    if not isinstance(annotation, str):
        return annotation
    holder = SimpleNamespace(__annotations__={"value": annotation})
    return get_type_hints(holder, inspect.unwrap(command).__globals__, include_extras=True)["value"]
