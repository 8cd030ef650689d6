"""Parse a regression's formula, and evaluate it on columns that are complete."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError
from jaxgibbs.plan.expressions import Expression
from jaxgibbs.tables import Table, column_numbers
from jaxgibbs.tables.cells import column_values, parse_number
from jaxgibbs.tables.frames import listing

_MOST_LEVELS = 1000
_LOGARITHMS = "log", "np.log"


class Formula:
    """An outcome, which is a column or its logarithm, and terms that are products of factors."""

    def __init__(self, text: Any, names: Iterable[str]) -> None:
        import formulaic
        from formulaic.errors import FormulaicError

        advice = "Write it as 'y ~ x1 + x2', with backticks around a name with spaces or signs."
        if not isinstance(text, str):
            raise InputError(f"The formula is {text!r}, which is not text. {advice}")
        try:
            context = {"__formulaic_variables_available__": list(names)}  # what "." stands for
            parsed: Any = formulaic.Formula(text, _context=context)
            left, self.right = parsed.lhs, parsed.rhs
            (outcome,), self.terms = map(_factors, left), list(map(_factors, self.right))
        except InputError:
            raise
        except (FormulaicError, SyntaxError, AttributeError, ValueError) as error:
            cause = f": {str(error).splitlines()[0]}" if isinstance(error, FormulaicError) else "."
            raise InputError(f"Cannot read the formula {text!r}{cause} {advice}") from None
        known = len(outcome) == 1 and outcome[0].function in (None, *_LOGARITHMS)
        if not (known and outcome[0].argument and self.terms):
            raise InputError(
                f"The formula {text!r} needs at least one term, and an outcome that is a column "
                "or its np.log. Compute any other outcome as a new column."
            )
        self.outcome: str = outcome[0].argument
        self.logged = outcome[0].function is not None
        self.factors = [factor for term in self.terms for factor in term]
        self.columns = list({name: None for factor in self.factors for name in factor.columns})
        if self.outcome in self.columns:
            raise InputError(f"Column {self.outcome!r} is on both sides of {text!r}. Remove one.")


class Memory(NamedTuple):
    """What evaluating a formula learnt from the fitted rows."""

    transforms: dict[str, Any]  # such as a spline's knots
    categories: dict[str, list[Any]]  # the levels of each categorical factor


def evaluate(
    formula: Formula, table: Table, columns: Mapping[str, Any], memory: Memory | None
) -> tuple[np.ndarray, Any, Memory]:
    """Return the design matrix of complete `columns`, formulaic's account of it, and its memory."""
    from formulaic import ModelSpec
    from formulaic.errors import DataMismatchWarning, FormulaicError
    from formulaic.parser.types import Factor

    known = memory or Memory({}, {})
    kind = Factor.Kind.CATEGORICAL
    spec = ModelSpec(
        formula=formula.right,
        na_action="ignore",  # type: ignore[arg-type]
        output="numpy",
        transform_state=dict(known.transforms),
        encoder_state={k: (kind, {"categories": v}) for k, v in known.categories.items()},
    )
    frame = pd.DataFrame(columns, index=range(table.num_rows))
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            made = spec.get_model_matrix(frame, context={})
    except DataMismatchWarning as error:
        raise InputError(
            f"The new rows have a level that was not fitted ({str(error).partition('. ')[0]}). "
            "Fit again on rows that include it."
        ) from None
    except (FormulaicError, ValueError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"The formula cannot be computed on these rows. {cause}") from error
    design, spec = np.asarray(made, float), made.model_spec
    if not np.isfinite(design).all():
        row, column = np.argwhere(~np.isfinite(design))[0]
        raise InputError(
            f"The term {spec.column_names[column]!r} is not finite in {table.describe_row(row)}. "
            "Correct that row, or change the term."
        )
    states = spec.encoder_state.items()
    categories = {k: list(state["categories"]) for k, (_, state) in states if "categories" in state}
    return design, spec, Memory(spec.transform_state, categories)


def position_of(table: Table, name: str) -> int:
    return table.names.index(name) if name in table.names else table.positions(name, "formula")[0]


def levels_of(table: Table, name: str) -> list[Any] | None:
    """Return the levels of a column of categories, or None if it holds numbers."""
    position = position_of(table, name)
    column = table.column(position)
    if column.dtype.kind in "iufb":
        return None
    found, declared = column_values(table, position), isinstance(column.dtype, pd.CategoricalDtype)
    if not declared and None not in map(parse_number, found.without_markers().values):
        return None
    if column.dtype.kind in "mM" or len(found.values) > _MOST_LEVELS:
        raise InputError(
            f"Column {name!r} holds dates, or text with over {_MOST_LEVELS:,} levels, so it cannot "
            "be a predictor. Convert it to numbers, or merge levels."
        )
    return found.values if declared else sorted(found.values, key=str)


def complete_column(table: Table, name: str, levels: list[Any] | None) -> Any:
    """Return a column that is conditioned on, as numbers or as a categorical with these levels."""
    position = position_of(table, name)
    if levels is None:
        values = column_numbers(table, position)
    else:
        found = column_values(table, position)
        if unseen := [value for value in found.values if value not in levels]:
            raise InputError(
                f"Column {name!r} holds {listing(unseen)}, not among the fitted levels "
                f"{listing(levels)}. Fit again on rows that include it."
            )
        values = found.spread([levels.index(value) for value in found.values])
    if (gaps := np.flatnonzero(np.isnan(values))).size:
        raise InputError(
            f"Column {name!r} has {gaps.size} missing value(s), the first in "
            f"{table.describe_row(int(gaps[0]))}. A regression imputes numbers that enter through "
            "sums, products and whole powers; categories, and the arguments of other functions, "
            "must be complete. Compute the function as a new column, or use "
            "jaxgibbs.impute(data).pool(formula)."
        )
    return values if levels is None else pd.Categorical.from_codes(values.astype(int), levels)


def _factors(term: Any) -> list[Expression]:
    methods = [(factor.expr, factor.eval_method.value) for factor in term.factors]
    return [Expression(text, method == "lookup") for text, method in methods if method != "literal"]
