"""A mixture of K multivariate normals with missing cells, on standardised columns.

    weights ~ Dirichlet(concentration),  (theta_k, Sigma_k) ~ base,  y_i ~ N(theta_z, Sigma_z)

With `sharing` w > 0, base's inverse-Wishart has the scale matrix w Psi, where Psi ~ Wishart(p, I/p)
is common to all components, so that a small one borrows its shape from the rest. base.scale is
then a floor, which multiplies the density by exp(-tr(scale Omega_k) / 2).

A row's component is drawn with its gaps integrated out. Functions handle one chain, and the last
axis of a parameter runs over components, which the tuned kernels treat like chains.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgibbs.kernels import densities, missing, parameters, variates
from jaxgibbs.kernels.arrays import diagonal, gram_of, identity, matmul, put, take, transpose
from jaxgibbs.kernels.linalg import cholesky_pair, upper_inverse
from jaxgibbs.kernels.tile_passes import over_tiles, row_noise
from jaxgibbs.models.mixture.mode_search import Modes
from jaxgibbs.models.mixture.relabelling import Components, matching_order
from jaxgibbs.plan.layout import tile_every_row
from jaxgibbs.plan.standardise import Units
from jaxgibbs.plan.tiles import Tiles
from jaxgibbs.priors import Canonical
from jaxgibbs.strategy import Strategy

# One key serves a whole sweep. Cells use the streams from 16 up, and gammas all from theirs.
_NORMAL_STREAM, _LABEL_STREAM, _GAMMA_STREAM = 0, 2, 2**16
_START_SPREAD = 0.4


class Prior(NamedTuple):
    base: Canonical  # of each component; it has no half-t part
    concentration: Any  # ()
    sharing: Any  # ()


class Data(NamedTuple):
    tiles: Tiles  # of the rows [1, y]
    starts: Components  # with a leading axis over modes; the first names the components
    center: Any  # (p,), in float64 like `scale`
    scale: Any  # (p,)


class State(NamedTuple):
    weights: Array  # (K,)
    theta: Array  # (p, K)
    root: Array  # (p, p, K), upper triangular: Omega = root root'
    shared: Array  # (p, p, 1): Psi; idle if nothing is shared
    sizes: Array  # (K,): the rows in each component
    scatter: Array  # (p, p, K): of those rows, completed, about theta


def prepare(
    rows: np.ndarray, prior: Prior, modes: Modes, units: Units, dtype: Any, strategy: Strategy
) -> tuple[Prior, Data]:
    """Lay out standardised rows (n, p), NaN in the gaps, on the host."""
    parts = (*modes, np.linalg.inv(modes.Sigma))
    starts = Components(*(np.moveaxis(part, 1, -1).astype(dtype) for part in parts))
    rows = np.column_stack([np.ones(len(rows)), rows])
    # A tile is held once for each component, so only a shorter one stays in cache.
    strategy = strategy._replace(tile_rows=strategy.tile_rows // 2)
    _, tiles = tile_every_row(rows, np.arange(len(rows)), 1, strategy, dtype)
    return jax.tree.map(lambda part: np.asarray(part, dtype), prior), Data(tiles, starts, *units)


def init(key: Array, prior: Prior, data: Data) -> State:
    """Scatter around one of the modes, chosen at random."""
    (modes, p, K), dtype = data.starts.theta.shape, data.starts.theta.dtype
    chosen = (variates.uniform_at(key, _LABEL_STREAM, 0, dtype) * modes).astype(np.int32)
    weights, theta, Sigma, _ = (take(part, chosen) for part in data.starts)
    factor, factor_inverse = cholesky_pair(Sigma)
    noise = _START_SPREAD * variates.normal(key, (p + 2, 1, K), dtype)
    weights = weights * jnp.exp(noise[p, 0])
    theta = theta + matmul(factor, noise[:p])[:, 0]
    root = transpose(factor_inverse) * jnp.exp(noise[p + 1 :] / 2)
    return State(weights / weights.sum(), theta, root, Sigma[..., :1], weights, Sigma)


def step(key: Array, prior: Prior, data: Data, state: State) -> State:
    """Draw each row's component and gaps together, then the weights, theta, Psi and Sigma."""
    (p, K), dtype, base = state.theta.shape, state.theta.dtype, prior.base
    omega = gram_of(state.root)

    def add(gram: Array, _: Array, tile: Tiles, residuals: Array, chances: Array) -> Array:
        return gram + _gram(residuals, _members(key, tile, chances))

    empty = jnp.zeros((p + 1, p + 1, K), dtype)
    gram = _over_tiles(key, data.tiles, *state[:3], 1.0, add, empty)
    sizes = gram[0, 0]
    normals = variates.normal(key, (p + 1, p, K + 1), dtype)
    gammas = _draw_gammas(key, prior, sizes, sizes + (base.kappa > 0), K * base.df)

    total = gram[1:, :1] + sizes * state.theta[:, None]
    theta = _draw_theta(base, omega, sizes, total, normals[0, :, :K])
    rate = p * identity(p, dtype) + prior.sharing * omega.sum(axis=2, keepdims=True)
    shared = gram_of(parameters.draw_factor(rate, normals[1:, :, K:], gammas[1:, K:]))
    scatter = parameters.residual_scatter(gram, (theta - state.theta)[None])
    scale = parameters.covariance_scale(base, scatter, theta, jnp.zeros_like(theta))
    root = parameters.draw_factor(
        scale + prior.sharing * shared, normals[1:, :, :K], gammas[1:, :K]
    )
    return State(gammas[0, :K] / gammas[0, :K].sum(), theta, root, shared, sizes, scatter)


