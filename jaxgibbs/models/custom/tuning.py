"""Tune a random walk's proposal N(0, F F'), where the factor F is (d, d), in ten equal windows.

The first two move one coordinate at a time, which finds scales that lie orders of magnitude apart.
Each of the next seven ends by pulling F F' towards 2.38^2 / d times the covariance of its points.
Throughout, the columns in use grow if a step was too easily accepted, and shrink if not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgibbs.kernels.linalg import cholesky_pair

NUM_WINDOWS = 10
_SINGLE_WINDOWS = 2


class Tuner(NamedTuple):
    factor: Array  # (d, d)
    mean: Array  # (d,): of the window's points so far
    scatter: Array  # (d, d): about that mean


def start(factor: Array) -> Tuner:
    """Begin a window."""
    return Tuner(factor, jnp.zeros(len(factor), factor.dtype), jnp.zeros_like(factor))


def columns_in_use(tuner: Tuner, number: Array, length: int) -> Array:
    """Return which columns (d,) of the factor make step `number`, in windows of `length` steps."""
    size = len(tuner.factor)
    return (number >= _SINGLE_WINDOWS * length) | (jnp.arange(size) == number % size)


def after_step(tuner: Tuner, point: Array, probability: Array, number: Array, length: int) -> Tuner:
    """Take in a step that had this probability of acceptance, and left the chain at `point`."""
    used, count = columns_in_use(tuner, number, length), number % length + 1.0
    # The best rates for a normal target are 0.44 in one dimension, and 0.234 in many.
    excess = probability - (0.234 + 0.206 / used.sum())
    single_gain = 2 * (number // len(used) + 1.0) ** -0.5
    gain = jnp.where(number < _SINGLE_WINDOWS * length, single_gain, (count + 10) ** -0.7)
    offset = point - tuner.mean
    return Tuner(
        tuner.factor * jnp.exp(gain * excess * used),
        tuner.mean + offset / count,
        tuner.scatter + jnp.outer(offset, offset) * (1 - 1 / count),
    )


def after_window(tuner: Tuner, window: Array, length: int) -> Tuner:
    """End a window, and begin the next."""
    factor, size = tuner.factor, len(tuner.factor)
    # A window is worth about 0.3 length / d independent points, and the old proposal 3 d.
    weight = length / (length + 10 * size**2)
    blend = weight * 2.38**2 / size * tuner.scatter / length + (1 - weight) * factor @ factor.T
    learnt = cholesky_pair(blend[..., None])[0][..., 0]
    learning = (window >= _SINGLE_WINDOWS) & (window < NUM_WINDOWS - 1) & jnp.isfinite(learnt).all()
    factor = jnp.where(window == _SINGLE_WINDOWS - 1, factor / size**0.5, factor)
    return start(jnp.where(learning, learnt, factor))
