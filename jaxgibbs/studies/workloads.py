"""The simulated tables on which speed is measured."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxgibbs.errors import InputError


class Workload(NamedTuple):
    """Normal rows with correlation 0.6^|i - j|, and cells missing completely at random."""

    name: str
    rows: int
    columns: int
    missing: float
    num_chains: int = 4
    monotone: bool = False  # rows drop out for good, and the first column is complete

    def complete(self, seed: int = 0) -> np.ndarray:
        """Return the table before any cell is hidden."""
        lags = np.abs(np.subtract.outer(np.arange(self.columns), np.arange(self.columns)))
        noise = np.random.default_rng([seed, 0]).standard_normal((self.rows, self.columns))
        return noise @ np.linalg.cholesky(0.6**lags).T

    def matrix(self, seed: int = 0) -> np.ndarray:
        """Return the table, with NaN in its gaps."""
        values, rng = self.complete(seed), np.random.default_rng([seed, 1])
        if self.monotone:
            values[rng.random((self.rows, 1)) < np.linspace(0, 2 * self.missing, self.columns)] = (
                np.nan
            )
        else:
            values[rng.random(values.shape) < self.missing] = np.nan
        return values


WORKLOADS = {
    workload.name: workload
    for workload in (
        Workload("small", 200, 4, 0.1, num_chains=1024),
        Workload("tall", 1_000_000, 10, 0.2),
        Workload("survey", 20_000, 25, 0.1),
        Workload("wide", 20_000, 50, 0.1),
        Workload("wider", 5_000, 200, 0.1),
        Workload("monotone", 20_000, 25, 0.25, monotone=True),
        Workload("half", 2_000, 10, 0.5),
    )
}
STANDARD = ("small", "tall", "survey", "wide", "wider")


def named(names: Iterable[str]) -> list[Workload]:
    """Look workloads up by name."""
    try:
        return [WORKLOADS[name] for name in names]
    except KeyError as error:
        raise InputError(
            f"There is no workload {error}. Choose from {', '.join(WORKLOADS)}."
        ) from None
