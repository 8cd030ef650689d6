"""How work is shaped for a kind of device. It is chosen once for a run, and passed down.

A strategy changes draws by rounding only, and nothing that is saved depends on it.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

UNLIMITED = sys.maxsize

# A tile's temporaries are about six arrays of float64, and may take a quarter of the free memory.
_FREE_BYTES_PER_ENTRY = 6 * 8 * 4


class Strategy(NamedTuple):
    # A static program has no loop or branch that depends on its data, as a GPU would stop for the
    # host at each. Its shapes fit the table, where a CPU's are rounded up and only partly used.
    is_static: bool
    size_bits: int  # the significant bits of a static program's sizes; fewer let tables share it
    # Rows are sorted into buckets by their number of gaps.
    first_bucket: int  # the most gaps in the first one
    bucket_growth: float
    looped_gaps: int  # the rows of buckets with more gaps than this are factored in one batch
    stragglers: int  # so few rows with far more gaps than the rest are a batch of their own
    batch_entries: int  # of a batched tile's largest array, over all its rows and chains
    # Tiles of a model that visits every row in a sweep.
    tile_rows: int
    fewest_tiles: int | None  # padding included, so that small tables share a program
    gamma_block: int | None  # gamma variates in one rejection loop; None for all
    # Chains that one call advances.
    group_values: int  # the most that their data may add up to
    group_chains: int
    # The device itself.
    free_bytes: int | None  # of its own memory; None if it has the host's cores and memory
    library_deadlocks: bool  # if two batched library calls, or one and an all-reduce, overlap
    compiler_options: tuple[tuple[str, Any], ...]
    hasty_options: tuple[tuple[str, Any], ...]  # further ones, that trade speed for compile time

    @property
    def shares_host(self) -> bool:
        return self.free_bytes is None

    def with_memory(self, free_bytes: int) -> "Strategy":
        """Bound tiles and groups by a power of four, which small changes in memory do not move."""
        most = 4 ** ((max(free_bytes // _FREE_BYTES_PER_ENTRY, 1).bit_length() - 1) // 2)
        entries = min(most, self.batch_entries)
        return self._replace(free_bytes=free_bytes, batch_entries=entries, group_values=4 * entries)


# Tiles are long enough to hide a loop's overhead, and short enough to stay in cache.
CPU = Strategy(
    is_static=False,
    size_bits=3,
    first_bucket=48,
    bucket_growth=1.5,
    looped_gaps=48,
    stragglers=8,
    batch_entries=2**19,
    tile_rows=512,
    fewest_tiles=8,
    gamma_block=256,
    group_values=2**15,
    group_chains=64,
    free_bytes=None,
    library_deadlocks=True,
    compiler_options=(
        # Each core runs its own chains, so splitting single operations would only add hand-offs.
        ("xla_cpu_multi_thread_eigen", False),
        # The second pass would drop the barriers of `kernels.arrays.once` before fusing.
        ("xla_disable_hlo_passes", "cpu-parallel-task-assigner,cse_barrier_expander"),
        ("xla_cpu_prefer_vector_width", 512),  # the default is 256; narrower processors ignore it
    ),
    hasty_options=(
        ("xla_cpu_use_fusion_emitters", False),
        ("xla_backend_optimization_level", 1),
        ("xla_llvm_disable_expensive_passes", True),
    ),
)

# Tiles are as large as memory allows, as each costs the same number of launches.
ACCELERATOR = Strategy(
    is_static=True,
    size_bits=3,
    first_bucket=4,
    bucket_growth=2,
    looped_gaps=0,
    stragglers=0,
    batch_entries=2**28,
    tile_rows=2**16,
    fewest_tiles=None,
    gamma_block=None,
    group_values=2**30,
    group_chains=UNLIMITED,
    free_bytes=2**36,  # assumed of a device that does not say
    library_deadlocks=False,
    compiler_options=(
        # Triton's products gain nothing at the highest precision, and some fail to compile.
        ("xla_gpu_enable_triton_gemm", False),
        # Timing rival kernels costs seconds and saves little, and could pick others in each run.
        ("xla_gpu_autotune_level", 0),
        # Merging two products that share a factor would first copy their other factors.
        ("xla_gpu_dot_merger_threshold_mb", 0),
    ),
    hasty_options=(),
)

_imposed: list[Strategy] = []


def strategy_for(device: Any) -> Strategy:
    if device.platform == "cpu":
        return _imposed[-1] if _imposed else CPU
    memory: dict[str, int] = {}
    with suppress(RuntimeError):  # a card that is only described has no figures
        memory = device.memory_stats() or {}
    if "bytes_limit" not in memory:
        return ACCELERATOR
    return ACCELERATOR.with_memory(memory["bytes_limit"] - memory["bytes_in_use"])


@contextmanager
def cpu_as_accelerator(free_bytes: int = 2**32) -> Iterator[Strategy]:
    """Shape this process's work on the CPU as for a card with this much memory, to test it."""
    own = {name: getattr(CPU, name) for name in ("library_deadlocks", "compiler_options")}
    _imposed.append(ACCELERATOR.with_memory(free_bytes)._replace(**own))
    try:
        yield _imposed[-1]
    finally:
        _imposed.pop()
