"""Conditionals of one normal mean and of one standard deviation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgibbs.kernels import variates


class Location(NamedTuple):
    """The prior N(mean, sd^2)."""

    mean: Array
    sd: Array


class Spread(NamedTuple):
    """The prior of a standard deviation s: s^2 ~ InverseGamma(df / 2, df scale^2 / 2), or, if
    `half_t`, s ~ scale |t_df|."""

    df: Array
    scale: Array
    half_t: Array  # bool


class Residuals(NamedTuple):
    """All that normal values say about their standard deviation, given their means."""

    size: Array
    squares: Array


def draw_location(key: Array, prior: Location, precision: ArrayLike, shift: ArrayLike) -> Array:
    """Draw x given the likelihood exp(-precision x^2 / 2 + shift x): precisions and shifts add.

    With a likelihood of (0, 0) it draws from the prior. Vectors give independent draws.
    """
    total = precision + prior.sd**-2
    mean = (shift + prior.mean * prior.sd**-2) / total
    return mean + variates.normal(key, mean.shape, mean.dtype) / jnp.sqrt(total)


def draw_spread(key: Array, prior: Spread, current: Array, residuals: Residuals) -> Array:
    """Draw s, where s^2 ~ InverseGamma((df + size) / 2, (S + squares) / 2) and S = df scale^2.

    A half-t is a mixture of such priors, with S = 2 df g (Huang and Wand 2013). Its g is drawn
    first, from Gamma((df + 1) / 2, rate df / current^2 + 1 / scale^2).
    """
    gammas = variates.gamma(key, jnp.stack([prior.df + 1, prior.df + residuals.size]) / 2)
    g = gammas[0] / (prior.df / current**2 + prior.scale**-2)
    prior_squares = prior.df * jnp.where(prior.half_t, 2 * g, prior.scale**2)
    return jnp.sqrt((prior_squares + residuals.squares) / (2 * gammas[1]))


def simulate_spread(key: Array, prior: Spread) -> Array:
    """Draw a standard deviation from its prior."""
    key_gamma, key_normal = variates.split(key)
    spread = prior.scale * jnp.sqrt(prior.df / (2 * variates.gamma(key_gamma, prior.df / 2)))
    return spread * jnp.where(prior.half_t, abs(variates.normal(key_normal, (), spread.dtype)), 1)


def log_location(prior: Location, x: Array) -> Array:
    """Return the log prior density of a mean, up to a constant."""
    return -0.5 * ((x - prior.mean) / prior.sd) ** 2


def log_spread(prior: Spread, s: Array) -> Array:
    """Return the log prior density of s (not of s^2), up to a constant."""
    half_t = -(prior.df + 1) / 2 * jnp.log1p((s / prior.scale) ** 2 / prior.df)
    conjugate = -(prior.df + 1) * jnp.log(s) - prior.df / 2 * (prior.scale / s) ** 2
    return jnp.where(prior.half_t, half_t, conjugate)


def log_likelihood(residuals: Residuals, s: Array) -> Array:
    """Return the log density of normal residuals with standard deviation s, up to a constant."""
    return -residuals.size * jnp.log(s) - residuals.squares / (2 * s**2)
