"""The cost of a sweep against rows, columns, missing share and chains."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.speed.python_peers import timed
from jaxgibbs.engine.chains import Chains
from jaxgibbs.engine.devices import place
from jaxgibbs.models.families import set_up
from jaxgibbs.options import ModelOptions
from jaxgibbs.spec.resolving import resolve
from jaxgibbs.studies.timing import time_reference
from jaxgibbs.studies.workloads import WORKLOADS, Workload
from jaxgibbs.tables import as_table

# Title: the workload, the field that varies, its values, and how many of them the quick mode takes.
CURVES = {
    "Rows, 10 columns (patterns repeat)": ("tall", "rows", [10**k for k in range(3, 8)], 3),
    "Rows, 50 columns (they do not)": ("wide", "rows", [5_000, 20_000, 80_000], 2),
    "Columns, 5,000 rows": ("wider", "columns", [5, 12, 30, 80, 200], 3),
    "Missing share, 20,000 x 25": ("survey", "missing", [0.02, 0.1, 0.25, 0.5], 2),
    "Chains, 200 x 4": ("small", "num_chains", [1, 4, 32, 256, 4096], 3),
}
_MOST_REFERENCE_CELLS = 10**6


def measure(seconds: float, quick: bool, device: str | None) -> dict[str, list[dict[str, Any]]]:
    return {
        title: [
            {"x": value, **_point(WORKLOADS[name]._replace(**{field: value}), seconds, device)}
            for value in values[: few if quick else None]
        ]
        for title, (name, field, values, few) in CURVES.items()
    }


def _point(workload: Workload, seconds: float, device: str | None) -> dict[str, Any]:
    table, chains = workload.matrix(), workload.num_chains
    placement = place(device, chains)
    sampler = set_up(resolve(as_table(table), ModelOptions())).sampler(placement, np.dtype(float))
    running = Chains(sampler, placement, chains, 0)
    working = running.working_bytes()
    plan = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(sampler.data))
    point = {"plan_bytes": plan, "temporary_bytes": working - plan}
    point["jaxgibbs"] = _sweep_seconds(running, seconds)
    if table.size <= _MOST_REFERENCE_CELLS:
        point["NumPy reference"] = time_reference(table, seconds / 4)
    return point


def _sweep_seconds(chains: Chains, seconds: float) -> float:
    """Time the engine alone: planning ten million rows varies by more than the sweeps take."""
    chains.start()
    sweeps = 2
    while timed(lambda: list(chains.advance(sweeps)))[0] < seconds / 4:  # noqa: B023
        sweeps *= 2
    times = [timed(lambda: list(chains.advance(sweeps)))[0] for _ in range(5)]
    return float(np.median(times)) / sweeps / chains.num_chains


def plot(curves: dict[str, list[dict[str, Any]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15, 3.4), layout="constrained")
    for axes, (title, points) in zip(figure.subplots(1, len(curves)), curves.items(), strict=True):
        for name in ("jaxgibbs", "NumPy reference"):
            known = [(point["x"], 1e3 * point[name]) for point in points if name in point]
            axes.loglog(*zip(*known, strict=True), "o-", label=name)
        ticks = [point["x"] for point in points]
        axes.set_xticks(
            ticks, [f"{x:.0e}".replace("e+0", "e") if x >= 10**5 else f"{x:,g}" for x in ticks]
        )
        axes.minorticks_off()
        axes.set_xlabel(title)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("ms for a sweep of one chain")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=2,
        frameon=False,
    )
    figure.savefig(path, dpi=90)
