"""Draw the gaps of real rows given B and Sigma, by the kernel that the sweeps use."""

import jax
import numpy as np
from jax import Array

from jaxgibbs.kernels.tiles import Tiles, missing_cells
from jaxgibbs.plan.layout import Layout, make_buckets
from jaxgibbs.plan.pseudo_rows import real_rows

# Rows go through in blocks of one shape, so that no number of rows compiles anything new.
_TILE_ROWS, _BLOCK_TILES = 256, 8


def draw_block(
    batched: bool, words: Array, tiles: Tiles, omega: Array, coefficients: Array, spread: Array
) -> Array:
    """Return the slots (N, K, T) of a block, given omega (p, p) and coefficients (r, p)."""
    keys = jax.random.wrap_key_data(words[None], impl="threefry2x32")
    cells = missing_cells(keys, tiles, batched, omega[..., None], coefficients[..., None], spread)
    return cells[..., 0]


def make_blocks(
    rows: np.ndarray, numbers: np.ndarray, num_covariates: int, on_cpu: bool
) -> list[tuple[bool, Tiles, np.ndarray, np.ndarray]]:
    """Lay out rows (n, d), whose `numbers` pick their noise.

    Returns, for each block: whether it is batched, its tiles, where its flattened output has
    draws, and which gaps of `rows`, in row-major order, those are.
    """
    counts = np.isnan(rows).sum(axis=1)
    first_gap = np.cumsum(counts) - counts
    layout = Layout(on_cpu, 1, _TILE_ROWS)
    blocks = []
    for bucket in make_buckets(real_rows(rows, numbers), num_covariates, layout, np.dtype(float)):
        size, used = 1 if bucket.batched else _BLOCK_TILES, int(bucket.arrays["used"])
        _, slots, tile_rows = bucket.arrays["columns"].shape
        for start in range(0, used, size):
            arrays = {k: v[start : start + size] for k, v in bucket.arrays.items() if k != "used"}
            tiles = Tiles(**arrays, used=np.array(min(size, used - start), np.int32))
            live = np.arange(slots)[:, None] < tiles.counts[:, None, :]
            tile, slot, lane = np.nonzero(live)
            gaps = first_gap[bucket.members[(start + tile) * tile_rows + lane]] + slot
            blocks.append((bucket.batched, tiles, np.flatnonzero(live), gaps))
    return blocks
