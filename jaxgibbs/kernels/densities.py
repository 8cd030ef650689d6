"""Log densities and forward draws of the normal model and its prior, for one chain."""

import jax.numpy as jnp
from jax import Array, lax

from jaxgibbs.kernels import variates
from jaxgibbs.kernels.conditionals import draw_inverse_wishart
from jaxgibbs.kernels.linalg import cholesky_pair, inverse
from jaxgibbs.priors import Canonical


def log_normal_rows(residuals: Array, Sigma: Array) -> Array:
    """Return the log density of rows (n, p) under N(0, Sigma), without its 2 pi term."""
    factor, factor_inverse = (part[..., 0] for part in cholesky_pair(Sigma[..., None]))
    white = jnp.matmul(residuals, factor_inverse.T, precision="highest")
    return -len(residuals) * jnp.log(jnp.diag(factor)).sum() - jnp.sum(white**2) / 2


def draw_normal_rows(key: Array, count: int, Sigma: Array) -> Array:
    """Draw `count` rows from N(0, Sigma)."""
    factor = cholesky_pair(Sigma[..., None])[0][..., 0]
    noise = variates.normal(key, (count, len(Sigma)), Sigma.dtype)
    return jnp.matmul(noise, factor.T, precision="highest")


def log_prior(prior: Canonical, theta: Array, Sigma: Array, half_t: Array) -> Array:
    """Return the log of the density that `priors.Canonical` states, up to a constant."""
    factor, factor_inverse = (part[..., 0] for part in cholesky_pair(Sigma[..., None]))
    omega = jnp.matmul(factor_inverse.T, factor_inverse, precision="highest")
    offset = theta - prior.mean
    outer = offset[:, None] * offset[None]
    scale = prior.scale + 2 * prior.half_t_weight * jnp.diag(half_t) + prior.kappa * outer
    power = prior.df + len(theta) + 1 + jnp.where(prior.kappa > 0, 1, 0)
    auxiliary = jnp.sum((prior.df - 1) / 2 * jnp.log(half_t) - prior.half_t_rate * half_t)
    return (
        -(jnp.sum(prior.precision * outer) + jnp.sum(scale * omega)) / 2
        - power * jnp.log(jnp.diag(factor)).sum()
        + jnp.where(prior.half_t_weight > 0, auxiliary, 0)
    )


def draw_prior(key: Array, prior: Canonical) -> tuple[Array, Array, Array]:
    """Draw theta, Sigma and g from a proper prior."""
    key_sigma, key_theta = variates.split(key)
    Sigma, half_t = draw_prior_covariance(key_sigma, prior)
    precision = prior.precision[..., None] + prior.kappa * inverse(Sigma[..., None])
    theta = prior.mean + draw_normal_rows(key_theta, 1, inverse(precision)[..., 0])[0]
    return theta, Sigma, half_t


def draw_prior_covariance(key: Array, prior: Canonical) -> tuple[Array, Array]:
    """Draw Sigma and g from a proper prior.

    Huang and Wand's floor multiplies their density by exp(-tr(scale Omega) / 2), which is at most
    1, so draws from their prior are accepted with that probability.
    """
    adaptive, dtype = prior.half_t_weight > 0, prior.scale.dtype

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        key_next, key_half_t, key_sigma, key_accept = variates.split(carry[0], 4)
        half_t = variates.gamma(key_half_t, jnp.full_like(prior.mean, 0.5)) / prior.half_t_rate
        scale = jnp.where(adaptive, 2 * prior.half_t_weight * jnp.diag(half_t), prior.scale)
        Sigma = draw_inverse_wishart(key_sigma, prior.df, scale)
        log_weight = -jnp.sum(prior.scale * inverse(Sigma[..., None])[..., 0]) / 2
        refused = adaptive & (jnp.log(variates.uniform(key_accept, (), dtype)) > log_weight)
        return key_next, refused, Sigma, half_t

    blank = jnp.asarray(prior.scale), jnp.asarray(prior.half_t_rate)
    start: tuple[Array, ...] = variates.fold_in(key, 0), jnp.array(True), *blank
    _, _, Sigma, half_t = lax.while_loop(lambda carry: carry[1], attempt, start)
    return Sigma, half_t
