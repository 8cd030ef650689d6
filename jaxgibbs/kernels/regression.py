"""Kernels of a regression whose covariates have gaps, for one chain.

A row is z = [1, w, u], with r - 1 complete weights w and p covariates u. Its *features* are
products of entries of z, and the mean of its outcome is linear in them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgibbs.kernels import conjugate
from jaxgibbs.kernels.arrays import identity, matmul, transpose
from jaxgibbs.kernels.linalg import cholesky_pair


class Conjugate(NamedTuple):
    """What is known of (B, Sigma) in Y = X B + E, with B (r, p). Prior and data add up.

    The density is |Sigma|^-(df+r+p+1)/2 exp(-tr(Sigma^-1 [-B; I]' gram [-B; I]) / 2): normal-
    inverse-Wishart, and for p = 1 normal-inverse-gamma. Rows give [X, Y]'[X, Y] and their count.
    """

    gram: Any  # (r + p, r + p)
    df: Any  # ()


class Linear(NamedTuple):
    coefficients: Any  # (r, p)
    root: Any  # (p, p), upper triangular: Sigma^-1 = root root'


class Rows(NamedTuple):
    """n rows with at most S gaps each among their covariates."""

    z: Any  # (r + p, n), zero in the gaps
    columns: Any  # (S, n): the covariate of each gap; -1 past a row's last
    outcome: Any  # (n,), zero where missing
    has_outcome: Any  # (n,)
    numbers: Any  # (n,), which pick the rows' noise


class Gaps(NamedTuple):
    """The covariates' model of the gaps: z = centre + spread e, with e (S, n) standard normal."""

    centre: Array  # (r + p, n)
    spread: Array  # (r + p, S, n)
    whiten: Array  # (S, r + p, n): e = whiten (z - centre)

    def rows(self, e: Array) -> Array:
        return self.centre + matmul(self.spread, e[:, None])[:, 0]

    def noise(self, z: Array) -> Array:
        return matmul(self.whiten, (z - self.centre)[:, None])[:, 0]


def draw_linear(key: Array, known: Conjugate, r: int) -> Linear:
    """Draw B and Sigma together."""
    factor = conjugate.sample_factor(key, known.gram, known.df, len(known.gram) - r)
    return Linear(conjugate.coefficients_of(factor)[..., 0], factor[r:, :, 0])


def log_density(known: Conjugate, linear: Linear) -> Array:
    """Return the log of the density that `Conjugate` states."""
    r, p = linear.coefficients.shape
    white = jnp.concatenate([-linear.coefficients @ linear.root, linear.root])
    log_root = jnp.log(jnp.diag(linear.root)).sum()
    return (known.df + r + p + 1) * log_root - jnp.sum(white * (known.gram @ white)) / 2


def features(z: Any, factors: Any) -> Any:
    """Multiply entries of z (d, ...) as `factors` (F, degree) lists them. NumPy arrays will do."""
    product = z[factors[:, 0]]
    for column in range(1, factors.shape[1]):
        product = product * z[factors[:, column]]
    return product


def joint_normal(covariates: Linear, slopes: Any, sigma: Any) -> tuple[Any, Any]:
    """Return Omega and B of [u, y] | w, where y ~ N(slopes'z, sigma^2). NumPy arrays will do."""
    r, p = covariates.coefficients.shape
    unit = np.eye(p + 1, dtype=slopes.dtype)
    root, residual = unit[:, :p] @ covariates.root, (slopes[r:] @ unit[:p] - unit[p]) / sigma
    outcome = slopes[:r] + covariates.coefficients @ slopes[r:]
    return (
        root @ root.T + residual[:, None] * residual[None],
        covariates.coefficients @ unit[:p] + outcome[:, None] * unit[p][None],
    )


def condition(rows: Rows, covariates: Linear) -> Gaps:
    """Condition each row's gaps m on its other covariates, by a factor L L' = Omega_mm."""
    (r, p), dtype = covariates.coefficients.shape, rows.z.dtype
    omega, mean = covariates.root @ covariates.root.T, covariates.coefficients.T @ rows.z[:r]
    chosen = rows.columns[:, None] == np.arange(p, dtype=np.int32)[None, :, None]  # (S, p, n)
    gaps, select = chosen.any(axis=0), chosen.astype(dtype)
    unused = identity(len(select), dtype) * (rows.columns < 0)[None]
    blocks = matmul(matmul(select, omega[..., None]), transpose(select))
    factor, factor_inverse = cholesky_pair(blocks + unused)
    half = matmul(factor_inverse, select)
    pull = omega @ jnp.where(gaps, 0, mean - rows.z[r:])
    offset = matmul(transpose(half), matmul(half, pull[:, None]))[:, 0]
    centre = jnp.concatenate([rows.z[:r], jnp.where(gaps, mean + offset, rows.z[r:])])
    weights = ((0, 0), (r, 0), (0, 0))
    whiten = matmul(transpose(factor), select)
    return Gaps(centre, transpose(jnp.pad(half, weights)), jnp.pad(whiten, weights))
