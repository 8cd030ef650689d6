"""The exact draw of a row's class, or of a missing category, by listing its levels.

Level v of source i has the log weight

    own logit of v + sum over later categories k of log P(x_k | v, the rest)
                   + sum over later numbers j of log N(y_j | v, the rest),

where the sums run over the row's active cells. Rows go through in blocks of T that share a source.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgibbs.kernels import forms
from jaxgibbs.kernels.arrays import column_sums, once, put_rows, rows_at, take
from jaxgibbs.kernels.variates import gamma_at, log, positions, uniform_at
from jaxgibbs.models.flexible.records import (
    CANDIDATES_AT_ONCE,
    CLASS,
    Blocks,
    Cells,
    Gates,
    Graph,
    Heard,
    Parameters,
    Prior,
    bounded_exp,
    chosen_levels,
    indicators,
)

_GATE_STREAM, _NEVER = 2**16, -1e30  # a stream beyond those of the sources, and a log weight


def draw_block(
    key: Array, prior: Prior, graph: Graph, cells: Cells, parameters: Parameters, slopes: Array,
    values: Array, heard: Heard | None, offsets: Array | None, blocks: Blocks, are_active: bool,
    block: Array, carry: tuple[Array, Array],
) -> tuple[Array, Array]:  # fmt: skip
    """Draw one block. `carry` holds the codes (n, J) and the sums of their effects (n, W)."""
    (all_codes, sums), L = carry, graph.num_logits
    rows, source = take(blocks.rows, block), take(blocks.sources, block)
    count, width = len(graph.candidates), graph.levels.shape[1]
    own = once(lax.dynamic_slice_in_dim(parameters.effects, source * width, count))
    codes, numbers, stages = once([rows_at(x, rows) for x in (all_codes, values, cells.stages)])
    present = once(lax.dynamic_index_in_dim(codes, source, 1, False))
    others = once(rows_at(sums, rows) - rows_at(own, present))
    logits = others[:, :L] if graph.bases is None else others[:, :L] + numbers @ slopes[:, :L]

    def later_evidence() -> Array:
        residuals = numbers - others[:, L:] - numbers @ slopes[:, L:]
        active = stages[:, None] >= graph.target_stages[L:]
        chosen, counted = (
            chosen_levels(graph, codes, stages),
            graph.source_stages[:, None] <= stages,
        )
        if heard is not None:
            of_codes, of_values = (rows_at(x, rows) for x in heard)
            chosen *= of_codes.astype(own.dtype) @ graph.members.T
            active, counted = active & of_values, counted & of_codes.T
        given = prior, parameters.precisions, source == CLASS, codes[:, CLASS]
        terms = _normal_terms(*given, residuals, active, own[:, L:])
        terms = once([(own[:, :L], chosen), *terms])
        rounds = take(blocks.rounds, block)
        normalisers = _log_normalisers(graph, own[:, :L], logits, counted, rounds)
        return sum(jnp.inner(*pair) for pair in terms) - normalisers

    evidence = later_evidence() if are_active else 0  # nothing active follows an inactive cell
    wanted = take(graph.first_levels, source) + graph.candidates
    weighted = logits if offsets is None else logits + rows_at(offsets, rows)
    own_logits = jnp.inner(*once(((wanted[:, None] == np.arange(L)).astype(own.dtype), weighted)))
    exists = take(graph.levels, source)[:count, None]
    scores = once(jnp.where(exists, own_logits + evidence, -np.inf))
    uniform = once(uniform_at(key, source, rows_at(cells.numbers, rows), own.dtype))
    drawn = once(choose(scores, uniform))
    codes = jnp.where(lax.iota(np.int32, codes.shape[1]) == source, drawn[:, None], codes)
    return put_rows(all_codes, codes, rows), put_rows(sums, others + rows_at(own, drawn), rows)


def gate_offsets(key: Array, graph: Graph, gates: Gates, codes: Array) -> Array:
    """Return what is added to each level's log weight, (n, L), given the rows' present `codes`.

    Where a gate is missing and open, a question behind it is answered with some chance r. So an
    unanswered one is evidence of a shut gate, by the factor 1 - r. Here r is drawn, under a uniform
    prior, from the counts of open gates with and without an answer.
    """
    unanswered = jnp.sum(gates.opens * indicators(graph, codes), axis=0) @ graph.members
    counts = jnp.stack([unanswered, gates.answered]) + 1
    gammas = gamma_at(key, _GATE_STREAM, positions(counts.shape), counts)
    silence = graph.members @ log(gammas[0] / gammas.sum(axis=0))
    return jnp.where(gates.allowed, gates.opens * silence, _NEVER)


def _normal_terms(
    prior: Prior, log_precisions: Array, is_class: Array, classes: Array, residuals: Array,
    active: Array, effects: Array,
) -> list[tuple[Array, Array]]:  # fmt: skip
    """Split each (log w - w (e - effect)^2) / 2 into products of a level's term and a row's.

    The precision w belongs to the level if that is a class, and otherwise to the row.
    """
    padded = jnp.pad(log_precisions, ((0, len(effects) - len(log_precisions)), (0, 0)))
    logs = jnp.where(is_class, padded, 0)
    of_level, of_class = once((jnp.exp(logs), jnp.exp(jnp.where(is_class, 0, log_precisions))))
    of_row = once(jnp.where(active, rows_at(of_class, classes), 0))
    constant = logs - of_level * (effects**2 + prior.least_variance)
    weighted = of_row * residuals
    return [
        (-of_level / 2, weighted * residuals),
        (of_level * effects, weighted),
        (constant / 2, of_row),
    ]


def _log_normalisers(
    graph: Graph, effects: Array, logits: Array, counted: Array, rounds: Array
) -> Array:
    """Return (U, T): under each candidate, the summed log normalisers of the `counted` (J, T)."""
    rates, factors, sources = bounded_exp(logits), jnp.exp(effects), len(counted)
    size = len(effects) if forms.is_static() else CANDIDATES_AT_ONCE

    def add_round(number: Array, done: Array) -> Array:
        some = lax.dynamic_slice_in_dim(factors, number * size, size)
        totals = jnp.inner(
            once((graph.members.T[:, None] * some).reshape(sources * size, -1)), rates
        )
        totals = totals.reshape(sources, size, -1) + jnp.finfo(totals.dtype).tiny
        logs = once(jnp.where(counted[:, None], log(totals), 0))
        return lax.dynamic_update_slice_in_dim(done, column_sums(logs), number * size, 0)

    empty = jnp.zeros((len(effects), len(logits)), logits.dtype)
    return forms.repeat(0, forms.count(rounds, 1), add_round, empty)


def choose(scores: Array, uniform: Array) -> Array:
    """Draw from each column of log weights (U, T)."""
    running = np.tri(len(scores), dtype=scores.dtype) @ jnp.exp(scores - once(scores.max(axis=0)))
    return column_sums((running < uniform * running[-1]).astype(np.int32))
