"""The semi-conjugate Gibbs sampler for y_i ~ N(theta, sigma^2)."""

from typing import NamedTuple

from jax import Array

from jaxgibbs.kernels import variates
from jaxgibbs.models.small import one_column, scalar
from jaxgibbs.models.small.one_column import Data
from jaxgibbs.models.small.scalar import Location, Residuals, Spread


class Prior(NamedTuple):
    theta: Location
    sigma: Spread


class State(NamedTuple):
    theta: Array
    sigma: Array
    residuals: Residuals  # of the data about theta


def init(key: Array, prior: Prior, data: Data) -> State:
    """Start widely scattered around the data."""
    theta, sigma = one_column.scattered_start(key, prior.sigma, data)
    return State(theta, sigma, one_column.residuals(data, theta))


def step(key: Array, prior: Prior, data: Data, state: State) -> State:
    """Draw theta | sigma, y, then sigma | theta, y."""
    key_theta, key_sigma = variates.split(key)
    precision = data.sizes[0] / state.sigma**2
    theta = scalar.draw_location(key_theta, prior.theta, precision, precision * data.means[0])
    residuals = one_column.residuals(data, theta)
    sigma = scalar.draw_spread(key_sigma, prior.sigma, state.sigma, residuals)
    return State(theta, sigma, residuals)


def observe(prior: Prior, data: Data, state: State) -> dict[str, Array]:
    """Return what a draw records, in the data's units."""
    return {"theta": data.center + data.scale * state.theta, "sigma": data.scale * state.sigma}


def log_joint(prior: Prior, state: State) -> Array:
    """Return log p(theta, sigma, y) up to a constant."""
    return (
        scalar.log_location(prior.theta, state.theta)
        + scalar.log_spread(prior.sigma, state.sigma)
        + scalar.log_likelihood(state.residuals, state.sigma)
    )


def simulate(key: Array, prior: Prior, size: Array) -> tuple[State, Data]:
    """Draw the parameters from the prior, and `size` values from the model."""
    key_theta, key_sigma, key_y = variates.split(key, 3)
    theta = scalar.draw_location(key_theta, prior.theta, 0, 0)
    sigma, data = scalar.simulate_spread(key_sigma, prior.sigma), one_column.blank(size, theta)
    return redraw(key_y, prior, data, State(theta, sigma, one_column.residuals(data, theta)))


def redraw(key: Array, prior: Prior, data: Data, state: State) -> tuple[State, Data]:
    """Draw the data afresh given the parameters."""
    data = one_column.draw_data(key, data, state.theta, state.sigma)
    return state._replace(residuals=one_column.residuals(data, state.theta)), data
