"""Sort rows into buckets by their number of gaps, and cut the buckets into tiles.

Shapes are rounded coarsely and loops run over the used part only, so that tables of a similar
size share one compiled program. The layout changes draws by rounding only.
"""

from typing import NamedTuple

import numpy as np

from jaxgibbs.plan.pseudo_rows import Rows

# Past this many gaps in a row, LAPACK is faster on a CPU than the looped factorisation.
MOST_LOOPED_GAPS = 48
# Rows x chains in a tile. On a CPU, enough to hide a loop's overhead and still stay in cache.
_CPU_LANES = 512
# Entries of a batched tile's k x k blocks, over all its rows and chains.
_BATCH_ENTRIES = {True: 2**19, False: 2**26}
_WIDEST_FOR_SHARED_LANES = 16
_MOST_CPU_CHAINS = 128


class Layout(NamedTuple):
    """How a sweep is shaped for a device."""

    on_cpu: bool
    chains: int  # that one call advances together
    tile_rows: int  # of a looped tile


class Bucket(NamedTuple):
    """Tiles of one shape; `kernels.tiles.Tiles` describes the arrays."""

    batched: bool
    arrays: dict[str, np.ndarray]
    members: np.ndarray  # which of the given rows it holds, in its order


def round_up(count: int, base: int = 2, least: int = 1) -> int:
    """Return the smallest least x base^i that is at least `count`."""
    while least < count:
        least *= base
    return least


def choose_layout(num_rows: int, p: int, chains: int, on_cpu: bool) -> Layout:
    """Shape the sweep of a table of `num_rows` x p, for `chains` on each worker.

    It looks at the table's size and not at its gaps, which differ between similar tables.
    """
    if not on_cpu:
        return Layout(False, min(chains, max(1, 2**26 // p**2)), 0)
    rows = round_up(min(num_rows, (p + 1) * 2 ** min(p, 40)), 4, 64)
    small = rows <= 256
    if p <= _WIDEST_FOR_SHARED_LANES and (chains >= 8 or (small and chains > 1)):
        group = min(round_up(chains), _MOST_CPU_CHAINS // (1 if p <= 8 else 2))
        return Layout(True, group, 8 if group >= 16 else 16)
    return Layout(True, 1, min(_CPU_LANES, rows // 4))


def make_buckets(
    rows: Rows, num_covariates: int, layout: Layout, dtype: np.dtype, first_gamma: int = 0
) -> list[Bucket]:
    """Lay rows out in tiles. Bartlett rows' gamma variates are numbered from `first_gamma`."""
    p = rows.values.shape[1] - num_covariates
    counts = np.isnan(rows.values).sum(axis=1).astype(np.int16)
    order = np.argsort(-counts, kind="stable")
    gamma_index = np.where(rows.pivots >= 0, first_gamma - 1 + np.cumsum(rows.pivots >= 0), 0)
    buckets, fewest = [], 1
    for slots in _slot_counts(p, layout.on_cpu):
        members = order[(counts[order] >= fewest) & (counts[order] <= slots)]
        batched = not layout.on_cpu or slots > MOST_LOOPED_GAPS
        if len(members) or not batched:
            shape = _bucket_shape(len(members), slots, batched, layout)
            chosen = Rows(*(part[members] for part in rows))
            arrays = _tiles(chosen, gamma_index[members], p, slots, shape, dtype)
            buckets.append(Bucket(batched, arrays, members))
        fewest = slots + 1
    return buckets


def _slot_counts(p: int, on_cpu: bool) -> list[int]:
    """Return the largest number of gaps in each bucket."""
    sizes = [MOST_LOOPED_GAPS if on_cpu else 2]
    while sizes[-1] < p:
        sizes.append(sizes[-1] * 3 // 2 if on_cpu else sizes[-1] * 2)
    return [*sizes[:-1], p]


def _bucket_shape(count: int, slots: int, batched: bool, layout: Layout) -> tuple[int, int]:
    """Return the number of tiles, padding included, and the rows in each."""
    if not batched:
        return round_up(-(-count // layout.tile_rows), least=64), layout.tile_rows
    fitting = _BATCH_ENTRIES[layout.on_cpu] // (slots**2 * layout.chains)
    rows = min(round_up(count, 4), round_up(fitting // 2 + 1))
    return round_up(-(-count // rows)), rows


def _tiles(
    rows: Rows, gamma_index: np.ndarray, p: int, slots: int, shape: tuple[int, int], dtype: np.dtype
) -> dict[str, np.ndarray]:
    (capacity, tile_rows), (n, d) = shape, rows.values.shape
    used = -(-n // tile_rows)

    def tiled(part: np.ndarray, kind: np.dtype | type, padding: int = 0) -> np.ndarray:
        flat = np.full((used * tile_rows, *part.shape[1:]), padding, kind)
        flat[:n] = part
        out = np.zeros((capacity, *part.shape[1:], tile_rows), kind)
        out[:used] = np.moveaxis(flat.reshape(used, tile_rows, *part.shape[1:]), 1, -1)
        return out

    gaps = np.isnan(rows.values)
    slot_of_cell = np.where(gaps, gaps.cumsum(axis=1, dtype=np.int16) - 1, -1)
    row, column = np.nonzero(gaps)
    columns = np.zeros((n, slots), np.uint16)
    columns[row, slot_of_cell[row, column]] = column - (d - p)
    return {
        "values": tiled(np.where(gaps, 0, rows.values), dtype),
        "columns": tiled(columns, np.uint16),
        "slots": tiled(slot_of_cell, np.int16, -1),
        "counts": tiled(gaps.sum(axis=1), np.int32),
        "numbers": tiled(rows.numbers, np.uint32),
        "pivots": tiled(rows.pivots, np.int32, -1),
        "gamma_index": tiled(gamma_index, np.uint32),
        "used": np.array(used, np.int32),
    }
