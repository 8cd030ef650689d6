"""Draw B and Sigma at once, as the regressions of each variable on all that come before it.

For rows v = [x, z], the factor F (d, p) has Omega = F_z F_z' and B = -F_x F_z^-1, with F_z upper
triangular. Its column j is (-coefficients, 1) / residual sd of z_j's regression. Under an
inverse-Wishart Sigma and a matrix normal B, its density is prod_j F_jj^(nu_j - 1)
exp(-tr(F' S F) / 2), and data add their Gram matrix to S. With S = L L', the entries of A = L'F are
independent: standard normal above the diagonal, and chi on it.

Two things follow from taking the columns one by one. Each can have its own S, so a row that says
nothing of the last variables need not be imputed there. And the latents of a nominal column, a
*block*, can be given the residual covariance of exchangeable utilities: F_bb = f R for a fixed R
and a scalar f. Data say next to nothing about that covariance, and chains would not settle it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgibbs.kernels import variates
from jaxgibbs.kernels.linalg import cholesky_pair
from jaxgibbs.kernels.overrelaxation import reflect

_TYPICAL = 6.0


class Prior(NamedTuple):
    """S = scale + 2 weight diag(0, g), with a g ~ Gamma(1/2, rate) for each block."""

    scale: Any  # (d, d, groups)
    df: Any  # (): of the inverse-Wishart
    weight: Any  # (): 2 under Huang and Wand's prior, and 0 under those without g
    rate: Any  # ()


class Blocks(NamedTuple):
    """How the p variables are tied. Those of a group share a stage and a prior scale."""

    first: Any  # (p,): the first variable of each one's block
    shape: Any  # (p, p): the blocks' R, on the diagonal
    group: Any  # (p,)
    stages: Any  # (stages, groups): 1 where a stage's rows inform a group
    counts: Any  # (p,): the rows that inform each variable


def block_sums(blocks: Blocks, values: Array) -> Array:
    """Give each variable the sum of `values` (p,) over its block."""
    return jnp.where(blocks.first[:, None] == blocks.first[None], values[None], 0).sum(axis=1)


def prior_df(prior: Prior, blocks: Blocks) -> tuple[Array, Array]:
    """Return the size of each variable's block, and the degrees of freedom of its f^2."""
    size = block_sums(blocks, jnp.ones_like(blocks.counts))
    return size, size * (prior.df - len(size) + blocks.first.astype(size.dtype) + size)


def block_gammas(key: Array, blocks: Blocks, shapes: Array) -> Array:
    """Draw standard gamma variates (2, p). A block's variables have one index, and share theirs."""
    return variates.gamma_at(key, 0, 2 * blocks.first + np.arange(2)[:, None], shapes)


def draw_half_t_and_factor(
    key: Array, prior: Prior, blocks: Blocks, grams: Array, factor: Array, overrelaxation: Array
) -> tuple[Array, Array]:
    """Draw g (p,) given F, then F given g and each stage's Gram matrix (stages, d, d).

    g ~ Gamma((1 + size df) / 2, rate + weight x the block's trace of Omega).
    """
    key_gamma, key_normal = variates.split(key)
    size, df = prior_df(prior, blocks)
    shapes = jnp.stack([1 + size * jnp.abs(prior.df), df + size * blocks.counts]) / 2
    gammas = block_gammas(key_gamma, blocks, shapes)
    trace = block_sums(blocks, jnp.sum(factor[-len(size) :] ** 2, axis=1))
    half_t = gammas[0] / (prior.rate + prior.weight * trace)
    seen = jnp.einsum("sab,sg->abg", grams, blocks.stages, precision="highest")
    scale = seen + prior_scale(prior, half_t)
    return half_t, draw_factor(key_normal, blocks, scale, gammas[1], factor, overrelaxation)


def prior_scale(prior: Prior, half_t: Array) -> Array:
    """Return the prior's S (d, d, groups)."""
    adaptive = jnp.pad(2 * prior.weight * half_t, (len(prior.scale) - len(half_t), 0))
    return prior.scale + jnp.diag(adaptive)[..., None]


def draw_factor(
    key: Array, blocks: Blocks, scale: Array, gammas: Array, current: Array, overrelaxation: Any
) -> Array:
    """Draw F given S (d, d, groups) and the standard gamma variates (p,) of the blocks' f^2.

    The normal entries of A are overrelaxed about those of the `current` F. As in
    `overrelaxed_bartlett`, that is done only among typical values, so a far start is left at once.
    """
    d, p = current.shape
    lower, inverse = cholesky_pair(scale)
    own = (blocks.group[:, None] == jnp.arange(scale.shape[2])).astype(scale.dtype)

    def transposed_times(matrices: Array, columns: Array) -> Array:
        spread = columns[..., None] * own[None]
        return jnp.einsum("bag,bjg->aj", matrices, spread, precision="highest")

    above = jnp.arange(d)[:, None] < d - p + blocks.first[None]
    unit = jnp.where(above, 0, transposed_times(lower, jnp.pad(blocks.shape, ((d - p, 0), (0, 0)))))
    diagonal = unit * jnp.sqrt(2 * gammas / block_sums(blocks, jnp.sum(unit**2, axis=0)))[None]
    old, (fresh, other) = (
        transposed_times(lower, current),
        variates.normal(key, (2, d, p), own.dtype),
    )
    new = reflect(old, other, overrelaxation)
    new = jnp.where(jnp.abs(new) < _TYPICAL, new, old)
    new = jnp.where(jnp.maximum(jnp.abs(old), jnp.abs(fresh)) < _TYPICAL, new, fresh)
    return transposed_times(inverse, jnp.where(above, new, diagonal))
