"""Kernels of a regression whose covariates have gaps, for one chain.

A row is z = [1, w, u], with r - 1 complete weights w and p covariates u. Its *features* are
products of entries of z, and the mean of its outcome is linear in them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgibbs.kernels import missing, parameters
from jaxgibbs.kernels.arrays import matmul, transpose
from jaxgibbs.plan.tiles import Tiles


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

    gaps: Tiles  # one tile, without its leading axis, of z (r + p, n)
    outcome: Any  # (n,), zero where missing
    has_outcome: Any  # (n,)

    @staticmethod
    def for_tiling(rows: np.ndarray) -> np.ndarray:
        """Turn rows [z, y] into [y, has_y, z], in which only covariates have gaps."""
        outcome = rows[:, -1]
        return np.column_stack([np.nan_to_num(outcome), ~np.isnan(outcome), rows[:, :-1]])

    @classmethod
    def of(cls, tile: Tiles) -> "Rows":
        """Take a tile of what `for_tiling` returns."""
        return cls(tile._replace(values=tile.values[2:], slots=tile.slots[2:]), *tile.values[:2])

    @property
    def z(self) -> Any:
        return self.gaps.values


class Gaps(NamedTuple):
    """The covariates' model of the gaps: z = centre + spread e, with e (S, n) standard normal."""

    centre: Array  # (r + p, n)
    spread: Array  # (r + p, S, n)
    omega: Array  # (p, p)

    def rows(self, e: Array) -> Array:
        return self.centre + matmul(self.spread, e[:, None])[:, 0]

    def noise(self, z: Array) -> Array:
        """Undo `rows`: spread' Omega spread is the identity."""
        p = len(self.omega)
        weighted = self.omega @ (z - self.centre)[-p:]
        return matmul(transpose(self.spread[-p:]), weighted[:, None])[:, 0]


def draw_linear(key: Array, known: Conjugate, r: int) -> Linear:
    """Draw B and Sigma together."""
    factor = parameters.sample_factor(key, known.gram, known.df, len(known.gram) - r)
    return Linear(parameters.coefficients_of(factor)[..., 0], factor[r:, :, 0])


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
    """Condition each row's gaps on its other covariates.

    The Y_miss kernel is linear in its noise. So one of its chains, with none, finds the centre,
    and S more, with unit noise and no shift, find the spread.
    """
    tile, r, dtype = rows.gaps, len(covariates.coefficients), rows.z.dtype
    omega, chains = covariates.root @ covariates.root.T, np.arange(len(tile.columns) + 1)
    shift = omega @ (covariates.coefficients.T @ rows.z[:r] - rows.z[r:])
    solved = missing.solve(
        tile,
        jnp.broadcast_to(omega[..., None], (*omega.shape, len(chains))),
        jnp.where(chains == 0, shift[..., None], 0),
        lambda slot: (slot + 1 == chains).astype(dtype),
        missing.workspace(tile, len(chains), dtype),
    )
    offsets = missing.fill(jnp.zeros_like(rows.z), tile.slots, solved.vector)
    return Gaps(rows.z + offsets[..., 0], offsets[..., 1:].swapaxes(1, 2), omega)
