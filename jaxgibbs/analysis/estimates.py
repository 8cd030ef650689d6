"""Gather the m analyses' estimates and variances into checked arrays with term names."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError
from jaxgibbs.tables.frames import listing


class Estimates(NamedTuple):
    terms: pd.Index  # (k,)
    values: np.ndarray  # (m, k)
    spread: np.ndarray  # variances (m, k) or covariances (m, k, k)
    df_complete: float = np.inf

    @property
    def variances(self) -> np.ndarray:
        return self.spread if self.spread.ndim == 2 else np.diagonal(self.spread, 0, 1, 2)

    @property
    def deviations(self) -> np.ndarray:
        """The estimates less their mean, which is exactly zero where they are identical."""
        shifted = self.values - self.values[0]
        return shifted - shifted.mean(axis=0)


def from_arrays(estimates: Any, variances: Any) -> Estimates:
    """Read one row of estimates, and one of variances or a covariance, for each imputation."""
    rows, spreads = per_imputation(estimates), per_imputation(variances)
    if len(rows) != len(spreads):
        raise InputError(
            f"There are estimates from {len(rows)} imputations but variances from "
            f"{len(spreads)}. Give both with one row for each imputation."
        )
    rows, spreads = [_labelled(row) for row in rows], [_labelled(row) for row in spreads]
    labelled = isinstance(rows[0], pd.Series)
    terms = rows[0].index if labelled else pd.RangeIndex(np.size(rows[0]))
    k = len(terms)
    shape = (k, k) if np.ndim(spreads[0]) == 2 else (k,)
    gathered = Estimates(
        terms,
        _stack(rows, terms, labelled, (k,), "estimates"),
        _stack(spreads, terms, labelled, shape, "variances"),
    )
    _check_values(gathered)
    return gathered


def from_results(results: Iterable[Any]) -> Estimates:
    """Read statsmodels results, or tuples (estimates, variances or covariance[, df])."""
    rows, spreads, dfs = zip(*map(_unpack, per_imputation(results)), strict=True)
    return from_arrays(rows, spreads)._replace(df_complete=float(min(dfs)))


def per_imputation(values: Any) -> list:
    """Split along the first axis, and refuse fewer than two imputations."""
    if isinstance(values, Mapping):
        values = pd.DataFrame(values)
    if isinstance(values, pd.DataFrame):
        values = [row for _, row in values.iterrows()]
    items = list(values) if np.iterable(values) else [values]
    if len(items) < 2:
        raise InputError(
            f"Pooling needs results from at least 2 imputations, to measure how they differ, "
            f"but got {len(items)}. Impute with a larger m, such as 20."
        )
    return items


def _labelled(item: Any) -> Any:
    return pd.Series(item) if isinstance(item, Mapping) else item


def _stack(items: list, terms: pd.Index, labelled: bool, shape: tuple, what: str) -> np.ndarray:
    stacked = np.empty((len(items), *shape))
    for i, item in enumerate(items):
        if labelled and isinstance(item, pd.Series | pd.DataFrame):
            item = _aligned(item, terms, f"The {what} of imputation {i + 1}")
        try:
            array = np.atleast_1d(np.asarray(item, dtype=np.float64))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The {what} of imputation {i + 1} are not all numbers ({error}). Convert them."
            ) from error
        if array.shape != shape:
            raise InputError(
                f"The {what} of imputation {i + 1} have shape {array.shape}, not {shape}. Give "
                "estimates as (m, k), and variances as (m, k) or covariances as (m, k, k)."
            )
        stacked[i] = array
    return stacked


def _aligned(item: Any, terms: pd.Index, subject: str) -> Any:
    for axis, labels in enumerate(item.axes):
        if labels.equals(terms) or labels.equals(pd.RangeIndex(len(terms))):
            continue
        if odd := set(labels) ^ set(terms):
            raise InputError(
                f"{subject} and the first estimates differ in the term(s) "
                f"{listing(sorted(odd, key=str))}. Fit the same model to every table; "
                "if a rare level comes and goes, merge it with another."
            )
        item = item.reindex(terms, axis=axis)
    return item


def _check_values(gathered: Estimates) -> None:
    variances = gathered.variances
    for bad, what in [
        (~np.isfinite(gathered.values), "an estimate that is not finite"),
        (~(np.isfinite(variances) & (variances >= 0)), "a variance that is negative or not finite"),
    ]:
        if bad.any():
            i, j = np.argwhere(bad)[0]
            raise InputError(
                f"Term {gathered.terms.tolist()[j]!r} has {what} in imputation {i + 1}. Check "
                "that the analysis converged there, and that its predictors are not collinear."
            )


def _unpack(result: Any) -> tuple[Any, Any, float]:
    if hasattr(result, "params") and hasattr(result, "cov_params"):
        return _unpack_statsmodels(result)
    if isinstance(result, tuple | list) and len(result) in (2, 3):
        return result[0], result[1], result[2] if len(result) == 3 else np.inf
    hint = " Did you forget to call .fit()?" if hasattr(result, "exog_names") else ""
    raise InputError(
        f"The analysis returned a {type(result).__name__}. It must return a statsmodels result, "
        f"or a pair (estimates, their variances or covariance).{hint}"
    )


def _unpack_statsmodels(result: Any) -> tuple[Any, Any, float]:
    params, covariance = result.params, np.asarray(result.cov_params())
    if hasattr(result, "fe_params"):
        # A mixed model's other parameters are variance ratios, which are far from normal.
        k = len(result.fe_params)
        params, covariance = result.fe_params, covariance[:k, :k]
    if np.ndim(params) == 2:  # one column an equation, which is how the covariance is ordered
        params = pd.DataFrame(params).unstack()
    elif not isinstance(params, pd.Series):
        names = getattr(getattr(result, "model", None), "exog_names", None) or ()
        params = pd.Series(params, index=names if len(names) == len(params) else None)
    # With cluster-robust errors, statsmodels counts the clusters and not the rows.
    df = getattr(result, "df_resid_inference", None) or getattr(result, "df_resid", None)
    return params, covariance, df or np.inf
