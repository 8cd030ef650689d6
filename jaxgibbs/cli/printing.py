"""What commands say. Summaries and messages go to standard error, so that output can be piped."""

import re
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from jaxgibbs.cli import model_options, run_options, scale_options

if TYPE_CHECKING:
    from jaxgibbs.results.posterior import Posterior

_NAMES_SHOWN = 6
_FLAGS = model_options.FLAG_OF_OPTION | run_options.FLAG_OF_OPTION | scale_options.FLAG_OF_OPTION
_FLAGS |= {"m": "-m", "safe_text": "--safe-text"}


def say(*lines: str) -> None:
    print(*map(printable, lines), sep="\n", file=sys.stderr)


def with_flags(message: str) -> str:
    """Name the library's options, which messages put in backticks, by their flags."""
    return re.sub(r"`(\w+)`", lambda match: _FLAGS.get(match[1], match[0]), message)


def printable(text: str) -> str:
    """Spell out line breaks and terminal codes that a file holds."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def shortened(names: Sequence[str]) -> str:
    rest = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {rest} more" if rest > 0 else "")


def fit_lines(file: str, notes: Iterable[str], posterior: "Posterior") -> list[str]:
    """Say how a file was read, what was modelled and left alone, and how the run ended."""
    from jaxgibbs.results.fit_display import MOST_ROWS, headline

    schema = posterior.problem.schema
    remarks = posterior.finishing.remarks
    columns = schema.describe(remarks)
    if len(columns) > MOST_ROWS:  # plain numbers are the least surprising
        plain = [c.type == "continuous" and c.name not in remarks for c in schema.columns]
        columns = [line for line, skip in zip(columns, plain, strict=True) if not skip]
        columns.append(f"and {sum(plain):,} continuous columns, which `jaxgibbs inspect` lists")
    return [
        f"{file}: {schema.num_rows:,} rows, {len(schema.columns):,} columns "
        f"({len(schema.modelled):,} modelled)",
        *(f"  {note}" for note in notes),
        "Columns",
        *(f"  {line}" for line in columns),
        headline(posterior),
    ]
