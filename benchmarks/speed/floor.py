"""The least time that a sweep could take here: its random numbers plus its arithmetic."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxgibbs.cores import usable_cores
from jaxgibbs.engine.compiling import program
from jaxgibbs.kernels import variates
from jaxgibbs.plan.patterns import make_plan
from jaxgibbs.plan.pseudo_rows import sweep_rows


def work_of(table: np.ndarray) -> dict[str, int]:
    """Count what one chain's sweep cannot avoid, once patterns are collapsed."""
    p = table.shape[1]
    rows = sweep_rows(make_plan(np.column_stack([np.ones(len(table)), table]), 1))
    k = np.isnan(rows.values).sum(axis=1).astype(float)
    # A row: its factor, two solves, its shift, and the Gram entries that its gaps touch.
    flops = (k**3 / 3 + 2 * k**2 + 4 * k * p).sum() + 3 * p**3
    return {"rows": len(k), "normals": int(k.sum() + p * (p + 3) / 2), "flops": int(flops)}


def floor_seconds(work: dict[str, int]) -> float:
    normal, flop = unit_costs()
    return work["normals"] * normal + work["flops"] * flop


@cache
def unit_costs() -> tuple[float, float]:
    """Return the seconds of a float64 normal and of an operation in a product, on all cores."""
    size, repeats = 4096, 500

    def normals(_: None, words: jax.Array) -> jax.Array:
        def add(stream: jax.Array, total: jax.Array) -> jax.Array:
            return total + variates.normal_at(words, 2 * stream, variates.positions([size]), float)

        return jax.lax.fori_loop(0, repeats, add, np.zeros(size))

    words = np.ones(2, np.uint32)
    draw = program(normals, None, jax.devices("cpu")[0], words)
    draw(words)
    with ThreadPoolExecutor(cores := usable_cores()) as pool:
        normal = _best(lambda: list(pool.map(lambda _: np.asarray(draw(words)), range(cores))))
    square = np.ones((1500, 1500))
    other = square.copy()
    return normal / (size * repeats * cores), _best(lambda: square @ other) / (2 * 1500**3)


def _best(work: Any) -> float:
    times = []
    for _ in range(5):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
