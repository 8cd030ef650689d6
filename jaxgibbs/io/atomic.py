"""Write a file completely or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxgibbs.errors import InputError


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise InputError now if `atomic_path(path)` could not write later."""
    target = Path(path).expanduser()
    with _explained(path):
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise InputError(f"Cannot write to {path}: it is a folder. Add a file name.")
        if not target.parent.is_dir():
            raise InputError(f"Cannot write to {path}: the folder {target.parent} does not exist.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write to {path}: it is read-only. Choose another name.")
        if not _is_stream(target):
            tempfile.TemporaryFile(dir=target.resolve().parent).close()


@contextmanager
def atomic_path(path: str | os.PathLike[str], drafts: Path | None = None) -> Iterator[Path]:
    """Yield a temporary path of the same name, which replaces `path` if the block succeeds.

    It lies beside `path`, or in the folder `drafts` on the same disk.
    """
    check_writable(path)
    target = Path(path).expanduser()
    with _explained(path):
        stream, real = _is_stream(target), target.resolve()
        with tempfile.TemporaryDirectory(
            prefix=".partial-", dir=None if stream else drafts or real.parent
        ) as folder:
            draft = Path(folder, target.name)
            yield draft
            if stream:
                target.write_bytes(draft.read_bytes())
            else:
                _replace(draft, real)


def _is_stream(target: Path) -> bool:
    """A pipe or a device must be written to; replacing it would destroy it."""
    return target.exists() and not target.is_file()


def _replace(draft: Path, target: Path) -> None:
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, draft)
    os.replace(draft, target)


@contextmanager
def _explained(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror or error}.") from error
