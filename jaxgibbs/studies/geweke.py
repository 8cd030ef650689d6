"""Geweke's (2004) joint-distribution test of a sampler.

Draw parameters and data from the model. Then alternate sweeps of the sampler with fresh data. If
the sampler is right, the pair keeps the law it began with. Each replicate is its own short chain,
so replicates are independent and the standard errors are exact.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxgibbs.engine.compiling import numerics
from jaxgibbs.engine.model import seeded_keys
from jaxgibbs.errors import InputError, NumericalError
from jaxgibbs.kernels.variates import fold_in
from jaxgibbs.models.custom.problem import as_arrays, observed_values, require_functions
from jaxgibbs.options import whole_number

__all__ = ["GewekeResult", "geweke"]

_BATCH = 250
_FALSE_ALARMS = 1e-3


@dataclass(frozen=True)
class GewekeResult:
    """z-scores, end against start, of the `location` and `spread` of each statistic's ranks."""

    table: pd.DataFrame
    limit: float  # a right sampler exceeds it, anywhere in the table, once in 1,000 tests
    unmoved: tuple[
        str, ...
    ] = ()  # never changed by a sweep, which keeps any law and proves nothing

    @property
    def worst(self) -> float:
        return float(self.table.abs().max(axis=None))

    @property
    def passed(self) -> bool:
        return self.worst < self.limit and not self.unmoved

    def __repr__(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        rows = self.table.loc[self.table.abs().max(axis=1).sort_values().index[::-1][:8]]
        stuck = f"; no sweep changed {', '.join(self.unmoved)}" if self.unmoved else ""
        heading = f"Geweke test {verdict}: |z| {self.worst:.1f}, limit {self.limit:.1f}{stuck}"
        return f"{heading}\n{rows.round(1)}"


def geweke(
    model: Any,
    prior: Any = None,
    design: Any = None,
    *,
    num_replicates: int = 10_000,
    num_sweeps: int = 10,
    statistics: Callable[[Any, Any, Any], dict[str, Array]] | None = None,
    seed: int = 0,
) -> GewekeResult:
    """Test a model's `step` against its `simulate`, in float64. The prior must be proper.

    Args:
        model: Has `simulate(key, prior, design) -> (state, data)` and
            `step(key, prior, data, state) -> state`. With
            `redraw(key, prior, data, state) -> (state, data)`, the data are drawn afresh between
            sweeps, which lets a small error build up.
        prior: A pytree, passed to the model.
        design: Whatever `simulate` needs beside it, such as the mask of observed cells.
        num_replicates: Independent chains.
        num_sweeps: Sweeps of each.
        statistics: Maps (prior, data, state) to the arrays to compare. By default they are the
            values that a draw records, each of which must move, and the model's
            `log_joint(prior, state)` if it has one.
        seed: Fixes the result.
    """
    require_functions(model, "simulate", "step")
    count = whole_number("num_replicates", num_replicates, 100)
    sweeps = whole_number("num_sweeps", num_sweeps, 1)

    def measure(data: Any, state: Any) -> dict[str, Array]:
        if statistics is not None:
            return statistics(prior, data, state)
        values = observed_values(model, prior, data, state)
        if hasattr(model, "log_joint"):
            values["log_joint"] = model.log_joint(prior, state)
        return values

    def replicate(key_data: Array) -> dict[str, Array]:
        key = jax.random.wrap_key_data(key_data, impl="threefry2x32")

        def sweep(pair: tuple[Any, Any], number: Array) -> tuple[tuple[Any, Any], Any]:
            # The pair is measured both as simulated and, later, straight after a sweep.
            state, data = pair
            values = measure(data, state)
            if hasattr(model, "redraw"):
                state, data = model.redraw(fold_in(key, 2 * number + 1), prior, data, state)
            return (model.step(fold_in(key, 2 * number + 2), prior, data, state), data), values

        start = model.simulate(fold_in(key, 0), prior, design)
        _, values = lax.scan(sweep, start, jnp.arange(sweeps + 1))
        return jax.tree.map(lambda path: path[::sweeps], values)

    with numerics():
        prior = jax.tree.map(jnp.asarray, as_arrays(prior, "prior"))
        batch = jax.jit(jax.vmap(replicate))
        key_data = seeded_keys(seed, -(-count // _BATCH) * _BATCH).reshape(-1, _BATCH, 2)
        parts = [jax.tree.map(np.asarray, batch(part)) for part in key_data]
    values = {name: np.concatenate([part[name] for part in parts])[:count] for name in parts[0]}
    result = compare_pairs(values)
    if statistics is not None:  # which may be functions of the data alone
        return result
    unmoved = (name for name, x in values.items() if _varies_but_never_moves(x))
    return replace(result, unmoved=tuple(unmoved))


def compare_pairs(values: dict[str, np.ndarray]) -> GewekeResult:
    """Test that the two members of each pair (replicate, 2, ...) have one distribution."""
    from scipy import stats

    rows = {}
    for name, pairs in values.items():
        if np.isnan(pairs).any():
            raise NumericalError(f"The model gave NaN for {name}, so it cannot be tested.")
        for entry in np.ndindex(pairs.shape[2:]):
            x = pairs[(slice(None), slice(None), *entry)].astype(float)
            if np.ptp(x) > 1e-12 * np.abs(x).max():  # a value that the model fixes says nothing
                ranks = stats.rankdata(x).reshape(x.shape) / x.size - 0.5
                label = f"{name}[{', '.join(map(str, entry))}]" if entry else name
                rows[label] = [_paired_z(ranks), _paired_z(ranks**2)]
    if not rows:
        raise InputError("No statistic varies. Have `simulate` draw the state from the prior.")
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["location", "spread"])
    return GewekeResult(table, float(stats.norm.isf(_FALSE_ALARMS / 2 / table.size)))


def _paired_z(pairs: np.ndarray) -> float:
    change = pairs[:, 1] - pairs[:, 0]
    if not change.any():
        return 0.0
    return float(change.mean() / np.sqrt(np.mean(change**2) / len(change)))


def _varies_but_never_moves(pairs: np.ndarray) -> bool:
    return bool((pairs != pairs[:1]).any() and (pairs[:, 0] == pairs[:, 1]).all())
