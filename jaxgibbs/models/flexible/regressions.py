"""The draw of each number's regression on those before it, and of its residual precisions.

In class k, number j's residuals have the precision w_kj ~ Gamma(df / 2, rate df v_j / 2), around
a variance v_j. Each slope is N(0, s^2), with a half-Cauchy s of its own: the horseshoe, drawn by
the auxiliary variables of Makalic and Schmidt (2016). The intercept, the classes' effects and the
slopes are drawn together, as they can be nearly collinear.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgibbs.kernels import forms, variates
from jaxgibbs.kernels.arrays import identity, long_product, once, sums_by_code
from jaxgibbs.kernels.linalg import normal_draw
from jaxgibbs.kernels.variates import log
from jaxgibbs.models.flexible.records import CLASS, Cells, Graph, Parameters, Prior

_JITTER = 30  # in units of rounding error, so that exactly dependent numbers can be factored
_SLOPE_VARIANCES = 1e-10, 1e6


def class_grams(graph: Graph, cells: Cells, classes: Array, values: Array) -> Array:
    """Return (S, K, 1 + q, 1 + q): the Gram matrices of [1, y] over the rows active in a stage."""
    S, K, size = len(graph.stages), len(graph.classes), cells.tiles.counts.shape[1]
    kinds = jnp.where(cells.stages < 0, S * K, cells.stages * K + classes)
    rows = jnp.pad(values, ((0, 0), (1, 0)), constant_values=1)

    def add(number: Array, grams: Array) -> Array:
        y, kind = (lax.dynamic_slice_in_dim(x, number * size, size) for x in (rows, kinds))
        products = once(once(y)[:, :, None] * y[:, None]).reshape(size, -1)
        return grams + sums_by_code(products, kind, S * K + 1)

    empty = jnp.zeros((S * K + 1, rows.shape[1] ** 2), values.dtype)
    grams = forms.repeat(0, cells.tiles.num_used, add, empty)[:-1].reshape(S, -1)
    return (np.tri(S, dtype=values.dtype).T @ grams).reshape(S, K, rows.shape[1], -1)


def draw_precisions(
    key: Array, prior: Prior, graph: Graph, grams: Array, squares: Array, parameters: Parameters
) -> Parameters:
    """Draw the precisions, and then their centres, given the residuals' `squares` (K, q)."""
    counts, half_df = grams[:, :, 0, 0].T @ _in_stage(graph, squares.dtype), prior.class_df / 2
    of_centre = prior.variance_shape + half_df * graph.classes.sum(dtype=squares.dtype)
    gammas = variates.gamma(
        key, jnp.vstack([half_df + counts / 2, jnp.full_like(counts[0], of_centre)])
    )
    rates = half_df * jnp.exp(parameters.variances) + (squares + counts * prior.least_variance) / 2
    is_target = graph.classes[:, None] & (graph.target_stages[graph.num_logits :] < len(grams))
    precisions = jnp.where(is_target, gammas[:-1] / rates, 1)
    total = jnp.sum(jnp.where(graph.classes[:, None], precisions, 0), axis=0)
    variances = gammas[-1] / (prior.variance_shape + half_df * total)
    return parameters._replace(precisions=log(precisions), variances=log(variances))


def draw_coefficients(
    key: Array, prior: Prior, graph: Graph, grams: Array, classes: Array, values: Array,
    weighted: Array, parameters: Parameters,
) -> Parameters:  # fmt: skip
    """Draw the numbers' coefficients on [1, class, y], given their `weighted` residuals (n, q)."""
    (J, V), L, (K, q) = graph.levels.shape, graph.num_logits, parameters.precisions.shape
    dtype, effects = values.dtype, parameters.effects
    is_target = graph.feeds[CLASS, L:]
    slope_spreads = once(_draw_slope_spreads(key, prior, parameters))
    is_shrunk = graph.is_shrunk[:, None] & graph.links
    vague = jnp.full((1, q), prior.intercept_sd**-2, dtype)
    of_classes = jnp.broadcast_to(jnp.exp(-2 * parameters.spreads[CLASS, J:]), (K, q))
    of_slopes = jnp.where(is_shrunk, jnp.exp(-2 * slope_spreads), vague)
    shrinkage = jnp.vstack([vague, of_classes, of_slopes])
    free = jnp.vstack([is_target, graph.classes[:, None] & is_target, graph.links])

    old = jnp.vstack([effects[:1, L:], effects[V : V + K, L:], parameters.slopes])
    by_class = sums_by_code(weighted, classes, K)
    by_number = long_product(once(values.T), weighted)
    gradient = jnp.vstack([by_class.sum(axis=0), by_class, by_number]) - shrinkage * old
    curvature = _curvatures(graph, grams, jnp.exp(parameters.precisions))
    curvature = jnp.where(free[:, None] & free[None], curvature, 0)
    unit = identity(len(old), dtype)
    curvature += unit * (once(shrinkage) + _JITTER * jnp.finfo(dtype).eps * curvature)
    noise = variates.normal_at(key, 2, variates.positions(old.shape), dtype)
    new = once(
        jnp.where(free, old + normal_draw(curvature, jnp.where(free, gradient, 0), noise), 0)
    )
    effects = effects.at[0, L:].set(new[0]).at[V : V + K, L:].set(new[1 : 1 + K])
    slope_spreads = jnp.where(is_shrunk, slope_spreads, 0)
    return parameters._replace(effects=effects, slopes=new[1 + K :], slope_spreads=slope_spreads)


def _curvatures(graph: Graph, grams: Array, precisions: Array) -> Array:
    """Return each number's weighted Gram matrix of [1, class, y], (D, D, q) with D = 1 + K + q."""
    K, dtype = len(precisions), grams.dtype
    weights = _in_stage(graph, dtype)[:, None] * precisions
    flat = once(grams.reshape(len(grams) * K, -1).T)
    common = (flat @ weights.reshape(len(flat.T), -1)).reshape(*grams.shape[2:], -1)
    cross = jnp.sum(grams[:, :, 0, :, None] * weights[:, :, None], axis=0)  # (K, 1 + q, q)
    of_classes = jnp.concatenate([cross[:, :1], identity(K, dtype) * cross[:, :1], cross[:, 1:]], 1)
    others = jnp.concatenate([common[:, :1], cross.swapaxes(0, 1), common[:, 1:]], axis=1)
    return jnp.concatenate([others[:1], of_classes, others[1:]])


def _draw_slope_spreads(key: Array, prior: Prior, parameters: Parameters) -> Array:
    at, dtype = variates.positions(parameters.slopes.shape), parameters.slopes.dtype
    first, second = (-log(variates.uniform_at(key, stream, at, dtype)) for stream in (0, 1))
    auxiliary = first / (prior.slope_spread**-2 + jnp.exp(-2 * parameters.slope_spreads))
    return log(jnp.clip((auxiliary + parameters.slopes**2 / 2) / second, *_SLOPE_VARIANCES)) / 2


def _in_stage(graph: Graph, dtype: np.dtype) -> Array:
    """Mark each number's stage, (S, q)."""
    return (graph.stages[:, None] == graph.target_stages[graph.num_logits :]).astype(dtype)
