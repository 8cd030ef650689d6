"""The draw of B and Sigma in the regression Y | X ~ N(X B, Sigma), from its Gram matrix.

The plain model has X = 1 and B = theta. The last axis, C, runs over chains, and Omega is
Sigma^-1. Each function takes its standard variates as arguments, so that it can be tested exactly
and a sweep can draw all of them in one pass.

Every model draws through `draw_factor`. Where B's prior is scaled by Sigma, that gives both at
once. Where it is not, `draw_mean` gives a row of B, and `draw_factor` gives Sigma given B.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgibbs.kernels import variates
from jaxgibbs.kernels.arrays import diagonal, identity, matmul, transpose
from jaxgibbs.kernels.linalg import cholesky_pair, upper_inverse
from jaxgibbs.priors import Canonical

Relaxation = Callable[[Array, Array, Array], tuple[Array, Array]]
"""Takes L and fresh normals and gammas, and returns those to use; see `kernels.overrelaxation`."""


class Ties(NamedTuple):
    """Blocks of variables whose part of F is a fixed matrix R times one drawn number."""

    first: Any  # (p,): the first variable of each one's block
    shape: Any  # (p, p): the blocks' R, on the diagonal

    def sums(self, values: Array) -> Array:
        """Give each variable the sum of `values` (p, ...) over its block."""
        same = (self.first[:, None] == self.first[None]).astype(values.dtype)
        return jnp.tensordot(same, values, 1, precision="highest")

    def above(self, d: int) -> Array:
        """Mark the entries of F (d, p) that lie above the blocks."""
        return jnp.arange(d)[:, None] < d - len(self.first) + self.first[None]


def draw_factor(
    scale: Array,
    normals: Array,
    gammas: Array,
    relax: Relaxation | None = None,
    ties: Ties | None = None,
) -> Array:
    """Draw F (d, p, C), whose density is prod_j F_jj^(nu_j - 1) exp(-tr(F' S F) / 2).

    For rows [x, y], F = [-B; I] root with Omega = root root' and root upper triangular, so its
    column j is (-coefficients, 1) / residual sd of y_j's regression on all before it. This is the
    normal-inverse-Wishart law, and data add their Gram matrix to S, the `scale` (d, d, C). With
    S = L L', the entries of A = L'F are independent: `normals` (d, p, C) above the diagonal, and on
    it chi variates, from `gammas` (p, C) of shapes nu / 2. No inverse of Sigma is needed.
    """
    lower, inverse = cholesky_pair(scale)
    if relax is not None:
        normals, gammas = relax(lower, normals, gammas)
    if ties is None:
        return matmul(transpose(inverse), bartlett_factor(normals, gammas))
    d, p = normals.shape[:2]
    above, shape = ties.above(d)[..., None], jnp.pad(ties.shape, ((d - p, 0), (0, 0)))
    unit = jnp.where(above, 0, matmul(transpose(lower), shape[..., None]))
    blocks = unit * jnp.sqrt(2 * gammas / ties.sums(jnp.sum(unit**2, axis=0)))[None]
    return matmul(transpose(inverse), jnp.where(above, normals, blocks))


def sample_factor(key: Array, scale: Array, df: Array, p: int) -> Array:
    """Draw one chain's F (d, p, 1) from a key, given S (d, d) and Sigma's degrees of freedom."""
    shapes = bartlett_shapes(df, p, scale.dtype)[:, None]
    gammas = variates.gamma_at(key, 2, variates.positions((p, 1)), shapes)
    return draw_factor(
        scale[..., None], variates.normal(key, (len(scale), p, 1), scale.dtype), gammas
    )


def coefficients_of(factor: Array) -> Array:
    """Return the B (r, p, C) of a factor F (r + p, p, C)."""
    p = factor.shape[1]
    return -matmul(factor[:-p], upper_inverse(factor[-p:]))


def covariance_of(factor: Array) -> Array:
    """Return the Sigma (p, p, C) of a factor F (r + p, p, C), or of its root alone."""
    half = upper_inverse(factor[-factor.shape[1] :])
    return matmul(transpose(half), half)


def root_of(covariance: np.ndarray) -> np.ndarray:
    """Return, on the host, the root of Sigma (..., p, p)."""
    return np.triu(np.linalg.inv(np.linalg.cholesky(covariance)).swapaxes(-1, -2))


def factor_of(coefficients: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return, on the host, the F of B (r, p) and Sigma (p, p)."""
    root = root_of(covariance)
    return np.vstack([-coefficients @ root, root])


def draw_mean(
    prior: Canonical, omega: Array, count: Array | int, total: Array, normals: Array
) -> tuple[Array, Array]:
    """Return the centre of `mean_posterior`, and a draw's offset from it. All are (p, 1, C)."""
    mean, factor_inverse = mean_posterior(prior, omega, count, total)
    return mean, matmul(transpose(factor_inverse), normals)


def mean_posterior(
    prior: Canonical, omega: Array, count: Array | int, total: Array
) -> tuple[Array, Array]:
    """Return m (p, 1, C) and L^-1 (p, p, C), where theta | Y, Sigma ~ N(m, (L L')^-1).

    With P0 = prior.precision: L L' = P0 + (count + kappa) Omega, and
    L L' m = P0 mean + Omega (total + kappa mean). `total` (p, 1, C) is the sum of the rows.
    """
    precision, mean = jnp.asarray(prior.precision)[..., None], prior.mean[:, None, None]
    _, factor_inverse = cholesky_pair(precision + (count + prior.kappa) * omega)
    linear = matmul(precision, jnp.asarray(mean)) + matmul(omega, total + prior.kappa * mean)
    return matmul(transpose(factor_inverse), matmul(factor_inverse, linear)), factor_inverse


def residual_scatter(gram: Array, coefficients: Array) -> Array:
    """Return (Y - X B)'(Y - X B), (p, p, C), from B (r, p, C) and the Gram matrix of [X, Y]."""
    r = len(coefficients)
    half = matmul(gram[:r, :r], coefficients) / 2 - gram[:r, r:]
    cross = matmul(transpose(coefficients), half)
    return gram[r:, r:] + cross + transpose(cross)


def bartlett_shapes(df: Any, p: int, dtype: Any) -> Any:
    """Return the shapes (p, ...) of the gammas that give Sigma `df` (...) degrees of freedom."""
    return (df - np.arange(p - 1, -1, -1, dtype=dtype).reshape(p, *[1] * np.ndim(df))) / 2


def gamma_shapes(prior: Canonical, count: Any) -> tuple[Any, Any]:
    """Return the shapes (p,) of the gamma variates behind g, and of those behind Sigma.

    Sigma | Y, theta has df + count + [kappa > 0] degrees of freedom. A prior without g gets a
    harmless shape of 1. The prior may hold NumPy or JAX arrays, and the same kind comes back.
    """
    p, dtype = len(prior.mean), prior.mean.dtype
    half_t = 1 + (prior.half_t_weight > 0) * (prior.df - 1) / 2
    df = prior.df + count + (prior.kappa > 0)
    return half_t * np.ones(p, dtype), bartlett_shapes(df, p, dtype)


def half_t_posterior_rate(prior: Canonical, omega: Array) -> Array:
    """Return the rates (p, C) of g_j | Sigma ~ Gamma((df + 1) / 2, w Omega_jj + rate_j)."""
    return prior.half_t_weight * diagonal(omega) + prior.half_t_rate[:, None]


def covariance_scale(prior: Canonical, scatter: Array, theta: Array, half_t: Array) -> Array:
    """Return the scale matrix S (p, p, C) of the inverse-Wishart Sigma | Y, theta, g.

    S = scale + 2 w diag(g) + scatter + kappa (theta - mean)(theta - mean)', with theta and g
    of shape (p, C).
    """
    offset = theta - prior.mean[:, None]
    adaptive = 2 * prior.half_t_weight * half_t[None] * identity(len(theta), theta.dtype)
    from_mean = prior.kappa * offset[:, None] * offset[None]
    return prior.scale[..., None] + adaptive + scatter + from_mean


def bartlett_factor(normals: Array, gammas: Array) -> Array:
    """Return the A (d, p, C) of `draw_factor`. For d = p, A A' ~ Wishart(df, I)."""
    d, p = normals.shape[:2]
    above = jnp.where(jnp.tri(d, p, p - d, dtype=bool)[..., None], 0, normals)
    return above + jnp.sqrt(2 * gammas)[None] * identity(d, gammas.dtype)[:, d - p :]
