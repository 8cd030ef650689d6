"""The panel model, and the arrays of its sweep.

A table has n rows of N subjects, sorted by subject and time, and p measured variables:

    y_j = (trend_j . basis(t)) + u_ij + v_ij t + e_j

- The *basis* holds 1, t and waves. A variable's waves share a half-Cauchy spread.
- A subject's *effects* [u, v, its q baseline variables] are jointly normal.
- Each e_j is an autoregression in continuous time. Over a step of length d it keeps a = phi_j^d of
  itself, so its *innovation* is g_ij (e - a e_before) / c, with c^2 = (1 - a^2) / (1 - phi_j^2).
- A row's innovations are N(0, Omega^-1). The *steadiness* g_ij^2 is Gamma(df / 2, rate df / 2).

phi_j is uniform on a grid, and both precision matrices have Huang and Wand's prior.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgibbs.kernels.arrays import rows_at

NUM_LINEAR = 2  # the first terms of the basis


class Prior(NamedTuple):
    """Variables and t are standardised, so these need no units."""

    mean_sd: Any = 2.0  # of a trend's intercept and slope, and of the effects' means
    wave_spread: Any = 0.3  # the half-Cauchy scale
    df: Any = 2.0  # of the half-t priors on standard deviations,
    spread: Any = 1.0  # which have this scale
    steadiness_df: Any = 6.0
    least_variance: Any = 1e-8  # keeps an exact relation's precision finite


class Runs(NamedTuple):
    """Successive rows with gaps, laid end to end in R lanes of L rows with up to k gaps each."""

    cells: Any  # (L, k, R): places in the flat (p, n) array; p n in padding
    follows: Any  # (L, R): 1 where a row is the one after its lane's previous row
    places: Any  # (p, n): each gap's place in the flat `cells`; past their end for other cells


class Series(NamedTuple):
    """What is known of the rows."""

    values: Any  # (p, n): zero in the gaps, and some value within an interval
    subjects: Any  # (n,)
    steps: Any  # (n,): the kind of the step from the previous row; 0 in a subject's first
    lost: Any  # (grid, kinds): 1 - a, for each phi and kind of step
    widths: Any  # (grid, kinds): c
    log_phis: Any  # (grid,)
    basis: Any  # (K, n)
    has_waves: Any  # (p,): false for a variable that only the time decides, which they would absorb
    distances: Any  # (2, p, n): to the observed cells before and after; huge if there is none
    chunks: Any  # (C, size): rows of one subject each; n in padding
    runs: Runs | None
    interval_variables: Any  # (m,)
    intervals: Any  # (2, m, n), with equal ends for any other cell
    baseline: Any  # (3, q, N): a value, and the ends of its interval


class Parameters(NamedTuple):
    trends: Any  # (p, K)
    wave_precisions: Any  # (p,)
    persistence: Any  # (p,): the place of phi in its grid
    omega: Any  # (p, p)
    effect_means: Any  # (2 p + q,)
    effect_precision: Any  # (2 p + q, 2 p + q)


class Subjects(NamedTuple):
    values: Any  # (p, n), with the gaps filled
    effects: Any  # (2 p + q, N)
    steadiness: Any  # (p, N)


class Filter(NamedTuple):
    """Turns residuals (..., n) into innovations. `own` is g / c, and `lagged` is a times that."""

    own: Array
    lagged: Array

    @classmethod
    def of(cls, series: Series, persistence: Array, steadiness: Array) -> "Filter":
        def by_row(table: Array) -> Array:
            return rows_at(rows_at(table, persistence).T, series.steps).T

        own = rows_at(steadiness.T, series.subjects).T * by_row(1 / series.widths)
        return cls(own, own * (1 - by_row(series.lost)))

    def __call__(self, residuals: Array) -> Array:
        return self.own * residuals - self.lagged * previous(residuals)

    def transposed(self, weighted: Array) -> Array:
        """Return minus the gradient of the log density, given Omega times the innovations."""
        return self.own * weighted - following(self.lagged * weighted)


def previous(x: Array) -> Array:
    """Give each row the value of the one before it, along the last axis."""
    return jnp.concatenate([jnp.zeros_like(x[..., :1]), x[..., :-1]], axis=-1)


def following(x: Array) -> Array:
    return jnp.concatenate([x[..., 1:], jnp.zeros_like(x[..., :1])], axis=-1)


def row_means(series: Series, trends: Array, effects: Array) -> Array:
    """Return the trends plus the subjects' lines, (p, n)."""
    p = len(trends)
    own = rows_at(effects[: 2 * p].T, series.subjects).T
    return trends @ series.basis + own[:p] + own[p:] * series.basis[1]
