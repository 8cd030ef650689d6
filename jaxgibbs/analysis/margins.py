"""Predicted margins and average marginal effects of a formula's fit, by the delta method."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxgibbs.analysis.estimates import read_result
from jaxgibbs.analysis.fitted_models import Reading
from jaxgibbs.analysis.formula_analyses import FormulaAnalysis
from jaxgibbs.errors import InputError
from jaxgibbs.phrases import listing
from jaxgibbs.tables import as_table
from jaxgibbs.tables.column_values import level_codes, parse_number
from jaxgibbs.tables.formula_text import columns_of
from jaxgibbs.tables.regressions import designs_of

_STEP = 1e-5  # of a column's range, for a central difference
_MOST_VALUES = 12


class Predictions:
    """One table's fit, and the mean of its predictions when columns are set to other values."""

    def __init__(self, analysis: FormulaAnalysis, data: Any) -> None:
        self._sides = sides = analysis.read(table := as_table(data))
        if sides.is_survival or sides.random:
            raise InputError(
                f"Margins need a linear, logistic or Poisson regression without random effects, "
                f"and {analysis.text!r} is none. Use `contrast` or `exponentiate` instead."
            )
        self._fit = read_result(result := analysis(table))
        self._frame, self._memory, self._family = analysis.frame, analysis.memory, analysis.family
        self._outcome, sample = result.model.endog_names, analysis.sample
        weights = sample.weights[analysis.rows] if sample else np.ones(len(self._frame))
        self._weights = weights / weights.sum()

    def margins(self, at: Any) -> Reading:
        """`at` is a column, a list of them, or {column: values}. Every combination is a row."""
        asked = at if isinstance(at, Mapping) else dict.fromkeys(self._names(at, ()))
        values = {name: self._values(name, asked[name]) for name in self._names(list(asked), ())}
        found = {}
        for own in product(*values.values()):
            setting = dict(zip(values, own, strict=True))
            label = ", ".join(f"{name} = {_spelt(value)}" for name, value in setting.items())
            found[label or "All rows"] = self._mean(setting)
        return self._reading(found, f"predicted {self._quantity}")

    def effects(self, columns: Any) -> Reading:
        """A category's levels are set against its first, and so is a column of 0 and 1."""
        found = {}
        for name in self._names(columns, columns_of(self._sides.right)):
            if (levels := self._levels(name)) is None:
                x = self._frame[name].astype(float)
                step = _STEP * np.ptp(x)
                found[name] = (
                    self._mean({name: x + step / 2}) - self._mean({name: x - step / 2})
                ) / step
                continue
            first, *rest = (self._mean({name: level}) for level in levels)
            for level, mean in zip(levels[1:], rest, strict=True):
                found[f"{name}: {_spelt(level)} - {_spelt(levels[0])}"] = mean - first
        return self._reading(found, f"effects on the {self._quantity}")

    @property
    def _quantity(self) -> str:
        if self._family == "logistic":
            return f"probability{str(self._fit.coding.meaning).removeprefix('log odds')}"
        return f"mean of {self._outcome}"

    def _mean(self, setting: Mapping[str, Any]) -> np.ndarray:
        """Return the mean prediction, and then its gradient in the coefficients."""
        frame = self._frame.copy()
        for name, value in setting.items():
            is_category = isinstance(dtype := frame[name].dtype, pd.CategoricalDtype)
            frame[name] = pd.Series(value, frame.index, dtype if is_category else None)
        designs = designs_of(self._sides, frame, self._memory)
        X = designs.fixed[self._fit.values.index].to_numpy()
        means = X @ self._fit.values.to_numpy() + designs.offsets.sum(axis=1).to_numpy()
        slopes = np.ones(len(X))
        if self._family == "logistic":
            means, slopes = expit(means), expit(means) * expit(-means)
        elif self._family == "poisson":
            means = slopes = np.exp(means)
        return np.append(self._weights @ means, self._weights * slopes @ X)

    def _reading(self, found: dict[str, np.ndarray], meaning: str) -> Reading:
        rows, fit = np.array(list(found.values())), self._fit
        values, gradients = pd.Series(rows[:, 0], list(found)), rows[:, 1:]
        covariance = gradients @ fit.spread @ gradients.T
        return Reading(values, covariance, fit.df, fit.rows, fit.coding._replace(meaning=meaning))

    def _names(self, given: Any, default: Any) -> list[str]:
        known = columns_of(self._sides.terms)
        names = default if given is None else given if pd.api.types.is_list_like(given) else [given]
        if others := [name for name in names if name not in known]:
            raise InputError(f"{others[0]!r} is not a predictor. Choose from {listing(known)}.")
        if not (names or default == ()):
            raise InputError(f"{self._memory.text!r} has no predictor to take the effect of.")
        return list(names)

    def _levels(self, name: str) -> list | None:
        """Return the values of a column that the formula takes as a category, or of 0 and 1."""
        column = self._frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return list(column.cat.remove_unused_categories().cat.categories)
        factors = (x for term in self._sides.terms for x in term if x.columns == [name])
        is_coded = any(factor.text.startswith("C(") for factor in factors)
        return sorted(column.unique()) if is_coded or column.isin((0, 1)).all() else None

    def _values(self, name: str, given: Any) -> list:
        levels, column = self._levels(name), self._frame[name]
        if given is None:
            if levels is None and column.nunique() > _MOST_VALUES:
                raise InputError(
                    f"{name!r} has many values. Give some, as in {{{name!r}: [1, 2]}}."
                )
            return levels or sorted(column.unique())
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        if levels and not (column.dtype.kind in "iuf" and len(levels) == 2):
            if max(codes := level_codes(values, levels), default=len(levels)) < len(levels):
                return [levels[code] for code in codes]
        elif values and None not in (numbers := [parse_number(x) for x in values]):
            return numbers
        wanted = f"some of {listing(levels)}" if levels else "numbers"
        raise InputError(f"`at` gives {name!r} the values {given!r}. Give {wanted}.")


def _spelt(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
