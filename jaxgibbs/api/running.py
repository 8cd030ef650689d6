"""Hand a problem to the engine."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgibbs.api.problem import Problem
from jaxgibbs.engine.convergence import Standard
from jaxgibbs.engine.devices import place
from jaxgibbs.engine.run import Run, run
from jaxgibbs.options import RunOptions


@dataclass(frozen=True)
class _OfDraw:
    """A user's function as the engine's Quantity. Equal functions share one compiled program."""

    function: Callable

    def __call__(self, key: Any, values: Any) -> Any:
        return jnp.asarray(self.function(values), float)


def run_problem(problem: Problem, options: RunOptions, goal: Standard, earlier: Run | None) -> Run:
    """Run a problem's chains, from the start or from where `earlier` stopped."""
    placement = place(options.device, options.num_chains)
    sampler = problem.sampler(placement, np.dtype(options.dtype))
    own = tuple((name, _OfDraw(function)) for name, function in (options.quantities or {}).items())
    sampler = sampler._replace(quantities=sampler.quantities + own)
    return run(sampler, placement, options, goal, earlier)
