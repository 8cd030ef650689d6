"""The result of a run: draws from a posterior, and what can be done with them."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxgibbs.api import display, predictive, questions, saving
from jaxgibbs.api.derived import Derived
from jaxgibbs.api.finishing import Finishing
from jaxgibbs.api.imputations import Imputations
from jaxgibbs.api.plots import Plots
from jaxgibbs.api.problem import Problem
from jaxgibbs.api.running import run_problem
from jaxgibbs.api.selection import independent_draws
from jaxgibbs.api.summary import RunningMoments, convergence_warning, summary_table
from jaxgibbs.engine.convergence import CONVERGED, PRECISE, Standard, judge
from jaxgibbs.engine.run import Run, RunInterrupted
from jaxgibbs.errors import ConvergenceWarning, InputError, warn
from jaxgibbs.options import RunOptions, checks_kinds, resolve_seed, whole_number
from jaxgibbs.tables import Table, as_table
from jaxgibbs.tables.large import is_file_or_dask


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run. `fit` holds the draws made so far, or is None if there were none."""

    def __init__(self, fit: "Fit | None") -> None:
        kept = f"its `fit` holds {fit.num_samples:,} draws a chain" if fit else "no draws were made"
        super().__init__(f"Sampling was interrupted; {kept}.")
        self.fit = fit


