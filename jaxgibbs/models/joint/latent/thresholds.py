"""Move an ordinal column's thresholds together with its latent values.

Given the latents, a threshold is boxed in by its two nearest neighbours and moves by 1 / n. Here
the latents are stretched along instead: one of level k is z = t_k + w_k v, where w_k is the
level's width (1 for the two open levels, which are measured from their one threshold) and v is held
fixed. With e = z - its conditional mean and a change c = dt_k + dw_k v, the log density changes by

    sum_k n_k log(w_k' / w_k) - precision sum_i (e_i c_i + c_i^2 / 2),

which needs five sums for each level. Metropolis steps on those cost nothing per row, and move
thresholds by 1 / sqrt(n).

Thresholds come as edges (L + 1,), which begin with -inf and are padded with +inf. A priori they
are ordered independent normal variables.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgibbs.kernels import variates

_ROUNDS = 8
_STEP = 2.0


def frames(edges: Array) -> tuple[Array, Array]:
    """Return each level's base t and width w, both (L,)."""
    lower, upper = edges[:-1], edges[1:]
    base = jnp.where(jnp.isfinite(lower), lower, jnp.where(jnp.isfinite(upper), upper, 0))
    return base, jnp.where(jnp.isfinite(upper - lower), upper - lower, 1)


def positions(edges: Array, levels: Array, z: Array) -> Array:
    """Return v for latents z (T,) of the given levels."""
    base, width = frames(edges)
    return (z - base[levels]) / width[levels]


def level_sums(member: Array, v: Array, offset: Array, precision: Array) -> Array:
    """Return (L, 6): n, then precision x the sums of 1, v, v^2, e and e v. `member` is (L, T)."""
    one = jnp.ones_like(v)
    terms = jnp.stack([one, *(precision * term for term in (one, v, v * v, offset, offset * v))])
    return jnp.einsum("lt,kt->lk", member.astype(v.dtype), terms, precision="highest")


def draw_edges(key: Array, edges: Array, sums: Array, prior_precision: Array) -> Array:
    """Make Metropolis steps on odd and even thresholds in turn; each half is independent."""
    count, ones, v, squares, offsets, products = sums.T
    base, width = frames(edges)
    index, dtype = variates.positions((len(edges) - 2,)), edges.dtype

    def both_levels(per_level: Array) -> Array:
        return per_level[:-1] + per_level[1:]

    def log_density_and_step(trial: Array) -> tuple[Array, Array]:
        new_base, new_width = frames(trial)
        shift, stretch = new_base - base, new_width - width
        change = shift * (offsets + shift * ones / 2 + stretch * v)
        change += stretch * (products + stretch * squares / 2)
        levels = count * jnp.log(new_width / width) - change
        closed = jnp.isfinite(jnp.diff(trial))
        curvature = jnp.where(closed, (count + 1) / new_width**2 + ones / 3, ones)
        step = _STEP / jnp.sqrt(both_levels(curvature) + prior_precision)
        return both_levels(levels) - prior_precision * trial[1:-1] ** 2 / 2, step

    def half(number: Array, current: Array) -> Array:
        inner = current[1:-1]
        moving = (index % 2 == (number % 2).astype(np.uint32)) & jnp.isfinite(inner)
        before, step = log_density_and_step(current)
        noise = variates.normal_at(key, 3 * number, index, dtype)
        proposal = inner + step * noise
        moving &= (current[:-2] < proposal) & (proposal < current[2:])
        after, back = log_density_and_step(current.at[1:-1].set(jnp.where(moving, proposal, inner)))
        ratio = after - before + jnp.log(step / back) + noise**2 * (1 - (step / back) ** 2) / 2
        accepted = moving & (
            jnp.log(variates.uniform_at(key, 3 * number + 2, index, dtype)) < ratio
        )
        return current.at[1:-1].set(jnp.where(accepted, proposal, inner))

    return lax.fori_loop(np.int32(0), np.int32(2 * _ROUNDS), half, edges)
