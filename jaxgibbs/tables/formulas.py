"""Formulas of covariates that can be saved, and evaluated again without running foreign code."""

import ast
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError

_MATHS = ("log", "log2", "log10", "exp")
_FUNCTIONS = {
    *("bs", "cr", "cc", "poly", "C", "I", "center", "scale", *_MATHS),
    *(
        f"np.{name}"
        for name in (*_MATHS, "log1p", "sqrt", "abs", "sin", "cos", "minimum", "maximum")
    ),
}
_SYNTAX = (
    ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple,
    ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop,
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Formula:
    text: str
    transforms: dict[str, Any]  # what fitting fixed, such as knots
    categories: dict[str, list]

    def evaluate(self, frame: pd.DataFrame) -> pd.DataFrame:
        return _evaluate(self.text, frame, self.transforms, self.categories)[0]


def fit_formula(text: str, frame: pd.DataFrame) -> Formula:
    spec = _evaluate(text, frame, {}, {})[1]
    categories = {
        factor: pd.Index(state["categories"]).tolist()
        for factor, (_, state) in spec.encoder_state.items()
        if "categories" in state
    }
    return Formula(text, dict(spec.transform_state), categories)


def formula_columns(text: str) -> list[str]:
    """Return the names of the columns that a formula uses, in order."""
    return list(dict.fromkeys(name for factor in _factors(_parse(text)) for name in _names(factor)))


def _parse(text: str) -> Any:
    import formulaic

    try:
        formula = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"`covariates` is {text!r}, which is not a formula: {cause}") from None
    if not isinstance(formula, formulaic.SimpleFormula):
        raise InputError(
            f"`covariates` is {text!r}. Give only the right side of a formula, as in 'age * sex'."
        )
    return formula


def _factors(formula: Any) -> list[Any]:
    return [f for term in formula for f in term.factors if f.eval_method.value != "literal"]


def _names(factor: Any) -> list[str]:
    """Return the columns in a factor, refusing anything but arithmetic and the known functions."""
    if factor.eval_method.value == "lookup":
        return [factor.expr]
    quoted: dict[str, str] = {}

    def alias(match: re.Match) -> str:
        quoted[name := f"_column_{len(quoted)}"] = match[1]
        return name

    nodes = list(ast.walk(ast.parse(re.sub(r"`([^`]*)`", alias, factor.expr).strip(), mode="eval")))
    calls = [node.func for node in nodes if isinstance(node, ast.Call)]
    callees = {id(part) for call in calls for part in ast.walk(call)}
    rest = [node for node in nodes if id(node) not in callees]
    if not ({*map(ast.unparse, calls)} <= _FUNCTIONS and all(isinstance(n, _SYNTAX) for n in rest)):
        raise InputError(
            f"`covariates` has the term {factor.expr!r}, but a formula may use only arithmetic and "
            f"{', '.join(sorted(_FUNCTIONS))}. Add the term to the table as a column."
        )
    return [quoted.get(node.id, node.id) for node in rest if isinstance(node, ast.Name)]


def _evaluate(
    text: str, frame: pd.DataFrame, transforms: dict[str, Any], categories: dict[str, list]
) -> tuple[pd.DataFrame, Any]:
    import formulaic
    from formulaic.parser.types import Factor

    formula_columns(text)  # the text may come from a file
    spec = formulaic.ModelSpec(
        _parse(text),
        na_action="ignore",
        transform_state=dict(transforms),
        encoder_state={
            factor: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for factor, levels in categories.items()
        },
    )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            matrix = spec.get_model_matrix(frame, context={})
    except (formulaic.errors.FormulaicError, formulaic.errors.DataMismatchWarning) as error:
        raise InputError(
            f"`covariates` {text!r} cannot be evaluated on these rows: {error} New rows need "
            "levels seen at fitting and, for bs(), values in the fitted range or the argument "
            "extrapolation='extend'."
        ) from None
    return pd.DataFrame(matrix).drop(columns="Intercept", errors="ignore"), matrix.model_spec
