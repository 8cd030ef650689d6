"""The latent model's B and Sigma, drawn at once as the factor F of `parameters.draw_factor`.

Two things follow from taking F's columns one by one. Each can have its own S, so a row that says
nothing of the last variables need not be imputed there. And the latents of a nominal column, a
*block*, can be given the residual covariance of exchangeable utilities: F_bb = f R for a fixed R
and a scalar f. Data say next to nothing about that covariance, and chains would not settle it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgibbs.kernels import parameters, variates
from jaxgibbs.kernels.overrelaxation import relax_entries


class Prior(NamedTuple):
    """S = scale + 2 weight diag(0, g), with a g ~ Gamma(1/2, rate) for each block."""

    scale: Any  # (d, d, groups)
    df: Any  # (): of the inverse-Wishart
    weight: Any  # (): 2 under Huang and Wand's prior, and 0 under those without g
    rate: Any  # ()


class Blocks(NamedTuple):
    """How the p variables are tied. Those of a group share a stage and a prior scale."""

    ties: parameters.Ties
    group: Any  # (p,)
    stages: Any  # (stages, groups): 1 where a stage's rows inform a group
    counts: Any  # (p,): the rows that inform each variable


def prior_df(prior: Prior, blocks: Blocks) -> tuple[Array, Array]:
    """Return the size of each variable's block, and the degrees of freedom of its f^2."""
    size = blocks.ties.sums(jnp.ones_like(blocks.counts))
    return size, size * (prior.df - len(size) + blocks.ties.first.astype(size.dtype) + size)


def block_gammas(key: Array, blocks: Blocks, shapes: Array) -> Array:
    """Draw standard gamma variates (2, p). A block's variables have one index, and share theirs."""
    return variates.gamma_at(key, 0, 2 * blocks.ties.first + np.arange(2)[:, None], shapes)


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
    trace = blocks.ties.sums(jnp.sum(factor[-len(size) :] ** 2, axis=1))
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

    The normal entries of A are overrelaxed about those of the `current` F.
    """
    fresh, others = variates.normal(key, (2, *current.shape, 1), scale.dtype)
    relax = relax_entries(current[..., None], others, overrelaxation)
    each = parameters.draw_factor(scale, fresh, gammas[:, None], relax, blocks.ties)
    return jnp.where(blocks.group[:, None] == jnp.arange(scale.shape[2]), each, 0).sum(axis=2)
