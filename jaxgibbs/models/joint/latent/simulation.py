"""The latent model's forward draws and density, under Huang and Wand's prior.

With the sampler's `init`, `step` and `observe`, this module is a model for `studies.geweke`. The
design is a `sweep.Data`: new data have its gaps, and its censored cells keep one of their ends.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgibbs.kernels import variates
from jaxgibbs.kernels.linalg import upper_inverse
from jaxgibbs.models.joint.latent import factor_draws, levels, sweep
from jaxgibbs.models.joint.latent.levels import LevelState
from jaxgibbs.models.joint.latent.sweep import Data, Prior, State, init, observe, step
from jaxgibbs.models.joint.latent.tiling import KEPT, Level

__all__ = ["Data", "Prior", "State", "init", "log_joint", "observe", "redraw", "simulate", "step"]


def simulate(key: Array, prior: Prior, design: Data) -> tuple[State, Data]:
    """Draw the parameters from the prior, and clusters and rows from the model."""
    keys, data = variates.split(key, 4), jax.tree.map(jnp.asarray, design)
    rows, upper = _draw_prior(keys[0], prior.rows, prior.threshold_precision, data.rows), None
    if data.clusters is not None and prior.clusters is not None:
        upper = _draw_prior(keys[1], prior.clusters, prior.threshold_precision, data.clusters.level)
        upper = _draw_rows(keys[2], data.clusters.level, upper, 0)
        level = _seen(data.clusters.level, upper)
        data = data._replace(clusters=data.clusters._replace(level=level))
    return redraw(keys[3], prior, data, State(rows, upper))


def redraw(key: Array, prior: Prior, data: Data, state: State) -> tuple[State, Data]:
    """Draw the rows afresh given the parameters and the clusters."""
    rows = _draw_rows(key, data.rows, state.rows, _offsets(data, state))
    return state._replace(rows=rows), data._replace(rows=_seen(data.rows, rows))


def log_joint(prior: Prior, data: Data, state: State) -> Array:
    """Return the log density, up to a constant, of the factors, g, thresholds and rows."""
    precision = prior.threshold_precision
    total = _log_density(prior.rows, precision, data.rows, state.rows, _offsets(data, state))
    if data.clusters is None or prior.clusters is None or state.clusters is None:
        return total
    return total + _log_density(prior.clusters, precision, data.clusters.level, state.clusters, 0)


def _offsets(data: Data, state: State) -> Array | int:
    return levels.per_cell(data.rows, sweep.cluster_intercepts(state)) if data.clusters else 0


def _kept(level: Level, p: int) -> Array:
    """Return which variables (N, p, T) belong to a real row and lie within its stage."""
    depths = level.roles.depths[level.cells.stage][:, None, None]
    return (jnp.arange(p)[:, None] < depths) & (level.start[:, :1] > 0)


def _draw_prior(
    key: Array, prior: factor_draws.Prior, threshold_precision: Array, level: Level
) -> LevelState:
    """The floor multiplies the density by exp(-floor tr(Omega) / 2), so accept by that."""
    blocks, dtype = level.blocks, level.start.dtype
    (d, p), floor = (level.start.shape[1], len(blocks.group)), prior.scale[-1, -1, 0]
    bare = prior._replace(scale=prior.scale.at[-p:, -p:].set(0))
    shapes = jnp.stack([jnp.ones(p, dtype), factor_draws.prior_df(prior, blocks)[1]]) / 2

    def attempt(carry: tuple) -> tuple:
        key_next, key_gamma, key_factor, key_accept = variates.split(carry[0], 4)
        gammas = factor_draws.block_gammas(key_gamma, blocks, shapes)
        half_t = gammas[0] / prior.rate
        scale = factor_draws.prior_scale(bare, half_t)
        factor = factor_draws.draw_factor(key_factor, blocks, scale, gammas[1], carry[2], 0.0)
        weight = jnp.exp(-floor * jnp.sum(factor[-p:] ** 2) / 2)
        return key_next, variates.uniform(key_accept, (), dtype) > weight, factor, half_t

    key_factor, key_edges = variates.split(key)
    start = key_factor, jnp.array(True), jnp.zeros((d, p), dtype), jnp.ones(p, dtype)
    _, _, factor, half_t = lax.while_loop(lambda carry: carry[1], attempt, start)
    drawn = variates.normal(key_edges, level.edges.shape, dtype) / jnp.sqrt(threshold_precision)
    edges = jnp.sort(jnp.where(jnp.isfinite(level.edges), drawn, level.edges), axis=1)
    return LevelState(factor, half_t, edges, level.start)


def _draw_rows(key: Array, level: Level, state: LevelState, offsets: Array | int) -> LevelState:
    p = state.factor.shape[1]
    noise = variates.normal(key, state.rows[:, -p:].shape, state.rows.dtype)
    white = noise - jnp.einsum("aj,nat->njt", state.factor[:-p], state.rows[:, :-p])
    z = jnp.einsum("jk,njt->nkt", upper_inverse(state.factor[-p:, :, None])[..., 0], white)
    return state._replace(
        rows=state.rows.at[:, -p:].set(jnp.where(_kept(level, p), z + offsets, 0))
    )


def _seen(level: Level, state: LevelState) -> Level:
    """Return the level whose cells show the state's rows."""
    cells, roles, z = level.cells, level.roles, state.rows[:, -state.factor.shape[1] :]
    near = state.rows[:, roles.rivals_start[:, None] + np.arange(roles.rivals.shape[1])]
    limit = jnp.where(roles.rivals[..., None], near, 0).max(axis=2, initial=0)
    sides = jnp.where(z[:, roles.sided] > limit, 1, -1).astype(np.int8)
    sides = jnp.where((cells.sides == 0) | (cells.sides == KEPT), cells.sides, sides)

    edges, z, width = levels.edge_table(level, state), z[:, roles.bounded], state.edges.shape[1]
    first = cells.lower // width * width
    code = first + jnp.sum(edges[first[..., None] + np.arange(1, width)] < z[..., None], axis=-1)
    lowest, highest = state.edges.size, len(edges) - 1
    end = jnp.where(jnp.isfinite(edges[cells.lower]), cells.lower, cells.upper)
    censored = jnp.where(z > edges[end], end, lowest), jnp.where(z > edges[end], highest, end)
    stays = (cells.lower == cells.upper) | jnp.isinf(edges[end])
    lower, upper = (
        jnp.where(stays, old, jnp.where(cells.lower < lowest, ordinal, other)).astype(np.int32)
        for old, ordinal, other in zip(
            (cells.lower, cells.upper), (code, code + 1), censored, strict=True
        )
    )
    return level._replace(
        cells=cells._replace(sides=sides, lower=lower, upper=upper), start=state.rows
    )


def _log_density(
    prior: factor_draws.Prior, threshold_precision: Array, level: Level, state: LevelState,
    offsets: Array | int,
) -> Array:  # fmt: skip
    blocks, factor, p = level.blocks, state.factor, state.factor.shape[1]
    size, df = factor_draws.prior_df(prior, blocks)
    white = jnp.einsum("dj,ndt->njt", factor, state.rows.at[:, -p:].add(-offsets))
    scale = factor_draws.prior_scale(prior, state.half_t)[..., blocks.group]
    squares = jnp.einsum("aj,abj,bj->", factor, scale, factor)
    squares += jnp.sum(jnp.where(_kept(level, p), white, 0) ** 2)
    squares += threshold_precision * jnp.sum(jnp.nan_to_num(state.edges, posinf=0, neginf=0) ** 2)
    scales = ((df - 1) / size + blocks.counts) * jnp.log(jnp.diag(factor[-p:]))
    half_t = ((size * prior.df - 1) / 2 * jnp.log(state.half_t) - prior.rate * state.half_t) / size
    return jnp.sum(scales + half_t) - squares / 2
