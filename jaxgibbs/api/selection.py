"""Choose the parameter draws that imputations are made from."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxgibbs.api.problem import Draw
from jaxgibbs.engine.run import Run
from jaxgibbs.errors import ConvergenceWarning, InputError, warn

if TYPE_CHECKING:
    from jaxgibbs.api.fit import Fit


def independent_draws(fit: "Fit", count: int, seed: int) -> list[Draw]:
    """Return `count` draws, from different chains or at least the measured spacing apart.

    If the fit holds too few, its chains go on from where they stopped.
    """
    chains, run = fit.num_chains, fit._run
    each = -(-count // chains)
    stride = run.num_draws // each if _holds_parameters(fit) else 0
    if stride and (each == 1 or stride * fit.thinning >= fit.spacing):
        offset = np.random.default_rng(seed).integers(min(stride, (run.num_draws + 1) // 2))
        return _pick(fit.draws, count, chains, run.num_draws - 1 - int(offset), stride)
    if fit._problem.has_rows:
        spacing = min(fit.spacing, max(fit._options.max_sweeps // each, 1))
        if spacing < fit.spacing and each > 1:
            _warn_dependent(fit, spacing, "Raise `max_sweeps` or `num_chains`.")
        options = replace(
            fit._options, num_samples=each, thinning=spacing, keep=None, quantities=None
        )
        later = fit._go_on(options, Run(run.sweeps, run.sweeps, states=run.states))
        return _pick(later.draws, count, chains, each - 1, 1)
    if not stride:
        raise InputError(
            f"This fit holds too few draws of its parameters for {count} imputations, and it was "
            "saved without its data. Ask for fewer, or fit again and keep more draws."
        )
    _warn_dependent(fit, stride * fit.thinning, "Ask for fewer, or fit again with more draws.")
    return _pick(fit.draws, count, chains, run.num_draws - 1, stride)


def spread_draws(fit: "Fit", count: int) -> list[Draw]:
    """Return up to `count` evenly spread draws, to average over; none if none were kept."""
    if not _holds_parameters(fit):
        return []
    count = min(count, fit.num_chains * fit.num_samples)
    stride = fit.num_samples // -(-count // fit.num_chains)
    return _pick(fit.draws, count, fit.num_chains, fit.num_samples - 1, stride)


def _holds_parameters(fit: "Fit") -> bool:
    return not any(name in fit._problem.axes and name != "cells" for name in fit._run.moments)


def _pick(draws: Draw, count: int, chains: int, last: int, stride: int) -> list[Draw]:
    places = [(number % chains, last - number // chains * stride) for number in range(count)]
    return [{name: values[place].copy() for name, values in draws.items()} for place in places]


def _warn_dependent(fit: "Fit", spacing: int, remedy: str) -> None:
    warn(
        f"The imputations are {spacing} sweeps apart, but independence needs about {fit.spacing}, "
        f"so pooled intervals may be too narrow. {remedy}",
        ConvergenceWarning,
    )
