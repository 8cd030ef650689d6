"""Time a sweep of `sample`, and of the NumPy reference."""

import platform
import time
import warnings
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgibbs import reference
from jaxgibbs.api.sampling import sample
from jaxgibbs.cores import usable_cores
from jaxgibbs.engine.devices import find_devices
from jaxgibbs.errors import ConvergenceWarning, DataWarning

_REPEATS = 3
_KEPT_DRAWS = 4


class Timing(NamedTuple):
    sweep_seconds: float  # of one chain
    compile_seconds: float  # the first call less the second
    fixed_seconds: float  # checking, planning and judging: the cost of a call of a few sweeps
    cores: float  # processor time over wall time, while sweeping


def time_sampler(matrix: np.ndarray, num_chains: int, seconds: float, **options: Any) -> Timing:
    """Time `sample` by the difference between a long call and a short one, the median of three."""

    def call(sweeps: int) -> np.ndarray:
        start = _clocks()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", DataWarning)
            sample(matrix, None, num_chains, sweeps, _KEPT_DRAWS, seed=1, progress=False, **options)
        return _clocks() - start

    first, short = call(0), np.median([call(0) for _ in range(_REPEATS)], axis=0)
    # The sweeps must outlast the set-up, or its noise could swamp them.
    least, sweeps, wall = max(seconds / 2, short[0]), 2, 0.0
    while wall < least / 2:
        sweeps = _count_lasting(lambda count: (call(count) - short)[0], least, 2 * sweeps)
        wall, processor = np.median([call(sweeps) for _ in range(_REPEATS)], axis=0) - short
    return Timing(wall / sweeps / num_chains, first[0] - short[0], short[0], processor / wall)


def time_reference(matrix: np.ndarray, seconds: float) -> float:
    """Return the median seconds of a sweep of the NumPy reference, with its set-up apart."""
    rng, problem = np.random.default_rng(1), reference.prepare(matrix)
    state, times = reference.init(rng, problem), list[float]()
    while len(times) < _REPEATS or sum(times) < seconds:
        start = time.perf_counter()
        state = reference.sweep(rng, problem, state)
        times.append(time.perf_counter() - start)
    return median(times)


def describe_machine(device: Any = None) -> str:
    devices = find_devices(device)
    where = f"{usable_cores()} {platform.machine()} cores"
    if devices[0].platform != "cpu":
        where = f"{len(devices)} x {devices[0].device_kind}, with {where}"
    return f"{where}; jax {jax.__version__}; NumPy {np.__version__}"


def _clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


def _count_lasting(duration: Callable[[int], float], seconds: float, count: int) -> int:
    """Return a count of sweeps that lasts about `seconds`, trying `count` first."""
    while (taken := duration(count)) < seconds / 3:
        count *= 8 if taken < seconds / 20 else 3
    return max(int(count * seconds / taken), 1)
