"""Time sweeps on a device, and measure the device's own limits."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgibbs.engine.chains import Chains
from jaxgibbs.engine.compiling import program, to_device
from jaxgibbs.engine.devices import place
from jaxgibbs.engine.moments import Moments
from jaxgibbs.engine.recording import Recording
from jaxgibbs.models.problem import Problem


def compiled_chains(problem: Problem, device: Any, count: int, dtype: str = "float64") -> Chains:
    placement = place(device, count)
    chains = Chains(problem.sampler(placement, np.dtype(dtype)), placement, count, seed=1)
    for each in chains.programs:
        each.compile()
    return chains


def sweep_seconds(chains: Chains, seconds: float) -> float:
    """Return the time of one chain's sweep, with every sweep taken into running moments."""
    chains.start()
    shapes = {name: (chains.num_chains, *shape) for name, shape in chains.shapes.items()}

    def duration(sweeps: int) -> float:
        recording = Recording(0, {}, {name: Moments.empty(x) for name, x in shapes.items()})
        return _timed(lambda: list(chains.advance(sweeps, 1, recording)))

    # A static call costs a whole block, however few sweeps it keeps.
    sweeps = chains.capacity if chains._placement.strategy.is_static else 1
    duration(sweeps)  # it compiles the moments' program
    short = duration(sweeps)
    # The difference leaves out what a run pays once, such as copying its moments to the host.
    while (long := min(duration(2 * sweeps), duration(2 * sweeps))) < short + seconds / 2:
        sweeps, short = 2 * sweeps, long
    return (long - short) / (sweeps * chains.num_chains)


def device_limits(device: Any, size: int) -> tuple[float, float]:
    """Return the bytes a second of a large sum, and the operations a second of a product."""

    def fastest(function: Callable, array: np.ndarray) -> float:
        call, array = program(function, None, device, array), to_device(array, device)
        return min(_timed(lambda: jax.block_until_ready(call(array))) for _ in range(6))

    long, square = np.ones(4 * size**2), np.ones((size, size))
    return 2 * long.nbytes / fastest(_plus_one, long), 2 * size**3 / fastest(_squared, square)


def _plus_one(_: None, array: jax.Array) -> jax.Array:
    return array + 1


def _squared(_: None, matrix: jax.Array) -> jax.Array:
    return jnp.dot(matrix, matrix)


def _timed(work: Callable) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began
