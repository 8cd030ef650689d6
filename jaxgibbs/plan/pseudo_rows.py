"""Replace each collapsed pattern by d rows whose completed Gram matrix has the same law.

A pattern's n rows have observed part Z (n, q) and k gaps, drawn as Z A + E C' with E standard
normal. For any R (q, q) with R'R = Z'Z there is a Q with Z = Q R and Q'Q = I. Q'E is standard
normal, and the rest of E'E is an independent Wishart with n - q degrees of freedom. So the q rows
of R, imputed like any others, and k rows of zeros whose noise is that Wishart's Bartlett factor,
stand for all n.
"""

from typing import NamedTuple

import numpy as np

from jaxgibbs.plan.patterns import Plan


class SweepRows(NamedTuple):
    """The rows that a sweep imputes: those that stand for patterns, then the loose ones."""

    values: np.ndarray  # (n, d), NaN in the gaps
    pivots: np.ndarray  # (n,): in a Bartlett row, the slot of its chi variate; else -1
    chi_df: np.ndarray  # the degrees of freedom of those variates, in the rows' order


def sweep_rows(plan: Plan) -> SweepRows:
    d = plan.grams.shape[1]
    gaps = np.pad(plan.patterns[1:], ((0, 0), (plan.num_covariates, 0)))
    blocks = np.where(gaps[:, :, None], 0.0, _square_roots(plan.grams[1:]))
    blocks = np.where(gaps[:, None, :], np.nan, blocks)
    pivots = np.where(gaps, gaps.cumsum(axis=1) - 1, -1)
    df = (plan.counts[1:] - (~gaps).sum(axis=1))[:, None] - pivots
    values = np.concatenate([blocks.reshape(-1, d), plan.loose])
    all_pivots = np.concatenate([pivots.ravel(), np.full(len(plan.loose), -1)])
    return SweepRows(values, all_pivots, df[gaps])


def _square_roots(grams: np.ndarray) -> np.ndarray:
    """Return symmetric square roots: unlike QR's or Cholesky's R, unique at any rank."""
    values, vectors = np.linalg.eigh(grams)
    negligible = grams.shape[1] * np.finfo(float).eps * values[:, -1:]
    roots = np.sqrt(np.where(values > negligible, values, 0))
    return (vectors * roots[:, None, :]) @ vectors.transpose(0, 2, 1)
