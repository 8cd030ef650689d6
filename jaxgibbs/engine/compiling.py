"""Compile pure functions ahead of time, once for each set of shapes."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgibbs.engine import program_cache
from jaxgibbs.forking import refuse_if_forked
from jaxgibbs.kernels.forms import tracing_static
from jaxgibbs.strategy import strategy_for

_LEAST_PUT_BYTES = 2**16
_ALONE, _TRACING = threading.Lock(), threading.RLock()


@contextmanager
def numerics(static: bool | None = None) -> Iterator[None]:
    """Set what our programs rely on, for this thread alone, whatever the user's settings are.

    `static` picks the form of the kernels. None leaves it as it is.
    """
    refuse_if_forked()
    with (
        tracing_static(tracing_static.value if static is None else static),
        jax.enable_x64(True),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
    ):
        yield


class Program:
    """A function traced for fixed shapes on one device. It is compiled on first need."""

    def __init__(
        self, lowered: Any, device: Any, path: Path | None = None, hasty: bool = False
    ) -> None:
        strategy = strategy_for(device)
        self.outputs = jax.tree.map(_plain_shape, lowered.out_info)
        self.runs_alone = strategy.library_deadlocks and "@lapack_" in lowered.as_text()
        self._options = dict(strategy.compiler_options + strategy.hasty_options * hasty)
        self._lowered, self._compiled, self._path = lowered, None, path
        self._lock = threading.Lock()

    @classmethod
    def from_cache(cls, path: Path, device: Any) -> "Program | None":
        if (found := program_cache.load(path, device)) is None:
            return None
        self = cls.__new__(cls)
        self._compiled, (self.outputs, self.runs_alone) = found
        if self.runs_alone:  # JAX links LAPACK when it first lowers a call to it for a CPU
            matrix = jax.ShapeDtypeStruct((2, 2), np.float32, sharding=_on_one_device(device))
            jax.jit(jax.lax.linalg.cholesky).lower(matrix)
        return self

    def compile(self) -> Any:
        if self._compiled is not None:
            return self._compiled
        with self._lock, numerics():
            if self._compiled is None:
                self._compiled = compile_with(self._lowered, self._options)
                if self._path is not None:
                    program_cache.store(self._path, self._compiled, (self.outputs, self.runs_alone))
        return self._compiled

    def compile_soon(self) -> None:
        """Compile on another thread, while this one traces or compiles something else."""
        if self._compiled is None:
            threading.Thread(target=self._compile_quietly).start()

    @cached_property
    def sizes(self) -> Any:
        """XLA's account of the memory that a call needs, if it gives one."""
        return self.compile().memory_analysis()

    def _compile_quietly(self) -> None:
        with suppress(Exception):  # the first call compiles again, and reports it
            self.compile()

    def __call__(self, *arguments: Any) -> Any:
        refuse_if_forked()
        with jax.enable_x64(True), jax.disable_jit(False):
            compiled = self.compile()
            if not self.runs_alone:
                return compiled(*arguments)
            with _ALONE:
                return jax.block_until_ready(compiled(*arguments))


def compile_with(lowered: Any, options: dict[str, Any]) -> Any:
    """Compile with those options that this XLA has. They only tune, and its releases drop some."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {x: options[x] for x in options if f"compile option: '{x}'" not in str(error)}
        if known == options:
            raise
    return compile_with(lowered, known)


def _plain_shape(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


class _Shapes(NamedTuple):
    structure: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]


def program(
    function: Callable, static: Hashable, device: Any, *arguments: Any, hasty: bool = False
) -> Program:
    """Return `function(static, *arguments)` for arguments of these shapes and types.

    A `hasty` program compiles sooner and runs more slowly.
    """
    refuse_if_forked()
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
    shapes = _Shapes(structure, tuple((tuple(leaf.shape), leaf.dtype) for leaf in leaves))
    with _TRACING:  # or threads that want one program would each make it
        return _trace(function, static, device, shapes, hasty, strategy_for(device).is_static)


@lru_cache(maxsize=48)  # bounded, so that memory levels off over many different tables
def _trace(
    function: Callable, static: Hashable, device: Any, shapes: _Shapes, hasty: bool, is_static: bool
) -> Program:
    sharding = _on_one_device(device)
    path = program_cache.path_of(device, repr((shapes, hasty, is_static)), function, static)
    with numerics(is_static):
        if path is not None and (kept := Program.from_cache(path, device)):
            return kept
        leaves = [jax.ShapeDtypeStruct(*leaf, sharding=sharding) for leaf in shapes.leaves]
        bound = partial(function, static)
        bound.__name__ = function.__name__  # type: ignore[attr-defined]
        lowered = jax.jit(bound).lower(*jax.tree.unflatten(shapes.structure, leaves))
        return Program(lowered, device, path, hasty)


def _on_one_device(device: Any) -> Any:
    """Newer JAX deprecates the class for a function, which older JAX lacks."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return make(device) if make else jax.sharding.SingleDeviceSharding(device)


def to_device(tree: Any, device: Any) -> Any:
    """Copy a pytree of NumPy arrays to a device, keeping 64-bit types.

    Small arrays for a CPU stay as they are: a call takes them in far sooner than they are put.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, tree))
    least = _LEAST_PUT_BYTES if strategy_for(device).shares_host else 0
    if large := {at: leaf for at, leaf in enumerate(leaves) if leaf.nbytes >= least}:
        with jax.enable_x64(True):
            large = jax.device_put(large, device)
    return jax.tree.unflatten(structure, [large.get(*pair) for pair in enumerate(leaves)])
