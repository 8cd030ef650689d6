"""The options that say how to read a file."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from jaxgibbs.errors import InputError
from jaxgibbs.options import check_fields


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file; None means "guess". `read_table` describes each field."""

    na: tuple[str, ...] = ()  # "VALUE" or "COLUMN=VALUE"
    not_na: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    format: str | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    skip: int | None = None
    skip_footer: int | None = None
    header: bool | None = None
    row_names: bool | None = None
    keep_blank_rows: bool | None = None
    keep_spaces: bool = False
    sheet: str | int | None = None
    labels: bool = True
    max_megabytes: float | None = None

    @classmethod
    def from_keywords(
        cls, na_values: Any = None, not_na: Any = None, text: Any = None, **others: Any
    ) -> "ReadOptions":
        """Take the keywords of `read_table`."""
        known = [field.name for field in fields(cls) if field.name != "na"]
        if unknown := [name for name in others if name not in known]:
            raise InputError(
                f"{unknown[0]!r} is no option for reading. "
                f"Choose from: na_values, {', '.join(known)}."
            )
        return cls(_strings(na_values), _strings(not_na), _strings(text), **others)

    def __post_init__(self) -> None:
        check_fields(self)
        if self.header is not None and not isinstance(self.header, bool):
            raise InputError("header must be True or False. To pass over title rows, use skip.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.thousands not in (None, "none", ",", ".", " ", "'"):
            raise InputError(
                f"--thousands must be ',', '.', ' ', \"'\" or 'none', not {self.thousands!r}."
            )
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError("--decimal and --thousands must differ.")
        if min(self.skip or 0, self.skip_footer or 0) < 0:
            raise InputError("--skip and --skip-footer count rows, so they cannot be negative.")
        if self.max_megabytes is not None and not self.max_megabytes > 0:
            raise InputError("--max-megabytes must be above 0.")


def _strings(values: Any) -> tuple[str, ...]:
    if values is None:
        return ()
    if isinstance(values, Mapping):
        return tuple(f"{name}={value}" for name in values for value in _strings(values[name]))
    single = isinstance(values, str) or not isinstance(values, Iterable)
    return (str(values),) if single else tuple(map(str, values))
