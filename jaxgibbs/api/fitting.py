"""The step that every model's call ends with: run a problem, and wrap what comes back."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from jaxgibbs.engine.convergence import PRECISE, Standard
from jaxgibbs.errors import warn_each
from jaxgibbs.models.problem import Problem
from jaxgibbs.options import RunOptions, checks_kinds
from jaxgibbs.results.family_fits import as_fit
from jaxgibbs.results.fit import Fit
from jaxgibbs.results.posterior import Posterior
from jaxgibbs.results.running import sample_posterior
from jaxgibbs.storage.fits import load_fit


def fit_problem(problem: Problem, options: RunOptions, **parts: Any) -> Any:
    """Return a problem's Fit. `parts` are further fields of its Posterior, such as `table`."""
    return as_fit(run_chains(Posterior(problem, options, **parts), PRECISE))


def run_chains(start: Posterior, goal: Standard) -> Posterior:
    """Issue the warnings about the table, and run until the `goal` or the given lengths."""
    warn_each(start.warnings)
    return sample_posterior(start, goal, as_fit)


@checks_kinds
def load(
    path: str | os.PathLike,
    *,
    quantities: Mapping[str, Callable] | None = None,
    derived: Mapping[Any, Callable] | None = None,
    device: Any = None,
) -> Fit:
    """Open a fit that `Fit.save` wrote.

    A file holds no code. If the fit had `quantities` or `derived` functions, pass them again in
    order to extend it or to impute. `device` is where that work will run.
    """
    saved = Posterior(**load_fit(path))
    options = replace(saved.options, quantities=quantities, device=device)
    finishing = saved.finishing.with_functions(derived)
    return as_fit(replace(saved, options=options, finishing=finishing))
