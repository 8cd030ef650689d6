"""The observed-data likelihood of standardised rows, from a plan, in NumPy or in JAX.

With Omega = Sigma^-1, r a row's residual with zeros in its gaps m, and h = (Omega r)_m, the row's
log density is (log |Omega| - log |Omega_mm| - r' Omega r + h' Omega_mm^-1 h) / 2, without the
2 pi term. A collapsed pattern enters as d pseudo-rows, so the cost does not grow with its count.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgibbs.kernels.determinants import inverse_and_log_determinant
from jaxgibbs.plan.patterns import Plan
from jaxgibbs.plan.pseudo_rows import sweep_rows
from jaxgibbs.plan.tiles import round_up
from jaxgibbs.priors import Canonical

_BLOCK_VALUES = 2**21


class Block(NamedTuple):
    """N incomplete rows, real or not, with at most k gaps each."""

    values: Any  # (N, 1 + p): the constant and the columns, zero in the gaps
    observed: Any  # (N, p)
    gaps: Any  # (k, N): their columns; an unused slot a holds p + a
    weights: Any  # (N,): how many real rows each stands for


class Evidence(NamedTuple):
    """All that the likelihood needs of a table."""

    num_rows: Any
    gram: Any  # (1 + p, 1 + p), of the complete rows
    blocks: tuple[Block, ...]


def gather_evidence(plan: Plan, few_shapes: bool) -> Evidence:
    """Sort a plan's rows by their number of gaps: exactly for NumPy, into few shapes for JAX."""
    values, d = sweep_rows(plan).values, plan.grams.shape[1]
    weights = np.concatenate([np.repeat(plan.counts[1:] / d, d), np.ones(len(plan.loose))])
    missing = np.isnan(values[:, 1:])
    sizes = missing.sum(axis=1)
    if few_shapes:
        sizes = np.minimum([round_up(size, 2, 8) for size in sizes], sizes.max(initial=0))
    blocks = []
    for size in np.unique(sizes).astype(int):
        rows = np.flatnonzero(sizes == size)
        pieces = 1 if few_shapes else -(-len(rows) * size**2 // _BLOCK_VALUES)
        for part in np.array_split(rows, pieces):
            columns = np.argsort(~missing[part], axis=1, kind="stable")[:, :size]
            used = np.take_along_axis(missing[part], columns, axis=1)
            gaps = np.where(used, columns, d - 1 + np.arange(size)).T.astype(np.int32)
            blocks.append(Block(np.nan_to_num(values[part]), ~missing[part], gaps, weights[part]))
    return Evidence(np.float64(plan.num_rows), plan.grams[0], tuple(blocks))


def log_likelihood(evidence: Evidence, theta: Any, omega: Any, log_det_omega: Any) -> Any:
    """Return the log-likelihood at theta (p,) and Omega (p, p)."""
    total = evidence.num_rows * log_det_omega - (scatter(evidence.gram, theta) * omega).sum()
    for block, residuals, h, inverse, log_det in _conditionals(evidence, theta, omega):
        explained = (h[:, None] * inverse * h[None]).sum(axis=(0, 1))
        total -= ((residuals @ omega) * residuals).sum()
        total += (explained - block.weights * log_det).sum()
    return total / 2


def expected_gram(evidence: Evidence, theta: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Return the mean of the Gram matrix of [1, Y], given the observed cells: EM's E-step."""
    gram, p = evidence.gram.copy(), len(theta)
    for block, residuals, h, inverse, _ in _conditionals(evidence, theta, omega):
        residuals[np.arange(len(residuals)), block.gaps] = -np.einsum("ijn,jn->in", inverse, h)
        constant = block.values[:, :1]
        rows = np.hstack([constant, residuals + constant * theta])
        gram += rows.T @ rows
        cells = (block.gaps[:, None] * p + block.gaps[None]).ravel()
        gram[1:, 1:] += np.bincount(cells, (inverse * block.weights).ravel(), p * p).reshape(p, p)
    return gram


def scatter(gram: Any, theta: Any) -> Any:
    """Return sum_i (y_i - theta)(y_i - theta)' from the Gram matrix of [1, Y]."""
    cross = theta[:, None] * (gram[0, 0] * theta / 2 - gram[0, 1:])[None]
    return gram[1:, 1:] + cross + cross.T


def log_prior(prior: Canonical, theta: Any, omega: Any, log_det_omega: Any) -> Any:
    """Return the log density of theta and Sigma up to a constant, with g integrated out."""
    offset = theta - prior.mean
    outer = offset[:, None] * offset[None]
    quadratic = (prior.precision * outer + (prior.scale + prior.kappa * outer) * omega).sum()
    half_t = jnp.log1p(prior.half_t_weight * jnp.diag(omega) / prior.half_t_rate).sum()
    return (prior_power(prior) * log_det_omega - quadratic - (prior.df + 1) * half_t) / 2


def prior_power(prior: Canonical) -> Any:
    """Return the a of the prior's factor |Sigma|^(-a/2)."""
    return prior.df + len(prior.mean) + 1 + (prior.kappa > 0)


def invert(Sigma: Any) -> tuple[Any, Any]:
    """Return Omega and log |Omega|."""
    omega, log_det = _inverses(Sigma[..., None])
    return omega[..., 0], -log_det[0]


def _conditionals(evidence: Evidence, theta: Any, omega: Any) -> Iterator[tuple]:
    """Yield each block with its r (N, p), h (k, N), Omega_mm^-1 (k, k, N) and log |Omega_mm|."""
    xp, p = jnp if isinstance(omega, jax.Array) else np, len(theta)
    for block in evidence.blocks:
        slots, count = block.gaps.shape
        padded = xp.pad(omega, (0, slots)) + np.diag(np.arange(p + slots) >= p).astype(omega.dtype)
        centred = block.values[:, 1:] - block.values[:, :1] * theta[None]
        residuals = xp.where(block.observed, centred, 0)
        h = (residuals @ padded[:p])[np.arange(count)[None], block.gaps]
        yield block, residuals, h, *_inverses(padded[block.gaps[:, None], block.gaps[None]])


def _inverses(matrices: Any) -> tuple[Any, Any]:
    if isinstance(matrices, jax.Array):
        return inverse_and_log_determinant(matrices)
    stack = matrices.transpose(2, 0, 1)
    log_det = 2 * np.log(np.einsum("nii->ni", np.linalg.cholesky(stack))).sum(axis=1)
    return np.linalg.inv(stack).transpose(1, 2, 0), log_det
