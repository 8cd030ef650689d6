"""Table 1: each variable's pooled mean or shares, overall and by group."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from jaxgibbs.analysis.estimates import Estimates
from jaxgibbs.analysis.pooling import rubin
from jaxgibbs.analysis.result_tables import ResultTable, figure
from jaxgibbs.errors import InputError
from jaxgibbs.results.completions import Completions
from jaxgibbs.tables import Table, as_table
from jaxgibbs.tables.column_values import column_numbers, column_values, level_codes
from jaxgibbs.tables.conditions import Condition
from jaxgibbs.tables.inference import declare_column
from jaxgibbs.tables.survey import Sample

_MOST_LEVELS, _ALL, _MEAN = 30, "All", "mean (SD)"


class Description(ResultTable):
    """Table 1, as text. `figures` has each of its means and shares as `pool` gives a term."""

    _metadata: ClassVar[list[str]] = ["figures"]
    figures: ResultTable


class _Variable(NamedTuple):
    position: int
    label: str
    levels: tuple  # none for a number

    def values(self, table: Table) -> np.ndarray:
        """Return the numbers (n, 1), or the indicators of the levels; NaN in the gaps."""
        if not self.levels:
            return column_numbers(table, self.position)[:, None]
        found = column_values(table, self.position)
        codes = found.spread(level_codes(found.values, self.levels))[:, None]
        return np.where(np.isnan(codes), np.nan, codes == np.arange(len(self.levels)))


def describe(
    completions: Completions, columns: Any, by: Any, where: str | None, prob: float
) -> Description:
    """See `Imputations.describe`."""
    given, finishing = completions.table, completions.finishing
    tables = (as_table(completions.imputation(x)) for x in range(len(completions.draws)))
    first = as_table(completions.imputation(0))
    grouping = (
        None if by is None else _variable(completions, first, given.positions(by, "by")[0], True)
    )
    variables = list(_variables(completions, first, columns, grouping))
    condition = None if where is None else Condition.read(where, first, "where")
    sample = finishing.survey.sample(given) if finishing.survey else None
    groups = [_ALL, *(f"{grouping.label}: {x}" for x in grouping.levels)] if grouping else [_ALL]
    is_gap = [np.isnan(variable.values(given)[:, 0]) for variable in variables]
    each, sizes, gaps = [], [], []
    for table in tables:
        members = (condition.holds(table) if condition else np.ones(given.num_rows, bool))[None]
        if not members.any():
            raise InputError(f"No row meets where={where!r}. Check the column's values.")
        if grouping:
            members = np.vstack([members, members & (grouping.values(table) == 1).T])
        cells = [variable.values(table) for variable in variables]
        each.append([np.hstack([_moments(x, rows, sample) for x in cells]) for rows in members])
        sizes.append(members.sum(axis=1))
        asked = [members[0] & _is_asked(completions, table, x) for x in variables]
        gaps.append(
            [np.sum(x & own) / max(own.sum(), 1) for x, own in zip(is_gap, asked, strict=True)]
        )

    rows = [(x.label, str(level)) for x in variables for level in x.levels or [_MEAN]]
    means, variances, spreads, counts, dfs = np.transpose(each, (2, 0, 1, 3))  # (m, groups, rows)
    figures = _pooled(groups, rows, means, variances, dfs, prob)
    figures["sd"] = np.sqrt(spreads.mean(axis=0)).ravel()
    figures["count"] = counts.mean(axis=0).ravel()
    is_share = np.array([bool(x.levels) for x in variables for _ in x.levels or [_MEAN]])
    shown = {
        group: [f"{size:,.0f}", *map(_cell, figures.loc[[group]].itertuples(), is_share)]
        for group, size in zip(groups, np.mean(sizes, axis=0), strict=True)
    }
    shares = zip(variables, np.mean(gaps, axis=0), strict=True)
    shown["Missing"] = [
        "",
        *(x for own, share in shares for x in [f"{share:.1%}", *[""] * len(own.levels[1:])]),
    ]
    result = Description(shown, _in_order([("Rows", ""), *rows], ["variable", "level"]))
    result.columns.name = "weighted means and shares, with unweighted counts" if sample else None
    result.figures = figures
    return result


def _moments(values: np.ndarray, members: np.ndarray, sample: Sample | None) -> np.ndarray:
    """Return (5, k): means, their variances, the cells' variances, totals, and the df."""
    rows = np.flatnonzero(members & ~np.isnan(values[:, 0]))
    weights = sample.weights[rows] if sample else np.ones(len(rows))
    if np.count_nonzero(weights) < 2:
        return np.full((5, values.shape[1]), np.nan)
    x, shares, n = values[rows], weights / weights.sum(), np.count_nonzero(weights)
    centred = x - (means := shares @ x)
    spreads = shares @ centred**2 * n / (n - 1)
    variances = (
        np.diag(sample.covariance(rows, shares[:, None] * centred)) if sample else spreads / n
    )
    df = max(sample.df(rows), 1) if sample else n - 1
    return np.array([means, variances, spreads, x.sum(axis=0), np.full(len(means), df)])


