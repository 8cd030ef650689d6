"""Overrelaxed draws, which land on the far side of a conditional's centre (Adler 1981).

Data augmentation moves slowly when much information is missing: its autocorrelation is that
fraction, f. Overrelaxing the parameters by a makes it (1 + a) f - a, at almost no cost. Each move
here leaves its conditional exactly invariant.
"""

import jax.numpy as jnp
from jax import Array

from jaxgibbs.kernels.arrays import diagonal, matmul, transpose
from jaxgibbs.kernels.parameters import Relaxation
from jaxgibbs.kernels.variates import log, log1p_tail

TYPICAL = 6.0  # standard deviations


def reflect(current: Array, fresh: Array, amount: Array) -> Array:
    """Move a centred normal variable, given a fresh draw from its distribution."""
    return jnp.sqrt(1 - amount**2) * fresh - amount * current


def relax_entries(factor: Array, others: Array, amount: Array) -> Relaxation:
    """Reflect each normal entry of a factor's A by itself, given further normals `others`.

    As in `relax_factor`, that is done only among typical values, so a far start is left at once.
    """

    def relax(lower: Array, normals: Array, gammas: Array) -> tuple[Array, Array]:
        old = matmul(transpose(lower), factor)
        new = reflect(old, others, amount)
        new = jnp.where(jnp.abs(new) < TYPICAL, new, old)
        return jnp.where(
            jnp.maximum(jnp.abs(old), jnp.abs(normals)) < TYPICAL, new, normals
        ), gammas

    return relax


def relax_factor(factor: Array, shapes: Array, uniforms: Array, amount: Array) -> Relaxation:
    """Move the whole A of a factor (p, p, C), whose diagonal has gamma `shapes` (p, 1).

    Entries above the diagonal are standard normal, and are reflected. On the diagonal, write a
    Gamma(s) variable as d (1 + w)^3 with d = s - 1/3. Then w has the density of N(0, 1 / (9 d))
    times exp(3 d log1p_tail(w)), so its reflection is accepted by the ratio of that last factor.

    Far from the posterior every reflection would be refused. So the move is made only if both
    the current and the fresh diagonal are typical, and stays among typical values; otherwise the
    fresh factor is taken. Swapping two independent draws preserves their law, so this is exact.
    """
    d = jnp.maximum(shapes - 1 / 3, 1e-3)
    spread = 1 / jnp.sqrt(9 * d)

    def typical(w: Array) -> Array:
        return (jnp.abs(w) < TYPICAL * spread) & (w > -1)

    def relax(lower: Array, normals: Array, gammas: Array) -> tuple[Array, Array]:
        current = matmul(transpose(lower), factor)
        old_gammas = diagonal(current) ** 2 / 2
        old, fresh = (jnp.cbrt(value / d) - 1 for value in (old_gammas, gammas))
        moved = jnp.all(typical(old) & typical(fresh) & (shapes > 1), axis=0)
        new = reflect(old, diagonal(normals) * spread, amount)
        accepted = typical(new) & (log(uniforms) < 3 * d * (log1p_tail(new) - log1p_tail(old)))
        new_gammas = jnp.where(accepted, d * (1 + new) ** 3, old_gammas)
        return (
            jnp.where(moved[None, None], reflect(current, normals, amount), normals),
            jnp.where(moved[None], new_gammas, gammas),
        )

    return relax