def observe(prior: Prior, data: Data, state: State) -> dict[str, Array]:
    """Return weights (K,), theta (K, p) and Sigma (K, p, p), relabelled, in the data's units."""
    omega, Sigma = gram_of(state.root), parameters.covariance_of(state.root)
    pivot = Components(*(part[0] for part in data.starts))
    order = matching_order(pivot, Components(state.weights, state.theta, Sigma, omega))
    squares = data.scale[:, None] * data.scale[None]
    return {
        "weights": state.weights[order].astype(squares.dtype),
        "theta": data.center[None] + data.scale[None] * state.theta.T[order],
        "Sigma": squares[None] / 2 * (Sigma + transpose(Sigma)).transpose(2, 0, 1)[order],
    }


def log_joint(prior: Prior, state: State) -> Array:
    """Return log p(weights, theta, Sigma, Psi, z, Y) up to a constant."""
    (p, K), base = state.theta.shape, prior.base
    base = base._replace(scale=base.scale + prior.sharing * state.shared[..., 0])
    each = jax.vmap(densities.log_prior, (None, -1, -1, None))
    power = (prior.sharing > 0) * K * base.df - 1
    return (
        each(
            base, state.theta, parameters.covariance_of(state.root), jnp.ones_like(base.mean)
        ).sum()
        + power * jnp.log(diagonal(cholesky_pair(state.shared)[0])).sum()
        - p * diagonal(state.shared).sum() / 2
        + jnp.sum((prior.concentration - 1 + state.sizes) * jnp.log(state.weights))
        + jnp.sum(state.sizes * jnp.log(diagonal(state.root)).sum(axis=0))
        - jnp.sum(gram_of(state.root) * state.scatter) / 2
    )


def simulate(key: Array, prior: Prior, design: Data) -> tuple[State, Data]:
    """Draw parameters from the prior, and rows with the gaps of `design`, which `prepare` made."""
    (_, p, K), dtype, base = design.starts.theta.shape, design.starts.theta.dtype, prior.base
    key_start, key_theta, key_rows = variates.split(key, 3)
    no_rows = jnp.zeros(K, dtype)

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """The floor multiplies the density by at most 1, so reject by it."""
        key, sharing = carry[0], prior.sharing
        gammas = _draw_gammas(key, prior, no_rows, no_rows, 0)
        normals = variates.normal(key, (p, p, K + 1), dtype)
        shared = gram_of(parameters.bartlett_factor(normals[..., K:], gammas[1:, K:])) / p
        scale = jnp.where(sharing > 0, sharing * shared, base.scale[..., None])
        root = parameters.draw_factor(scale, normals[..., :K], gammas[1:, :K])
        log_weight = -jnp.sum(base.scale[..., None] * gram_of(root)) / 2
        refused = jnp.log(variates.uniform_at(key, _LABEL_STREAM, 0, dtype)) > log_weight
        return variates.fold_in(key, 0), (sharing > 0) & refused, gammas[0, :K], root, shared

    blank = no_rows, jnp.zeros((p, p, K), dtype), identity(p, dtype)
    start: tuple[Array, ...] = key_start, jnp.array(True), *blank
    _, _, shares, root, shared = lax.while_loop(lambda carry: carry[1], attempt, start)
    normals, total = variates.normal(key_theta, (p, K), dtype), jnp.zeros((p, 1, K), dtype)
    theta = _draw_theta(base, gram_of(root), 0, total, normals)
    state = State(shares / shares.sum(), theta, root, shared, *blank[:2])
    return redraw(key_rows, prior, design, state)


