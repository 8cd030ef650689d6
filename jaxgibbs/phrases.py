"""Lists, counts and users' text, as messages word them."""

from collections.abc import Iterable

_LONGEST = 60


def listing(items: Iterable[object], most: int = 10, quoted: bool = True) -> str:
    """Name the first few items."""
    shown = [repr(str(x)[:_LONGEST]) if quoted and isinstance(x, str) else str(x) for x in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def printable(text: str) -> str:
    """Keep a table's line breaks and terminal codes from acting on the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
