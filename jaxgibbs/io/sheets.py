"""Choose one of the tables in a workbook or an R workspace."""

from collections.abc import Iterator, Sequence

from jaxgibbs.errors import InputError
from jaxgibbs.io.read_options import ReadOptions
from jaxgibbs.io.source import Log
from jaxgibbs.phrases import listing


def choose_sheet(
    names: Sequence[str],
    shown: Sequence[str],
    likely: Iterator[str],
    options: ReadOptions,
    log: Log,
    noun: str = "sheet",
) -> str:
    """Obey --sheet, or take the first of the `likely` and name the others that are `shown`."""
    if options.sheet is None:
        name = next(likely, (shown or names)[0])
        if others := [other for other in shown if other != name]:
            log.warnings.append(
                f"Read the {noun} {name!r} only. Choose {listing(others)} with --sheet."
            )
    elif options.sheet in names:
        name = str(options.sheet)
    elif str(options.sheet).isdecimal() and 1 <= int(options.sheet) <= len(names):
        name = names[int(options.sheet) - 1]
    else:
        raise InputError(f"It has no {noun} {options.sheet!r}, only {listing(names, 20)}.")
    log.notes.append(f"{noun.capitalize()}: {name!r} (--sheet).")
    return name
