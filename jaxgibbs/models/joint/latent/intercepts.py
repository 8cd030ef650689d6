"""The random intercepts u_c of clusters, whose rows [x, z - u_c] have the factor F.

Clusters are rows [x2, w, u] of a second normal model, with the factor F2, where w holds the
variables that are constant within a cluster. `kernels.regressions` describes factors. Here the
clusters lie along the last axis, C.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgibbs.kernels import variates
from jaxgibbs.kernels.arrays import put, take
from jaxgibbs.kernels.linalg import cholesky_pair, upper_inverse


def weights(factor: Array, p: int) -> Array:
    """Return the last p rows of F F': times a row, they give minus its gradient."""
    return jnp.matmul(factor[-p:], factor.T, precision="highest")


def draw_intercepts(
    noise: Array, factor: Array, upper_factor: Array, upper_rows: Array, sums: Array, sizes: Array,
    size_index: Array,
) -> Array:  # fmt: skip
    """Draw u (p, C) given the sums (d, C) of each cluster's rows, and standard normals (p, C).

    u_c has precision n_c Omega + Omega2_uu, so there is one Cholesky factor for each of the
    distinct `sizes`, among which `size_index` (C,) picks.
    """
    p = len(noise)
    within, between = weights(factor, p), weights(upper_factor, p)
    shift = jnp.matmul(within, sums, precision="highest")
    shift -= jnp.matmul(between[:, :-p], upper_rows[:-p], precision="highest")
    _, inverse = cholesky_pair(within[:, -p:, None] * sizes + between[:, -p:, None])
    inverse = inverse.at[:, :, size_index].get(mode="promise_in_bounds")
    white = jnp.sum(inverse * shift[None], axis=1) + noise
    return jnp.sum(inverse * white[:, None], axis=0)


def residual_gram(gram: Array, sums: Array, intercepts: Array) -> Array:
    """Turn the Gram matrix (d, d) of [x, z] into that of [x, z - u]. The first x is 1."""
    padded = jnp.pad(intercepts, ((len(gram) - len(intercepts), 0), (0, 0)))
    cross = jnp.matmul(padded * sums[0] / 2 - sums, padded.T, precision="highest")
    return gram + cross + cross.T


def draw_unseen(noise: Array, upper_factor: Array, upper_rows: Array, unseen: Array) -> Array:
    """Redraw the intercepts that no cell informs, `unseen` (p, C), from the clusters' model alone.

    The caller shifts those cells along, which leaves z - u as it was. Without this, a cluster that
    lacks a whole column would move its intercept by 1 / sqrt(n_c) a sweep.
    """
    p, first = len(noise), len(upper_rows) - len(noise)
    between = weights(upper_factor, p)

    def draw(j: Array, rows: Array) -> Array:
        own = take(between, j)
        precision = take(own, first + j)
        step = take(noise, j) / jnp.sqrt(precision)
        step -= lax.dot(own, rows, precision="highest") / precision
        return put(rows, take(rows, first + j) + jnp.where(take(unseen, j), step, 0), first + j)

    return lax.fori_loop(np.int32(0), np.int32(p), draw, upper_rows)[first:]


def draw_shear(
    key: Array, factor: Array, upper_factor: Array, upper_rows: Array, sums: Array, scales: Array
) -> tuple[Array, Array]:
    """Add a'v to one u_j, picked at random, where v is all before it in a cluster's row.

    F2 takes up the change, so only the rows' likelihood and F2's prior precisions `scales` (d2,)
    bear on a, which is normal. This frees the covariances of a u_j that varies little. Returns F2
    and u.
    """
    (d2, _), p, dtype = upper_factor.shape, factor.shape[1], factor.dtype
    dot = partial(jnp.matmul, precision="highest")
    j = jnp.minimum(variates.uniform_at(key, 2, 0, dtype) * p, p - 1).astype(np.int32)
    within, own = take(weights(factor, p), j), take(upper_factor[-p:], j)
    slopes = dot(within, sums) - dot(within[-p:], upper_rows[-p:]) * sums[0]
    linear = dot(upper_rows, slopes) + scales * dot(upper_factor, own)
    precision = take(within[-p:], j) * dot(upper_rows * sums[0], upper_rows.T)
    precision += jnp.diag(scales * dot(own, own))
    before = jnp.arange(d2) < d2 - p + j
    precision = jnp.where(before[:, None] & before, precision, jnp.eye(d2, dtype=dtype))
    inverse = cholesky_pair(precision[..., None])[1][..., 0]
    a = dot(dot(inverse, linear) + variates.normal(key, (d2,), dtype), inverse)
    a = jnp.where(before, a, 0)
    sheared = put(upper_rows[-p:], take(upper_rows[-p:], j) + dot(a, upper_rows), j)
    return upper_factor - a[:, None] * own, sheared


def draw_stretch(
    key: Array, factor: Array, upper_factor: Array, upper_rows: Array, sums: Array, ridges: Array,
    half_t_rates: Array, floor: Array,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Stretch u about its mean by drawn factors c, and return F, F2 and u (Liu and Sabatti 2000).

    Small intercepts and their variance otherwise hold each other still. The move is u_j -> c u_j,
    F2's row -> / c and g_j -> c^2 g_j, while B takes up the change in u's mean. The density of c is
    normal in the rows' likelihood, B's prior precisions `ridges` (r2, p) and exp(-rate g_j c^2),
    for `half_t_rates` (p,) = rate x g. A draw from that is accepted by the `floor`'s factor.
    """
    p, r2, dtype = factor.shape[1], len(ridges), factor.dtype
    dot = partial(jnp.matmul, precision="highest")
    intercepts, within, root = upper_rows[-p:], weights(factor, p), factor[-p:]
    means = -dot(upper_factor[:r2], upper_inverse(upper_factor[r2:, :, None])[..., 0])[:, -p:]
    centred = intercepts - dot(means.T, upper_rows[:r2])
    slopes = dot(within, sums) - dot(within[:, -p:], intercepts * sums[0])
    linear = jnp.sum(slopes * centred, axis=1) - 2 * half_t_rates
    linear -= jnp.sum(means * dot(ridges * factor[:r2], root.T), axis=0)
    quadratic = within[:, -p:] * dot(centred * sums[0], centred.T) + jnp.diag(2 * half_t_rates)
    penalty = (means[:, :, None] * root[None] * jnp.sqrt(ridges)[:, None]).transpose(1, 0, 2)
    quadratic += dot(penalty.reshape(p, -1), penalty.reshape(p, -1).T)
    penalty = floor * jnp.sum(upper_factor[-p:] ** 2, axis=1) / 2
    noise = variates.normal(key, (p,), dtype)
    tolerance = -jnp.log(variates.uniform_at(key, 2, variates.positions((p,)), dtype))

    def draw(j: Array, changes: Array) -> Array:
        own = take(quadratic, j)
        precision = take(own, j)
        new = (take(linear, j) - jnp.sum(own * changes)) / precision
        new += take(noise, j) / jnp.sqrt(precision)
        accepted = (new > -1) & (take(penalty, j) * ((1 + new) ** -2 - 1) < take(tolerance, j))
        return put(changes, jnp.where(accepted, new, 0), j)

    changes = lax.fori_loop(np.int32(0), np.int32(p), draw, jnp.zeros(p, dtype))
    return (
        factor.at[:r2].add(dot(means * changes, root)),
        upper_factor.at[-p:].divide(1 + changes[:, None]),
        intercepts * (1 + changes[:, None]),
    )
