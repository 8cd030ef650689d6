"""Check a device's draws against the CPU's. With one seed they may differ by rounding only."""

from typing import Any

import numpy as np

from jaxgibbs.engine.chains import Chains
from jaxgibbs.engine.devices import place_on_one
from jaxgibbs.engine.moments import Moments
from jaxgibbs.engine.recording import Recording
from jaxgibbs.errors import InputError
from jaxgibbs.models.problem import FITTED_GAPS, Problem, for_new_rows
from jaxgibbs.models.rows import Noise
from jaxgibbs.tables import as_table

ROWS = 300
LIMITS = {"float64": 1e-7, "float32": 1e-2}
_CHAINS, _SWEEPS = 8, 4


def results(problem: Problem, table: Any, device: Any, dtype: str) -> dict[str, np.ndarray]:
    """Return a short run's draws and running means and, in float64, an imputation."""
    placement = place_on_one(device, _CHAINS)
    sampler = problem.sampler(placement, np.dtype(dtype))
    chains = Chains(sampler, placement, _CHAINS, seed=1)
    chains.start()
    draws = {name: np.empty((_CHAINS, _SWEEPS, *shape)) for name, shape in chains.shapes.items()}
    moments = {name: Moments.empty(x[:, 0].shape).with_batches() for name, x in draws.items()}
    list(chains.advance(_SWEEPS, 1, Recording(0, draws, moments)))
    found = draws | {f"mean of {name}": summary.mean for name, summary in moments.items()}
    if dtype == "float64":
        last = problem.snapshot(chains.states()) if sampler.snapshots else {}
        last = for_new_rows(last) or {name: x[:, -1] for name, x in draws.items()}
        draw = {name: x[0] for name, x in last.items()}
        try:
            rows = problem.rows_of(as_table(table), np.arange(len(table)), placement)
            found[FITTED_GAPS] = problem.complete(draw, rows, Noise(1, 0))
        except InputError as error:
            if "cannot take new rows" not in str(error):  # as an analysis with clusters cannot
                raise
    return found


def difference(ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray]) -> float:
    """Return the relative difference that three chains in four, and as many cells, stay within.

    Rounding can tip one chain's choice of a level or a proposal, after which it goes its own way.
    """
    largest = 0.0
    for name, expected in theirs.items():
        errors = np.abs(ours[name] - expected).reshape(len(expected), -1).max(axis=1)
        largest = np.maximum(largest, np.quantile(errors, 0.75) / np.abs(expected).max())
    return float(largest)
