"""Truncated standard normal variates by the inverse distribution function, right in any tail.

With Q the upper tail probability, a variate above a solves Q(z) = u Q(a). Q and its inverse are
each one rational function, fitted by least squares to errors below 2e-10, so a batch compiles to
vectorised loops without branches. Where Q(a) would underflow, z^2 - a^2 is exponential with rate
(1 + 1 / a^2) / 2, up to a relative error of order a^-4.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgibbs.kernels.variates import log

# Q(x) exp(x^2 / 2) for x up to 38, from the highest power down.
_MILLS = (
    (0.00023226620254261903, 0.0036197345157895117, 0.0271507318506831, 0.12246715426774654,
     0.34845470261328165, 0.5976549190316903, 0.5000000000032605),
    (0.0005822050262075002, 0.009073329463788497, 0.06863896414254016, 0.3160540275420126,
     0.940316657386344, 1.7872484293424844, 1.9931943996249946, 1.0),
)  # fmt: skip
# The x with Q(x) = exp(-r^2 / 2), in powers of r - sqrt(2 log 2), for r up to 32.
_QUANTILE = (
    (2.3479269069598054e-05, 0.002345366985798007, 0.058939646666156316, 0.5239708259431324,
     1.8953269125873557, 2.846550819503813, 1.475664644651416, -1.6468849073252633e-10),
    (2.3479100148670847e-05, 0.002317829699540045, 0.05636228043314789, 0.4684116060252401,
     1.533758155698729, 2.0930400850775506, 1.0),
)  # fmt: skip
_FAR = {np.dtype(np.float64): 30.0, np.dtype(np.float32): 10.0}
_MARGIN = 2.0  # past the far limit by this, Q is nothing beside Q(limit), yet does not underflow


def above(lower: Array, uniform: Array) -> Array:
    """Map uniform variates to standard normal ones above `lower`, which may be minus infinity."""
    top, bottom = _upper_tail(lower)
    tail = uniform * jnp.where(_is_far(lower), bottom, top) / bottom
    return jnp.maximum(_invert(lower, tail), lower)


def between(lower: Array, upper: Array, uniform: Array) -> Array:
    """Map uniform variates to standard normal ones between two limits, which may be infinite."""
    # Upper tail probabilities keep their digits, so an interval left of zero is mirrored.
    mirrored = lower < -upper
    a, b = jnp.where(mirrored, -upper, lower), jnp.where(mirrored, -lower, upper)
    far, safe = _is_far(a), jnp.maximum(a, 1)
    ratio = jnp.exp(jnp.minimum((safe - b) * (safe + b), 0) * (1 + 1 / (safe * safe)) / 2)
    start, end = jnp.divide(*_upper_tail(a)), jnp.divide(*_upper_tail(b))
    start, end = jnp.where(far, 1, start), jnp.where(far, ratio, end)
    z = jnp.clip(_invert(a, end + uniform * (start - end)), a, b)
    return jnp.where(mirrored, -z, z)


def _is_far(lower: Array) -> Array:
    return lower > _FAR[lower.dtype]


def _upper_tail(x: Array) -> tuple[Array, Array]:
    """Return Q(x) as a fraction: XLA computes a quotient once, but repeats a product."""
    size = jnp.minimum(jnp.abs(x), _FAR[x.dtype] + _MARGIN)
    top, bottom = (_polynomial(part, size) for part in _MILLS)
    top *= jnp.exp(-size * size / 2)
    return jnp.where(x > 0, top, bottom - top), bottom


def _invert(lower: Array, tail: Array) -> Array:
    """Return z from Q(z) = `tail` or, if `lower` is far out, from Q(z) / Q(lower) = `tail`."""
    far, info = _is_far(lower), np.finfo(lower.dtype)
    is_upper = far | (tail < 0.5)
    smaller = jnp.where(is_upper, jnp.maximum(tail, info.tiny), jnp.maximum(1 - tail, info.epsneg))
    depth, square = -2 * log(smaller), lower * lower
    root = jnp.sqrt(jnp.where(far, square + depth * square / (square + 1), depth))
    top, bottom = (_polynomial(part, root - math.sqrt(2 * math.log(2))) for part in _QUANTILE)
    return jnp.where(far, root, jnp.where(is_upper, top, -top) / bottom)


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Evaluate by Estrin's scheme, whose short chains of dependent operations overlap."""
    terms: list[Any] = [x.dtype.type(value) for value in reversed(coefficients)]
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]
