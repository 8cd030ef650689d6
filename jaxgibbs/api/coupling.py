"""`coupling_bound`: how far the sampler can be from the posterior after each sweep.

If X_t meets a chain that runs L sweeps behind it at time tau, then X_t is within total-variation
distance E[max(0, ceil((tau - L - t) / L))] of the posterior (Biswas, Jacob and Vanetti 2019).
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxgibbs.api.continuous import read_numbers
from jaxgibbs.engine.devices import Placement, place
from jaxgibbs.engine.model import Sampler
from jaxgibbs.engine.progress import Progress
from jaxgibbs.engine.run import Run, run
from jaxgibbs.errors import ConvergenceWarning, InputError, warn
from jaxgibbs.models.joint import coupled
from jaxgibbs.options import RunOptions, whole_number
from jaxgibbs.priors import Prior
from jaxgibbs.results.coupling_bound import CouplingBound

_PILOT_PAIRS = 32


def coupling_bound(
    data: Any,
    prior: Prior | None = None,
    *,
    num_pairs: int = 256,
    lag: int | None = None,
    start: tuple[Any, Any] | None = None,
    max_sweeps: int = 10_000,
    seed: int | None = None,
    exclude: Sequence[Hashable] = (),
    overrelaxation: float | None = None,
    device: Any = None,
    progress: bool | None = None,
) -> CouplingBound:
    """Bound the distance to the posterior of the chains that `sample` runs on a table of numbers.

    Args:
        num_pairs: Independent pairs of chains. The bound resolves distances down to 1 / num_pairs.
        lag: The L of the coupling; a longer one tightens the bound. None: the longest meeting
            time of a small pilot run.
        start: (theta, Sigma) for every chain to start at. None: the sampler's scattered starts.
        max_sweeps: The sweeps after which a pair that has not met is given up.

    The other arguments are those of `sample`.
    """
    pairs = whole_number("num_pairs", num_pairs, 2)
    options = RunOptions(pairs, 0, 1, seed=seed, progress=False, max_sweeps=max_sweeps)
    assert options.seed is not None
    numbers = read_numbers(data, exclude)
    if numbers.categories:
        warn(
            f"The bound takes columns {numbers.categories} as continuous, so it holds for `sample` "
            "only if `types` makes them so."
        )
    lag = None if lag is None else whole_number("lag", lag, 1)
    point = None if start is None else _checked_start(start, numbers.columns)
    placement = place(device, pairs)
    lanes = placement._replace(chains_per_worker=2 * placement.chains_per_worker)
    single = numbers.problem(prior, overrelaxation).sampler(lanes, np.dtype(float))

    def meeting_times(lag: int, options: RunOptions) -> np.ndarray:
        arguments = coupled.Data(single.data, np.int32(lag), point, np.float64(coupled.REACH))
        sampler = Sampler(coupled, single.prior, arguments, max((single.group or 1) // 2, 1))
        return _run_until_met(sampler, placement, options, lag, progress)

    if lag is None:
        pilot = replace(options, num_chains=min(pairs, _PILOT_PAIRS), seed=options.seed + 1)
        lag = int(min(meeting_times(1, pilot).max(), options.max_sweeps))
    times = meeting_times(lag, options)
    if apart := np.isinf(times).sum():
        warn(
            f"{apart} of {pairs} pairs of chains had not met after {max_sweeps:,} sweeps, so there "
            "is no bound below 1. Raise `max_sweeps`, or use a more informative prior.",
            ConvergenceWarning,
        )
    return CouplingBound(*_bound(times, lag, options.max_sweeps), times, lag, options.seed)


def _run_until_met(
    sampler: Sampler, placement: Placement, options: RunOptions, lag: int, progress: bool | None
) -> np.ndarray:
    record, together = Run(num_warmup=0), 0
    with Progress(progress, " pairs") as bar:
        while together < options.max_sweeps:
            together = min(together + max(together // 4, 8), options.max_sweeps)
            stretch = replace(options, thinning=lag + together - record.sweeps)
            earlier = Run(record.sweeps, record.sweeps, states=record.states)
            record = run(sampler, placement, stretch, earlier=earlier)
            times = record.draws["meeting"][:, 0]
            bar.update("Coupling", int(np.count_nonzero(times)), len(times))
            if times.all():
                break
    return np.where(times > 0, times, np.inf)


def _bound(times: np.ndarray, lag: int, limit: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if np.isinf(times).any():
        return np.arange(limit + 1), np.ones(limit + 1), np.zeros(limit + 1)
    sweeps = np.arange(int(times.max()) - lag + 1)
    terms = (np.maximum(np.ceil((times - lag - sweep) / lag), 0) for sweep in sweeps)
    mean, sd = np.array([(term.mean(), term.std(ddof=1)) for term in terms]).T
    return sweeps, np.minimum(mean, 1), sd / np.sqrt(len(times))


def _checked_start(start: Any, columns: list[str]) -> tuple[np.ndarray, np.ndarray]:
    p = len(columns)
    try:
        theta, Sigma = (np.asarray(part, float) for part in start)
        theta, Sigma = theta.reshape(p), Sigma.reshape(p, p)
        if np.isfinite(theta + np.linalg.cholesky(Sigma)).all():
            return theta, Sigma
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"`start` must be (theta, Sigma): {p} finite means and a positive definite {p} x {p} "
        f"matrix, for the columns {columns}."
    )
