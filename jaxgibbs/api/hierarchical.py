"""`hierarchical`: the means of many groups, each shrunk towards the mean of them all."""

from typing import Any, Unpack

from jaxgibbs.api.fitting import fit_problem
from jaxgibbs.api.keywords import RunKeywords, lists_keywords
from jaxgibbs.models.small.hierarchical_problem import set_up
from jaxgibbs.options import RunOptions, split_options
from jaxgibbs.priors.groups import Hierarchical
from jaxgibbs.results.family_fits import HierarchicalFit
from jaxgibbs.tables import as_table


@lists_keywords
def hierarchical(
    data: Any,
    outcome: Any,
    group: Any,
    prior: Hierarchical | None = None,
    **options: Unpack[RunKeywords],
) -> HierarchicalFit:
    """Fit outcome ~ N(theta[group], sigma^2), where each theta ~ N(mu, tau^2).

    Args:
        data: A pandas, Polars or Arrow table, or an array. It is not modified.
        outcome: The column of numbers. `fit.impute()` fills its gaps.
        group: The column of labels. Rows without one are left out, with a warning.
        prior: A `jaxgibbs.priors.Hierarchical`. None: weak, and scaled to the data.
    """
    (run_options,) = split_options(options, RunOptions)
    table = as_table(data)
    problem, warnings = set_up(table, outcome, group, prior)
    return fit_problem(problem, run_options, table=table, warnings=warnings)
