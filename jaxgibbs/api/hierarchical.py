"""`hierarchical`: the means of many groups, each shrunk towards the mean of them all."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from jaxgibbs import diagnostics
from jaxgibbs.api.fit import Fit, fit_problem
from jaxgibbs.api.plots import Plots
from jaxgibbs.api.problems.hierarchical import HierarchicalProblem, set_up
from jaxgibbs.errors import InputError
from jaxgibbs.options import RunOptions, split_options
from jaxgibbs.priors.groups import Hierarchical
from jaxgibbs.report.shrinkage_plot import plot_shrinkage
from jaxgibbs.tables import as_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class HierarchicalFit(Fit):
    """A Fit of `jaxgibbs.hierarchical`, with its groups' estimates and their shrinkage."""

    _problem: HierarchicalProblem

    @property
    def groups(self) -> list[Any]:
        """The groups, in the order of theta: sorted, or in a categorical column's own order."""
        return list(self._problem.groups)

    def shrinkage(self, prob: float = 0.95) -> pd.DataFrame:
        """Return a row for each group: its `size` and `sample_mean`; theta's posterior `mean`,
        `sd` and interval; and `shrinkage`, the weight that mu has in that mean."""
        data, draws = self._problem.data, self.draws
        if data is None or not {"mu", "tau", "sigma", "theta"} <= draws.keys():
            raise InputError(
                "This needs the groups' data and every draw. Fit again without `keep`, and save "
                "with include_data=True."
            )
        sizes, theta = np.asarray(data.sizes), draws["theta"]
        ratio = ((draws["tau"] / draws["sigma"]) ** 2).ravel()
        weight = {size: np.mean(1 / (1 + size * ratio)) for size in np.unique(sizes)}
        low, high = diagnostics.eti(theta, prob).T
        columns = {
            "size": sizes.astype(int),
            "sample_mean": np.where(sizes > 0, data.center + data.scale * data.means, np.nan),
            "mean": theta.mean(axis=(0, 1)),
            "sd": theta.std(axis=(0, 1)),
            "low": low,
            "high": high,
            "shrinkage": [weight[size] for size in sizes],
        }
        index = pd.Index(self.groups, name=self._problem.group_column, tupleize_cols=False)
        return pd.DataFrame(columns, index)

    @property
    def plot(self) -> "HierarchicalPlots":
        """The plots of any fit, and `shrinkage`."""
        return HierarchicalPlots(self)


class HierarchicalPlots(Plots):
    def __init__(self, fit: HierarchicalFit) -> None:
        super().__init__(fit._problem, fit._kept_draws(), fit._sweeps, fit._options.num_superchains)
        self._fit = fit

    def shrinkage(self, *, prob: float = 0.95, ax: Any = None) -> "Figure":
        """Plot the groups' posterior means against their sample means, and the pull against size.

        `ax` is a pair of Axes to draw on.
        """
        table, mu = self._fit.shrinkage(prob), float(self._draws["mu"].mean())
        return plot_shrinkage(table[table["size"] > 0], mu, self._fit.columns[0], prob=prob, ax=ax)


def hierarchical(
    data: Any, outcome: Any, group: Any, prior: Hierarchical | None = None, **options: Any
) -> HierarchicalFit:
    """Fit outcome ~ N(theta[group], sigma^2), where each theta ~ N(mu, tau^2).

    Args:
        data: A pandas, Polars or Arrow table, or an array. It is not modified.
        outcome: The column of numbers. `fit.impute()` fills its gaps.
        group: The column of labels. Rows without one are left out, with a warning.
        prior: A `jaxgibbs.priors.Hierarchical`. None: weak, and scaled to the data.
        **options: The run options of `jaxgibbs.sample`, such as `num_chains` and `seed`.
    """
    (run_options,) = split_options(options, RunOptions)
    table = as_table(data)
    problem, warnings = set_up(table, outcome, group, prior)
    return cast(HierarchicalFit, fit_problem(problem, run_options, table, warnings=warnings))
