"""Choose the parameter draws that imputations are made from."""

from dataclasses import replace

import numpy as np

from jaxgibbs.engine.convergence import CONVERGED
from jaxgibbs.engine.run import Run
from jaxgibbs.errors import ConvergenceWarning, InputError, warn
from jaxgibbs.models.problem import Draw
from jaxgibbs.results.posterior import Posterior
from jaxgibbs.results.running import run_problem

# The mean averages over as many draws as this many gaps allow, within these limits.
_MEAN_CELLS, _FEWEST_MEAN_DRAWS, _MOST_MEAN_DRAWS = 20_000_000, 40, 400


def independent_draws(posterior: Posterior, count: int, seed: int) -> list[Draw]:
    """Return `count` draws, from different chains or at least the measured spacing apart.

    If the fit holds too few, its chains go on from where they stopped.
    """
    chains, run = posterior.options.num_chains, posterior.run
    each = -(-count // chains)
    stride = run.num_draws // each if _holds_parameters(posterior) else 0
    if stride and (each == 1 or stride * posterior.options.thinning >= posterior.verdict.spacing):
        offset = np.random.default_rng(seed).integers(min(stride, (run.num_draws + 1) // 2))
        return _pick(posterior.draws, count, chains, run.num_draws - 1 - int(offset), stride)
    if posterior.problem.has_rows:
        spacing = min(posterior.verdict.spacing, max(posterior.options.max_sweeps // each, 1))
        if spacing < posterior.verdict.spacing and each > 1:
            _warn_dependent(posterior, spacing, "Raise `max_sweeps` or `num_chains`.")
        options = replace(
            posterior.options, num_samples=each, thinning=spacing, keep=None, quantities=None
        )
        later = run_problem(
            posterior.problem, options, CONVERGED, Run(run.sweeps, run.sweeps, states=run.states)
        )
        return _pick(later.draws, count, chains, each - 1, 1)
    if not stride:
        raise InputError(
            f"This fit holds too few draws of its parameters for {count} imputations, and it was "
            "saved without its data. Ask for fewer, or fit again and keep more draws."
        )
    _warn_dependent(
        posterior,
        stride * posterior.options.thinning,
        "Ask for fewer, or fit again with more draws.",
    )
    return _pick(posterior.draws, count, chains, run.num_draws - 1, stride)


def spread_draws(posterior: Posterior, count: int) -> list[Draw]:
    """Return up to `count` evenly spread draws, to average over; none if none were kept."""
    if not _holds_parameters(posterior):
        return []
    count = min(count, posterior.options.num_chains * posterior.run.num_draws)
    stride = posterior.run.num_draws // -(-count // posterior.options.num_chains)
    return _pick(
        posterior.draws, count, posterior.options.num_chains, posterior.run.num_draws - 1, stride
    )


def mean_draws(posterior: Posterior, cells: int) -> list[Draw]:
    """Return the draws that the means of a table with this many cells average over."""
    wanted = _MEAN_CELLS // max(cells // 5, 1)
    return spread_draws(posterior, min(max(wanted, _FEWEST_MEAN_DRAWS), _MOST_MEAN_DRAWS))


def draws_to_average(posterior: Posterior, count: int) -> list[Draw]:
    """Return up to `count` kept draws. If only moments were kept, the chains go on for some."""
    fresh = min(int(count), _MOST_MEAN_DRAWS)
    return spread_draws(posterior, int(count)) or independent_draws(
        posterior, fresh, posterior.seed
    )


def _holds_parameters(posterior: Posterior) -> bool:
    return not any(
        name in posterior.problem.axes and name != "cells" for name in posterior.run.moments
    )


def _pick(draws: Draw, count: int, chains: int, last: int, stride: int) -> list[Draw]:
    places = [(number % chains, last - number // chains * stride) for number in range(count)]
    return [{name: values[place].copy() for name, values in draws.items()} for place in places]


def _warn_dependent(posterior: Posterior, spacing: int, remedy: str) -> None:
    warn(
        f"The imputations are {spacing} sweeps apart, but independence needs about "
        f"{posterior.verdict.spacing}, so pooled intervals may be too narrow. {remedy}",
        ConvergenceWarning,
    )
