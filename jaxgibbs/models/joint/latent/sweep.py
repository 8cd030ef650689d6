"""The sampler of tables with categories, censored cells or clusters, for one chain.

Row i of cluster c has normal variables z_i ~ N(B'x_i + u_c, Sigma), whose cells show a value,
an interval, or which is the largest. The clusters are the rows [w_c, u_c] of a second such model,
where w_c holds the columns that are constant within a cluster.

The chain runs on an expanded scale, where it mixes far better: a category's latents have a free
variance, all of an ordinal column's thresholds are free, and u has a mean of its own. The prior is
proper there, so this is an ordinary Gibbs sampler. `observe` maps a state to the identified scale.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgibbs.kernels import shards, variates
from jaxgibbs.models.joint.latent import factor_draws, intercepts, levels
from jaxgibbs.models.joint.latent.levels import LevelState
from jaxgibbs.models.joint.latent.tiling import Level

ROW_STATE = "rows.rows"


class Prior(NamedTuple):
    rows: factor_draws.Prior
    clusters: factor_draws.Prior | None
    threshold_precision: Any  # (): thresholds are ordered draws from N(0, 1 / this)


class Clusters(NamedTuple):
    """The C places of the clusters' level, some of which are padding."""

    level: Level
    sizes: Any  # the distinct numbers of rows in a cluster
    size_index: Any  # (C,)
    unseen: Any  # (p, C): true where no cell of a cluster informs a variable; None if nowhere


class Report(NamedTuple):
    """Maps the p + q variables [z, w] to the P that are reported, in the table's order."""

    order: Any  # (P,)
    center: Any  # (P,), in float64 like the rest
    scale: Any  # (P,)
    unit_blocks: Any  # (P, P): averages the variances of a category's latents; zero for numbers
    origins: Any  # (P,): where in the flattened edges an ordinal's first threshold is; else -1
    thresholds: Any  # (2, H): each reported threshold's place in those edges, and its variable
    basis: Any  # (r, r): maps coefficients of the orthonormal covariates to those of the given ones
    clusters: Any  # the place of each reported cluster


class Data(NamedTuple):
    rows: Level
    clusters: Clusters | None
    overrelaxation: Any
    report: Report | None

    @property
    def upper(self) -> Clusters:
        assert self.clusters is not None
        return self.clusters


class State(NamedTuple):
    rows: LevelState
    clusters: LevelState | None

    @property
    def upper(self) -> LevelState:
        assert self.clusters is not None
        return self.clusters


def init(key: Array, prior: Prior, data: Data) -> State:
    """Scatter the parameters widely. Latents start inside their intervals."""
    keys = variates.split(key)
    upper = data.clusters and levels.init(keys[1], data.upper.level)
    return State(levels.init(keys[0], data.rows), upper)


def step(key: Array, prior: Prior, data: Data, state: State) -> State:
    """Draw thresholds, unknown cells, the clusters' intercepts, and each level's (B, Sigma)."""
    keys, precision = variates.split(key, 8), prior.threshold_precision
    weighted = weighted_intercepts(state)
    rows = levels.draw_thresholds(keys[0], precision, data.rows, state.rows, weighted, shards.total)
    rows, grams, sums = levels.draw_cells(keys[1], data.rows, rows, weighted)
    (grams, sums), upper = shards.total((grams, sums)), None
    if prior.clusters is not None and sums is not None:
        state = draw_intercepts(keys[3], data, state._replace(rows=rows), sums)
        state = _reshape_intercepts(keys[4], prior.rows, prior.clusters, data, state, sums)
        grams = intercepts.residual_gram(grams[0], sums, cluster_intercepts(state))[None]
        state, level = shift_unseen(keys[3], data, state), data.upper.level
        rows, upper = state.rows, state.upper
        upper = levels.draw_thresholds(keys[5], precision, level, upper, None, lambda sums: sums)
        upper, upper_grams, _ = levels.draw_cells(keys[6], level, upper, None)
        upper = levels.draw_parameters(
            keys[7], prior.clusters, level, upper, upper_grams, data.overrelaxation
        )
    rows = levels.draw_parameters(keys[2], prior.rows, data.rows, rows, grams, data.overrelaxation)
    return State(rows, upper)


def shard(data: Data, index: int, count: int) -> Data:
    """Deal the tiles of rows out to `count` devices. Each of them keeps all the clusters."""

    def share(part: np.ndarray) -> np.ndarray:
        return (shards.dealt if part.ndim else shards.dealt_count)(part, index, count)

    cells, start = jax.tree.map(share, (data.rows.cells, data.rows.start))
    return data._replace(rows=data.rows._replace(cells=cells, start=start))


def cluster_intercepts(state: State) -> Array:
    """Return u (p, C)."""
    return levels.flat_rows(state.upper)[-state.rows.factor.shape[1] :]


def weighted_intercepts(state: State) -> Array | None:
    """Return Omega u (p, C), or None without clusters."""
    if state.clusters is None:
        return None
    p = state.rows.factor.shape[1]
    omega = intercepts.weights(state.rows.factor, p)[:, -p:]
    return jnp.matmul(omega, cluster_intercepts(state), precision="highest")


