"""The draws of a row's unknown numbers, given its levels.

With F = I - slopes, a row's residuals are e = F'y - (its summed effects), and are independent with
the precisions w of its class. So y has the precision F diag(w) F', where w is zero for inactive
cells. Gaps are drawn together by `kernels.missing`, and cells in intervals one at a time.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxgibbs.kernels import forms, missing, truncated
from jaxgibbs.kernels.arrays import once, put, rows_at, take
from jaxgibbs.kernels.tile_passes import FIRST_FREE_STREAM, cell_noise, tile_at
from jaxgibbs.kernels.variates import log, uniform_at
from jaxgibbs.models.flexible.records import CLASS, Cells, Graph, bounded_exp, chosen_levels

_ACCEPTANCE = 0  # a stream


def draw_active(
    key: Array, graph: Graph, cells: Cells, slopes: Array, log_precisions: Array, codes: Array,
    sums: Array, values: Array,
) -> Array:  # fmt: skip
    """Return the values (n, q) with their active gaps and intervals drawn.

    Where logits have slopes on numbers, the normal draws are a proposal for each row, which those
    logits accept or refuse. It must be reversible, so the intervals are drawn before the gaps and
    again, backwards, after them.
    """
    L, (K, q), dtype = graph.num_logits, log_precisions.shape, values.dtype
    size, factor = cells.tiles.counts.shape[1], jnp.eye(q, dtype=dtype) - slopes[:, L:]
    active = graph.stages[:, None, None] >= graph.target_stages[L:]
    weights = once(
        jnp.where(active, jnp.exp(log_precisions), 0).reshape(-1, q)
    )  # by stage and class
    factor, mirrored = once((factor, factor.T))
    omegas = ((weights[:, None] * factor).reshape(-1, q) @ mirrored)[..., None]

    def visit(number: Array, carry: tuple[Array, missing.Workspace]) -> tuple[Array, Any]:
        tile = tile_at(cells.tiles, number)
        old, own_sums, own_codes, stages = once(
            [_tile_rows(x, number, size) for x in (carry[0], sums, codes, cells.stages)]
        )
        kind = once(jnp.maximum(stages, 0) * K + own_codes[:, CLASS])
        y, w, means = once((old.T, once(rows_at(weights, kind)).T, own_sums[:, L:].T))

        def gaps(turn: Any, y: Array, work: missing.Workspace) -> tuple[Array, missing.Workspace]:
            shift = factor @ (w * (means - mirrored @ y))
            work = missing.solve(
                tile, omegas, shift[..., None],
                lambda slot: cell_noise(key, slot, tile.numbers, dtype), work, kind * q,
                missing.MOST_UNROLLED,
            )  # fmt: skip
            return y + missing.fill(jnp.zeros_like(y), tile.slots, work.vector)[..., 0], work

        def intervals(turn: Any, y: Array, work: missing.Workspace) -> tuple[Array, Any]:
            given = key, cells, take(cells.intervals, number), tile.numbers, factor, w, turn > 1
            return _draw_intervals(*given, y, w * (mirrored @ y - means)), work

        pair = y, carry[1]
        if cells.intervals is None:
            pair = gaps(0, *pair)
        elif graph.bases is None:
            pair = intervals(1, *gaps(0, *pair))
        elif forms.is_static():
            pair = intervals(2, *gaps(1, *intervals(0, *pair)))
        else:  # as a loop, the intervals' draw is compiled once
            pair = lax.fori_loop(
                0, 3, lambda turn, x: lax.cond(turn == 1, gaps, intervals, turn, *x), pair
            )
        new = once(pair[0].T)
        if graph.bases is not None:
            gain = _logit_gain(graph, slopes[:, :L], own_codes, stages, own_sums[:, :L], old, new)
            accepted = once(log(uniform_at(key, _ACCEPTANCE, tile.numbers, dtype)) < gain)
            new = jnp.where(accepted[:, None], new, old)
        return lax.dynamic_update_slice_in_dim(carry[0], new, number * size, 0), pair[1]

    start = values, missing.workspace(cells.tiles, 1, dtype)
    return forms.repeat(0, cells.tiles.num_used, visit, start)[0]


def draw_inactive(
    graph: Graph, cells: Cells, slopes: Array, inverse: Array, residuals: Array, stage: Array,
    sums: Array, values: Array,
) -> Array:  # fmt: skip
    """Give a stage's inactive numbers fresh `residuals` (n, q). `inverse` is that of F."""
    L = graph.num_logits
    present = values - values @ slopes[:, L:] - sums[:, L:]
    wanted = (graph.target_stages[L:] == stage) & (cells.stages[:, None] < stage)
    return values + jnp.where(wanted, residuals - present, 0) @ inverse


def _tile_rows(array: Array, number: Array, size: int) -> Array:
    return lax.dynamic_slice_in_dim(array, number * size, size, allow_negative_indices=False)


def _logit_gain(
    graph: Graph, slopes: Array, codes: Array, stages: Array, sums: Array, old: Array, new: Array
) -> Array:
    """Return (T,): how much likelier rows' levels are, in logarithms, at `new` numbers (T, q)."""
    before, after = (bounded_exp(sums + y @ slopes) @ graph.members for y in (old, new))
    logs = jnp.where(stages[:, None] >= graph.source_stages, log(after / before), 0)
    own = (chosen_levels(graph, codes, stages) @ slopes.T) * (new - old)
    return once(own) @ jnp.ones_like(own[0]) - once(logs) @ jnp.ones_like(logs[0])


def _draw_intervals(
    key: Array, cells: Cells, limits: Array, numbers: Array, factor: Array, weights: Array,
    backwards: Any, y: Array, weighted: Array,
) -> Array:  # fmt: skip
    """Draw a tile's cells y (q, T) from normals cut to their `limits` (m, 2, T).

    `weighted` (q, T) are the residuals times their precisions, the `weights`.
    """
    count, precisions = forms.count(cells.num_interval_columns, len(limits)), factor**2 @ weights

    def draw(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y, weighted = carry
        at = jnp.where(backwards, count - 1 - step, step)
        column = take(cells.interval_columns, at)
        row, (lower, upper), old = once((take(factor, column), take(limits, at), take(y, column)))
        precision = take(precisions, column)
        mean, root = once((old - row @ weighted / precision, jnp.sqrt(precision)))
        uniform = uniform_at(key, FIRST_FREE_STREAM + 2 * column + backwards, numbers, y.dtype)
        z = once(truncated.between((lower - mean) * root, (upper - mean) * root, uniform))
        new = jnp.where(lower < upper, jnp.clip(mean + z / root, lower, upper), old)
        new, change = once((new, new - old))
        return put(y, new, column), weighted + row[:, None] * weights * change

    return forms.repeat(0, count, draw, (y, weighted))[0]
