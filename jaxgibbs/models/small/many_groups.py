"""The hierarchical normal model: y_ij ~ N(theta_j, sigma^2) and theta_j ~ N(mu, tau^2)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgibbs.kernels import variates
from jaxgibbs.models.small import one_column, scalar
from jaxgibbs.models.small.one_column import Data
from jaxgibbs.models.small.scalar import Location, Residuals, Spread


class Prior(NamedTuple):
    mu: Location
    tau: Spread
    sigma: Spread


class State(NamedTuple):
    mu: Array
    tau: Array
    sigma: Array
    theta: Array  # (J,)
    residuals: Residuals  # of the data about theta


def init(key: Array, prior: Prior, data: Data) -> State:
    """Start widely scattered around the data."""
    key_within, key_between = variates.split(key)
    mu, sigma = one_column.scattered_start(key_within, prior.sigma, data)
    _, tau = one_column.scattered_start(key_between, prior.tau, data)
    return State(mu, tau, sigma, data.means, one_column.residuals(data, data.means))


def step(key: Array, prior: Prior, data: Data, state: State) -> State:
    """Draw mu with theta integrated out, then theta, tau, a rescaling of both, and sigma.

    When the groups barely differ, theta pins down mu and tau, and the four full conditionals alone
    hardly move. The integration frees mu, and the rescaling frees tau.
    """
    key_mu, key_effects, key_tau, key_rescale, key_sigma = variates.split(key, 5)
    weights = data.sizes / (state.sigma**2 + data.sizes * state.tau**2)
    mu = scalar.draw_location(key_mu, prior.mu, weights.sum(), jnp.sum(weights * data.means))
    precision = data.sizes / state.sigma**2
    shift = precision * (data.means - mu)
    effects = scalar.draw_location(key_effects, _around_zero(state.tau), precision, shift)
    tau = scalar.draw_spread(key_tau, prior.tau, state.tau, _between(effects))
    factor = _draw_rescaling(key_rescale, prior.tau, tau, effects, precision, shift)
    theta = mu + factor * effects
    residuals = one_column.residuals(data, theta)
    sigma = scalar.draw_spread(key_sigma, prior.sigma, state.sigma, residuals)
    return State(mu, abs(factor) * tau, sigma, theta, residuals)


def observe(prior: Prior, data: Data, state: State) -> dict[str, Array]:
    """Return what a draw records, in the data's units."""
    return {
        "mu": data.center + data.scale * state.mu,
        "tau": data.scale * state.tau,
        "sigma": data.scale * state.sigma,
        "theta": data.center + data.scale * state.theta,
    }


def log_joint(prior: Prior, state: State) -> Array:
    """Return log p(mu, tau, sigma, theta, y) up to a constant."""
    return (
        scalar.log_location(prior.mu, state.mu)
        + scalar.log_spread(prior.tau, state.tau)
        + scalar.log_spread(prior.sigma, state.sigma)
        + scalar.log_likelihood(_between(state.theta - state.mu), state.tau)
        + scalar.log_likelihood(state.residuals, state.sigma)
    )


def simulate(key: Array, prior: Prior, sizes: Array) -> tuple[State, Data]:
    """Draw the parameters from the prior, and groups of these sizes (J,) from the model."""
    key_mu, key_tau, key_sigma, key_theta, key_y = variates.split(key, 5)
    mu = scalar.draw_location(key_mu, prior.mu, 0, 0)
    tau = scalar.simulate_spread(key_tau, prior.tau)
    sigma, data = scalar.simulate_spread(key_sigma, prior.sigma), one_column.blank(sizes, mu)
    theta = mu + tau * variates.normal(key_theta, data.sizes.shape, mu.dtype)
    return redraw(
        key_y, prior, data, State(mu, tau, sigma, theta, one_column.residuals(data, theta))
    )


def redraw(key: Array, prior: Prior, data: Data, state: State) -> tuple[State, Data]:
    """Draw the data afresh given the parameters."""
    data = one_column.draw_data(key, data, state.theta, state.sigma)
    return state._replace(residuals=one_column.residuals(data, state.theta)), data


def _around_zero(tau: Array) -> Location:
    return Location(jnp.zeros_like(tau), tau)


def _between(effects: Array) -> Residuals:
    return Residuals(jnp.asarray(effects.size, effects.dtype), jnp.sum(effects**2))


def _draw_rescaling(
    key: Array, prior: Spread, tau: Array, effects: Array, precision: Array, shift: Array
) -> Array:
    """Return c, to move (tau, effects) to (|c| tau, c effects); 1 if the move is refused.

    With effects / tau held fixed, the likelihood of c is normal. It is the proposal, so the
    Metropolis-Hastings ratio is the prior's alone (interweaving; Yu and Meng 2011).
    """
    key_factor, key_accept = variates.split(key)
    information = jnp.sum(precision * effects**2)
    noise = variates.normal(key_factor, (), tau.dtype) / jnp.sqrt(information)
    factor = jnp.sum(shift * effects) / information + noise
    log_ratio = scalar.log_spread(prior, abs(factor) * tau) - scalar.log_spread(prior, tau)
    return jnp.where(jnp.log(variates.uniform(key_accept, (), tau.dtype)) < log_ratio, factor, 1)
