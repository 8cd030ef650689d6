"""The collapsed sampler's state at given parameters."""

import jax.numpy as jnp
from jax import Array

from jaxgibbs.kernels.arrays import transpose
from jaxgibbs.kernels.linalg import cholesky_pair
from jaxgibbs.models import collapsed


def state_at(data: collapsed.Data, theta: Array, Sigma: Array) -> collapsed.State:
    """Undo `collapsed.observe`: theta (p, C) and Sigma (p, p, C) are in the data's units."""
    scale, dtype = data.scale[:, None], data.gram.dtype
    standardised = jnp.asarray(Sigma / (scale[:, None] * scale[None]), dtype)
    coefficients = jnp.asarray((theta - data.center[:, None]) / scale, dtype)[None]
    return collapsed.State(coefficients, transpose(cholesky_pair(standardised)[1]))
