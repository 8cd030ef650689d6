"""Least squares and logistic regression, as statsmodels results, whatever the terms' units.

statsmodels drops the directions of a design that are small beside its largest, so next to an
income cubed every other coefficient would be 0. Here it fits an orthonormal design instead, and
the result is turned back into the terms' own units.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.analysis.fitted_models import warn_of_separation
from jaxgibbs.errors import InputError
from jaxgibbs.phrases import listing

_SEPARATED = 1e-8  # a fitted probability this close to 0 or 1 in every row is a perfect fit
_REDUNDANT = 1e-11  # the share of a term's length that earlier terms must leave unexplained


def fit_linear(outcome: pd.Series, design: pd.DataFrame, formula: str) -> Any:
    from statsmodels.regression.linear_model import OLS, OLSResults, RegressionResultsWrapper

    basis, back = _orthonormal(design, formula)
    model = _in_own_units(OLS, OLS(outcome, basis), outcome, design)
    # What statsmodels' own fit leaves on the model, for robust errors and summaries.
    model.pinv_wexog, model.normalized_cov_params = back @ basis.T, back @ back.T
    model.rank = design.shape[1]
    model.wexog_singular_values = np.linalg.svd(design, compute_uv=False)
    params = model.pinv_wexog @ outcome.to_numpy()
    return RegressionResultsWrapper(OLSResults(model, params, model.normalized_cov_params))


def fit_logistic(event: pd.Series, design: pd.DataFrame, formula: str) -> Any:
    from statsmodels.genmod.families import Binomial
    from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper

    basis, back = _orthonormal(design, formula)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # separation is reported below
        fit = GLM(event.to_numpy(), basis, family=Binomial()).fit()
        certain = np.abs(fit.fittedvalues - event.to_numpy()) < _SEPARATED
    if not fit.converged or certain.all():
        raise InputError(
            f"The predictors of {formula!r} separate the outcome perfectly, so the logistic "
            "regression has no estimate. Remove the predictor that does it, or merge rare levels."
        )
    model = _in_own_units(GLM, fit.model, event, design, family=Binomial())
    model.scaletype, model.scale, model.mu = None, fit.scale, fit.mu
    result = GLMResults(model, back @ fit.params, back @ fit.cov_params() @ back.T, fit.scale)
    result.method, result.converged, result.fit_history = fit.method, True, fit.fit_history
    if certain.any():
        warn_of_separation(design.columns, design.to_numpy(), result.bse)
    return GLMResultsWrapper(result)


def _in_own_units(
    kind: Any, twin: Any, outcome: pd.Series, design: pd.DataFrame, **options: Any
) -> Any:
    """Make a model of the design, with the rank and constant found in its orthonormal `twin`."""
    model = kind(outcome, design, **options)
    model.k_constant = model.data.k_constant = twin.k_constant
    model.df_model, model.df_resid = twin.df_model, twin.df_resid
    return model


def _orthonormal(design: pd.DataFrame, formula: str) -> tuple[np.ndarray, np.ndarray]:
    """Return Q with orthonormal columns, and B with design @ B = Q."""
    from scipy.linalg import solve_triangular

    rows, k = design.shape
    if not k:
        raise InputError(f"{formula!r} has no term. For the mean alone, write 'y ~ 1'.")
    if rows <= k:
        raise InputError(f"{formula!r} has {k:,} terms but only {rows:,} rows. Use fewer terms.")
    values = design.to_numpy()
    lengths = np.maximum(np.linalg.norm(values, axis=0), np.finfo(float).tiny)
    basis, root = np.linalg.qr(values / lengths)
    if len(redundant := design.columns[np.abs(np.diag(root)) < _REDUNDANT]):
        raise InputError(
            f"In {formula!r}, the term(s) {listing(redundant)} are constant or repeat earlier "
            "ones, so they have no estimate. Remove them."
        )
    return basis, solve_triangular(root, np.eye(k)) / lengths[:, None]
