"""The collapsed sampler as a kernel of `numpyro.infer.MCMC`."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from jaxgibbs.api.continuous import read_numbers
from jaxgibbs.engine.devices import place_on_one
from jaxgibbs.errors import InputError
from jaxgibbs.kernels import variates
from jaxgibbs.models.joint import collapsed
from jaxgibbs.priors import Prior


class GibbsState(NamedTuple):
    """Vectorized chains are on the first axis of every array, as NumPyro expects."""

    z: dict[str, Array]  # theta and Sigma, in the data's units
    standardised: collapsed.State
    rng_key: Array


class GibbsKernel(MCMCKernel):
    """The sampler that `jaxgibbs.sample` runs on a table of numbers, with sites theta and Sigma.

    The kernel holds the table, so `MCMC.run` takes only a key and, if wanted, `init_params`.
    `columns` gives the order of theta. The arguments are those of `sample`.
    """

    sample_field = "z"
    model = None  # ArviZ's `from_numpyro` asks every kernel for one

    def __init__(
        self,
        data: Any,
        prior: Prior | None = None,
        *,
        exclude: Sequence[Hashable] = (),
        overrelaxation: float | None = None,
    ) -> None:
        self._problem = read_numbers(data, exclude).problem(prior, overrelaxation)
        self.columns = self._problem.columns
        self._prepared: dict[tuple, tuple] = {}

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> GibbsState:
        if model_args or model_kwargs:
            raise InputError("GibbsKernel holds its table. Give the data to it, not to MCMC.run.")
        start = None if init_params is None else self._checked_start(init_params, rng_key)
        return _start(*self._arguments(rng_key), rng_key, start)

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        return _sweep(*self._arguments(state.rng_key), state)

    def _arguments(self, key: Array) -> tuple:
        """Lay the table out once for each number of chains and precision."""
        chains, dtype = 1 if is_prng_key(key) else len(key), np.dtype(jnp.result_type(float))
        if (chains, dtype) not in self._prepared:
            sampler = self._problem.sampler(place_on_one(None, chains), dtype)
            self._prepared[chains, dtype] = sampler.prior, sampler.data
        return self._prepared[chains, dtype]

    def _checked_start(self, given: Any, key: Array) -> tuple[Array, Array]:
        chains, p = () if is_prng_key(key) else (len(key),), len(self.columns)
        wanted = {"theta": (*chains, p), "Sigma": (*chains, p, p)}
        if not isinstance(given, dict) or {k: np.shape(v) for k, v in given.items()} != wanted:
            raise InputError(f"`init_params` must be a dict of arrays of the shapes {wanted}.")
        return given["theta"], given["Sigma"]


@jax.jit
def _start(prior: collapsed.Prior, data: collapsed.Data, key: Array, start: Any) -> GibbsState:
    keys, next_key = _split(key)
    if start is None:
        state = collapsed.init(keys, prior, data)
    else:
        state = collapsed.state_at(data, *_chains_last(start, key))
    return _wrapped(prior, data, state, next_key)


@jax.jit
def _sweep(prior: collapsed.Prior, data: collapsed.Data, state: GibbsState) -> GibbsState:
    keys, next_key = _split(state.rng_key)
    with jax.default_matmul_precision("highest"):
        moved = collapsed.step(keys, prior, data, _chains_last(state.standardised, next_key))
        return _wrapped(prior, data, moved, next_key)


def _split(key: Array) -> tuple[Array, Array]:
    """Return keys (C,) for this sweep, and the next key, of the kind and shape that was given."""
    if is_prng_key(key):
        used, following = jax.random.split(key)
        return variates.fold_in(used[None], 0), following
    both = jax.vmap(jax.random.split)(key)
    return variates.fold_in(both[:, 0], 0), both[:, 1]


def _chains_last(tree: Any, key: Array) -> Any:
    single = is_prng_key(key)
    return jax.tree.map(lambda a: a[..., None] if single else jnp.moveaxis(a, 0, -1), tree)


def _wrapped(
    prior: collapsed.Prior, data: collapsed.Data, state: collapsed.State, key: Array
) -> GibbsState:
    single, parts = is_prng_key(key), (collapsed.observe(prior, data, state), state)
    z, state = jax.tree.map(lambda a: a[..., 0] if single else jnp.moveaxis(a, -1, 0), parts)
    return GibbsState(z, state, key)