def redraw(key: Array, prior: Prior, data: Data, state: State) -> tuple[State, Data]:
    """Draw every row's component and cells afresh, as a Geweke test does between sweeps."""
    factor = transpose(upper_inverse(state.root))

    def draw(key: Array, tile: Tiles) -> tuple[Array, Array]:
        noise = variates.normal(key, (*tile.values[1:].shape, 1), factor.dtype)
        residuals = matmul(factor, jnp.broadcast_to(noise, (*noise.shape[:2], factor.shape[2])))
        members = _members(key, tile, state.weights[None])
        rows = jnp.where(members[None], residuals + state.theta[:, None], 0).sum(axis=2)
        return tile.values.at[1:].set(jnp.where(tile.slots[1:] < 0, rows, 0)), _gram(
            residuals, members
        )

    keys = variates.split(key, len(data.tiles.values))
    values, grams = jax.vmap(draw)(keys, data.tiles._replace(used=None))
    gram = grams.sum(axis=0)
    drawn = state._replace(sizes=gram[0, 0], scatter=gram[1:, 1:])
    return drawn, data._replace(tiles=data.tiles._replace(values=values))


def complete_rows(
    key: Array, tiles: Tiles, weights: Array, theta: Array, root: Array, spread: Array
) -> Array:
    """Return (N, p + K, T): the completed rows, and then their chances of each component.

    A `spread` of 1 draws the gaps; 0 gives their means over all components.
    """

    def store(done: Array, number: Array, tile: Tiles, residuals: Array, chances: Array) -> Array:
        shares = jnp.where(spread > 0, _members(key, tile, chances), chances)
        rows = jnp.sum((residuals + theta[:, None]) * shares[None], axis=2)
        return put(done, jnp.concatenate([rows, chances.T]), number)

    count, size = tiles.counts.shape
    empty = jnp.zeros((count, sum(theta.shape), size), theta.dtype)
    return _over_tiles(key, tiles, weights, theta, root, spread, store, empty)


def _over_tiles(
    key: Array, tiles: Tiles, weights: Array, theta: Array, root: Array, spread: Any,
    use: Callable[[Any, Array, Tiles, Array, Array], Any], result: Any,
) -> Any:  # fmt: skip
    """Fold `use(result, tile number, tile, residuals (p, T, K), chances (T, K))` over the tiles.

    Each row is completed under every component, with one noise e. As p(y_obs) is
    p(y) / p(y_miss | y_obs) at any y_miss, and the divisor is |L| exp(-e'e / 2) with
    Omega_mm = L L', the chances given y_obs come with no further factorisation, and e cancels.
    """
    log_shares = jnp.log(weights) + jnp.log(diagonal(root)).sum(axis=0)
    slots = np.arange(tiles.columns.shape[1], dtype=np.int32)[:, None, None]

    def weigh(result: Any, number: Array, tile: Tiles, solved: missing.Workspace) -> Any:
        residuals = missing.fill(tile.values[1:], tile.slots[1:], solved.vector) - theta[:, None]
        live = slots < tile.counts[None, :, None]
        log_factor = variates.log(jnp.where(live, solved.diagonal, 1)).sum(axis=0)
        distance = jnp.sum(matmul(transpose(root), residuals) ** 2, axis=0)
        chances = jax.nn.softmax(log_shares[None] - log_factor - distance / 2)
        return use(result, number, tile, residuals, chances)

    noise = row_noise(key, spread, theta.dtype)
    return over_tiles(
        tiles, gram_of(root), theta[None], noise, weigh, result, missing.MOST_UNROLLED
    )


def _members(key: Array, tile: Tiles, chances: Array) -> Array:
    """Draw each row's component, as a mask (T, K) that is all false in padding."""
    uniform = variates.uniform_at(key, _LABEL_STREAM, tile.numbers[:, None], chances.dtype)
    passed = (jnp.cumsum(chances, axis=1)[:, :-1] < uniform).sum(axis=1, keepdims=True)
    return (passed == np.arange(chances.shape[1])[None]) & (tile.values[0] > 0)[:, None]


def _gram(residuals: Array, members: Array) -> Array:
    """Return each component's Gram matrix of [1, y - theta]; centred, it loses no digits."""
    rows = jnp.where(members[None], jnp.concatenate([jnp.ones_like(residuals[:1]), residuals]), 0)
    return gram_of(rows)


def _draw_gammas(key: Array, prior: Prior, sizes: Array, gained: Array, shared: Any) -> Array:
    """Draw the variates (1 + p, K + 1) behind the weights, each Sigma and, last, Psi.

    The Sigmas have `gained` more degrees of freedom than their prior, and Psi has `shared` more.
    """
    p = len(prior.base.mean)
    df = jnp.append(prior.base.df + gained, jnp.where(prior.sharing > 0, p + shared, p))
    bartlett = parameters.bartlett_shapes(df, p, sizes.dtype)
    shapes = jnp.concatenate([prior.concentration + jnp.pad(sizes, (0, 1))[None], bartlett])
    return variates.gamma_at(key, _GAMMA_STREAM, variates.positions(shapes.shape), shapes)


def _draw_theta(base: Canonical, omega: Array, sizes: Any, total: Array, normals: Array) -> Array:
    return jnp.add(*parameters.draw_mean(base, omega, sizes, total, normals[:, None]))[:, 0]
