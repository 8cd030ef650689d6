"""Linear and logistic regressions of one completed table, given by a formula."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError, warn
from jaxgibbs.tables import as_table
from jaxgibbs.tables.frames import listing

FAMILIES = ("linear", "logistic")
_SEPARATED = 1e-8  # a fitted probability this close to 0 or 1 in every row is a perfect fit
_RUNAWAY = 100  # a standard error, in log odds for one standard deviation of a term


def as_function(analysis: Any) -> Callable[[Any], Any]:
    """Return an analysis that was given as a function or as a formula."""
    if isinstance(analysis, str):
        return partial(fit_formula, analysis)
    if not callable(analysis):
        raise InputError(
            f"The analysis is a {type(analysis).__name__}. Give a formula such as 'y ~ x', or a "
            "function of one completed table, such as lambda table: smf.ols('y ~ x', table).fit()."
        )
    return analysis


def formula_columns(formula: str, data: Any) -> set[str]:
    """Check a formula against a table's names, and return the columns that it uses."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    table = as_table(data)
    context = {"__formulaic_variables_available__": table.names}  # what "." stands for
    try:
        parsed: Any = Formula(formula, _context=context)
    except (FormulaicError, SyntaxError) as error:
        raise _unusable(formula, error) from error
    if not hasattr(parsed, "lhs") or not len(parsed.lhs):
        raise InputError(f"The formula {formula!r} has no outcome. Write it as 'y ~ x1 + x2'.")
    for term in (*parsed.lhs, *parsed.rhs):
        for factor in getattr(term, "factors", ()):
            if factor.eval_method.value == "lookup":
                table.positions(factor.expr, "formula")
    # A name such as Solar.R is also valid Python, for which formulaic reports only its root.
    roots = {str(variable) for variable in parsed.required_variables}
    return {
        name
        for name in table.names
        if name in roots or (name.partition(".")[0] in roots and name in formula)
    }


def fit_formula(
    formula: str, data: Any, family: str | None = None, incomplete: bool = False
) -> Any:
    """Fit a regression with statsmodels, to the rows that have all its cells.

    With no `family`, it is logistic if the outcome has two values; the later one is the event.
    Unless the table is known to be `incomplete`, a term that cannot be computed is an error."""
    from statsmodels.genmod.families import Binomial
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.regression.linear_model import OLS

    outcome, design = _matrices(formula, data, incomplete)
    two_valued = outcome.nunique() == 2
    if family == "linear" or (family is None and not two_valued):
        return OLS(outcome, design).fit()
    if not two_valued:
        raise InputError(
            f"A logistic regression needs an outcome with two values, but {outcome.name!r} has "
            f"{outcome.nunique():,}. Fit a linear one, or write the outcome as I(y > 0)."
        )
    event = (outcome == outcome.max()).astype(float)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # separation is reported below
        result = GLM(event, design, family=Binomial()).fit()
        certain = np.abs(result.fittedvalues - event) < _SEPARATED
    if not result.converged or certain.all():
        raise InputError(
            f"The predictors of {formula!r} separate the outcome perfectly, so the logistic "
            "regression has no estimate. Remove the predictor that does it, or merge rare levels."
        )
    if len(runaway := design.columns[result.bse * design.std() > _RUNAWAY]) and certain.any():
        warn(
            f"In {formula!r}, the term(s) {listing(runaway)} predict the outcome perfectly in some "
            "rows, so their estimates and standard errors mean nothing. Merge rare levels."
        )
    return result


def _matrices(formula: str, data: Any, incomplete: bool) -> tuple[pd.Series, pd.DataFrame]:
    from formulaic import model_matrix
    from formulaic.errors import FormulaicError

    table = as_table(data)
    used = formula_columns(formula, table)
    columns = {name: table.column(j) for j, name in enumerate(table.names) if name in used}
    frame = pd.DataFrame({name: x.reset_index(drop=True) for name, x in columns.items()}).dropna()
    frame = pd.DataFrame({name: _plain(frame[name]) for name in frame})
    if frame.empty:
        raise InputError(f"No row has all of {listing(columns)}, so {formula!r} cannot be fitted.")
    try:
        with np.errstate(all="ignore"):
            left, design = model_matrix(formula, frame, context={})
    except (FormulaicError, ValueError, TypeError) as error:
        raise _unusable(formula, error) from error
    left, design = pd.DataFrame(left).astype(float), pd.DataFrame(design).astype(float)
    finite = np.isfinite(left).all(axis=1) & np.isfinite(design).all(axis=1)
    if (lost := len(frame) - finite.sum()) and not incomplete:
        raise InputError(
            f"A term of {formula!r} is not finite in {lost:,} row(s), as the log of a negative "
            "imputed value is. Impute on that scale, with `transforms` or `bounds`."
        )
    _check_rank(formula, design[finite])
    return _outcome(formula, left[finite]), design[finite]


def _plain(column: pd.Series) -> pd.Series:
    """Convert a column without gaps to a type that formulaic knows: floats or a categorical."""
    if column.dtype == object:
        column = column.infer_objects()
    if column.dtype.kind in "iu":
        return column.astype(np.int64)
    if column.dtype.kind in "bf":
        return column.astype(np.float64)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    return column.astype(object).astype("category")


def _outcome(formula: str, left: pd.DataFrame) -> pd.Series:
    """Return the one outcome; a category of two levels comes as two indicators."""
    if left.shape[1] == 1 or (left.shape[1] == 2 and (left.sum(axis=1) == 1).all()):
        return left.iloc[:, -1]
    raise InputError(
        f"The outcome of {formula!r} has the parts {listing(left.columns)}. Give one column of "
        "numbers or of two levels, or pick a level, as in I(y == 'yes')."
    )


def _check_rank(formula: str, design: pd.DataFrame) -> None:
    rows, k = design.shape
    if rows <= k:
        raise InputError(f"{formula!r} has {k:,} terms but only {rows:,} rows. Use fewer terms.")
    values = design.to_numpy()
    lengths = np.maximum(np.linalg.norm(values, axis=0), np.finfo(float).tiny)
    pivots = np.abs(np.diag(np.linalg.qr(values / lengths, mode="r")))
    if len(redundant := design.columns[pivots < 1e-11]):
        raise InputError(
            f"In {formula!r}, the term(s) {listing(redundant)} are constant or repeat earlier "
            "ones, so they have no estimate. Remove them."
        )


def _unusable(formula: str, error: Exception) -> InputError:
    cause = str(error).splitlines()[0].rstrip(".")
    return InputError(
        f"Cannot use the formula {formula!r}: {cause}. Write it as 'y ~ x1 + x2', with backticks "
        "around a name that holds spaces or signs."
    )
