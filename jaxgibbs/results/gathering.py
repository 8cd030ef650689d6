"""Analyse each completed table, and gather the estimates."""

import ast
from collections.abc import Callable, Iterable
from itertools import chain, islice
from typing import Any

import numpy as np

from jaxgibbs.analysis.estimates import Estimates, from_results
from jaxgibbs.analysis.formula_analyses import FormulaAnalysis
from jaxgibbs.analysis.model_fitting import with_other_outcomes
from jaxgibbs.results.completions import Completions
from jaxgibbs.spec.finishing import Finishing
from jaxgibbs.tables import locate_columns

_OUTCOME_CELLS = 2**24


class Gatherer:
    """Gathers an analysis of some imputations, as they are or with another finishing.

    If only the outcome of a linear regression was imputed, as in a trial, all tables have one
    design. No further table is then made, and their fits are one product of matrices.
    """

    def __init__(self, completions: Completions, function: Callable[[Any], Any]) -> None:
        self._completions, self._function = completions, function
        self.first = function(completions.imputation(0))  # which fixes knots and centres
        self._outcome = self._lone_outcome()

    def gather(
        self, drawn: Iterable[np.ndarray] | None = None, finishing: Finishing | None = None
    ) -> Estimates:
        """`drawn` holds each imputation's gaps, for a caller that has them."""
        completions, function = self._completions, self._function
        drawn = completions.all_gaps() if drawn is None else drawn
        schema, gaps, own = (
            completions.schema,
            completions.rows.gaps,
            finishing or completions.finishing,
        )
        if self._outcome is None:
            done = [] if finishing else [self.first]
            drawn = islice(drawn, len(done), None)
            tables = (own.complete(schema, completions.table, gaps, values) for values in drawn)
            return from_results(chain(done, map(function, tables)))
        assert isinstance(function, FormulaAnalysis)
        span, column = gaps.spans[self._outcome], completions.rows.matrix[:, self._outcome].copy()
        outcomes = []
        for values in drawn:
            column[gaps.rows[span]] = own.finished(schema, gaps, values)[span]
            outcomes.append(column[function.rows])
        estimates, covariances, r_squared = with_other_outcomes(self.first, np.array(outcomes))
        pattern = from_results([self.first] * min(len(outcomes), 2))
        return pattern._replace(values=estimates, spread=covariances, r_squared=r_squared)

    def _lone_outcome(self) -> int | None:
        """Return the matrix's column that is the outcome, if nothing else differs between fits."""
        function, completions = self._function, self._completions
        if not (isinstance(function, FormulaAnalysis) and function.is_least_squares):
            return None
        sides, schema = function.read(completions.table), completions.schema
        where = locate_columns(schema, completions.table)
        names = [completions.table.names[where[column.name]] for column in schema.modelled]
        match [factor.tree for term in sides.left for factor in term]:
            case [ast.Name(name)] if name in names and sides.is_plain:
                j = names.index(name)
            case _:
                return None
        is_gap = np.isnan(completions.rows.matrix)
        varying = {x for x, own in zip(names, is_gap[function.rows].T, strict=True) if own.any()}
        chosen_by = set(function.condition.columns if function.condition else ())
        varying |= {
            x for x, own in zip(names, is_gap.T, strict=True) if x in chosen_by and own.any()
        }
        others = {x for term in sides.terms for factor in term for x in factor.columns} | chosen_by
        rules = completions.finishing.rules
        if rules and not rules.conditions.keys().isdisjoint([*sides.columns, *chosen_by]):
            return None  # then each table has other rows
        if any(column.is_block for column in schema.modelled):
            return None
        is_plain = not (schema.modelled[j].is_category or schema.modelled[j].clock)
        is_small = len(function.rows) * len(completions.draws) <= _OUTCOME_CELLS
        is_fixed = others.isdisjoint({*varying, *completions.finishing.derived})
        return j if is_plain and is_small and is_fixed else None
