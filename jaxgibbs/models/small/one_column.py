"""The data of the one-column models: J groups of normal values with one standard deviation.

They are held as sufficient statistics, so a sweep's cost does not depend on the number of rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgibbs.kernels import variates
from jaxgibbs.models.small.scalar import Residuals, Spread


class Data(NamedTuple):
    """Statistics of (y - center) / scale. Priors and states are on that scale too."""

    sizes: Array  # (J,), as floats
    means: Array  # (J,), zero for an empty group
    scatter: Array  # the sum of squares about each group's own mean
    center: Array
    scale: Array


def blank(sizes: Array, like: Array) -> Data:
    """Return the data of groups of these sizes, yet to be drawn, in the precision of `like`."""
    sizes, zero = jnp.atleast_1d(jnp.asarray(sizes, like.dtype)), jnp.zeros_like(like)
    return Data(sizes, jnp.zeros_like(sizes), zero, zero, zero + 1)


def residuals(data: Data, theta: Array) -> Residuals:
    """Return the number of values, and their sum of squares about the group means theta (J,)."""
    squares = data.scatter + jnp.sum(data.sizes * (data.means - theta) ** 2)
    return Residuals(jnp.sum(data.sizes), squares)


def draw_data(key: Array, data: Data, theta: Array, sigma: Array) -> Data:
    """Draw the statistics afresh: means_j ~ N(theta_j, sigma^2 / n_j), and the scatter as sigma^2
    times a chi-square with sum (n_j - 1) degrees of freedom."""
    key_means, key_scatter = variates.split(key)
    noise = variates.normal(key_means, data.sizes.shape, sigma.dtype)
    means = theta + sigma * noise / jnp.sqrt(jnp.maximum(data.sizes, 1))
    df = jnp.sum(jnp.maximum(data.sizes - 1, 0))
    scatter = 2 * sigma**2 * variates.gamma(key_scatter, jnp.maximum(df, 1) / 2)
    return data._replace(means=means * (data.sizes > 0), scatter=scatter * (df > 0))


def scattered_start(key: Array, prior: Spread, data: Data) -> tuple[Array, Array]:
    """Return a mean and a standard deviation, spread widely around those of all the values."""
    size = jnp.sum(data.sizes)
    mean = jnp.sum(data.sizes * data.means) / jnp.maximum(size, 1)
    sd = jnp.sqrt((residuals(data, mean).squares + prior.scale**2) / (size + 1))
    noise = variates.normal(key, (2,), sd.dtype)
    return mean + sd * noise[0], sd * jnp.exp(noise[1])
