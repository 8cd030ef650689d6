"""Undo label switching: match a mixture's components to those of a fixed pivot.

The match depends on the set of components and not on their order, so it can be made draw by draw
while chains run. The last axis, K, runs over components.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_ENUMERATED = 6


class Components(NamedTuple):
    weights: Any  # (K,)
    theta: Any  # (p, K)
    Sigma: Any  # (p, p, K)
    omega: Any  # (p, p, K): the inverses of Sigma


def matching_order(pivot: Components, draw: Components) -> Array:
    """Return, for each of the pivot's components (K,), which of the draw's stands for it.

    It minimises sum_j weight_j log(1 + J_j), where J is the symmetrised Kullback-Leibler
    divergence of two weighted normals. The logarithm keeps an empty component, which wanders over
    the prior, from displacing the others.
    """
    gap = pivot.theta[:, :, None] - draw.theta[:, None]
    outer = gap[:, None] * gap[None]
    traces = pivot.omega[..., None] * (draw.Sigma[:, :, None] + outer)
    traces += draw.omega[:, :, None] * (pivot.Sigma[..., None] + outer)
    ours, theirs = pivot.weights[:, None], jnp.maximum(draw.weights[None], 1e-30)
    divergence = traces.sum(axis=(0, 1)) / 2 - len(gap) + (ours - theirs) * jnp.log(ours / theirs)
    return cheapest_assignment(ours * jnp.log1p(divergence), pivot.weights)


def cheapest_assignment(cost: Array, weights: Array) -> Array:
    """Give each row of `cost` (K, K) its own column: the cheapest way for small K, else greedily.

    The greedy way pairs first what costs least for its row's weight.
    """
    size = len(cost)
    numbers = np.arange(size, dtype=np.int32)
    if size <= _MOST_ENUMERATED:
        orders = np.array(list(itertools.permutations(numbers)))
        return jnp.asarray(orders)[cost[numbers, orders].sum(axis=1).argmin()]

    def pair(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, order = carry
        row, column = jnp.divmod(left.argmin().astype(np.int32), size)
        taken = (numbers == row)[:, None] | (numbers == column)[None]
        return jnp.where(taken, np.inf, left), jnp.where(numbers == row, column, order)

    return lax.fori_loop(0, size, pair, (cost / weights[:, None], jnp.asarray(numbers)))[1]