class Fit:
    """Draws from a posterior. `jaxgibbs.sample` and the other model functions make one."""

    def __init__(
        self,
        problem: Problem,
        run: Run,
        options: RunOptions,
        table: Table | None,
        finishing: Finishing,
        warnings: tuple[str, ...],
    ) -> None:
        self._problem, self._run, self._options = problem, run, options
        self._table, self._finishing, self._warnings = table, finishing, warnings

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """The kept draws, each (chain, draw, ...), in the data's units.

        Under `by` they are (chain, draw, group, ...), and NaN where a group has no such entry.
        """
        absent, draws = self._problem.absent, self._run.draws
        return draws | {x: np.where(absent[x], np.nan, draws[x]) for x in absent if x in draws}

    @property
    def moments(self) -> dict[str, RunningMoments]:
        """The running means and variances of the values that `keep` left out of the draws."""
        return {name: RunningMoments.of(moments) for name, moments in self._run.moments.items()}

    @property
    def columns(self) -> list[Any]:
        """The modelled columns, in the order of the draws."""
        return list(self._problem.columns)

    @property
    def converged(self) -> bool:
        """Whether every recorded value has R-hat at most 1.05 and bulk ESS at least 100."""
        return self._run.convergence is not None and self._run.convergence.meets(CONVERGED)

    @property
    def spacing(self) -> int:
        """The sweeps after which the slowest direction's autocorrelation is below 0.05."""
        assert self._run.convergence is not None
        return self._run.convergence.spacing

    @property
    def seed(self) -> int:
        """The seed that was given, or the fresh one that was drawn."""
        return resolve_seed(self._options.seed)

    @property
    def num_chains(self) -> int:
        return self._options.num_chains

    @property
    def num_warmup(self) -> int:
        """The sweeps that each chain made before its first kept draw's."""
        return self._run.num_warmup or 0

    @property
    def num_samples(self) -> int:
        """The draws of each chain."""
        return self._run.num_draws

    @property
    def thinning(self) -> int:
        return self._options.thinning

    @checks_kinds
    def summary(self, prob: float = 0.95, interval: Literal["eti", "hdi"] = "eti") -> pd.DataFrame:
        """Return each parameter's mean, sd, interval, Monte Carlo error, ESS and R-hat."""
        return summary_table(self._problem, self._run, self._options, prob, interval)

    @property
    def plot(self) -> Plots:
        """The plots: trace, density, rank, autocorrelation, rhat, joint and correlations."""
        groups = self._options.num_superchains
        return Plots(self._problem, self._kept_draws(), self._sweeps, groups)

    def correlations(self) -> Derived:
        """Return the posterior of the columns' correlations."""
        return questions.correlations(self)

    def partial_correlations(self) -> Derived:
        """Return the posterior of each pair's correlation, given all the other columns."""
        return questions.partial_correlations(self)

    def regress(self, column: Any) -> Derived:
        """Return the posterior of a column's regression on the others: Intercept, slopes, sigma."""
        return questions.regress(self, column)

    @checks_kinds
    def derive(self, function: Callable[[dict[str, Any]], Any], name: str = "derived") -> Derived:
        """Return the posterior of a NumPy or JAX function of one draw's dict of values."""
        return questions.derive(self, function, name)

    def posterior_predictive(self, size: int = 1000, seed: int | None = None) -> pd.DataFrame:
        """Draw new rows of the modelled columns, each under its own draw of the parameters."""
        size = whole_number("size", size, 1)
        return predictive.posterior_predictive(self, size, resolve_seed(seed))

    def prior_predictive(self, size: int = 1000, seed: int | None = None) -> pd.DataFrame:
        """Draw the rows that the prior expects, each under its own draw from it."""
        return predictive.prior_predictive(self, whole_number("size", size, 1), resolve_seed(seed))

    def impute(self, m: int = 20, data: Any = None, seed: int | None = None) -> Imputations:
        """Draw m completed versions of the fitted table or, given `data`, of new rows.

        New rows do not change the posterior. They may have gaps anywhere.
        """
        m, seed = whole_number("m", m, 1), resolve_seed(seed)
        if self._problem.schema is None:
            raise InputError(f"This is a fit of a {self._problem.description}; it imputes nothing.")
        if is_file_or_dask(data):
            from jaxgibbs.api.streaming import impute_large

            return impute_large(self, data, m, seed)
        if data is not None:
            table, finishing = as_table(data), self._finishing.for_new_rows()
        elif self._table is not None:
            table, finishing = self._table, self._finishing
        else:
            raise InputError("This fit does not hold its table. Pass the rows to fill as `data`.")
        return Imputations(self, table, finishing, independent_draws(self, m, seed), seed)

    def extend(self, num_samples: int) -> "Fit":
        """Return a new Fit with this many more draws a chain: those of one longer run."""
        total = self.num_samples + whole_number("num_samples", num_samples, 1)
        if not self._problem.has_rows:
            raise InputError("This fit does not hold its data, so it cannot go on. Fit again.")
        recorded = {*self._run.draws, *self._run.moments} - {*self._problem.axes}
        if self._problem.axes and recorded != {*(self._options.quantities or ())}:
            raise InputError(
                f"This fit recorded the quantities {sorted(recorded)}, and a file holds no "
                "functions. Pass exactly these again: jaxgibbs.load(path, quantities=...)."
            )
        options = replace(self._options, num_warmup=self.num_warmup, num_samples=total)
        return fit_problem(
            self._problem, options, self._table, self._finishing, self._warnings, earlier=self._run
        )

    @checks_kinds
    def save(self, path: str | os.PathLike, include_data: bool = True) -> None:
        """Write the fit for `jaxgibbs.load`. Without its data it can still impute new rows."""
        saving.save(self, path, include_data)

    def to_arviz(self) -> Any:
        """Return the draws in ArviZ's container, with column names as coordinates."""
        from jaxgibbs.report.arviz_export import to_arviz

        draws = self._kept_draws()
        axes = {name: axes for name, axes in self._problem.axes.items() if name in draws}
        used = {axis: self._problem.labels[axis] for names in axes.values() for axis in names}
        about = {"seed": str(self.seed), "num_warmup": self.num_warmup, "thinning": self.thinning}
        return to_arviz(draws, axes, used, about)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    @property
    def _sweeps(self) -> np.ndarray:
        """The number of the sweep that made each draw."""
        return self.num_warmup + self.thinning * np.arange(1, self.num_samples + 1)

    def _kept_draws(self) -> dict[str, np.ndarray]:
        if not self._run.draws:
            raise InputError("This fit kept running moments only. Sample again without `keep`.")
        return self.draws

    def _go_on(self, options: RunOptions, earlier: Run) -> Run:
        return run_problem(self._problem, options, CONVERGED, earlier)

    def _without_rows(self) -> "Fit":
        run, finishing = replace(self._run, states=None), self._finishing.for_new_rows()
        problem = self._problem.without_rows()
        return type(self)(problem, run, self._options, None, finishing, self._warnings)


def fit_class(problem: Problem) -> type[Fit]:
    """Return Fit, or the subclass with further methods that the problem names as `fit_class`."""
    return getattr(problem, "fit_class", Fit)


def fit_problem(
    problem: Problem,
    options: RunOptions,
    table: Table | None = None,
    finishing: Finishing | None = None,
    warnings: tuple[str, ...] = (),
    goal: Standard = PRECISE,
    earlier: Run | None = None,
) -> Fit:
    """Run a problem's chains, and warn if they have not converged."""

    def fit_of(run: Run) -> Fit:
        return fit_class(problem)(problem, run, options, table, finishing or Finishing(), warnings)

    try:
        fit = fit_of(run_problem(problem, options, goal, earlier))
    except RunInterrupted as stop:
        run = stop.run
        if not run.num_draws:
            raise Interrupted(None) from None
        verdict = judge(run.draws, run.moments, options.thinning, options.num_superchains)
        raise Interrupted(fit_of(replace(run, convergence=verdict))) from None
    if not fit.converged:
        warn(convergence_warning(problem, fit._run, options), ConvergenceWarning)
    return fit
