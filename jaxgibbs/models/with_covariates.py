"""The collapsed sampler on orthonormal covariates, reporting coefficients of the given ones."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgibbs.models import collapsed
from jaxgibbs.models.collapsed import Prior, State

CHAINS_LAST = True


class Data(NamedTuple):
    rows: collapsed.Data
    basis: Any  # (r, r), in float64: `tables.covariates.Design` describes it


def init(keys: Array, prior: Prior, data: Data) -> State:
    return collapsed.init(keys, prior, data.rows)


def step(keys: Array, prior: Prior, data: Data, state: State) -> State:
    return collapsed.step(keys, prior, data.rows, state)


def observe(prior: Prior, data: Data, state: State) -> dict[str, Array]:
    """Return Sigma, beta (r - 1, p, C), and theta, the mean where all covariates are zero."""
    values = collapsed.observe(prior, data.rows, state)
    given = jnp.einsum("ab,bpc->apc", data.basis[:, 1:], values["beta"], precision="highest")
    return values | {"theta": values["theta"] + given[0], "beta": given[1:]}


def shard(data: Data, index: int, count: int) -> Data:
    return data._replace(rows=collapsed.shard(data.rows, index, count))
