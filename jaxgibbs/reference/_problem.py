"""Set-up, done once: check the matrix, standardise it, and group its rows by pattern."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxgibbs.errors import InputError
from jaxgibbs.priors import Canonical, Prior, canonical


class Pattern(NamedTuple):
    """The rows that lack the same columns."""

    rows: np.ndarray  # (n_g,)
    observed: np.ndarray  # (p - k,) column numbers
    missing: np.ndarray  # (k,) column numbers
    values: np.ndarray  # (n_g, p - k) the observed cells


class Problem(NamedTuple):
    """All that a sweep reads, on the columns (matrix - center) / scale."""

    prior: Canonical
    y: np.ndarray  # (n, p) the rows with any observed cell, NaN where missing
    patterns: list[Pattern]
    center: np.ndarray  # (p,)
    scale: np.ndarray  # (p,)


def prepare(matrix: ArrayLike, prior: Prior | None = None) -> Problem:
    """Set up the posterior of a (rows, columns) array with NaN for missing cells.

    Rows with nothing observed say nothing about the parameters, and are left out.
    """
    matrix = as_matrix(matrix)
    matrix = matrix[~np.isnan(matrix).all(axis=1)]
    observed = ~np.isnan(matrix)
    center = np.nanmean(matrix, axis=0)
    scale = np.nanstd(matrix, axis=0, ddof=1)
    y = (matrix - center) / scale
    standardised_prior = canonical(
        prior,
        center,
        scale,
        num_rows=len(y),
        num_observed=observed.sum(axis=0),
        names=range(y.shape[1]),
        num_complete=int(observed.all(axis=1).sum()),
    )
    return Problem(standardised_prior, y, find_patterns(y), center, scale)


def as_matrix(values: ArrayLike) -> np.ndarray:
    """Return a float64 copy with two axes, every column of which can be standardised."""
    try:
        matrix = np.ma.filled(np.ma.array(values, dtype=np.float64, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The reference takes an array of numbers and NaN: {error}") from None
    if matrix.ndim not in (1, 2) or not matrix.size:
        raise InputError(f"The array has shape {matrix.shape}. Give one of rows by columns.")
    matrix = matrix.reshape(len(matrix), -1)
    for j, column in enumerate(matrix.T):
        seen = column[~np.isnan(column)]
        if np.isinf(seen).any():
            raise InputError(f"Column {j} has infinite values. Replace them with NaN.")
        if not seen.size or seen.min() == seen.max():
            raise InputError(f"Column {j} has fewer than two distinct values. Leave it out.")
    return matrix


def find_patterns(y: np.ndarray) -> list[Pattern]:
    """Group the incomplete rows by the columns that they lack."""
    masks, group, counts = np.unique(np.isnan(y), axis=0, return_inverse=True, return_counts=True)
    groups = np.split(np.argsort(group.ravel(), kind="stable"), np.cumsum(counts)[:-1])
    return [
        Pattern(rows, np.flatnonzero(~mask), np.flatnonzero(mask), y[np.ix_(rows, ~mask)])
        for mask, rows in zip(masks, groups, strict=True)
        if mask.any()
    ]