def draw_intercepts(key: Array, data: Data, state: State, sums: Array) -> State:
    upper_rows = levels.flat_rows(state.upper)
    drawn = intercepts.draw_intercepts(
        _cluster_noise(key, 0, data, state), state.rows.factor, state.upper.factor, upper_rows,
        sums, data.upper.sizes, data.upper.size_index,
    )  # fmt: skip
    return state._replace(clusters=levels.with_last_variables(state.upper, drawn * upper_rows[0]))


def shift_unseen(key: Array, data: Data, state: State) -> State:
    """Move a column that a cluster wholly lacks together with its intercept."""
    if data.upper.unseen is None:
        return state
    noise, upper_rows = _cluster_noise(key, 2, data, state), levels.flat_rows(state.upper)
    drawn = intercepts.draw_unseen(noise, state.upper.factor, upper_rows, data.upper.unseen)
    change = levels.per_cell(data.rows, drawn - upper_rows[-len(drawn) :])
    rows = state.rows._replace(rows=state.rows.rows.at[:, -len(drawn) :].add(change))
    return State(rows, levels.with_last_variables(state.upper, drawn))


def _cluster_noise(key: Array, stream: int, data: Data, state: State) -> Array:
    streams = stream + 4 * variates.positions((state.rows.factor.shape[1], 1))
    numbers = data.upper.level.cells.gaps.numbers.reshape(1, -1)
    return variates.normal_at(key, streams, numbers, state.rows.factor.dtype)


def _reshape_intercepts(
    key: Array,
    prior: factor_draws.Prior,
    upper_prior: factor_draws.Prior,
    data: Data,
    state: State,
    sums: Array,
) -> State:
    """Shear and stretch u together with its covariance. The stretch leaves g to be drawn anew."""
    (key, key_shear), upper, p = variates.split(key), state.upper, state.rows.factor.shape[1]
    group = data.upper.level.blocks.group[-1]
    scales = jnp.diag(factor_draws.prior_scale(upper_prior, upper.half_t)[..., group])
    upper_factor, sheared = intercepts.draw_shear(
        key_shear, state.rows.factor, upper.factor, levels.flat_rows(upper), sums, scales
    )
    upper = levels.with_last_variables(upper._replace(factor=upper_factor), sheared)
    shared = np.arange(len(upper.factor) - upper.factor.shape[1])
    ridges = prior.scale[shared, shared][:, data.rows.blocks.group]
    factor, upper_factor, stretched = intercepts.draw_stretch(
        key, state.rows.factor, upper.factor, levels.flat_rows(upper), sums, ridges,
        upper_prior.rate * upper.half_t[-p:], upper_prior.scale[-1, -1, 0],
    )  # fmt: skip
    upper = levels.with_last_variables(upper._replace(factor=upper_factor), stretched)
    return State(state.rows._replace(factor=factor), upper)


def observe(prior: Prior, data: Data, state: State) -> dict[str, Array]:
    """Return theta, Sigma and, where the model has them, beta, thresholds, Psi and effects.

    Numbers are in their own units. The latents of a category have an average variance of 1, within
    clusters unless the column is constant there, and its first threshold is 0.
    """
    report = data.report
    assert report is not None
    wide = jax.tree.map(lambda part: part.astype(report.scale.dtype), _moments(state))
    coefficients, within, between, effects = wide
    variances = jnp.diag(within)
    if between is not None:
        variances = jnp.where(variances > 0, variances, jnp.diag(between))
    mean_variance, share = (
        report.unit_blocks @ variances[report.order],
        jnp.diag(report.unit_blocks),
    )
    scale = jnp.where(share > 0, mean_variance**-0.5, report.scale)

    def covariance(matrix: Array, has_units: Array) -> Array:
        scaled = ((matrix + matrix.T) / 2)[report.order][:, report.order] * jnp.outer(scale, scale)
        return jnp.where(jnp.diag((share == 1) & has_units[report.order]), 1, scaled)

    edges = jnp.concatenate([part.edges.ravel() for part in state if part] + [jnp.zeros(1)])
    origin, coefficients = edges[report.origins], report.basis @ coefficients[:, report.order]
    values = {
        "theta": report.center + scale * (coefficients[0] - origin),
        "Sigma": covariance(within, jnp.diag(within) > 0),
    }
    if len(coefficients) > 1:
        values["beta"] = scale * coefficients[1:]
    if report.thresholds.size:
        place, variable = report.thresholds
        values["thresholds"] = scale[variable] * (edges[place] - origin[variable])
    if between is not None and effects is not None:
        values["Psi"] = covariance(between, jnp.diag(within) == 0)
        values["effects"] = scale * effects[report.order][:, report.clusters].T
    return values


def _moments(state: State) -> tuple[Array, Array, Any, Any]:
    """Return B, the two covariances and the clusters' centred effects, of the variables [z, w]."""
    coefficients, within = levels.moments(state.rows.factor)
    if state.clusters is None:
        return coefficients, within, None, None
    means, between = levels.moments(state.upper.factor)
    upper_rows, (r2, both) = levels.flat_rows(state.upper), means.shape
    effects = upper_rows[r2:] - jnp.matmul(means.T, upper_rows[:r2], precision="highest")
    q = both - len(within)
    coefficients = jnp.pad(coefficients, ((0, 0), (0, q))).at[:r2].add(jnp.roll(means, -q, 1))
    within, between = jnp.pad(within, (0, q)), jnp.roll(between, -q, (0, 1))
    return coefficients, within, between, jnp.roll(effects, -q, 0)
