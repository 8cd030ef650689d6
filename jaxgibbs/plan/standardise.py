"""Centre and scale columns on the host, in float64, so that kernels see numbers near 1."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxgibbs import priors
from jaxgibbs.errors import InputError

_SCALE_LIMIT = 1e140  # a variance, with room for its posterior's tails, must be a float64


class Units(NamedTuple):
    center: np.ndarray  # (p,)
    scale: np.ndarray  # (p,)


def observed_units(matrix: np.ndarray, names: Sequence[str]) -> Units:
    """Return the mean and standard deviation of each column's observed cells."""
    center, scale = np.empty((2, matrix.shape[1]))
    for j, name in enumerate(names):
        values = matrix[:, j][~np.isnan(matrix[:, j])]
        if len(values) < 2 or values.min() == values.max():
            raise InputError(
                f"Column {name!r} has fewer than two different observed values, so it has no "
                "spread to model. Exclude it."
            )
        with np.errstate(all="ignore"):
            center[j], scale[j] = values.mean(), values.std(ddof=1)
        if not 1 / _SCALE_LIMIT < scale[j] < _SCALE_LIMIT:
            raise InputError(
                f"Column {name!r} has values so large or so small that its variance is not a "
                "floating-point number. Change its units."
            )
    return Units(center, scale)


def design_rows(
    matrix: np.ndarray, units: Units, covariates: np.ndarray | None, order: Literal["C", "F"] = "C"
) -> np.ndarray:
    """Return the rows [1, covariates, standardised columns], with NaN in the gaps."""
    first = 1 if covariates is None else 1 + covariates.shape[1]
    rows = np.empty((len(matrix), first + matrix.shape[1]), order=order)
    rows[:, 0] = 1
    if covariates is not None:
        rows[:, 1:first] = covariates
    np.subtract(matrix, units.center, out=rows[:, first:])
    rows[:, first:] /= units.scale
    return rows


def standardised_prior(
    prior: priors.Prior | None, matrix: np.ndarray, units: Units, names: Sequence[str]
) -> priors.Canonical:
    """Check a prior against a matrix, and map it onto the standardised columns."""
    observed = ~np.isnan(matrix)
    num_rows, num_complete = int(observed.any(axis=1).sum()), int(observed.all(axis=1).sum())
    return priors.canonical(prior, *units, num_rows, observed.sum(axis=0), names, num_complete)
