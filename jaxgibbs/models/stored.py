"""Mark the records of a model that are saved with its fits."""

from collections.abc import Callable
from typing import TypeVar

TAGS: dict[type, str] = {}

_Class = TypeVar("_Class", bound=type)


def stored(tag: str) -> Callable[[_Class], _Class]:
    """Mark a dataclass or NamedTuple as storable under a tag that never changes."""

    def mark(record: _Class) -> _Class:
        TAGS[record] = tag
        return record

    return mark
