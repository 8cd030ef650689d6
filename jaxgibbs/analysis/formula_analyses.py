"""Regressions of completed tables, given by a formula."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.analysis import model_fitting
from jaxgibbs.analysis.design_fits import fit_on_sample
from jaxgibbs.analysis.fitted_models import Coding
from jaxgibbs.analysis.mixed_models import MixedFitter, fit_linear_mixed
from jaxgibbs.errors import InputError, warn
from jaxgibbs.options import FAMILIES, check_choice
from jaxgibbs.phrases import listing
from jaxgibbs.tables import Table, as_table
from jaxgibbs.tables.conditions import Condition
from jaxgibbs.tables.formula_text import Sides, read_formula
from jaxgibbs.tables.formulas import Evaluated, Formula
from jaxgibbs.tables.regressions import (
    Designs,
    Outcome,
    check_family,
    designs_of,
    evaluate_terms,
    outcome_of,
    plain_frame,
    raw_frame,
)
from jaxgibbs.tables.survey import Sample, Survey


class FormulaAnalysis:
    """Fits one regression with statsmodels to table after table. Its terms run as Python.

    The first table fixes knots, centres and scales, so that a term means the same in all. With no
    `family`, it is logistic if the outcome has two values there; the later one is the event.

    Args:
        transforms: Knots and the like that are fixed already.
        logistic_mixed: Fits what statsmodels cannot.
        review: Is shown the formula and the rows of the first fit.
        where: A condition that picks the rows.
        survey: The design that makes the fits weighted, and their variances its own.
        skipped: The columns that skip rules leave empty in some rows.
    """

    def __init__(
        self, text: str, family: str | None = None, transforms: dict[str, Any] | None = None,
        logistic_mixed: MixedFitter | None = None,
        review: Callable[[Sides, Table, np.ndarray], None] | None = None, where: str | None = None,
        survey: Survey | None = None, skipped: Collection[str] = (),
    ) -> None:  # fmt: skip
        check_choice("family", family, (*FAMILIES, None))
        self.text, self.family = text, family
        self._sides: Sides | None = None
        self._transforms = dict(transforms or {})
        self._logistic_mixed, self._review = logistic_mixed, review
        self._has_told_of_gaps, self._where = False, where
        self.condition: Condition | None = None
        self._survey, self._skipped = survey, set(skipped)
        self.sample: Sample | None = None  # the design of the first table, which all share
        self.frame, self.memory = pd.DataFrame(), Formula(text, {}, {})  # of the last fit

    @property
    def is_least_squares(self) -> bool:
        return self.family == "linear" and not self._survey

    @property
    def rows(self) -> np.ndarray:
        """The positions of the rows of the last fit."""
        return self.frame.index.to_numpy()

    def read(self, table: Table) -> Sides:
        """Check the formula against a table's names, once."""
        if self._sides is None:
            self._sides = read_formula(self.text, table, "formula")
            check_family(self.text, self._sides, self.family)
            if self._where is not None:
                self.condition = Condition.read(self._where, table, "where")
            self.sample = self._survey.sample(table) if self._survey else None
        return self._sides

    def __call__(self, data: Any, incomplete: bool = False) -> Any:
        """Fit the rows that have all the formula's cells.

        Unless the table is known to be `incomplete`, a term that cannot be computed is an error."""
        table = as_table(data)
        sides = self.read(table)
        frame = self._whole_rows(table, sides.columns, incomplete)
        left = evaluate_terms(sides.left, frame, Formula(self.text, self._transforms, {}))
        designs = designs_of(sides, frame, Formula(self.text, left.memory.transforms, {}))
        self._transforms = designs.memory.transforms
        usable = self._finite_rows(pd.concat([left.matrix, designs.together], axis=1), incomplete)
        outcome = outcome_of(self.text, sides, left.matrix[usable], self.family)
        self.family, self.frame, self.memory = outcome.family, frame[usable], designs.memory
        clusters = None if sides.cluster is None else pd.factorize(frame[sides.cluster][usable])[0]
        result = self._fit(outcome, designs.some(usable), clusters)
        meaning = _meaning(outcome, left, usable, table)
        if getattr(result.model, "is_sampled", False):
            meaning = f"{meaning}, as posterior means"
        may_vary = not self._skipped.isdisjoint(sides.columns)
        result.model.coding = Coding(meaning, designs.memory.categories, {}, may_vary)
        if review := self._review:
            self._review = None
            review(sides, table, self.rows)
        return result

    def _fit(self, outcome: Outcome, designs: Designs, clusters: np.ndarray | None) -> Any:
        if self.sample:
            return fit_on_sample(outcome, designs, self.sample, self.rows)
        if clusters is None:
            return model_fitting.fit(outcome, designs)
        if not 0 < clusters.max() < len(clusters) - 1:
            raise InputError(
                f"The random effects of {self.text!r} need several clusters, some of two or more "
                "rows. Leave them out."
            )
        fitter = fit_linear_mixed if outcome.family == "linear" else self._logistic_mixed
        assert fitter is not None
        return fitter(outcome.values, designs, clusters)

    def _whole_rows(self, table: Table, names: list[str], incomplete: bool) -> pd.DataFrame:
        frame = raw_frame(table, names)
        if self.condition and (frame := frame[self.condition.holds(table)]).empty:
            raise InputError(f"No row meets where={self._where!r}. Check the column's values.")
        whole = frame.dropna()
        if whole.empty:
            raise InputError(f"No row has all of {listing(names)}, so {self.text!r} has no fit.")
        is_expected = self._skipped.issuperset(frame.columns[frame.isna().any()])
        if not (is_expected or incomplete or self._has_told_of_gaps):
            self._has_told_of_gaps = True
            warn(
                f"{self.text!r} leaves out {len(frame) - len(whole):,} of {len(frame):,} rows, in "
                f"which {listing(frame.columns[frame.isna().any()])} stayed missing."
            )
        return plain_frame(whole)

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


def _meaning(outcome: Outcome, left: Evaluated, usable: pd.Series, table: Table) -> str | None:
    """Say what the estimates are, unless the regression is linear."""
    name = outcome.values.name
    if outcome.family != "logistic":
        meanings = {"poisson": f"logs of the rate of {name}", "cox": "log hazard ratios"}
        return meanings.get(outcome.family)
    levels = [f"{value:.15g}" for value in sorted(left.matrix[usable].iloc[:, -1].unique())]
    if left.memory.categories:
        name, levels = next(iter(left.memory.categories.items()))
    elif name in table.names:
        column = table.column(table.names.index(name))
        levels = ["False", "True"] if pd.api.types.infer_dtype(column) == "boolean" else levels
    return f"log odds of {name} = {levels[-1]} (not {levels[0]})"
