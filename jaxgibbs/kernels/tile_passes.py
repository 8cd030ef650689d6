"""Passes of the Y_miss kernel over all the incomplete rows of a table, one tile at a time.

A row is z = [x, y], with r covariates and p modelled columns, d = r + p. Temporaries have the
size of one tile, whatever the number of rows. The last axis, C, runs over chains.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgibbs.kernels import forms, missing, unrolled
from jaxgibbs.kernels.arrays import gram_of, matmul, put, take, transpose
from jaxgibbs.kernels.variates import normal_at
from jaxgibbs.plan.tiles import Tiles

FIRST_CELL_STREAM = 16
FIRST_FREE_STREAM = 2**16

_Record = TypeVar("_Record")


def completed_gram(
    keys: Array, tiles: Tiles, omega: Array, coefficients: Array, gammas: Array, gram: Array
) -> Array:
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

    def add(gram: Array, _: Array, tile: Tiles, solved: missing.Workspace) -> Array:
        return gram + gram_of(missing.fill(tile.values, tile.slots, solved.vector))

    return over_tiles(tiles, omega, coefficients, noise, add, gram)


def completed_rows(
    keys: Array, tiles: Tiles, omega: Array, coefficients: Array, spread: Array
) -> Array:
    """Return y (N, p, T, C), completed. A `spread` of 1 draws; 0 gives conditional means."""
    (count, size), (r, p, chains) = tiles.counts.shape, coefficients.shape

    def store(done: Array, number: Array, tile: Tiles, solved: missing.Workspace) -> Array:
        return put(done, missing.fill(tile.values[r:], tile.slots[r:], solved.vector), number)

    empty = jnp.zeros((count, p, size, chains), omega.dtype)
    return over_tiles(
        tiles, omega, coefficients, row_noise(keys, spread, omega.dtype), store, empty
    )


def cell_noise(keys: Array, slot: Array, numbers: Array, dtype: np.dtype) -> Array:
    """Return the normal noise (..., T, C) of a slot of the rows with the given numbers (T,)."""
    return normal_at(keys, FIRST_CELL_STREAM + 2 * slot, numbers[:, None], dtype)


def row_noise(keys: Array, spread: Any, dtype: np.dtype) -> Callable[[Tiles], missing.Noise]:
    """Return the noise of ordinary rows, times `spread`, for `over_tiles`."""
    return lambda tile: lambda slot: spread * cell_noise(keys, slot, tile.numbers, dtype)


def tile_at(tiles: _Record, number: Any) -> _Record:
    """Take one tile from every array that has an axis over tiles."""
    return jax.tree.map(lambda part: take(part, number) if np.ndim(part) else None, tiles)


def over_tiles(
    tiles: Tiles,
    omega: Array,
    coefficients: Array,
    noise: Callable[[Tiles], missing.Noise],
    use: Callable[[Any, Array, Tiles, missing.Workspace], Any],
    result: Any,
    most_unrolled: int = unrolled.LARGEST,
) -> Any:
    """Fold `use(result, tile number, tile, its solution)` over the tiles."""
    # A row's shift, Omega (B'x - y0), is this matrix times the row.
    weights = lax.concatenate([matmul(omega, transpose(coefficients)), -omega], 1)

    def visit(number: Array, carry: tuple[Any, missing.Workspace]) -> tuple[Any, Any]:
        tile = tile_at(tiles, number)
        shift = matmul(weights, tile.values[..., None])
        solved = missing.solve(tile, omega, shift, noise(tile), carry[1], None, most_unrolled)
        return use(carry[0], number, tile, solved), solved

    work = missing.workspace(tiles, omega.shape[2], omega.dtype)
    return forms.repeat(0, tiles.num_used, visit, (result, work))[0]
