"""Gather the commands, and turn errors and warnings into plain messages and exit statuses."""

import functools
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

from jaxgibbs.cli.flags import Command
from jaxgibbs.cli.printing import say, with_flags
from jaxgibbs.errors import InputError, NumericalError
from jaxgibbs.version import __version__

_COMMANDS = ("demo", "inspect", "impute", "sample", "analyze", "evaluate", "bench")
_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_options)
    # Setting a command up takes milliseconds, so the others are left out when one is named.
    for name in set(arguments[:1]).intersection(_COMMANDS) or _COMMANDS:
        app.command(name)(_with_plain_messages(import_module(f"jaxgibbs.cli.{name}").command))
    app(arguments, prog_name="jaxgibbs")


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"jaxgibbs {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Multiple imputation and Gibbs sampling for tables with missing values."""


def _with_plain_messages(command: Command) -> Command:
    @functools.wraps(command)
    def guarded(**arguments: Any) -> None:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                return command(**arguments)
            except InputError as error:
                status = _tell("Error", error, _BAD_INPUT)
            except BrokenPipeError:  # as under `| head`; Python would complain again at exit
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                status = _FAILED
            except (NumericalError, ModuleNotFoundError, OSError) as error:
                status = _tell("Error", error, _FAILED)
            except KeyboardInterrupt as stop:
                notes = getattr(stop, "__notes__", ["Nothing more was written."])
                status = _tell("Interrupted", " ".join(notes), _INTERRUPTED)
        raise typer.Exit(status)

    return guarded


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    _tell("Warning", message)


def _tell(kind: str, message: object, status: int = 0) -> int:
    say(f"{kind}: {with_flags(str(message))}")
    return status
