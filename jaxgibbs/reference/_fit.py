"""Run the chains one after another, and impute from their draws."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxgibbs.errors import InputError, NumericalError
from jaxgibbs.options import count_or_flag
from jaxgibbs.priors import Prior
from jaxgibbs.reference._problem import Problem, as_matrix, find_patterns, prepare
from jaxgibbs.reference._sweep import State, draw_missing, init, sweep


@dataclass(frozen=True, eq=False, repr=False)
class ReferenceFit:
    """A matrix and its draws "theta" and "Sigma", shaped (chain, draw, ...), in its units."""

    matrix: np.ndarray
    draws: dict[str, np.ndarray]

    def impute(self, m: int = 20, seed: int | None = None) -> np.ndarray:
        """Return m completed matrices (m, rows, columns), from evenly spaced draws."""
        theta, sigma = (np.concatenate(self.draws[name]) for name in ("theta", "Sigma"))
        count_or_flag("m", m, 1)
        if m > len(theta):
            raise InputError(
                f"m={m} imputations need as many draws, but there are {len(theta)}. "
                "Raise num_samples."
            )
        rng, patterns = np.random.default_rng(seed), find_patterns(self.matrix)
        chosen = np.arange(1, m + 1) * len(theta) // m - 1
        return np.stack(
            [draw_missing(rng, self.matrix, patterns, State(theta[i], sigma[i])) for i in chosen]
        )


def sample(
    matrix: ArrayLike,
    prior: Prior | None = None,
    num_chains: int = 4,
    num_warmup: int = 200,
    num_samples: int = 1000,
    thinning: int = 1,
    seed: int | None = None,
) -> ReferenceFit:
    """Draw the mean and covariance of a (rows, columns) array with NaN for missing cells.

    Each chain makes num_warmup + num_samples * thinning sweeps. Convergence is not checked.
    """
    count_or_flag("num_chains", num_chains, 1)
    count_or_flag("num_warmup", num_warmup, 0)
    count_or_flag("num_samples", num_samples, 1)
    count_or_flag("thinning", thinning, 1)
    matrix = as_matrix(matrix)
    problem = prepare(matrix, prior)
    try:
        chains = [
            _run_chain(rng, problem, num_warmup, num_samples, thinning)
            for rng in np.random.default_rng(seed).spawn(num_chains)
        ]
    except np.linalg.LinAlgError as error:
        raise NumericalError(
            "Sigma became singular. Leave out exactly dependent columns, or use the default prior."
        ) from error
    theta = np.array([[state.theta for state in chain] for chain in chains])
    sigma = np.array([[state.Sigma for state in chain] for chain in chains])
    draws = {
        "theta": problem.center + problem.scale * theta,
        "Sigma": np.outer(problem.scale, problem.scale) * sigma,
    }
    if not all(np.isfinite(values).all() for values in draws.values()):
        raise NumericalError("The draws overflowed. Rescale the columns, or use a firmer prior.")
    return ReferenceFit(matrix, draws)


def _run_chain(
    rng: np.random.Generator, problem: Problem, num_warmup: int, num_samples: int, thinning: int
) -> list[State]:
    state, kept = init(rng, problem), []
    for _ in range(num_warmup):
        state = sweep(rng, problem, state)
    for _ in range(num_samples):
        for _ in range(thinning):
            state = sweep(rng, problem, state)
        kept.append(state)
    return kept
