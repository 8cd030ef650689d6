"""The conditionals of B and Sigma in the regression Y | X ~ N(X B, Sigma), from its Gram matrix.

The plain model has X = 1 and B = theta. The last axis, C, runs over chains, and Omega is
Sigma^-1. Each function takes its standard variates as arguments, so that it can be tested exactly
and a sweep can draw all of them in one pass.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgibbs.kernels.arrays import diagonal, identity, matmul, transpose
from jaxgibbs.kernels.linalg import cholesky_pair
from jaxgibbs.priors import Canonical


def mean_posterior(
    prior: Canonical, omega: Array, count: Array | int, total: Array
) -> tuple[Array, Array]:
    """Return m (p, 1, C) and L^-1 (p, p, C), where theta | Y, Sigma ~ N(m, (L L')^-1).

    With P0 = prior.precision: L L' = P0 + (count + kappa) Omega, and
    L L' m = P0 mean + Omega (total + kappa mean). `total` (p, 1, C) is the sum of the rows.
    """
    precision, mean = jnp.asarray(prior.precision)[..., None], prior.mean[:, None, None]
    _, factor_inverse = cholesky_pair(precision + (count + prior.kappa) * omega)
    pull = matmul(precision, jnp.asarray(mean)) + matmul(omega, total + prior.kappa * mean)
    return matmul(transpose(factor_inverse), matmul(factor_inverse, pull)), factor_inverse


def residual_scatter(gram: Array, coefficients: Array) -> Array:
    """Return (Y - X B)'(Y - X B), (p, p, C), from B (r, p, C) and the Gram matrix of [X, Y]."""
    r = len(coefficients)
    half = matmul(gram[:r, :r], coefficients) / 2 - gram[:r, r:]
    cross = matmul(transpose(coefficients), half)
    return gram[r:, r:] + cross + transpose(cross)


def gamma_shapes(prior: Canonical, count: Any) -> tuple[Any, Any]:
    """Return the shapes (p,) of the gamma variates behind g, and of those behind Sigma.

    Sigma | Y, theta has df + count + [kappa > 0] degrees of freedom, and the second shapes are
    those of A_ii^2 / 2 in its `bartlett_factor`. A prior without g gets a harmless shape of 1.
    The prior may hold NumPy or JAX arrays, and the same kind comes back.
    """
    p, dtype = len(prior.mean), prior.mean.dtype
    half_t = 1 + (prior.half_t_weight > 0) * (prior.df - 1) / 2
    df = prior.df + count + (prior.kappa > 0)
    return half_t * np.ones(p, dtype), (df - np.arange(p - 1, -1, -1, dtype=dtype)) / 2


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
    pull = prior.kappa * offset[:, None] * offset[None]
    return prior.scale[..., None] + adaptive + scatter + pull


def bartlett_factor(normals: Array, gammas: Array) -> Array:
    """Return an upper triangular A (p, p, C) with A A' ~ Wishart(df, I).

    If S = L L', then F = L^-T A is upper triangular too, and F F' ~ Wishart(df, S^-1) is a draw
    of Omega that needed no inverse. `normals` is (p, p, C) and `gammas` (p, C).
    """
    p = len(gammas)
    above = jnp.where(jnp.tri(p, dtype=bool)[..., None], 0, normals)
    return above + jnp.sqrt(2 * gammas)[None] * identity(p, gammas.dtype)
