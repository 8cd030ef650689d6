"""Kernels of a regression whose covariates have gaps, for one chain.

A row is z = [1, w, u], with r - 1 complete weights w and p covariates u. Its *features* are
products of entries of z, and the mean of its outcome is linear in them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgibbs.kernels import conjugate, variates
from jaxgibbs.kernels.arrays import identity, matmul, transpose
from jaxgibbs.kernels.linalg import cholesky_pair, upper_inverse

_INDEPENDENT_SHARE = 0.6  # of the moves that follow the covariates' model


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
    """Draw Sigma with B integrated out, then B, from one Cholesky factor L of `gram`.

    Sigma ~ IW(df, L22 L22'), and B = L11^-T (L21' + E H), with E standard normal and H'H = Sigma.
    """
    p, dtype = len(known.gram) - r, known.gram.dtype
    factor, factor_inverse = cholesky_pair(known.gram[..., None])
    shapes = (known.df - np.arange(p - 1, -1, -1, dtype=dtype))[:, None] / 2
    gammas = variates.gamma_at(key, 2, variates.positions((p, 1)), shapes)
    normals = variates.normal(key, (r + p, p, 1), dtype)
    root = matmul(transpose(factor_inverse[r:, r:]), conjugate.bartlett_factor(normals[r:], gammas))
    white = transpose(factor[r:, :r]) + matmul(normals[:r], upper_inverse(root))
    return Linear(matmul(transpose(factor_inverse[:r, :r]), white)[..., 0], root[..., 0])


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


def row_noise(key: Array, number: Any, rows: Rows) -> tuple[Array, Array]:
    """Return normal variates (1 + S, n) and uniform ones (2, n), which differ for each `number`."""
    first, index, dtype = 2 * (len(rows.z) + 2) * number, rows.numbers[None], rows.z.dtype
    steps = np.arange(len(rows.columns) + 1, dtype=np.int32)[:, None]
    uniforms = variates.uniform_at(key, first + np.array([[0], [1]], np.int32), index, dtype)
    return variates.normal_at(key, first + 2 + 2 * steps, index, dtype), uniforms


def move(
    key: Array, number: Array, rows: Rows, gaps: Gaps, factors: Any, slopes: Array, sigma: Array,
    e: Array,
) -> Array:  # fmt: skip
    """Make a Metropolis-Hastings move of every row's e (S, n), towards N(e) N(y | f(e), sigma^2).

    An odd `number` proposes from N(e) conditioned on the tangent of f at the current point, which
    is exact where f is linear in the row's gaps. An even one takes a step that keeps N(e), often
    a whole fresh draw, which can cross to another root of f(e) = y.
    """
    normals, uniforms = row_noise(key, number, rows)
    tangent, weight = number % 2 == 1, rows.has_outcome / sigma

    def misfit(e: Array) -> Array:
        return weight * (rows.outcome - slopes @ features(gaps.rows(e), factors))

    def expand(e: Array) -> tuple[Array, Array, Array]:
        """Return the misfit, and g and t such that near e it is t - g'e."""
        directions = jnp.broadcast_to(identity(len(e), e.dtype), (len(e), *e.shape))
        value, slope = jax.vmap(lambda d: jax.jvp(misfit, (e,), (d,)), out_axes=(None, 0))(
            directions
        )
        g = jnp.where(tangent, -slope, 0)
        return value, g, value + (g * e).sum(axis=0)

    def log_proposal(to: Array, g: Array, t: Array) -> Array:
        """Of the tangent proposal, divided by N(to). It is zero if g is."""
        spread = 1 + (g * g).sum(axis=0)
        return (t**2 / spread - (t - (g * to).sum(axis=0)) ** 2 + jnp.log(spread)) / 2

    value, g, t = expand(e)
    fresh = normals[1:]
    fresh += g * ((t - (g * fresh).sum(axis=0) - normals[0]) / (1 + (g * g).sum(axis=0)))[None]
    size = jnp.where(tangent, 1, jnp.minimum(uniforms[0] / (1 - _INDEPENDENT_SHARE), 1) ** 2)[None]
    proposed = jnp.sqrt(1 - size**2) * e + size * fresh
    new_value, new_g, new_t = expand(proposed)
    back = log_proposal(e, new_g, new_t) - log_proposal(proposed, g, t)
    accepted = jnp.log(uniforms[1]) < (value**2 - new_value**2) / 2 + back
    return jnp.where(accepted[None], proposed, e)
