"""Rejection sampling, importance sampling and resampling, as vectorised JAX functions.

Each takes a key, the target's `log_density` (of one point, up to a constant) and a proposal: a
NumPyro distribution, or anything with its `sample` and `log_prob`. They work under `jit` and
`vmap`. A failure raises when it can; under those transformations it cannot, so check `ok`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from jaxgibbs.errors import InputError
from jaxgibbs.forking import refuse_if_forked
from jaxgibbs.options import count_or_flag

__all__ = ["Accepted", "Resampled", "Weighted", "importance", "rejection", "sir"]

LogDensity = Callable[[Array], Any]


class Proposal(Protocol):
    def sample(self, key: Any, sample_shape: tuple[int, ...]) -> Any: ...

    def log_prob(self, value: Any) -> Any: ...


class Accepted(NamedTuple):
    """Exact, independent draws from the target."""

    draws: Array  # (num_samples, ...)
    acceptance_rate: Array
    ok: Array


class Weighted(NamedTuple):
    """Draws from the proposal, with the weights that make them stand for the target."""

    draws: Array  # (num_samples, ...)
    weights: Array  # (num_samples,), summing to 1
    ess: Array  # Kish's effective sample size, 1 / sum(weights^2)
    log_normalizer: Array  # the log of the estimated integral of exp(log_density)
    ok: Array

    def mean(self, function: Callable[[Array], Any] = lambda draw: draw) -> Array:
        """Estimate the target's expectation of a function of one draw."""
        values = jnp.moveaxis(jax.vmap(function)(self.draws), 0, -1)
        # The function need not be defined where the target has no mass.
        return jnp.sum(jnp.where(self.weights > 0, self.weights * values, 0), axis=-1)


class Resampled(NamedTuple):
    """Equally weighted draws, with repeats, that approximate the target."""

    draws: Array  # (num_samples, ...)
    ess: Array  # of the proposals that they were picked from
    ok: Array


def rejection(
    key: Array,
    log_density: LogDensity,
    proposal: Proposal,
    num_samples: int,
    *,
    log_bound: float | Array,
    max_rounds: int = 1000,
) -> Accepted:
    """Accept x ~ q with probability f(x) / (M q(x)), where log M = `log_bound` and f <= M q.

    Each round makes num_samples proposals, until that many are accepted.
    """
    count_or_flag("num_samples", num_samples, 1)
    count_or_flag("max_rounds", max_rounds, 1)

    def propose(round_number: Array | int) -> tuple[Array, Array, Array]:
        key_draw, key_accept = random.split(random.fold_in(key, round_number))
        draws, log_ratio = _propose(key_draw, log_density, proposal, num_samples)
        return draws, log_ratio, log_bound - log_ratio < random.exponential(key_accept, shape)

    def fill(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rounds, count, largest, kept = state
        draws, log_ratio, accept = propose(rounds)
        slots = jnp.where(accept, count + jnp.cumsum(accept) - 1, num_samples)
        kept = kept.at[slots].set(draws, mode="drop")
        return rounds + 1, count + accept.sum(), jnp.maximum(largest, log_ratio.max()), kept

    shape = (num_samples,)
    like, ratio, _ = jax.eval_shape(propose, 0)
    start: tuple[Array, ...] = (
        jnp.zeros((), int),
        jnp.zeros((), int),
        jnp.full((), -jnp.inf, ratio.dtype),
        jnp.zeros_like(like),
    )
    rounds, count, largest, kept = lax.while_loop(
        lambda state: (state[0] < max_rounds) & (state[1] < num_samples), fill, start
    )
    # A bound that is attained may be passed by rounding.
    slack = 100 * jnp.finfo(ratio.dtype).eps * (1 + jnp.abs(log_bound))
    ok = _require(~jnp.isnan(largest), lambda: _NOT_A_NUMBER)
    ok &= _require(
        largest <= log_bound + slack,
        lambda: (
            f"log_bound is {log_bound:g}, but log_density - proposal.log_prob reached "
            f"{largest:g}. Raise the bound, or use a proposal with heavier tails."
        ),
    )
    ok &= _require(
        count >= num_samples,
        lambda: (
            f"Only {count} of {num_samples} draws were accepted in {max_rounds} rounds. Lower "
            "log_bound, bring the proposal closer to the target, or raise max_rounds."
        ),
    )
    return Accepted(kept, count / rounds / num_samples, ok)


def importance(
    key: Array, log_density: LogDensity, proposal: Proposal, num_samples: int
) -> Weighted:
    """Draw x ~ q, and weight each in proportion to f(x) / q(x)."""
    count_or_flag("num_samples", num_samples, 1)
    draws, log_ratio = _propose(key, log_density, proposal, num_samples)
    log_total = jax.nn.logsumexp(log_ratio)
    ok = _require(log_total < jnp.inf, lambda: _NOT_A_NUMBER)
    ok &= _require(
        log_total > -jnp.inf,
        lambda: "The target is zero at every proposal. Use a proposal that covers the target.",
    )
    weights = jax.nn.softmax(log_ratio)
    return Weighted(draws, weights, 1 / jnp.sum(weights**2), log_total - jnp.log(num_samples), ok)


def sir(
    key: Array,
    log_density: LogDensity,
    proposal: Proposal,
    num_samples: int,
    *,
    num_proposals: int | None = None,
) -> Resampled:
    """Pick from importance draws by weight, with replacement; by default from 20 times as many."""
    count_or_flag("num_samples", num_samples, 1)
    num_proposals = 20 * num_samples if num_proposals is None else num_proposals
    count_or_flag("num_proposals", num_proposals, 1)
    key_draw, key_pick = random.split(key)
    pool = importance(key_draw, log_density, proposal, num_proposals)
    picks = random.choice(key_pick, num_proposals, (num_samples,), p=pool.weights)
    return Resampled(pool.draws[picks], pool.ess, pool.ok)


_NOT_A_NUMBER = (
    "log_density is NaN or +inf at some proposals. Make it return -inf outside the target's "
    "support, or use a proposal that stays inside."
)


def _propose(
    key: Array, log_density: LogDensity, proposal: Proposal, size: int
) -> tuple[Array, Array]:
    """Return proposals (size, ...) and log f - log q at each (size,)."""
    refuse_if_forked()
    draws = jnp.asarray(proposal.sample(key, (size,)))
    log_target = jax.vmap(log_density)(draws)
    if log_target.shape != (size,):
        raise InputError(
            f"log_density returned shape {log_target.shape[1:]} for one point. Return one number."
        )
    # A batch of distributions proposes independent coordinates.
    return draws, log_target - proposal.log_prob(draws).reshape(size, -1).sum(axis=1)


def _require(condition: Array, message: Callable[[], str]) -> Array:
    if not isinstance(condition, jax.core.Tracer) and not condition:
        raise InputError(message())
    return condition
