"""Groups of flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import typer

Command = Callable[..., None]
Texts = list[str] | None
Text = str | None
Count = int | None
Switch = bool | None

Imputations = Annotated[int, typer.Option("-m", metavar="N", help="The number of imputations.")]
Level = Annotated[float, typer.Option(metavar="SHARE", help="The level of the intervals.")]
Report = Annotated[Text, typer.Option(metavar="OUT.html", help="Also report on the imputation.")]
Results = Annotated[
    Text, typer.Option("--output", "-o", metavar="OUT", help="Write the whole table of results.")
]


class Flag(NamedTuple):
    field: str
    kind: Any
    name: str
    metavar: str | None
    help: str
    default: Any = None


Panels = dict[str | None, list[Flag]]
"""Flags under their headings in the help. The common ones, under None, come first."""


def flag_group(
    parameter: str, panels: Panels, build: Callable[[dict[str, Any]], Any]
) -> Callable[[Command], Command]:
    """Make a decorator that replaces a command's `parameter` by flags.

    The command gets `build` of the flags' values, by field, without those that are None.
    """
    # The prefix keeps the flags apart from a command's own parameters, such as `format`.
    added = {
        flag.field: _parameter(f"{parameter}_{flag.field}", flag, title)
        for title, flags in panels.items()
        for flag in flags
    }

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**arguments: Any) -> None:
            given = {
                field: tuple(value) if isinstance(value, list) else value
                for field, flag in added.items()
                if (value := arguments.pop(flag.name, None)) is not None
            }
            command(**arguments, **{parameter: build(given)})

        own = inspect.signature(command).parameters.values()
        parameters = [*(p for p in own if p.name != parameter), *added.values()]
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
        return wrapper

    return decorate


def _parameter(name: str, flag: Flag, title: str | None) -> inspect.Parameter:
    option = typer.Option(
        flag.name, metavar=flag.metavar, help=flag.help, show_default=False, rich_help_panel=title
    )
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=flag.default,
        annotation=Annotated[flag.kind, option],
    )
