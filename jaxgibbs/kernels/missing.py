"""Y_miss | Y_obs, theta, Sigma for a tile of rows, in precision form.

With Omega = Sigma^-1 and y0 a row with zeros in its k gaps m, the gaps are normal with precision
Omega_mm and mean Omega_mm^-1 h_m, where h = Omega (mean - y0) is the row's *shift*. With
Omega_mm = L L' and e standard normal, a draw is L^-T (L^-1 h_m + e): one k x k factor a row.

Every model draws its gaps by `solve`, one of `plan.tiles.Tiles` at a time. The last axis, C, runs
over chains.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgibbs.kernels import forms, unrolled
from jaxgibbs.kernels.arrays import diagonal, pick, put, take
from jaxgibbs.kernels.linalg import eliminated_normal_draw
from jaxgibbs.plan.tiles import LARGEST_ELIMINATED, Tiles

_FEW_LANES = 8
# Where one depth serves all rows, writing out larger factors is worth its compiling.
MOST_UNROLLED = 16

Noise = Callable[[Array], Array]
"""Maps slot numbers, a scalar or (K, 1, 1), to the noise e of those slots: (T, C) or (K, T, C)."""


class Workspace(NamedTuple):
    """A tile's solution, in buffers that are passed on from tile to tile and so made once."""

    below: Array | None  # (K (K - 1) / 2, T, C): L below its diagonal, row after row, if looped
    diagonal: Array  # (K, T, C): of L
    vector: Array  # (K, T, C): L^-1 h, and in the end the draws