def _pooled(
    groups: list[str], rows: list[tuple[str, str]], means: np.ndarray, variances: np.ndarray,
    dfs: np.ndarray, prob: float,
) -> ResultTable:  # fmt: skip
    if len(means) < 2:
        raise InputError(
            "Pooling needs at least 2 imputations. Impute with a larger m, such as 20."
        )
    terms = _in_order([(x, *row) for x in groups for row in rows], ["group", "variable", "level"])
    flat = [x.reshape(len(means), -1) for x in (means, variances, np.nan_to_num(dfs, nan=1))]
    return rubin(Estimates(terms, flat[0], flat[1], flat[2].min(axis=0)), None, prob).drop(
        columns="p_value"
    )


def _in_order(labels: list, names: list[str]) -> pd.MultiIndex:
    """Number the levels as they come, or pandas would warn of an unsorted index at each look-up."""
    codes, levels = zip(*map(pd.factorize, np.array(labels, object).T), strict=True)
    return pd.MultiIndex(levels, codes, names=names)


def _cell(row: Any, is_share: bool) -> str:
    if np.isnan(row.estimate):
        return ""
    if is_share:
        return f"{row.count:,.0f} ({row.estimate:.1%})"
    return f"{figure(row.estimate)} ({figure(row.sd)})"


def _is_asked(completions: Completions, table: Table, variable: _Variable) -> Any:
    """A question that does not apply is not missing."""
    rules, name = completions.finishing.rules, table.names[variable.position]
    return rules.conditions[name].holds(table) if rules and name in rules.conditions else True


def _variables(
    completions: Completions, first: Table, columns: Any, grouping: _Variable | None
) -> Iterator[_Variable]:
    schema, finishing = completions.schema, completions.finishing
    if columns is None:
        blocks = {name for column in schema.modelled if column.is_block for name in column.levels}
        names = {x.name for x in schema.modelled if not x.clock and len(x.levels) <= _MOST_LEVELS}
        design = completions.posterior.problem.covariates
        names |= (
            {x.name for x in design.sources.columns} if design and not finishing.survey else set()
        )
        columns = [x for x in first.names if x in {*names, *blocks, *finishing.derived}]
    if not (
        positions := [
            x
            for x in dict.fromkeys(first.all_positions(columns, "columns"))
            if not grouping or x != grouping.position
        ]
    ):
        raise InputError("There is no column to describe. Name some in `columns`.")
    return (_variable(completions, first, position) for position in positions)


def _variable(
    completions: Completions, first: Table, position: int, as_levels: bool = False
) -> _Variable:
    name = first.names[position]
    label = completions.table.codebook.variable_labels.get(name, name)
    known = next(
        (x for x in completions.schema.modelled if x.name == name and not x.is_block), None
    )
    if known and known.is_category:
        return _Variable(position, label, known.levels)
    levels = declare_column(first, position, "nominal").levels
    is_number = bool(known) or (first.column(position).dtype.kind in "iuf" and len(levels) > 2)
    if is_number and not as_levels:
        return _Variable(position, label, ())
    if not 0 < len(levels) <= _MOST_LEVELS:
        raise InputError(
            f"Column {name!r} has {len(levels):,} values, and a table can list up to "
            f"{_MOST_LEVELS}. Cut it into bands with `derived`, or leave it out."
        )
    return _Variable(position, label, levels)
