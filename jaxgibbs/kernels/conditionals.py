"""The full conditionals of the multivariate normal model, for one chain.

Each is a pure function that takes its key first, so it can be jitted, vmapped and scanned. They
compute in the precision of their arguments. A matrix that is not positive definite gives NaN.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgibbs.kernels import missing, parameters, variates
from jaxgibbs.kernels.arrays import matmul, transpose
from jaxgibbs.kernels.linalg import inverse
from jaxgibbs.plan.tiles import BatchedTiles
from jaxgibbs.priors import Canonical


def draw_theta(key: Array, prior: Canonical, y: Array, Sigma: Array) -> Array:
    """Draw theta (p,) given complete rows y (n, p) and Sigma (p, p).

    theta ~ N(m, P^-1), where P = precision + (n + kappa) Sigma^-1 and
    P m = precision mean + Sigma^-1 (sum_i y_i + kappa mean).
    """
    total = y.sum(axis=0)[:, None, None]
    omega = inverse(Sigma[..., None])
    noise = variates.normal(key, total.shape, jnp.result_type(total, omega, prior.mean))
    return jnp.add(*parameters.draw_mean(prior, omega, len(y), total, noise))[:, 0, 0]


def draw_half_t(key: Array, prior: Canonical, Sigma: Array) -> Array:
    """Draw the auxiliary variables g (p,) of the Huang-Wand prior, given Sigma (p, p).

    g_j ~ Gamma((df + 1) / 2, rate w (Sigma^-1)_jj + rate_j). Other priors do not use them.
    """
    shapes, _ = parameters.gamma_shapes(prior, 0)
    rate = parameters.half_t_posterior_rate(prior, inverse(Sigma[..., None]))[:, 0]
    return variates.gamma(key, jnp.asarray(shapes, rate.dtype)) / rate


def draw_sigma(
    key: Array, prior: Canonical, y: Array, theta: Array, half_t: Array | None = None
) -> Array:
    """Draw Sigma (p, p) given complete rows y (n, p), theta (p,) and, if the prior has them, g.

    Sigma ~ IW(df + n + [kappa > 0], scale + 2 w diag(g) + S + kappa d d'), where S is the scatter
    of the rows about theta and d = theta - mean. Under the Huang-Wand prior, pass g from
    `draw_half_t`; leaving it out gives NaN.
    """
    if half_t is None:
        half_t = jnp.where(prior.half_t_weight > 0, np.nan, jnp.zeros_like(theta))
    residuals = (y - theta[None])[..., None]
    scatter = matmul(transpose(residuals), residuals)
    scale = parameters.covariance_scale(prior, scatter, theta[:, None], half_t[:, None])
    _, shapes = parameters.gamma_shapes(prior, len(y))
    return draw_inverse_wishart(key, 2 * shapes[-1], scale[..., 0])


def draw_inverse_wishart(key: Array, df: Array | float, scale: Array) -> Array:
    """Draw from IW(df, scale), whose mean is scale / (df - p - 1), for a (p, p) scale.

    With scale = L L' and Bartlett's A A' ~ Wishart(df, I), the draw is (L A^-T)(L A^-T)'.
    """
    factor = parameters.sample_factor(key, scale, jnp.asarray(df, scale.dtype), len(scale))
    return parameters.covariance_of(factor)[..., 0]


def draw_missing(
    key: Array,
    y: Array,
    observed: Array,
    theta: Array,
    Sigma: Array,
    max_missing: int | None = None,
) -> Array:
    """Return y (n, p) with its unobserved cells drawn given the observed ones.

    With Omega = Sigma^-1, a row's gaps m are normal with precision Omega_mm and mean
    theta_m - Omega_mm^-1 Omega_mo (y_o - theta_o). `observed` (n, p) is boolean, and y may hold
    anything, NaN too, where it is false. theta is (p,), or (n, p) for a mean per row.

    Each row costs one Cholesky factor of size `max_missing`, which is static and p by default.
    A row with more gaps than that gets NaN.
    """
    (n, p), gaps = y.shape, ~jnp.asarray(observed)
    slots = p if max_missing is None else max(min(max_missing, p), 1)
    mean = jnp.broadcast_to(theta, (n, p))
    omega = inverse(Sigma[..., None])
    shift = matmul(omega, jnp.where(gaps, 0, mean - y).T[..., None])
    slot_of_cell, counts = jnp.cumsum(gaps, axis=1, dtype=np.int32) - 1, gaps.sum(1, dtype=np.int32)
    columns = jnp.argsort(~gaps, axis=1, stable=True)[:, :slots].T

    def noise(slot: Array) -> Array:
        return variates.normal_at(key, 2 * slot, variates.positions((1, n, 1)), omega.dtype)

    tile = BatchedTiles(None, columns, None, counts, None)
    solved = missing.solve(tile, omega, shift, noise, missing.workspace(tile, 1, omega.dtype))
    offsets = jnp.take_along_axis(solved.vector[..., 0].T, slot_of_cell.clip(0, slots - 1), axis=1)
    return jnp.where(gaps, jnp.where(counts[:, None] > slots, np.nan, mean + offsets), y)
