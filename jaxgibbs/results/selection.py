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
    run, options, needed = posterior.run, posterior.options, posterior.verdict.spacing
    chains, each = options.num_chains, -(-count // options.num_chains)
    stride = run.num_draws // each if _holds_parameters(posterior) else 0
    if stride and (each == 1 or stride * options.thinning >= needed):
        offset = np.random.default_rng(seed).integers(min(stride, (run.num_draws + 1) // 2))
        return _pick(posterior.draws, count, chains, run.num_draws - 1 - int(offset), stride)
    if posterior.problem.has_rows:
        spacing = min(needed, max(options.max_sweeps // each, 1))
        if spacing < needed and each > 1:
            _warn_dependent(spacing, needed, "Raise `max_sweeps` or `num_chains`.")
        options = replace(options, num_samples=each, thinning=spacing, keep=None, quantities=None)
        earlier = Run(run.sweeps, run.sweeps, states=run.states)
        later = run_problem(posterior.problem, options, CONVERGED, earlier)
        return _pick(later.draws, count, chains, each - 1, 1)
    if not stride:
        raise InputError(
            f"This fit holds too few draws of its parameters for {count} imputations, and it was "
            "saved without its data. Ask for fewer, or fit again and keep more draws."
        )
    _warn_dependent(stride * options.thinning, needed, "Ask for fewer, or keep more draws.")
    return _pick(posterior.draws, count, chains, run.num_draws - 1, stride)


def spread_draws(posterior: Posterior, count: int) -> list[Draw]:
    """Return up to `count` evenly spread draws, to average over; none if none were kept."""
    if not _holds_parameters(posterior):
        return []
    chains, draws = posterior.options.num_chains, posterior.run.num_draws
    count = min(count, chains * draws)
    return _pick(posterior.draws, count, chains, draws - 1, draws // -(-count // chains))


def mean_draws(posterior: Posterior, cells: int) -> list[Draw]:
    """Return the draws that the means of a table with this many cells average over."""
    wanted = _MEAN_CELLS // max(cells // 5, 1)
    return spread_draws(posterior, min(max(wanted, _FEWEST_MEAN_DRAWS), _MOST_MEAN_DRAWS))


def draws_to_average(posterior: Posterior, count: int) -> list[Draw]:
    """Return up to `count` kept draws. If only moments were kept, the chains go on for some."""
    kept = spread_draws(posterior, int(count))
    return kept or independent_draws(posterior, min(int(count), _MOST_MEAN_DRAWS), posterior.seed)


def _holds_parameters(posterior: Posterior) -> bool:
    return (posterior.problem.axes.keys() - {"cells"}).isdisjoint(posterior.run.moments)


def _pick(draws: Draw, count: int, chains: int, last: int, stride: int) -> list[Draw]:
    places = [(number % chains, last - number // chains * stride) for number in range(count)]
    return [{name: values[place].copy() for name, values in draws.items()} for place in places]


def _warn_dependent(spacing: int, needed: int, remedy: str) -> None:
    warn(
        f"The imputations are {spacing} sweeps apart, but independence needs about {needed}, "
        f"so pooled intervals may be too narrow. {remedy}",
        ConvergenceWarning,
    )
