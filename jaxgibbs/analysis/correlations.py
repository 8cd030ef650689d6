"""Correlations and R squared, pooled on Fisher's z scale, where they are close to normal."""

from collections.abc import Iterable
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.analysis.estimates import per_imputation
from jaxgibbs.analysis.pooling import pool
from jaxgibbs.errors import InputError
from jaxgibbs.tables import as_table, column_numbers

__all__ = ["pool_correlations", "pool_r_squared"]

_LARGEST = 1 - 1e-15  # keeps the z of a perfect correlation finite


def pool_correlations(
    tables: Iterable[Any], columns: Iterable[Any] | None = None, *, prob: float = 0.95
) -> pd.DataFrame:
    """Pool the Pearson correlations of completed tables: of `columns`, or all numeric ones.

    Returns one row a pair: estimate, df, p_value, conf_low, conf_high, riv and fmi. A pair uses
    the rows that have both cells, and is NaN if a column is constant or such rows are under 4."""
    wanted = None if columns is None else [columns] if isinstance(columns, str) else list(columns)
    pairs = per_imputation(_fisher_z(table, wanted) for table in tables)
    if not all(pair.index.equals(pairs[0].index) for pair in pairs):
        raise InputError("The tables differ in their numeric columns. Name some in `columns`.")
    defined = np.all([pair.notna().all(axis=1) for pair in pairs], axis=0)
    z, variances = ([pair[part][defined] for pair in pairs] for part in ("z", "variance"))
    pooled = pool(z, variances, prob=prob).drop(columns=["std_error", "mc_error"])
    ends = ["estimate", "conf_low", "conf_high"]
    pooled[ends] = np.tanh(pooled[ends])
    return pooled.reindex(pairs[0].index)


def pool_r_squared(
    results: Iterable[Any],
    num_rows: int | None = None,
    *,
    adjusted: bool = False,
    prob: float = 0.95,
) -> pd.Series:
    """Pool the R squared of linear statsmodels results, or of numbers from `num_rows` rows.

    Returns estimate, conf_low, conf_high and fmi, by Harel's method. A negative R counts as 0."""
    fits = [_r_squared(result, num_rows, adjusted) for result in per_imputation(results)]
    squares, rows = np.array(fits, dtype=np.float64).T
    if not ((squares <= 1) & (rows > 3)).all():
        raise InputError("Pooling R squared needs values of at most 1, each from 4 or more rows.")
    z = np.sign(squares) * np.arctanh(np.minimum(np.sqrt(np.abs(squares)), _LARGEST))
    pooled = pool(z, 1 / (rows - 3), prob=prob).iloc[0]
    margin = NormalDist().inv_cdf((1 + prob) / 2) * pooled["std_error"]
    ends = np.tanh(np.maximum(pooled["estimate"] + np.array([0, -margin, margin]), 0)) ** 2
    name = "adjusted_r_squared" if adjusted else "r_squared"
    return pd.Series(
        [*ends, pooled["fmi"]], ["estimate", "conf_low", "conf_high", "fmi"], name=name
    )


def _r_squared(result: Any, num_rows: int | None, adjusted: bool) -> tuple[float, float]:
    if hasattr(result, "rsquared"):
        return result.rsquared_adj if adjusted else result.rsquared, result.nobs
    if pd.api.types.is_number(result) and num_rows is not None:
        return result, num_rows
    raise InputError(
        f"A {type(result).__name__} gives no R squared with a number of rows. "
        "Give the results of linear models, or numbers and `num_rows`."
    )


def _fisher_z(data: Any, columns: list | None) -> pd.DataFrame:
    """Return z and its variance 1 / (n - 3) for each pair of columns."""
    table = as_table(data)
    if columns is None:
        kinds = [table.column(j).infer_objects().dtype.kind for j in range(table.num_columns)]
        positions = [j for j, kind in enumerate(kinds) if kind in "biuf"]
    else:
        positions = [j for label in columns for j in table.positions(label, "columns")]
    if len(positions) < 2:
        raise InputError("Correlations need two numeric columns. Name them in `columns`.")
    values = np.column_stack([column_numbers(table, j) for j in positions])
    seen = (~np.isnan(values)).astype(np.float64)
    first, second = np.triu_indices(len(positions), 1)
    r = pd.DataFrame(values).corr(min_periods=4).to_numpy()[first, second]
    names = np.array(table.names)[positions]
    return pd.DataFrame(
        {
            "z": np.arctanh(np.clip(r, -_LARGEST, _LARGEST)),
            "variance": 1 / np.maximum((seen.T @ seen)[first, second] - 3, 1),
        },
        index=pd.MultiIndex.from_arrays([names[first], names[second]], names=["first", "second"]),
    )
