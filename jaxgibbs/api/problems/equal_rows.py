"""What makes a row's Monte Carlo mean depend on the row alone, and not on its batch."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.api.problem import Problem
from jaxgibbs.tables import Table
from jaxgibbs.tables.clusters import Clustering


def content_numbers(matrix: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Return numbers to pick the rows' noise, which equal rows share wherever they stand."""
    # The last digits of orthonormal covariates can vary with the batch. Adding 0 turns -0 into 0.
    cells = np.hstack([np.nan_to_num(matrix, nan=np.inf), covariates.round(6)]) + 0.0
    hashes = pd.util.hash_pandas_object(pd.DataFrame(cells), index=False).to_numpy()
    return (hashes >> np.uint64(33)).astype(np.int64)


class LoneRows(Clustering):
    """Clusters whose new rows tell each other nothing. In an unseen one, each row is alone."""

    def codes(self, table: Table) -> np.ndarray:
        codes = super().codes(table)
        unseen = codes >= len(self.labels)
        return np.where(unseen, len(self.labels) + np.cumsum(unseen) - 1, codes)


def with_lone_rows(problem: Any) -> Problem:
    """Return the problem with `LoneRows` for its clusters, or for those of each of its groups."""
    if parts := getattr(problem, "parts", None):
        return replace(problem, parts=tuple(map(with_lone_rows, parts)))
    if clustering := getattr(problem, "clustering", None):
        return replace(problem, clustering=LoneRows(**vars(clustering)))
    return problem
