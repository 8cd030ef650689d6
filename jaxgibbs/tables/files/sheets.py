"""Choose one of the tables in a workbook or an R workspace."""

from collections.abc import Iterator, Sequence

from jaxgibbs.errors import InputError
from jaxgibbs.tables.files.read_options import ReadOptions
from jaxgibbs.tables.files.records import Log, listed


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
                f"Read the {noun} {name!r} only. Choose {listed(others)} with --sheet."
            )
    elif options.sheet in names:
        name = str(options.sheet)
    elif str(options.sheet).isdecimal() and 1 <= int(options.sheet) <= len(names):
        name = names[int(options.sheet) - 1]
    else:
        raise InputError(f"It has no {noun} {options.sheet!r}, only {listed(names, 20)}.")
    log.notes.append(f"{noun.capitalize()}: {name!r} (--sheet).")
    return name
