"""Score a prediction task after each way of treating gaps. Test rows inform no fit."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError
from jaxgibbs.results.completions import Completions
from jaxgibbs.tables import Schema, as_table, encode, infer_schema

METHODS = ("original", "listwise", "mean", "bayes")
_TEST_SHARE = 0.25
_FEWEST_ROWS = 5
_TREES = 50


class Task:
    """Predict the column at position `target` of a frame from those at positions `features`."""

    def __init__(
        self,
        frame: pd.DataFrame,
        target: int,
        features: list[int],
        types: Mapping[Hashable, Any],
        estimators: Mapping[str, Any] | None,
    ) -> None:
        self._frame, self._estimators = frame, estimators
        self._inputs = [j for j in range(frame.shape[1]) if j != target]
        self._features = [self._inputs.index(j) for j in features]
        self._schema = _schema_of(frame, features, types)
        try:
            outcome = _schema_of(frame, [target], types)
        except InputError as error:
            raise InputError(
                f"The target {frame.columns[target]!r} must hold numbers or a few categories, and "
                "not be constant. Choose another, or give its type in `types`."
            ) from error
        self._y = encode(outcome, as_table(frame.iloc[:, [target]]))[:, 0]
        self.classifies = outcome.modelled[0].is_category
        if (known := int(np.isfinite(self._y).sum())) < 4 * _FEWEST_ROWS:
            raise InputError(
                f"The target {frame.columns[target]!r} has {known} known values. Scoring on "
                f"held-out rows needs {4 * _FEWEST_ROWS} or more."
            )
        if estimators is not None and not (isinstance(estimators, Mapping) and estimators):
            raise InputError("`estimators` must map names to scikit-learn estimators.")

    def scores(
        self, damaged: pd.DataFrame, impute: Callable[[pd.DataFrame], Completions], seed: int
    ) -> pd.DataFrame:
        """Return the test score of each estimator (rows) under each method, for one split.

        `impute` fits a model to the training rows that it is given, which lack the target."""
        whole, damaged = (frame.iloc[:, self._inputs] for frame in (self._frame, damaged))
        original, holed = self._codes(whole), self._codes(damaged)
        train, test = self._split(np.hstack([original, holed]), seed)
        if np.isnan(original).any():
            original = self._imputed(whole, train, test, impute)
        matrices = {
            "original": original,
            "listwise": holed,
            "mean": np.where(np.isnan(holed), typical_values(self._schema, holed[train]), holed),
            "bayes": self._imputed(damaged, train, test, impute),
        }
        estimators = self._estimators or _default_estimators(self.classifies, seed)
        scores = {
            name: [self._score(estimator, matrices[method], train, test) for method in METHODS]
            for name, estimator in estimators.items()
        }
        return pd.DataFrame.from_dict(scores, orient="index", columns=METHODS)

    def _codes(self, inputs: pd.DataFrame) -> np.ndarray:
        return encode(self._schema, as_table(inputs.iloc[:, self._features]))

    def _split(self, codes: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Hold out a quarter of the labelled rows, evenly over classes or the target's range."""
        rng = np.random.default_rng(seed)
        rows = rng.permutation(np.flatnonzero(np.isfinite(self._y)))
        ordered, step = rows[np.argsort(self._y[rows], kind="stable")], round(1 / _TEST_SHARE)
        blocks = np.arange(0, len(ordered) - step + 1, step)
        test = ordered[blocks + rng.integers(step, size=len(blocks))]
        # A model cannot impute beside a level that it has not seen, so training gets one of each.
        for j, column in enumerate(self._schema.modelled * 2):
            if column.is_category:
                unseen = ~np.isin(codes[test, j], codes[np.setdiff1d(rows, test), j])
                _, first = np.unique(codes[test, j], return_index=True)
                test = np.delete(test, first[unseen[first] & ~np.isnan(codes[test[first], j])])
        return np.setdiff1d(rows, test), np.sort(test)

    def _imputed(
        self,
        inputs: pd.DataFrame,
        train: np.ndarray,
        test: np.ndarray,
        impute: Callable[[pd.DataFrame], Completions],
    ) -> np.ndarray:
        fitted = impute(inputs.iloc[train])
        held_out = Completions.drawn(fitted.posterior, inputs.iloc[test], 1, fitted.seed)
        codes = np.full((len(inputs), len(self._schema.modelled)), np.nan)
        codes[train], codes[test] = self._codes(fitted.mean()), self._codes(held_out.mean())
        return codes

    def _score(
        self, estimator: Any, codes: np.ndarray, train: np.ndarray, test: np.ndarray
    ) -> float:
        """Fit and score on the complete rows; NaN if too few are."""
        from sklearn.base import clone

        complete = ~np.isnan(codes).any(axis=1)
        train, test = train[complete[train]], test[complete[test]]
        if len(train) < _FEWEST_ROWS or len(test) < 2 or np.ptp(self._y[train]) == 0:
            return np.nan
        design = np.column_stack(
            [
                values[:, None] == np.arange(len(column.levels))
                if column.type == "nominal"
                else values
                for column, values in zip(self._schema.modelled, codes.T, strict=True)
            ]
        ).astype(np.float64)
        y = np.nan_to_num(self._y).astype(int) if self.classifies else self._y
        return float(clone(estimator).fit(design[train], y[train]).score(design[test], y[test]))


def typical_values(schema: Schema, codes: np.ndarray) -> np.ndarray:
    """Return each column's mean or, for categories, its commonest code; NaN if it is empty."""
    known = (pd.Series(values).dropna() for values in codes.T)
    return np.array(
        [
            values.mode().min() if column.is_category else values.mean()
            for column, values in zip(schema.modelled, known, strict=True)
        ]
    )


def _schema_of(frame: pd.DataFrame, positions: list[int], types: Mapping) -> Schema:
    names = as_table(frame.head(1)).names
    part = as_table(frame.iloc[:, positions])
    pairs = zip(part.names, positions, strict=True)
    return infer_schema(part, types={own: types[names[j]] for own, j in pairs if names[j] in types})


def _default_estimators(classifies: bool, seed: int) -> dict[str, Any]:
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
    from sklearn.linear_model import LinearRegression, LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    if classifies:
        return {
            "logistic": make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)),
            "forest": RandomForestClassifier(_TREES, random_state=seed),
        }
    return {
        "linear": LinearRegression(),
        "forest": RandomForestRegressor(_TREES, random_state=seed),
    }