def workspace(tiles: Tiles, chains: int, dtype: np.dtype) -> Workspace:
    """Make the buffers for one of these tiles."""
    slots, rows = tiles.columns.shape[-2:]
    heights = (max(slots * (slots - 1) // 2, 1), slots, slots)
    work = Workspace(*(jnp.zeros((height, rows, chains), dtype) for height in heights))
    return work._replace(below=None) if tiles.batched else work


def solve(
    tile: Tiles, omega: Array, shift: Array, noise: Noise, work: Workspace,
    offsets: Array | None = None, most_unrolled: int = unrolled.LARGEST,
) -> Workspace:  # fmt: skip
    """Draw one tile's gaps, given omega (p, p, C) and shift (p, T, C).

    The draws come back in `vector` (K, T, C), in each row's first `counts` slots. If rows differ
    in their precision, `omega` stacks the matrices, and `offsets` (T,) say where each row's starts.
    A static form calls no library if K is at most `most_unrolled`.
    """

    def entries(row: Array, column: Array) -> Array:
        return pick(omega, row if offsets is None else row + offsets, column)

    given = entries, shift, tile.columns, tile.counts, noise
    if not tile.batched:
        return _solve_looped(*given, work)
    depth, lanes = tile.columns.shape
    if depth <= most_unrolled:
        return forms.either(partial(_solve_batched, *given), partial(_solve_unrolled, *given))
    if depth <= LARGEST_ELIMINATED and lanes <= _FEW_LANES:
        return forms.either(partial(_solve_eliminated, *given), partial(_solve_batched, *given))
    return _solve_batched(*given)


def _packed(i: Array, j: Array) -> Array:
    return lax.shift_right_logical(i * (i - 1), np.int32(1)) + j


def _solve_looped(
    omega: Callable, shift: Array, columns: Array, counts: Array, noise: Noise, work: Workspace
) -> Workspace:
    """Solve by a Cholesky whose every scalar operation is a vector over rows, as suits a CPU.

    Its loops stop at the count of the tile's first row, which must be the largest, so one compiled
    program serves every table of a width.
    """
    depth, zero = counts[0].astype(np.int32), np.int32(0)

    def factor_row(i: Array, work: Workspace) -> Workspace:
        column, live = take(columns, i), (i < counts)[:, None]

        def entry(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            below, pivot, h = carry
            value = lax.fori_loop(
                zero,
                j,
                lambda m, rest: rest - take(below, _packed(i, m)) * take(below, _packed(j, m)),
                jnp.where(live, omega(column, take(columns, j)), 0),
            )
            below = put(below, value / take(work.diagonal, j), _packed(i, j))
            # Reading the entry back orders its uses after the write; XLA copies `below` otherwise.
            value = take(below, _packed(i, j))
            return below, pivot - value * value, h - value * take(work.vector, j)

        pivot = jnp.where(live, omega(column, column), 1)
        h = pick(shift, column, lax.iota(np.uint32, len(counts)))
        below, pivot, h = lax.fori_loop(zero, i, entry, (work.below, pivot, h))
        pivots = put(work.diagonal, jnp.sqrt(pivot), i)
        return Workspace(below, pivots, put(work.vector, h / take(pivots, i), i))

    below, pivots, vector = lax.fori_loop(zero, depth, factor_row, work)

    def substitute(step: Array, vector: Array) -> Array:
        i = depth - 1 - step
        value = lax.fori_loop(
            i + 1,
            depth,
            lambda m, rest: rest - take(below, _packed(m, i)) * take(vector, m),
            take(vector, i) + noise(i),
        )
        return put(vector, value / take(pivots, i), i)

    return Workspace(below, pivots, lax.fori_loop(zero, depth, substitute, vector))


def _solve_unrolled(
    omega: Callable, shift: Array, columns: Array, counts: Array, noise: Noise
) -> Workspace:
    """Solve with one thread for each row and chain. Unused slots get an identity block."""
    slots, lanes = jnp.arange(len(columns), dtype=np.int32), lax.iota(np.uint32, len(counts))

    def entry(i: int, j: int) -> Array:
        return jnp.where((i < counts)[:, None], omega(columns[i], columns[j]), int(i == j))

    noises = noise(slots[:, None, None])
    shift = lax.optimization_barrier(shift)  # fused with the solve, it can take ten times as long
    lower, reciprocals = unrolled.factor(entry, len(slots))
    centre = unrolled.forward(lower, reciprocals, [pick(shift, own, lanes) for own in columns])
    draws = unrolled.backward(lower, reciprocals, [x + noises[i] for i, x in enumerate(centre)])
    return Workspace(None, jnp.stack([row[-1] for row in lower]), jnp.stack(draws))


def _solve_batched(
    omega: Callable, shift: Array, columns: Array, counts: Array, noise: Noise
) -> Workspace:
    """Solve by the platform's batched Cholesky."""
    blocks, h, noises = _systems(omega, shift, columns, counts, noise)
    factor = lax.linalg.cholesky(blocks.transpose(2, 3, 0, 1), symmetrize_input=False)

    def substitute(vector: Array, transposed: bool) -> Array:
        right = vector.transpose(1, 2, 0)[..., None]
        solved = lax.linalg.triangular_solve(
            factor, right, left_side=True, lower=True, transpose_a=transposed
        )
        return solved[..., 0].transpose(2, 0, 1)

    draws = substitute(substitute(h, False) + noises, True)
    return Workspace(None, diagonal(factor.transpose(2, 3, 0, 1)).reshape(draws.shape), draws)


def _solve_eliminated(
    omega: Callable, shift: Array, columns: Array, counts: Array, noise: Noise
) -> Workspace:
    """Solve in K steps over whole blocks, which suits a few rows with many gaps on a CPU."""
    blocks, h, noises = _systems(omega, shift, columns, counts, noise)
    flat = (x.reshape(*x.shape[:-2], -1) for x in (blocks, h, jnp.broadcast_to(noises, h.shape)))
    draws, pivots = eliminated_normal_draw(*flat)
    return Workspace(None, jnp.sqrt(pivots).reshape(h.shape), draws.reshape(h.shape))


def _systems(
    omega: Callable, shift: Array, columns: Array, counts: Array, noise: Noise
) -> tuple[Array, Array, Array]:
    """Return Omega_mm (K, K, T, C), h_m and e (K, T, C). Unused slots get an identity block."""
    slots = jnp.arange(len(columns), dtype=np.int32)[:, None, None]
    live = slots < counts[None, :, None]
    unit = (slots[:, None] == slots[None]).astype(shift.dtype)
    blocks = jnp.where(live[:, None] & live[None], omega(columns[:, None], columns[None]), unit)
    return blocks, pick(shift, columns, lax.iota(np.uint32, len(counts))[None]), noise(slots)


def fill(values: Array, slots: Array, draws: Array) -> Array:
    """Complete a tile: values (d, T) take draws (K, T, C) wherever slots (d, T) is not negative."""
    drawn = pick(draws, jnp.maximum(slots, 0), lax.iota(np.uint32, values.shape[1])[None])
    return jnp.where(slots[..., None] < 0, values[..., None], drawn)
