"""A multivariate normal distribution that can be observed with missing cells."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from jaxgibbs.errors import InputError
from jaxgibbs.kernels.determinants import inverse_and_log_determinant


class IncompleteNormal(dist.Distribution):
    """Rows from N(loc, covariance_matrix), whose NaN cells are integrated out of `log_prob`.

    `loc` is (..., p) and `covariance_matrix` (..., p, p). A row with nothing observed has log
    density zero. `sample` gives complete rows.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "loc": constraints.real_vector,
        "covariance_matrix": constraints.positive_definite,
    }
    support = constraints.real_vector
    reparametrized_params: ClassVar[list[str]] = ["loc", "covariance_matrix"]  # type: ignore[misc]

    def __init__(self, loc: Any, covariance_matrix: Any, *, validate_args: bool | None = None):
        self.loc, self.covariance_matrix = jnp.asarray(loc), jnp.asarray(covariance_matrix)
        event = self.loc.shape[-1:]
        if not event or self.covariance_matrix.shape[-2:] != 2 * event:
            raise InputError(
                f"`loc` has shape {self.loc.shape} and `covariance_matrix` "
                f"{self.covariance_matrix.shape}. Give them shapes (..., p) and (..., p, p)."
            )
        batch = jnp.broadcast_shapes(self.loc.shape[:-1], self.covariance_matrix.shape[:-2])
        super().__init__(batch, event, validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return dist.MultivariateNormal(self.loc, self.covariance_matrix).sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        value = jnp.asarray(value)
        if value.shape[-1:] != self.event_shape:
            raise InputError(
                f"The rows have shape {value.shape}, but the distribution has "
                f"{self.event_shape[0]} columns."
            )
        return _log_prob(value, self.loc, self.covariance_matrix)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to(jnp.einsum("...ii->...i", self.covariance_matrix), self.shape())


@jax.jit
def _log_prob(value: Array, loc: Array, covariance: Array) -> Array:
    """A row's gaps get an identity block and zero residuals, so that every row has one shape."""
    p = value.shape[-1]
    batch = jnp.broadcast_shapes(value.shape[:-1], loc.shape[:-1], covariance.shape[:-2])

    def rows_last(array: Array, *event: int) -> Array:
        return jnp.moveaxis(jnp.broadcast_to(array, (*batch, *event)).reshape(-1, *event), 0, -1)

    value, covariance = rows_last(value, p), rows_last(covariance, p, p)
    observed = ~jnp.isnan(value)
    residuals = jnp.where(observed, value - rows_last(loc, p), 0)
    masked = jnp.where(observed[:, None] & observed[None], covariance, jnp.eye(p)[..., None])
    inverse, log_determinant = inverse_and_log_determinant(masked)
    distance = (residuals[:, None] * inverse * residuals[None]).sum(axis=(0, 1))
    constant = math.log(2 * math.pi) * observed.sum(axis=0)
    return -(distance + log_determinant + constant).reshape(batch) / 2
