"""The distributions that NumPyro lacks, and float64 access to those it has."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, random
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxgibbs.analysis.conjugate import _checks
from jaxgibbs.errors import InputError

MIXTURES = (dist.MixtureGeneral, dist.MixtureSameFamily)
LOG_ZERO = -1e30  # finite, so that it can be interpolated


class NormalGamma(Distribution):
    """The pair (theta, precision), where precision = 1 / variance:

    precision ~ Gamma(nu / 2, rate nu sigma^2 / 2), theta | precision ~ N(mu, variance / kappa).
    The guesses mu and sigma are worth kappa and nu observations.
    """

    pytree_data_fields = ("mu", "kappa", "nu", "sigma")
    support = constraints.real_vector

    def __init__(self, mu: float, kappa: float, nu: float, sigma: float) -> None:
        self.mu = _checks.number("mu", mu)
        self.kappa = _checks.positive("kappa", kappa)
        self.nu = _checks.positive("nu", nu)
        self.sigma = _checks.positive("sigma", sigma)
        super().__init__(event_shape=(2,))

    @property
    def theta(self) -> Distribution:
        """The marginal distribution of theta."""
        return dist.StudentT(self.nu, self.mu, self.sigma / self.kappa**0.5)

    @property
    def precision(self) -> Distribution:
        """The marginal distribution of the precision."""
        return dist.Gamma(self.nu / 2, self.nu * self.sigma**2 / 2)

    @property
    def mean(self) -> Array:
        return jnp.stack([self.theta.mean, self.precision.mean])

    @property
    def variance(self) -> Array:
        return jnp.stack([self.theta.variance, self.precision.variance])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        key_precision, key_theta = random.split(key)
        precision = self.precision.sample(key_precision, sample_shape)
        noise = random.normal(key_theta, sample_shape)
        return jnp.stack([self.mu + noise / jnp.sqrt(self.kappa * precision), precision], axis=-1)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        theta, precision = jnp.moveaxis(jnp.asarray(value), -1, 0)
        safe = jnp.where(precision > 0, precision, 1.0)
        conditional = dist.Normal(self.mu, (self.kappa * safe) ** -0.5).log_prob(theta)
        return jnp.where(precision > 0, conditional + self.precision.log_prob(safe), -jnp.inf)


class Tabulated(Distribution):
    """A density on a fine, uneven mesh: `edges` (n + 1,), with `log_density` (n,) in each cell."""

    pytree_data_fields = ("edges", "nodes", "masses", "cumulative", "log_density")

    def __init__(self, edges: np.ndarray, log_masses: np.ndarray) -> None:
        self.edges, self.nodes = edges, (edges[:-1] + edges[1:]) / 2
        self.masses = np.exp(log_masses)
        self.cumulative = np.append(0.0, np.cumsum(self.masses))
        self.log_density = np.maximum(log_masses - np.log(np.diff(edges)), LOG_ZERO)
        super().__init__()

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return constraints.interval(self.edges[0], self.edges[-1])

    @property
    def mean(self) -> Array:
        return jnp.sum(self.masses * self.nodes)

    @property
    def variance(self) -> Array:
        return jnp.sum((self.masses**0.5 * (self.nodes - self.masses @ self.nodes)) ** 2)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.icdf(random.uniform(key, sample_shape, minval=jnp.finfo(jnp.float32).eps))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        log_density = jnp.interp(value, self.nodes, self.log_density)
        return jnp.where(self.support(value) & (log_density > -1e15), log_density, -jnp.inf)

    def cdf(self, value: Any) -> Array:
        return jnp.interp(value, self.edges, self.cumulative)

    def icdf(self, q: Any) -> Array:
        return jnp.interp(q, self.cumulative, self.edges)


class Compound(Distribution):
    """The law of y, where y | theta ~ given(theta) and theta is tabulated."""

    pytree_data_fields = ("parameter", "nodes", "masses")
    pytree_aux_fields = ("given", "_support")

    def __init__(self, parameter: Tabulated, given: Callable[[Any], Distribution]) -> None:
        self.parameter, self.given = parameter, given
        matters = parameter.masses > 1e-30
        self.nodes, self.masses = parameter.nodes[matters], parameter.masses[matters]
        self._support = given(self.nodes[0]).support
        super().__init__()

    @property
    def mean(self) -> Array:
        return jnp.sum(self.masses * self.given(self.nodes).mean)

    @property
    def variance(self) -> Array:
        parts = self.given(self.nodes)
        return jnp.sum(self.masses * (parts.variance + (parts.mean - self.mean) ** 2))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        key_theta, key_y = random.split(key)
        return jnp.asarray(self.given(self.parameter.sample(key_theta, sample_shape)).sample(key_y))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        parts, value = self.given(self.nodes), jnp.asarray(value)

        def one(y: Array) -> Array:
            return jax.nn.logsumexp(parts.log_prob(y) + jnp.log(self.masses))

        return jax.lax.map(one, value.ravel(), batch_size=64).reshape(value.shape)


def mixture(components: Sequence[Distribution], weights: ArrayLike | None = None) -> Distribution:
    """Return a mixture of distributions, with weights scaled to sum to 1 (equal by default)."""
    if not isinstance(components, Sequence) or not components:
        raise InputError("components must be a list of one or more NumPyro distributions.")
    for component in components:
        check_single("A component", component)
    if len({component.event_shape for component in components}) > 1:
        raise InputError("The components differ in shape. Give each the same parameters.")
    shares = np.ones(len(components)) if weights is None else _checks.numbers("weights", weights)
    if shares.shape != (len(components),) or not ((shares >= 0).all() and shares.any()):
        raise InputError(
            f"weights is {weights!r}. Give {len(components)} numbers, none negative, not all zero."
        )
    choice = dist.CategoricalProbs(shares / shares.sum())
    if all(component.support == components[0].support for component in components):
        return dist.MixtureGeneral(choice, list(components))
    support = constraints.real_vector if components[0].event_shape else constraints.real
    return dist.MixtureGeneral(choice, list(components), support=support)


def split_mixture(mixed: Any) -> tuple[list[Distribution], np.ndarray]:
    """Return the components and weights of either kind of NumPyro mixture."""
    weights = np.asarray(mixed.mixing_distribution.probs, dtype=np.float64)
    if isinstance(mixed, dist.MixtureGeneral):
        return list(mixed.component_distributions), weights / weights.sum()
    batch = mixed.component_distribution

    def member(k: int) -> Distribution:
        arguments = {
            name: np.broadcast_to(value, batch.shape())[k]
            for name, value in batch.get_args().items()
        }
        return type(batch)(**arguments)

    return [member(k) for k in range(weights.size)], weights / weights.sum()


def check_single(subject: str, candidate: object) -> None:
    if not isinstance(candidate, Distribution):
        raise InputError(
            f"{subject} is {candidate!r}, not a NumPyro distribution. Give one, or wrap a "
            "function in conjugate.density(function, low, high)."
        )
    if candidate.batch_shape:
        raise InputError(
            f"{subject} is a batch of shape {candidate.batch_shape}. Give a single distribution."
        )


def in_float64(compute: Callable[[Any], Any], distribution: Distribution) -> np.ndarray:
    """Return compute(distribution), worked in float64 whatever the user's JAX settings."""
    with jax.enable_x64(True):
        return np.asarray(jax.jit(compute)(jax.tree.map(_widen, distribution)))


def log_prob(distribution: Distribution, values: np.ndarray) -> np.ndarray:
    """Return float64 log densities, -inf off the support."""
    # Blocks of one length are compiled once for each family.
    blocks = np.resize(values, (-(-values.size // 4096), 4096))
    with jax.enable_x64(True):
        widened = jax.tree.map(_widen, distribution)
        parts = [np.asarray(_masked_log_prob(widened, block)) for block in blocks]
    return np.concatenate(parts)[: values.size].reshape(values.shape)


@jax.jit
def _masked_log_prob(distribution: Any, values: Array) -> Array:
    return jnp.where(distribution.support(values), distribution.log_prob(values), -jnp.inf)


def _widen(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(np.float64) if array.dtype.kind == "f" else array
