"""The Gibbs sampler for two groups, N(mu + delta, sigma^2) and N(mu - delta, sigma^2)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgibbs.kernels import variates
from jaxgibbs.models.small import one_column, scalar
from jaxgibbs.models.small.one_column import Data
from jaxgibbs.models.small.scalar import Location, Residuals, Spread


class Prior(NamedTuple):
    mu: Location
    delta: Location
    sigma: Spread


class State(NamedTuple):
    mu: Array
    delta: Array
    sigma: Array
    residuals: Residuals  # of the data about the two means


def init(key: Array, prior: Prior, data: Data) -> State:
    """Start widely scattered around the data."""
    mu, sigma = one_column.scattered_start(key, prior.sigma, data)
    return State(mu, jnp.zeros_like(mu), sigma, one_column.residuals(data, mu))


def step(key: Array, prior: Prior, data: Data, state: State) -> State:
    """Draw mu | sigma, y, then delta | mu, sigma, y, then sigma | mu, delta, y.

    delta is integrated out of the first draw: with groups of unequal size the two are so
    correlated that alternating between them would barely move.
    """
    key_mu, key_delta, key_sigma = variates.split(key, 3)
    (u, v), (first, second) = data.sizes / state.sigma**2, data.means
    belief, guess = prior.delta.sd**-2, prior.delta.mean
    # The Schur complement of delta, expanded so that no terms cancel.
    precision = 4 * u * v + belief * (u + v)
    shift = 2 * u * v * (first + second) + belief * (u * (first - guess) + v * (second + guess))
    total = belief + u + v
    mu = scalar.draw_location(key_mu, prior.mu, precision / total, shift / total)
    linear = u * (first - mu) + v * (mu - second)
    delta = scalar.draw_location(key_delta, prior.delta, u + v, linear)
    residuals = one_column.residuals(data, _means(mu, delta))
    sigma = scalar.draw_spread(key_sigma, prior.sigma, state.sigma, residuals)
    return State(mu, delta, sigma, residuals)


def observe(prior: Prior, data: Data, state: State) -> dict[str, Array]:
    """Return what a draw records, in the data's units."""
    return {
        "mu": data.center + data.scale * state.mu,
        "delta": data.scale * state.delta,
        "sigma": data.scale * state.sigma,
        "difference": 2 * data.scale * state.delta,
    }


def log_joint(prior: Prior, state: State) -> Array:
    """Return log p(mu, delta, sigma, y) up to a constant."""
    return (
        scalar.log_location(prior.mu, state.mu)
        + scalar.log_location(prior.delta, state.delta)
        + scalar.log_spread(prior.sigma, state.sigma)
        + scalar.log_likelihood(state.residuals, state.sigma)
    )


def simulate(key: Array, prior: Prior, sizes: Array) -> tuple[State, Data]:
    """Draw the parameters from the prior, and groups of these two sizes from the model."""
    key_mu, key_delta, key_sigma, key_y = variates.split(key, 4)
    mu = scalar.draw_location(key_mu, prior.mu, 0, 0)
    delta = scalar.draw_location(key_delta, prior.delta, 0, 0)
    sigma, data = scalar.simulate_spread(key_sigma, prior.sigma), one_column.blank(sizes, mu)
    return redraw(key_y, prior, data, State(mu, delta, sigma, one_column.residuals(data, mu)))


def redraw(key: Array, prior: Prior, data: Data, state: State) -> tuple[State, Data]:
    """Draw the data afresh given the parameters."""
    means = _means(state.mu, state.delta)
    data = one_column.draw_data(key, data, means, state.sigma)
    return state._replace(residuals=one_column.residuals(data, means)), data


def _means(mu: Array, delta: Array) -> Array:
    return jnp.stack([mu + delta, mu - delta])
