"""Updates of named values in a dict: exact conditional draws and Metropolis-Hastings steps.

An update's `move(key, prior, data, values, factor)` returns the new values and, unless it is an
exact draw, a Move. `factor` is a square root of a tuned random walk's proposal covariance.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxgibbs.errors import InputError
from jaxgibbs.kernels import variates

Values = dict[str, Array]
LogDensity = Callable[[Any, Any, Values], Any]


class Move(NamedTuple):
    accepted: Array  # bool
    probability: Array  # that of acceptance


@dataclass(frozen=True, eq=False)
class Update:
    """One step of a sweep, made by `gibbs`, `random_walk` or `independence`."""

    names: tuple[str, ...]
    move: Callable[[Array, Any, Any, Values, Array], tuple[Values, Move | None]]
    metropolis: bool = False
    tuned: bool = False

    @property
    def label(self) -> str:
        return ", ".join(self.names)


def gibbs(names: str | Sequence[str], draw: Callable[[Array, Any, Any, Values], Any]) -> Update:
    """Update by an exact draw from the full conditional.

    `draw(key, prior, data, state)` returns the new value or, for several names, a dict of them.
    """
    block = _checked_names(names, draw)

    def move(key: Array, prior: Any, data: Any, values: Values, _: Array) -> tuple[Values, None]:
        drawn = draw(key, prior, data, dict(values))
        drawn = {names: drawn} if isinstance(names, str) else drawn
        if not isinstance(drawn, Mapping) or set(drawn) != set(block):
            raise InputError(f"The draw of {block} must return a dict with exactly those keys.")
        return values | {name: conformed(name, drawn[name], values[name]) for name in block}, None

    return Update(block, move)


def random_walk(names: str | Sequence[str], log_density: LogDensity, scale: Any = None) -> Update:
    """Update by a Metropolis step that adds normal noise, to all the named values at once.

    Args:
        names: A name in the state, or several.
        log_density: `(prior, data, state) -> number`: the log joint density, or just its terms in
            these values. Outside their support it is -inf or NaN.
        scale: The noise's standard deviation: one number, or one for each entry. None: each chain
            tunes a covariance before it starts.
    """
    block = _checked_names(names, log_density)
    steps = None if scale is None else _checked_scale(block, scale)

    def move(
        key: Array, prior: Any, data: Any, values: Values, factor: Array
    ) -> tuple[Values, Move]:
        key_step, key_accept = variates.split(key)
        for name in block:
            conformed(name, jnp.zeros(values[name].shape), values[name])
        flat, unravel = ravel_pytree([values[name] for name in block])
        if steps is not None and steps.size not in (1, flat.size):
            raise InputError(
                f"`scale` has {steps.size} entries, but {block} has {flat.size}. Give one number, "
                "or one for each entry."
            )
        noise = variates.normal(key_step, flat.shape, flat.dtype)
        offset = factor @ noise if steps is None else steps * noise
        moved = unravel(flat + offset.astype(flat.dtype))
        proposed = values | dict(zip(block, moved, strict=True))
        old, new = (_evaluate(log_density, prior, data, point) for point in (values, proposed))
        return _decide(key_accept, new - old, values, proposed)

    return Update(block, move, metropolis=True, tuned=scale is None)


def independence(name: str, log_density: LogDensity, proposal: Any) -> Update:
    """Update by a Metropolis-Hastings step whose proposal ignores the current value.

    Args:
        name: A name in the state.
        log_density: As for `random_walk`.
        proposal: A NumPyro distribution, or anything with its `sample` and `log_prob`; or a
            function `(prior, data, state)` that returns one, and is not shown `name` itself.
            Its tails should be heavier than the target's.
    """
    block = _checked_names([name], log_density)
    if not (hasattr(proposal, "log_prob") or callable(proposal)):
        raise InputError(
            f"The proposal of {name!r} is {proposal!r}. Give a NumPyro distribution, or a function "
            "(prior, data, state) that returns one."
        )

    def move(key: Array, prior: Any, data: Any, values: Values, _: Array) -> tuple[Values, Move]:
        key_draw, key_accept = variates.split(key)
        others = {other: value for other, value in values.items() if other != name}
        law = proposal if hasattr(proposal, "log_prob") else proposal(prior, data, others)
        # A proposal with fewer axes than the value is drawn independently along the others.
        extra = values[name].ndim - jax.eval_shape(lambda k: law.sample(k, ()), key_draw).ndim
        drawn = law.sample(key_draw, values[name].shape[: max(extra, 0)])
        proposed = values | {name: conformed(name, drawn, values[name])}
        old, new = (
            _evaluate(log_density, prior, data, point) - jnp.sum(law.log_prob(point[name]))
            for point in (values, proposed)
        )
        # A start outside both supports has weight -inf + inf, and must be left.
        old = jnp.where(jnp.isnan(old), -jnp.inf, old)
        return _decide(key_accept, new - old, values, proposed)

    return Update(block, move, metropolis=True)


def conformed(name: str, new: Any, old: Array) -> Array:
    """Return a new value in the type of the old, refusing a change that would lose something."""
    if isinstance(new, Mapping):
        raise InputError(f"The update of {name!r} returned a dict. Return its new value alone.")
    new = jnp.asarray(new)
    if new.shape != old.shape:
        raise InputError(
            f"{name!r} starts with shape {old.shape}, but its update has shape {new.shape}. "
            "Make the two agree."
        )
    if not (
        jnp.issubdtype(old.dtype, jnp.floating) or np.can_cast(new.dtype, old.dtype, "same_kind")
    ):
        raise InputError(
            f"{name!r} starts as {old.dtype}, but its update is {new.dtype}. Start it at a value "
            "of that kind, such as 0.0 in place of 0."
        )
    return new.astype(old.dtype)


def _evaluate(log_density: LogDensity, prior: Any, data: Any, values: Values) -> Array:
    value = jnp.asarray(log_density(prior, data, dict(values)), float)
    if value.shape:
        raise InputError(f"log_density returned shape {value.shape}. Sum it to one number.")
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def _decide(key: Array, log_ratio: Array, values: Values, proposed: Values) -> tuple[Values, Move]:
    probability = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))
    accepted = variates.uniform(key, (), probability.dtype) < probability
    chosen = {name: jnp.where(accepted, proposed[name], values[name]) for name in values}
    return chosen, Move(accepted, probability)


def _checked_names(names: Any, function: Any) -> tuple[str, ...]:
    block = tuple(names) if isinstance(names, list | tuple) else (names,)
    if not block or not all(isinstance(n, str) for n in block) or len(set(block)) < len(block):
        raise InputError(f"An update takes the name of a value first, not {names!r}.")
    if not callable(function):
        raise InputError(f"The update of {block} needs a function second, not {function!r}.")
    return block


def _checked_scale(block: tuple[str, ...], scale: Any) -> np.ndarray:
    try:
        steps = np.array(scale, np.float64).ravel()
    except (TypeError, ValueError):
        steps = np.array([math.nan])
    if not ((steps > 0) & (steps < math.inf)).all():
        raise InputError(
            f"`scale` of {block} is {scale!r}. Give positive numbers, or None to have it tuned."
        )
    return steps
