"""Compile pure functions ahead of time, once for each set of shapes."""

import os
import tempfile
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

# Each core runs its own chains, so XLA's splitting of single operations would only add hand-offs.
_CPU_OPTIONS = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_CACHE_VARIABLE = "JAXGIBBS_CACHE_DIR"


@contextmanager
def numerics() -> Iterator[None]:
    """Set what our programs rely on, for this thread alone, whatever the user's settings are."""
    with (
        jax.enable_x64(True),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


class Program:
    """A function traced for fixed shapes on one device. It is compiled on first need."""

    def __init__(self, lowered: Any, device: Any) -> None:
        self.outputs = lowered.out_info
        on_cpu = device.platform == "cpu"
        # Two batched LAPACK calls in flight at once can deadlock XLA's thread pool.
        self.runs_alone = on_cpu and "@lapack_" in lowered.as_text()
        self._options = _CPU_OPTIONS if on_cpu else None
        self._lowered, self._compiled = lowered, None

    def compile(self) -> Any:
        if self._compiled is None:
            with numerics():
                self._compiled = self._lowered.compile(self._options)
        return self._compiled

    def __call__(self, *arguments: Any) -> Any:
        with jax.enable_x64(True):
            return self.compile()(*arguments)


class _Shapes(NamedTuple):
    structure: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]


def program(function: Callable, static: Hashable, device: Any, *arguments: Any) -> Program:
    """Return `function(static, *arguments)` for arguments of these shapes and types."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
    shapes = _Shapes(structure, tuple((tuple(leaf.shape), leaf.dtype) for leaf in leaves))
    return _trace(function, static, device, shapes)


@lru_cache(maxsize=48)  # bounded, so that memory levels off over many different tables
def _trace(function: Callable, static: Hashable, device: Any, shapes: _Shapes) -> Program:
    sharding = jax.sharding.SingleDeviceSharding(device)
    with numerics():
        leaves = [jax.ShapeDtypeStruct(*leaf, sharding=sharding) for leaf in shapes.leaves]
        bound = partial(function, static)
        bound.__name__ = function.__name__  # type: ignore[attr-defined]
        return Program(jax.jit(bound).lower(*jax.tree.unflatten(shapes.structure, leaves)), device)


def to_device(tree: Any, device: Any) -> Any:
    """Copy a pytree of NumPy arrays to a device, keeping 64-bit types."""
    with jax.enable_x64(True):
        return jax.device_put(jax.tree.map(np.asarray, tree), device)


def enable_compile_cache(folder: str | os.PathLike | None = None) -> Path | None:
    """Keep compiled programs on disk, so that later processes start sooner.

    This turns on JAX's persistent cache for the whole process. The folder is the one given, or
    that in JAXGIBBS_CACHE_DIR, or the user's cache folder. A folder that cannot be written is
    still read. Returns the folder, or None if it neither exists nor can be made.
    """
    from jax.experimental.compilation_cache import compilation_cache

    path = Path(folder or os.environ.get(_CACHE_VARIABLE) or _user_cache_folder())
    writable = _can_write(path)
    if not writable and not os.path.isdir(path):
        return None
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05 if writable else np.inf)
    # An unreadable entry costs a compilation and nothing else.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    compilation_cache.reset_cache()
    return path


@cache
def _user_cache_folder() -> Path:
    import platformdirs

    return platformdirs.user_cache_path("jaxgibbs")


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
