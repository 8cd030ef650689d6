"""Check, before sampling, the files that a command writes beside its table."""

from pathlib import Path

from jaxgibbs.errors import InputError
from jaxgibbs.io import check_output, check_writable


def check_summary_output(path: str | None, file: str) -> None:
    """Check the `--output` of a command that writes a table of results, if it was given."""
    if path is not None:
        check_output(path)
        if path != "-":
            check_extra_output(path, "--output", file)


def check_extra_output(path: str, flag: str, *others: str | None) -> None:
    """Refuse a path that cannot be written, or that is one of the command's other files."""
    check_writable(path)
    target = Path(path).expanduser().resolve()
    for other in others:
        if other is not None and Path(other).expanduser().resolve() == target:
            raise InputError(f"{flag} would replace {other}. Choose another path.")
