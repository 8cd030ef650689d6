"""Metropolis-Hastings moves of a row's gaps when its outcome is not linear in them.

In the coordinates e (S, n) of `linear.Gaps`, the target is N(e) exp(-misfit(e)^2 / 2), with
misfit = (y - f(e)) / sigma. Replacing f by a tangent makes that normal, and easy to draw from.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgibbs.kernels import variates
from jaxgibbs.kernels.arrays import identity
from jaxgibbs.models.regression.linear import Gaps, Rows, features

_NEWTON_STEPS = 5
_SEARCH_SPREAD = 3.0

Misfit = Callable[[Array], Array]


class Tangent(NamedTuple):
    """The misfit as level - slope'e. Leading axes, over several tangents, are allowed."""

    slope: Array  # (S, n)
    level: Array  # (n,)

    @property
    def spread(self) -> Array:
        return 1 + jnp.sum(self.slope**2, axis=-2)

    def misfit(self, e: Array) -> Array:
        return self.level - jnp.sum(self.slope * e, axis=-2)

    def log_mass(self) -> Array:
        """Return the log of the integral of N(e) exp(-misfit(e)^2 / 2)."""
        return -(self.level**2 / self.spread + jnp.log(self.spread)) / 2

    def draw(self, normals: Array) -> Array:
        """Turn standard normals (1 + S, n) into a draw from that density; zeros give its mode."""
        step = (self.misfit(normals[1:]) - normals[0]) / self.spread
        return normals[1:] + self.slope * step[..., None, :]


def row_noise(key: Array, number: Any, rows: Rows) -> tuple[Array, Array]:
    """Return normal variates (1 + S, n) and uniform ones (2, n), which differ for each `number`."""
    first, index, dtype = 2 * (len(rows.z) + 2) * number, rows.gaps.numbers[None], rows.z.dtype
    steps = np.arange(len(rows.gaps.columns) + 1, dtype=np.int32)[:, None]
    uniforms = variates.uniform_at(key, first + np.array([[0], [1]], np.int32), index, dtype)
    return variates.normal_at(key, first + 2 + 2 * steps, index, dtype), uniforms


def update(
    key: Array, rows: Rows, gaps: Gaps, factors: Any, slopes: Array, sigma: Array, e: Array
) -> Array:
    """Make three moves of every row's e, each of which keeps the target."""

    def misfit(e: Array) -> Array:
        mean = slopes @ features(gaps.rows(e), factors)
        return rows.has_outcome * (rows.outcome - mean) / sigma

    normals, uniforms = jax.vmap(row_noise, (None, 0, None))(key, jnp.arange(4), rows)
    e = _walk(misfit, normals[0], uniforms[0], e)
    e = _follow_tangent(misfit, normals[1], uniforms[1], e)
    return _jump(misfit, normals[2, 1:], normals[3], uniforms[2], e)


def _walk(misfit: Misfit, normals: Array, uniforms: Array, e: Array) -> Array:
    """Take a step of random size that keeps N(e). It works where tangents mislead."""
    size = jnp.minimum(1.5 * uniforms[:1], 1) ** 2
    proposed = jnp.sqrt(1 - size**2) * e + size * normals[1:]
    return _accept(uniforms[1], (misfit(e) ** 2 - misfit(proposed) ** 2) / 2, proposed, e)


def _follow_tangent(misfit: Misfit, normals: Array, uniforms: Array, e: Array) -> Array:
    """Propose by the tangent at e, which is exact where the row is linear in its own gaps."""
    here = _tangent(misfit, e)
    proposed = here.draw(normals)
    there = _tangent(misfit, proposed)
    forth = here.misfit(e) ** 2 + here.misfit(proposed) ** 2 + 2 * here.log_mass()
    back = there.misfit(proposed) ** 2 + there.misfit(e) ** 2 + 2 * there.log_mass()
    return _accept(uniforms[1], (forth - back) / 2, proposed, e)


def _jump(misfit: Misfit, start: Array, normals: Array, uniforms: Array, e: Array) -> Array:
    """Propose by the tangents at two modes, which lets e cross between the roots of a square.

    Newton's method finds the modes from opposite random points, whatever e is, so this is an
    independence proposal: N(e) times the sum of the two tangents' likelihoods.
    """

    def descend(_: Array, pair: Tangent) -> Tangent:
        return jax.vmap(lambda one: _tangent(misfit, one.draw(jnp.zeros_like(normals))))(pair)

    # Tangents whose modes are the two starting points.
    slope = jnp.stack([start, -start])
    pair = Tangent(slope, _SEARCH_SPREAD * (1 + jnp.sum(slope**2, axis=1)))
    pair = lax.fori_loop(0, _NEWTON_STEPS, descend, pair)

    def log_weight(e: Array) -> Array:
        return -(misfit(e) ** 2) / 2 - jnp.logaddexp(*(-(pair.misfit(e) ** 2) / 2))

    masses, draws = pair.log_mass(), pair.draw(normals)
    proposed = jnp.where(uniforms[:1] < jax.nn.sigmoid(masses[:1] - masses[1:]), draws[0], draws[1])
    return _accept(uniforms[1], log_weight(proposed) - log_weight(e), proposed, e)


def _tangent(misfit: Misfit, e: Array) -> Tangent:
    directions = jnp.broadcast_to(identity(len(e), e.dtype), (len(e), *e.shape))
    value, rise = jax.vmap(lambda d: jax.jvp(misfit, (e,), (d,)), out_axes=(None, 0))(directions)
    return Tangent(-rise, value - jnp.sum(rise * e, axis=0))


def _accept(uniform: Array, log_ratio: Array, proposed: Array, e: Array) -> Array:
    return jnp.where((jnp.log(uniform) < log_ratio)[None], proposed, e)
