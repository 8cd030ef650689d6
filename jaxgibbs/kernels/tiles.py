"""Passes of the Y_miss kernel over all the incomplete rows of a table, one tile at a time.

A row is z = [x, y], with r covariates and p modelled columns, d = r + p. Temporaries have the
size of one tile, whatever the number of rows. The last axis, C, runs over chains.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgibbs.kernels import missing
from jaxgibbs.kernels.arrays import gram_of, matmul, put, take, transpose
from jaxgibbs.kernels.variates import normal_at

FIRST_CELL_STREAM = 16
FIRST_FREE_STREAM = 2**16


class Tiles(NamedTuple):
    """N tiles of T rows, sorted by falling number of gaps, of which `used` are not padding.

    The rows that stand for a collapsed pattern's residual Wishart are zero, and their noise is a
    row of a Bartlett factor: zero before slot `pivots`, a chi variate there, and normal after it.
    """

    values: Any  # (N, d, T), zero in the gaps
    columns: Any  # (N, K, T): the column, among the p, of each gap
    slots: Any  # (N, d, T): which of its row's gaps a cell is; -1 if it is observed
    counts: Any  # (N, T): gaps in the row
    numbers: Any  # (N, T): the row's number, which picks its noise
    pivots: Any  # (N, T); -1 in an ordinary row
    gamma_index: Any  # (N, T): where the pivot's gamma variate lies
    used: Any  # ()


def completed_gram(
    keys: Array, tiles: Tiles, batched: bool, omega: Array, coefficients: Array,
    gammas: Array, gram: Array,
) -> Array:  # fmt: skip
    """Draw the gaps of all rows, and add the Gram matrix of the completed rows to `gram`.

    Takes keys (C,), omega (p, p, C), coefficients (r, p, C), standard gamma variates (G, C) for
    the pivots, and gram (d, d, C).
    """

    def noise(tile: Tiles) -> missing.Noise:
        pivot = tile.pivots[:, None]
        chi = jnp.sqrt(2 * gammas.at[tile.gamma_index].get(mode="promise_in_bounds"))

        def at(slot: Array) -> Array:
            normal = cell_noise(keys, slot, tile.numbers, omega.dtype)
            return jnp.where(slot > pivot, normal, jnp.where(slot == pivot, chi, 0))

        return at

    def add(gram: Array, _: Array, tile: Tiles, draws: Array) -> Array:
        return gram + gram_of(missing.fill(tile.values, tile.slots, draws))

    return _over_tiles(tiles, batched, omega, coefficients, noise, add, gram)


def missing_cells(
    keys: Array, tiles: Tiles, batched: bool, omega: Array, coefficients: Array, spread: Array
) -> Array:
    """Return each slot's value (N, K, T, C). A `spread` of 1 draws; 0 gives conditional means."""

    def noise(tile: Tiles) -> missing.Noise:
        return lambda slot: spread * cell_noise(keys, slot, tile.numbers, omega.dtype)

    def store(done: Array, number: Array, _: Tiles, draws: Array) -> Array:
        return put(done, draws, number)

    empty = jnp.zeros((*tiles.columns.shape, len(keys)), omega.dtype)
    return _over_tiles(tiles, batched, omega, coefficients, noise, store, empty)


def cell_noise(keys: Array, slot: Array, numbers: Array, dtype: np.dtype) -> Array:
    """Return the normal noise (..., T, C) of a slot of the rows with the given numbers (T,)."""
    return normal_at(keys, FIRST_CELL_STREAM + 2 * slot, numbers[:, None], dtype)


def _over_tiles(
    tiles: Tiles,
    batched: bool,
    omega: Array,
    coefficients: Array,
    noise: Callable[[Tiles], missing.Noise],
    use: Callable[[Array, Array, Tiles, Array], Array],
    result: Array,
) -> Array:
    """Fold `use(result, tile number, tile, draws)` over the tiles."""
    # A row's shift, Omega (B'x - y0), is this matrix times the row.
    weights = lax.concatenate([matmul(omega, transpose(coefficients)), -omega], 1)
    _, slots, rows = tiles.columns.shape
    work = None if batched else missing.workspace(slots, rows, omega.shape[2], omega.dtype)

    def visit(number: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        result, work = carry
        tile = Tiles(*(take(part, number) for part in tiles[:-1]), used=None)  # type: ignore[misc]
        shift = matmul(weights, tile.values[..., None])
        if batched:
            draws = missing.solve_batched(omega, shift, tile.columns, tile.counts, noise(tile))
        else:
            work = missing.solve_looped(omega, shift, tile.columns, tile.counts, noise(tile), work)
            draws = work.vector
        return use(result, number, tile, draws), work

    return lax.fori_loop(np.int32(0), tiles.used, visit, (result, work))[0]
