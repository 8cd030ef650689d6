"""Build your own sampler, and have the engine run it.

`gibbs`, `random_walk` and `independence` make updates, and `compose` joins them into a model.
`sample` runs that, or any module with `init` and `step`.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxgibbs.api.fit import Fit, fit_problem
from jaxgibbs.api.problems.custom import CustomProblem, set_up
from jaxgibbs.errors import ConvergenceWarning, InputError, NumericalError, warn
from jaxgibbs.models.composed import compose
from jaxgibbs.models.updates import gibbs, independence, random_walk
from jaxgibbs.options import RunOptions, split_options

__all__ = ["compose", "gibbs", "independence", "random_walk", "sample"]


class CustomFit(Fit):
    """A Fit of `jaxgibbs.custom.sample`, with the acceptance rates of its updates."""

    _problem: CustomProblem

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        # Chains that sit at one start agree perfectly, so R-hat alone would pass them.
        if self._stuck() and (verdict := self._run.convergence):
            verdict = verdict._replace(rhat=np.inf, ess=min(verdict.ess, self.num_chains))
            self._run = replace(self._run, convergence=verdict)

    @property
    def acceptance_rates(self) -> pd.DataFrame:
        """The share of proposals accepted since tuning ended, warm-up included.

        It has a row for each chain, and a column for each Metropolis-Hastings update.
        """
        chains, labels = pd.RangeIndex(self.num_chains, name="chain"), self._problem.metropolis
        if not labels:
            return pd.DataFrame(index=chains)
        if self._run.states is None:
            raise InputError("This fit was saved without its chains. Use include_data=True.")
        return pd.DataFrame(self._run.states["accepted"] / self._run.sweeps, chains, list(labels))

    def extend(self, num_samples: int) -> Fit:
        """Return a new Fit with this many more draws a chain: those of one longer run."""
        if not self._problem.has_rows:
            raise InputError(
                "A file holds no code, so a loaded custom fit cannot go on. Fit again."
            )
        return super().extend(num_samples)

    def _stuck(self) -> list[str]:
        """Name the updates of which some chain has accepted no proposal."""
        if self._run.states is None:
            return []
        rates = self.acceptance_rates
        return list(rates.columns[(rates == 0).any()])


def sample(model: Any, prior: Any = None, data: Any = None, **options: Any) -> CustomFit:
    """Run the chains of your own model.

    Args:
        model: The result of `compose`, or a module or object with pure JAX functions for one
            chain: `init(key, prior, data) -> state`, `step(key, prior, data, state) -> state` and,
            unless the whole state is to be recorded, `observe(prior, data, state) -> dict`.
        prior: Arrays, or dicts and tuples of them, passed to those functions.
        data: Likewise.
        **options: The run options of `jaxgibbs.sample`, such as `num_chains` and `seed`.
    """
    (run_options,) = split_options(options, RunOptions)
    problem = set_up(model, prior, data, np.dtype(run_options.dtype))
    try:
        fit = cast(CustomFit, fit_problem(problem, run_options))
    except NumericalError as error:
        # The engine's remedy is about a table's covariance matrix.
        raise NumericalError(
            f"{str(error).partition('. ')[0]}. Check the data for NaN, the starting values, and "
            "the arguments of each square root, logarithm and distribution."
        ) from None
    if stuck := fit._stuck():
        warn(
            f"A chain accepted no proposal of {stuck[0]!r}, so its draws are its starting value. "
            "Check that log_density is finite there and that the data hold no NaN; then lower "
            "`scale`, or bring the proposal closer to the target.",
            ConvergenceWarning,
        )
    return fit
