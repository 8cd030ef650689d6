"""Linear and logistic regressions of completed tables, given by a formula."""

from collections.abc import Callable
from functools import partial, update_wrapper
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.analysis.fitted_models import Coding
from jaxgibbs.analysis.model_fitting import fit_linear, fit_logistic
from jaxgibbs.errors import InputError, warn
from jaxgibbs.phrases import listing
from jaxgibbs.tables import Table, as_table
from jaxgibbs.tables.formula_text import Sides, read_formula
from jaxgibbs.tables.formulas import Evaluated, Formula, evaluate

FAMILIES = ("linear", "logistic")


def as_function(analysis: Any) -> Callable[[Any], Any]:
    """Return an analysis that was given as a function or as a formula, for one set of tables."""
    if isinstance(analysis, str):
        return FormulaAnalysis(analysis)
    if not callable(analysis):
        raise InputError(
            f"The analysis is a {type(analysis).__name__}. Give a formula such as 'y ~ x', or a "
            "function of one completed table, such as lambda table: smf.ols('y ~ x', table).fit()."
        )
    return analysis


class FormulaAnalysis:
    """Fits one regression with statsmodels to table after table. Its terms run as Python.

    The first table fixes knots, centres and scales, so that a term means the same in all. With no
    `family`, it is logistic if the outcome has two values there; the later one is the event."""

    def __init__(self, text: str, family: str | None = None) -> None:
        self.text, self.family = text, family
        self._sides: Sides | None = None
        self._transforms: dict[str, Any] = {}
        self._has_told_of_gaps = False

    def read(self, table: Table) -> Sides:
        """Check the formula against a table's names, once."""
        self._sides = self._sides or read_formula(self.text, table, "formula")
        return self._sides

    def __call__(self, data: Any, incomplete: bool = False) -> Any:
        """Fit the rows that have all the formula's cells.

        Unless the table is known to be `incomplete`, a term that cannot be computed is an error."""
        table = as_table(data)
        sides = self.read(table)
        frame = self._whole_rows(table, sides.columns, incomplete)
        left, right = (self._evaluate(side, frame) for side in (sides.left, sides.right))
        usable = self._finite_rows(pd.concat([left.matrix, right.matrix], axis=1), incomplete)
        outcome, design = self._outcome(left.matrix[usable]), right.matrix[usable]
        self.family = self.family or ("logistic" if outcome.nunique() == 2 else "linear")
        if self.family == "linear":
            result, meaning = fit_linear(outcome, design, self.text), None
        else:
            meaning = _log_odds(outcome, left, table)
            result = fit_logistic((outcome == outcome.max()).astype(float), design, self.text)
        result.model.coding = Coding(meaning, right.memory.categories, {})
        return result

    def _whole_rows(self, table: Table, names: list[str], incomplete: bool) -> pd.DataFrame:
        columns = {name: table.column(table.names.index(name)) for name in names}
        frame = pd.DataFrame({name: x.reset_index(drop=True) for name, x in columns.items()})
        whole = frame.dropna()
        if whole.empty:
            raise InputError(f"No row has all of {listing(names)}, so {self.text!r} has no fit.")
        if len(whole) < len(frame) and not (incomplete or self._has_told_of_gaps):
            self._has_told_of_gaps = True
            warn(
                f"{self.text!r} leaves out {len(frame) - len(whole):,} of {len(frame):,} rows, in "
                f"which {listing(frame.columns[frame.isna().any()])} stayed missing."
            )
        return pd.DataFrame({name: _plain(whole[name]) for name in whole})

    def _evaluate(self, terms: list, frame: pd.DataFrame) -> Evaluated:
        from formulaic.transforms import basis_spline

        functions = {
            # A later table may reach beyond the first one's range.
            "bs": update_wrapper(partial(basis_spline, extrapolation="extend"), basis_spline),
            "exp10": partial(np.power, 10.0),  # formulaic's is x ** 10
        }
        evaluated = evaluate(terms, frame, Formula(self.text, self._transforms, {}), functions)
        self._transforms = evaluated.memory.transforms
        return evaluated

    def _finite_rows(self, terms: pd.DataFrame, incomplete: bool) -> pd.Series:
        finite = np.isfinite(terms)
        usable = finite.all(axis=1)
        if not (incomplete or usable.all()):
            raise InputError(
                f"In {self.text!r}, the term(s) {listing(terms.columns[~finite.all()])} are not "
                f"finite in {(~usable).sum():,} row(s), as the log of a negative imputed value is. "
                "Impute on that scale, with `transforms` or `bounds`."
            )
        return usable

    def _outcome(self, left: pd.DataFrame) -> pd.Series:
        """Return the one outcome; a category of two levels comes as two indicators."""
        if left.shape[1] == 1 or (left.shape[1] == 2 and (left.sum(axis=1) == 1).all()):
            return left.iloc[:, -1]
        raise InputError(
            f"The outcome of {self.text!r} has the parts {listing(left.columns)}. Give one column "
            "of numbers or of two levels; write a sum as I(a + b), or a level as I(y == 'yes')."
        )


def _plain(column: pd.Series) -> pd.Series:
    """Convert a column without gaps to a type that formulaic knows: numbers or a categorical."""
    if column.dtype == object:
        column = column.infer_objects()
    if column.dtype.kind in "iu":
        return column.astype(np.int64 if column.max() < 2**63 else np.uint64)
    if column.dtype.kind in "bf":
        return column.astype(np.float64)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    return column.astype(object).astype("category")


def _log_odds(outcome: pd.Series, left: Evaluated, table: Table) -> str:
    """Say what the estimates of a logistic regression are."""
    if outcome.nunique() != 2:
        raise InputError(
            f"A logistic regression needs an outcome with two values in every table, but "
            f"{outcome.name!r} has {outcome.nunique():,}. Fit a linear one, or write the outcome "
            "as I(y > 0)."
        )
    name, levels = outcome.name, [f"{value:.15g}" for value in sorted(outcome.unique())]
    if left.memory.categories:
        name, levels = next(iter(left.memory.categories.items()))
    elif name in table.names:
        column = table.column(table.names.index(name))
        levels = ["False", "True"] if pd.api.types.infer_dtype(column) == "boolean" else levels
    return f"log odds of {name} = {levels[-1]} (not {levels[0]})"
