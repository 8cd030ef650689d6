"""Little's (1988) test of whether cells are missing completely at random."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgibbs.errors import DataWarning, InputError
from jaxgibbs.options import checks_kinds
from jaxgibbs.plan.patterns import group_rows
from jaxgibbs.tables import as_table, encode, infer_schema


class LittleTest(NamedTuple):
    """A chi-square statistic. A small p-value speaks against MCAR; a large one proves nothing."""

    statistic: float
    df: int
    p_value: float
    num_patterns: int


@checks_kinds
def little_test(data: Any, *, types: Any = None, exclude: Any = ()) -> LittleTest:
    """Test whether the observed means differ between patterns of gaps by more than chance.

    The statistic is sum_g n_g d_g' Sigma_g^-1 d_g, where d_g is pattern g's observed means less
    theta, and theta and Sigma are the maximum-likelihood estimates. Ordered levels count as
    0, 1, 2, ...; nominal columns are left out. `types` and `exclude` are as for `jaxgibbs.sample`.
    """
    from scipy.special import chdtrc

    from jaxgibbs.api.modes import em

    table = as_table(data)
    schema = infer_schema(table, types=types, exclude=exclude)
    used = [j for j, column in enumerate(schema.modelled) if column.type != "nominal"]
    matrix = encode(schema, table)[:, used]
    matrix = matrix[~np.isnan(matrix).all(axis=1)]
    df = 0
    if used:
        order, starts, sizes = group_rows(np.isnan(matrix))
        patterns = ~np.isnan(matrix[order[starts]])
        df = int(patterns.sum()) - len(used)
    if df <= 0:
        raise InputError(
            "Little's test compares patterns of gaps that share a column, and this table has no "
            "two such patterns. It needs two or more columns of numbers, and a missing cell."
        )
    names = [schema.modelled[j].name for j in used]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        mode = em(pd.DataFrame(matrix, columns=names))
    if left_out := [name for name in names if name not in mode.columns]:
        raise InputError(f"Column {left_out[0]!r} looks like an ID. Name it in `exclude`.")
    scale = np.sqrt(np.diag(mode.Sigma))
    correlation = mode.Sigma / np.outer(scale, scale)
    totals = np.add.reduceat((matrix[order] - mode.theta) / scale, starts)
    statistic = sum(
        total[seen] @ np.linalg.solve(correlation[np.ix_(seen, seen)], total[seen]) / size
        for seen, total, size in zip(patterns, totals, sizes, strict=True)
    )
    return LittleTest(float(statistic), df, float(chdtrc(df, statistic)), len(patterns))
