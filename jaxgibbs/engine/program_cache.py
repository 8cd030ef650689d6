"""Keep compiled programs on disk, under names that can be worked out without tracing.

JAX's own cache finds a program by its lowered text, so it must trace and lower each one again. With
it, `jaxgibbs impute` on a small table takes 1.35 times as long (3.3 s against 2.4 s on two cores).
Here the name is a hash of the package's source files, the versions, the processor and the shapes.
Programs that hold a user's function have no such name, and are not kept.
"""

import dataclasses
import hashlib
import os
import pickle
import platform
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxgibbs.errors import warn
from jaxgibbs.options import checks_kinds

_VARIABLE = "JAXGIBBS_CACHE_DIR"
_SUFFIX = ".program"
_MOST_FILES = 300
_PACKAGE = Path(__file__).parents[1]

_folder: Path | None = None
_unwritable: set[Path] = set()  # the folders that have drawn a warning


@checks_kinds
def enable_compile_cache(folder: str | os.PathLike | None = None) -> Path:
    """Keep compiled samplers on disk, so that later processes start sooner. Returns the folder.

    The folder is the one given, or that in JAXGIBBS_CACHE_DIR, or the user's cache folder. One that
    cannot be written draws a warning, and is still read. It holds code, so files that others can
    change are ignored.
    """
    import platformdirs

    global _folder
    chosen = folder or os.environ.get(_VARIABLE) or platformdirs.user_cache_path("jaxgibbs")
    _folder = Path(chosen).expanduser().absolute()
    return _folder


def path_of(device: Any, shapes: str, *parts: Any) -> Path | None:
    """Return the file of a program, or None if the cache is off or cannot name its `parts`."""
    if _folder is None or jax.process_count() > 1:
        return None
    try:
        described = _describe(parts)
    except TypeError:
        return None
    where = device.id, device.device_kind, device.client.platform_version
    text = repr((_environment(), where, described, shapes))
    return _folder / (hashlib.sha256(text.encode()).hexdigest()[:40] + _SUFFIX)


def load(path: Path, device: Any) -> tuple[Any, Any] | None:
    """Return a compiled program and the notes stored with it, if there is a sound one."""
    from jax.experimental.serialize_executable import deserialize_and_load

    # Whatever is wrong with an entry, it costs a compilation and nothing else.
    with suppress(Exception), open(path, "rb") as file:
        if _is_private(os.fstat(file.fileno())):
            (code, inputs, outputs), notes = pickle.loads(zlib.decompress(file.read()))
            return deserialize_and_load(code, inputs, outputs, device.client, [device]), notes
    return None


def store(path: Path, compiled: Any, notes: Any) -> None:
    """Keep a program if the folder allows, and drop the oldest ones past a limit."""
    from jax.experimental.serialize_executable import serialize

    # A program that came out of JAX's own cache would be written without its machine code.
    settings: Any = jax.config
    if settings.jax_compilation_cache_dir and settings.jax_enable_compilation_cache:
        return
    try:
        content = zlib.compress(pickle.dumps((serialize(compiled), notes)), 1)
    except Exception:  # not every program can be serialised
        return
    try:
        _write(path, content)
    except OSError as error:
        if path.parent not in _unwritable:
            _unwritable.add(path.parent)
            warn(
                f"Compiled programs cannot be kept in {path.parent}: {error.strerror or error}. "
                f"Later runs will compile again. Name another folder in {_VARIABLE}.",
                RuntimeWarning,
            )
    with suppress(OSError):  # another process may be dropping them too
        for old in sorted(path.parent.glob(f"*{_SUFFIX}"), key=os.path.getmtime)[:-_MOST_FILES]:
            old.unlink()


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    handle, draft = tempfile.mkstemp(_SUFFIX, dir=path.parent)
    try:
        with open(handle, "wb") as file:
            file.write(content)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid in (0, os.getuid()) and not status.st_mode & 0o022


def _describe(part: Any) -> Any:
    """Spell out what is compiled in, or raise TypeError if this package does not define it."""
    if part is None or isinstance(part, bool | int | float | str | np.dtype):
        return part
    if isinstance(part, tuple):
        return type(part).__name__, *map(_describe, part)
    if isinstance(part, ModuleType) and part.__name__.startswith("jaxgibbs."):
        return part.__name__
    if getattr(part, "__module__", "").startswith("jaxgibbs."):
        if isinstance(part, FunctionType) and "<" not in part.__qualname__:
            return part.__module__, part.__qualname__
        if dataclasses.is_dataclass(part):
            values = tuple(getattr(part, field.name) for field in dataclasses.fields(part))
            return part.__module__, type(part).__qualname__, _describe(values)
    raise TypeError(part)


@cache
def _environment() -> tuple:
    sources = [
        (name, (status := os.stat(os.path.join(folder, name))).st_size, status.st_mtime_ns)
        for folder, _, names in os.walk(_PACKAGE)
        for name in names
        if name.endswith(".py")
    ]
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    return sorted(sources), versions, _processor(), os.environ.get("XLA_FLAGS")


def _processor() -> str:
    """Name the instruction set, since a home folder may be shared by unlike machines."""
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()
