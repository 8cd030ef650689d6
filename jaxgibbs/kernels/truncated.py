"""Truncated standard normal variates by the inverse distribution function, right in any tail.

With Q the upper tail probability, a variate above a solves Q(z) = u Q(a). Q and its inverse are
each one rational function, fitted by least squares to errors below 2e-10, so a batch compiles to
vectorised loops without branches. Where Q(a) would underflow, z^2 - a^2 is exponential with rate
(1 + 1 / a^2) / 2, up to a relative error of order a^-4.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgibbs.kernels.variates import _polynomial, log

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
_NO_MASS = 38.0


def above(lower: Array, uniform: Array) -> Array:
    """Map uniform variates to standard normal ones above `lower`, which may be minus infinity."""
    return jnp.maximum(_invert(lower, uniform * _upper_tail(lower), uniform), lower)


def between(lower: Array, upper: Array, uniform: Array) -> Array:
    """Map uniform variates to standard normal ones between two limits, which may be infinite."""
    # Upper tail probabilities keep their digits, so an interval left of zero is mirrored.
    mirrored = lower < -upper
    a, b = jnp.where(mirrored, -upper, lower), jnp.where(mirrored, -lower, upper)
    beyond = _upper_tail(b)
    tail = beyond + uniform * (_upper_tail(a) - beyond)
    far = jnp.maximum(a, 1)
    ratio = jnp.exp(jnp.minimum((far - b) * (far + b), 0) * _far_rate(far))
    z = jnp.clip(_invert(a, tail, ratio + uniform * (1 - ratio)), a, b)
    return jnp.where(mirrored, -z, z)


def _upper_tail(x: Array) -> Array:
    size = jnp.minimum(jnp.abs(x), _NO_MASS)
    tail = jnp.exp(-size * size / 2) * _rational(_MILLS, size)
    return jnp.where(x > 0, tail, 1 - tail)


def _invert(lower: Array, tail: Array, share: Array) -> Array:
    """Return z from Q(z) = `tail` or, if `lower` is far out, from Q(z) / Q(lower) = `share`."""
    far, info = lower > _FAR[lower.dtype], np.finfo(lower.dtype)
    smaller = jnp.where(tail < 0.5, tail, jnp.maximum(1 - tail, info.epsneg))
    depth = -log(jnp.maximum(jnp.where(far, share, smaller), info.tiny))
    root = jnp.sqrt(jnp.where(far, lower * lower + depth / _far_rate(lower), 2 * depth))
    size = _rational(_QUANTILE, root - math.sqrt(2 * math.log(2)))
    return jnp.where(far, root, jnp.where(tail < 0.5, size, -size))


def _far_rate(lower: Array) -> Array:
    return (1 + 1 / (lower * lower)) / 2


def _rational(parts: tuple[tuple[float, ...], ...], x: Array) -> Array:
    top, bottom = (_polynomial(part, x) for part in parts)
    return top / bottom
