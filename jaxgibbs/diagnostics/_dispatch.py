"""Run a statistic over blocks of parameters: in NumPy threads on the host, or in XLA.

Arrays in host memory go through NumPy, which sorts many times faster than XLA's CPU backend and
needs no compilation for each new length. Tracers and arrays on an accelerator stay in JAX.
"""

import functools
import math
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxgibbs.cores import usable_cores
from jaxgibbs.errors import InputError

Array: TypeAlias = Any  # NumPy or JAX: the maths is written once for both
Statistic: TypeAlias = Callable[..., Array]

_HOST_BLOCK_VALUES = 2**17  # a block's temporaries stay near the cache
_HOST_VALUES_IN_FLIGHT = 2**24  # over all threads, which bounds memory on many cores
_DEVICE_BLOCK_VALUES = 2**24


def namespace(x: Array) -> Any:
    return jnp if isinstance(x, jax.Array) else np


def as_draws(x: Any, name: str = "The draws") -> Array:
    """Return x as a real array, without copying one that already is."""
    try:
        array = x if isinstance(x, jax.Array) else np.asarray(x)
    except ValueError as error:
        raise InputError(f"{name} are ragged. Cut all chains to the same length.") from error
    if not (array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise InputError(f"{name} must be real numbers, but have type {array.dtype}.")
    return array


def per_parameter(statistic: Statistic, x: Any, *options: Hashable) -> Array:
    """Map statistic, (k, chain, draw) -> (k, *out), over x (chain, draw, *shape).

    Returns (*shape, *out). A JAX result is float32 unless 64-bit types are in use."""
    x = as_draws(x)
    if x.ndim < 2 or 0 in x.shape[:2]:
        raise InputError(
            f"The draws have shape {x.shape}, but need (chain, draw, ...) with at least one of "
            "each. For a single chain, pass x[None]."
        )
    if not isinstance(x, jax.Array):
        return _on_host(statistic, x, options)
    dtype = np.dtype("float64" if x.dtype == np.float64 else jnp.result_type(float))
    with jax.enable_x64(True):
        if _in_host_memory(x):
            result = np.asarray(_on_host(statistic, np.asarray(x), options), dtype)
            return jax.device_put(result)
        return _on_device(x, statistic, options, dtype)


def _in_host_memory(x: jax.Array) -> bool:
    if isinstance(x, jax.core.Tracer) or not x.is_fully_addressable:
        return False
    return all(device.platform == "cpu" for device in x.devices())


def _nan_where_undefined(statistic: Statistic, x: Array, options: tuple) -> Array:
    xp = namespace(x)
    result = statistic(x, *options)
    has_nan = xp.isnan(x).any(axis=(-2, -1))
    return xp.where(has_nan.reshape((-1,) + (1,) * (result.ndim - 1)), np.nan, result)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _on_device(x: Array, statistic: Statistic, options: tuple, dtype: np.dtype) -> Array:
    chains, draws, *shape = x.shape
    columns = jnp.moveaxis(x.reshape(chains, draws, math.prod(shape)), -1, 0)

    def run(column: Array) -> Array:
        return _nan_where_undefined(statistic, column[None].astype(np.float64), options)[0]

    block = max(1, _DEVICE_BLOCK_VALUES // (chains * draws))
    if len(columns) <= block:
        result = jax.vmap(run)(columns)
    else:
        result = jax.lax.map(run, columns, batch_size=block)
    return result.reshape((*shape, *result.shape[1:])).astype(dtype)


def _on_host(statistic: Statistic, x: np.ndarray, options: tuple) -> Array:
    chains, draws, *shape = x.shape
    count = math.prod(shape)
    if count == 0:
        out = _on_host(statistic, np.zeros((chains, draws)), options).shape
        return np.empty((*shape, *out))
    columns = np.moveaxis(x.reshape(chains, draws, count), -1, 0)
    block = max(1, _HOST_BLOCK_VALUES // (chains * draws))

    def run(start: int) -> np.ndarray:
        values = np.ascontiguousarray(columns[start : start + block], dtype=np.float64)
        with np.errstate(all="ignore"):  # constant draws give 0 / 0, and NaN is the answer
            return _nan_where_undefined(statistic, values, options)

    starts = range(0, count, block)
    threads = min(len(starts), usable_cores(), _HOST_VALUES_IN_FLIGHT // (block * chains * draws))
    if threads > 1:
        with ThreadPoolExecutor(threads) as pool:
            result = np.concatenate(list(pool.map(run, starts)))
    else:
        result = np.concatenate([run(start) for start in starts])
    return result.reshape((*shape, *result.shape[1:]))[()]
