"""Formulas of covariates that can be saved, and evaluated again without running foreign code."""

import ast
import re
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError

_MATHS = ("log", "log2", "log10", "exp")
_CONTRASTS = {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly")}
_FUNCTIONS = {
    *("bs", "cr", "cc", "poly", "C", "I", "center", "scale", *_MATHS),
    *(f"np.{name}" for name in (*_MATHS, "log1p", "sqrt", "square", "power", "abs", "sin", "cos")),
    *("np.minimum", "np.maximum", "Treatment", *_CONTRASTS),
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
        matrix = evaluate(_parse(self.text), frame, self, "covariates")
        return pd.DataFrame(matrix).drop(columns="Intercept", errors="ignore")


class Factor(NamedTuple):
    text: str
    tree: ast.expr  # its names are those of columns, however they are spelt
    columns: list[str]


def fit_formula(text: str, frame: pd.DataFrame) -> Formula:
    return fitted(text, evaluate(_parse(text), frame, Formula(text, {}, {}), "covariates"))


def fitted(text: str, matrix: Any) -> Formula:
    """Remember what making formulaic's `matrix` learnt from its rows."""
    categories = {
        factor: pd.Index(state["categories"]).tolist()
        for factor, (_, state) in matrix.model_spec.encoder_state.items()
        if "categories" in state
    }
    return Formula(text, dict(matrix.model_spec.transform_state), categories)


def formula_columns(text: str) -> list[str]:
    """Return the names of the columns that a formula uses, in order."""
    factors = read_factors(_parse(text), "covariates")
    return list(dict.fromkeys(name for factor in factors for name in factor.columns))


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


def read_factors(terms: Any, option: str) -> list[Factor]:
    """Read the factors of formulaic's terms, refusing all but arithmetic and known functions."""
    factors = (f for term in terms for f in term.factors if f.eval_method.value != "literal")
    return [_read(factor, option) for factor in factors]


def _read(factor: Any, option: str) -> Factor:
    if factor.eval_method.value == "lookup":
        return Factor(factor.expr, ast.Name(factor.expr), [factor.expr])
    quoted: dict[str, str] = {}

    def alias(match: re.Match) -> str:
        quoted[name := f"_column_{len(quoted)}"] = match[1]
        return name

    tree = ast.parse(re.sub(r"`([^`]*)`", alias, factor.expr).strip(), mode="eval").body
    nodes = list(ast.walk(tree))
    calls = [node.func for node in nodes if isinstance(node, ast.Call)]
    calls += [n for n in nodes if isinstance(n, ast.Attribute) and ast.unparse(n) in _CONTRASTS]
    callees = {id(part) for call in calls for part in ast.walk(call)}
    rest = [node for node in nodes if id(node) not in callees]
    if not ({*map(ast.unparse, calls)} <= _FUNCTIONS and all(isinstance(n, _SYNTAX) for n in rest)):
        raise InputError(
            f"`{option}` has the term {factor.expr!r}, but a formula may use only arithmetic and "
            f"{', '.join(sorted(_FUNCTIONS))}. Add the term to the table as a column."
        )
    names = [node for node in rest if isinstance(node, ast.Name)]
    for node in names:
        node.id = quoted.get(node.id, node.id)
    return Factor(factor.expr, tree, list(dict.fromkeys(node.id for node in names)))


def evaluate(terms: Any, frame: pd.DataFrame, formula: Formula, option: str) -> Any:
    """Return formulaic's matrix of parsed `terms`, with the knots and levels of `formula`."""
    import formulaic

    read_factors(terms, option)  # the text may come from a file
    kind = formulaic.parser.types.Factor.Kind.CATEGORICAL
    spec = formulaic.ModelSpec(
        terms,
        na_action="ignore",  # type: ignore[arg-type]
        transform_state=dict(formula.transforms),
        encoder_state={k: (kind, {"categories": v}) for k, v in formula.categories.items()},
    )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            return spec.get_model_matrix(frame, context={})
    except (formulaic.errors.FormulaicError, formulaic.errors.DataMismatchWarning) as error:
        raise InputError(
            f"`{option}` {formula.text!r} cannot be evaluated on these rows: {error} New rows "
            "need levels seen at fitting and, for bs(), values in the fitted range or the argument "
            "extrapolation='extend'."
        ) from None
