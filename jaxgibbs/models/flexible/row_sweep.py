"""One pass over the rows' unknown cells, given the parameters."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgibbs.kernels import forms
from jaxgibbs.kernels.arrays import once, rows_at
from jaxgibbs.kernels.linalg import upper_inverse
from jaxgibbs.kernels.tile_passes import tile_at
from jaxgibbs.kernels.variates import normal_at
from jaxgibbs.models.flexible import category_gaps, number_gaps
from jaxgibbs.models.flexible.records import (
    CLASS,
    Blocks,
    Cells,
    Completed,
    Graph,
    Heard,
    Parameters,
    Prior,
)

NUM_KEYS = 3


def draw_rows(
    keys: Array, prior: Prior, graph: Graph, cells: Cells, parameters: Parameters, slopes: Array,
    rows: Completed, heard: Heard | None = None,
) -> tuple[Completed, Array]:  # fmt: skip
    """Draw the active cells, and then the inactive ones a stage at a time.

    Also returns the sums of the rows' effects (n, W). `slopes` are those of `all_slopes`.
    """
    dtype, q = rows.values.dtype, rows.values.shape[1]
    offsets = cells.gates and once(
        category_gaps.gate_offsets(keys[0], graph, cells.gates, rows.codes)
    )

    def levels(blocks: Blocks, are_active: bool, codes: Array, sums: Array, values: Array) -> tuple:
        given = keys[0], prior, graph, cells, parameters, slopes, values, heard, offsets
        count = forms.count(blocks.used, len(blocks.sources))
        draw = partial(category_gaps.draw_block, *given, blocks, are_active)
        return forms.repeat(0, count, draw, (codes, sums))

    sums = summed_effects(graph, parameters.effects, rows.codes)
    codes, sums = levels(tile_at(cells.active_blocks, 0), True, rows.codes, sums, rows.values)
    given = keys[1], graph, cells, slopes, parameters.precisions
    values = number_gaps.draw_active(*given, codes, sums, rows.values)
    if (inactive := cells.inactive_blocks) is None:
        return Completed(codes, values), sums

    inverse = upper_inverse((jnp.eye(q, dtype=dtype) - parameters.slopes)[..., None])[..., 0]
    streams, sds = once((2 * lax.iota(np.uint32, q), jnp.exp(-parameters.precisions / 2)))
    noise = once(normal_at(keys[2], streams, cells.numbers[:, None], dtype))
    residuals = once(noise * rows_at(sds, codes[:, CLASS]))

    def draw_stage(stage: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        codes, sums = levels(tile_at(inactive, stage - 1), False, *carry)
        given = graph, cells, slopes, inverse, residuals, stage
        return codes, sums, number_gaps.draw_inactive(*given, sums, carry[2])

    stages = forms.count(graph.num_stages, len(graph.stages))
    codes, sums, values = forms.repeat(1, stages, draw_stage, (codes, sums, values))
    return Completed(codes, values), sums


def summed_effects(graph: Graph, effects: Array, codes: Array) -> Array:
    """Return what the levels `codes` (n, J) add to each row's predictors, (n, W)."""
    J, V = graph.levels.shape
    if forms.is_static():
        return rows_at(effects, codes + V * np.arange(J, dtype=np.int32)).sum(axis=1)

    def add(source: Array, sums: Array) -> Array:
        own = source * V + lax.dynamic_index_in_dim(codes, source, 1, False)
        return sums + rows_at(effects, once(own))

    constant = jnp.broadcast_to(effects[0], (len(codes), effects.shape[1]))
    return lax.fori_loop(np.int32(1), graph.num_sources, add, constant)
