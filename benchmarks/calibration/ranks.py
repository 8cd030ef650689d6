"""Simulation-based calibration (Talts et al. 2018).

Draw parameters from the prior and data from them; then run a chain from its own scattered start.
If the sampler is right and mixes, the true value's rank among its draws is uniform.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxgibbs.engine.compiling import numerics
from jaxgibbs.kernels.variates import fold_in

DRAWS, THINNING, WARMUP_DRAWS = 9, 30, 4
_BATCH = 100


def histograms(
    model: Any, prior: Any, design: Any, dtype: str, replicates: int, seed: int
) -> dict[str, list[int]]:
    """Return the counts of ranks 0 to DRAWS, for each entry of what the model records."""

    def cast(leaf: Any) -> Any:
        leaf = jnp.asarray(leaf)
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    def replicate(key: jax.Array) -> dict[str, jax.Array]:
        true, data = model.simulate(fold_in(key, 0), prior, design)
        truth = model.observe(prior, data, true)
        given = jax.tree.map(cast, (prior, data))

        def draw(state: Any, first: jax.Array) -> tuple[Any, Any]:
            state = jax.lax.fori_loop(
                0, THINNING, lambda i, s: model.step(fold_in(key, first + i), *given, s), state
            )
            return state, model.observe(*given, state)

        start = model.init(fold_in(key, 1), *given)
        assert jnp.dtype(dtype) in {leaf.dtype for leaf in jax.tree.leaves(start)}
        _, draws = jax.lax.scan(draw, start, 2 + THINNING * jnp.arange(WARMUP_DRAWS + DRAWS))
        return {
            name: jnp.concatenate([truth[name][None], draws[name][WARMUP_DRAWS:]]) for name in truth
        }

    with numerics():
        prior, batch = jax.tree.map(jnp.asarray, prior), jax.jit(jax.vmap(replicate))
        keys = jax.random.split(jax.random.key(seed), (replicates // _BATCH, _BATCH))
        parts = [jax.tree.map(np.asarray, batch(part)) for part in keys]
    found = {}
    for name in parts[0]:
        values = np.concatenate([part[name] for part in parts])
        assert np.isfinite(values).all(), f"{name} has draws that are not finite"
        for entry in np.ndindex(values.shape[2:]):
            x = values[:, :, *entry]
            mirrored = name in ("Sigma", "Psi") and entry[-2] > entry[-1]
            if not mirrored and np.ptp(x[:, 0]) > 1e-9:  # a value that the model fixes has no rank
                ranks = (x[:, 1:] < x[:, :1]).sum(axis=1)
                found[f"{name}{list(entry) or ''}"] = np.bincount(
                    ranks, minlength=DRAWS + 1
                ).tolist()
    return found


def band(results: dict[str, dict[str, list[int]]]) -> tuple[int, int]:
    """The counts that all bins of all histograms together stay within in 19 studies of 20."""
    counts = np.array([row for found in results.values() for row in found.values()])
    low, high = stats.binom.interval(1 - 0.05 / counts.size, counts[0].sum(), 1 / (DRAWS + 1))
    return int(low), int(high)


def plot(results: dict[str, dict[str, list[int]]], path: Path) -> None:
    """Show each sampler's least uniform histogram."""
    from matplotlib.figure import Figure

    rows = -(-len(results) // 6)
    figure = Figure(figsize=(15, 1.9 * rows + 0.4), layout="constrained")
    panels = figure.subplots(rows, 6, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, (title, found) in zip(panels, results.items(), strict=False):
        worst = max(found, key=lambda name: np.var(found[name]))
        axes.axhspan(*band(results), color="0.85", zorder=0)
        axes.bar(range(DRAWS + 1), found[worst], alpha=0.8)
        axes.set_xticks([0, DRAWS])
        axes.set_title("{}\n{}, {}".format(*title.rsplit(", ", 1), worst), fontsize=9)
    for axes in panels[len(results) :]:
        axes.set_axis_off()
    figure.supxlabel("Rank of the true value among the draws; grey is the simultaneous 95% band")
    figure.savefig(path, dpi=80)
