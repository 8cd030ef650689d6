"""Build your own sampler, and have the engine run it.

`gibbs`, `random_walk` and `independence` make updates, and `compose` joins them into a model.
`sample` runs that, or any module with `init` and `step`.
"""

from typing import Any, Unpack

import numpy as np

from jaxgibbs.api.fitting import run_chains
from jaxgibbs.api.keywords import RunKeywords, lists_keywords
from jaxgibbs.engine.convergence import PRECISE
from jaxgibbs.errors import ConvergenceWarning, NumericalError, warn
from jaxgibbs.models.custom.problem import set_up
from jaxgibbs.models.custom.sweep import compose
from jaxgibbs.models.custom.updates import gibbs, independence, random_walk
from jaxgibbs.options import RunOptions, split_options
from jaxgibbs.results.family_fits import CustomFit
from jaxgibbs.results.posterior import Posterior

__all__ = ["compose", "gibbs", "independence", "random_walk", "sample"]


@lists_keywords
def sample(
    model: Any, prior: Any = None, data: Any = None, **options: Unpack[RunKeywords]
) -> CustomFit:
    """Run the chains of your own model.

    Args:
        model: The result of `compose`, or a module or object with pure JAX functions for one
            chain: `init(key, prior, data) -> state`, `step(key, prior, data, state) -> state` and,
            unless the whole state is to be recorded, `observe(prior, data, state) -> dict`.
        prior: Arrays, or dicts and tuples of them, passed to those functions.
        data: Likewise.
    """
    (run_options,) = split_options(options, RunOptions)
    problem = set_up(model, prior, data, np.dtype(run_options.dtype))
    try:
        posterior = run_chains(Posterior(problem, run_options), PRECISE)
    except NumericalError as error:
        # The engine's remedy is about a table's covariance matrix.
        raise NumericalError(
            f"{str(error).partition('. ')[0]}. Check the data for NaN, the starting values, and "
            "the arguments of each square root, logarithm and distribution."
        ) from None
    if stuck := problem.stuck_updates(posterior.run):
        warn(
            f"A chain accepted no proposal of {stuck[0]!r}, so its draws are its starting value. "
            "Check that log_density is finite there and that the data hold no NaN; then lower "
            "`scale`, or bring the proposal closer to the target.",
            ConvergenceWarning,
        )
    return CustomFit(posterior)
