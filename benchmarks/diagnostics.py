"""Time the diagnostics beside ArviZ's on the same draws, and check that they agree.

Usage: python benchmarks/diagnostics.py [--chains 256] [--draws 1000] [--parameters 65] [--jit]
       [--quick]
"""

import argparse
import os
import platform
import time
from collections.abc import Callable
from typing import Any

import arviz as az
import jax
import numpy as np
import xarray as xr

from jaxgibbs import diagnostics


def simulate(chains: int, draws: int, parameters: int) -> np.ndarray:
    """Return stationary AR(1) chains whose autocorrelations run from 0 to 0.9."""
    rho = np.linspace(0, 0.9, parameters)
    x = np.random.default_rng(0).normal(size=(chains, draws, parameters))
    for t in range(1, draws):
        x[:, t] = rho * x[:, t - 1] + np.sqrt(1 - rho**2) * x[:, t]
    return x


def best_time(function: Callable, x: Any, repeats: int) -> tuple[float, np.ndarray]:
    """Return the shortest of some calls, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function(x))
        times.append(time.perf_counter() - start)
    return min(times), np.asarray(result)


OURS = {
    "mcse": diagnostics.mcse,
    "ess_bulk": diagnostics.ess_bulk,
    "ess_tail": diagnostics.ess_tail,
    "rhat": diagnostics.rhat,
    "all four": lambda x: diagnostics.summarize(x)[-4:],
}
ARVIZ = {
    "mcse": lambda data: az.mcse(data, method="mean")["x"].values,
    "ess_bulk": lambda data: az.ess(data, method="bulk")["x"].values,
    "ess_tail": lambda data: az.ess(data, method="tail", prob=(0.05, 0.95))["x"].values,
    "rhat": lambda data: az.rhat(data)["x"].values,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in [("chains", 256), ("draws", 1000), ("parameters", 65), ("repeats", 3)]:
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--jit", action="store_true", help="also time them under jax.jit")
    parser.add_argument("--quick", action="store_true", help="8 chains x 100 draws, once")
    args = parser.parse_args()
    if args.quick:
        args.chains, args.draws, args.repeats = 8, 100, 1
    jax.config.update("jax_enable_x64", True)

    x = simulate(args.chains, args.draws, args.parameters)
    print(f"{x.shape} draws; {os.cpu_count()} {platform.machine()} cores; {jax.default_backend()}")
    print(f"ArviZ {az.__version__}, JAX {jax.__version__}, NumPy {np.__version__}")
    print(f"Best of {args.repeats}. ArviZ uses one core, and jaxgibbs all of them.\n")

    data = xr.Dataset({"x": (("chain", "draw", "parameter"), x)})
    theirs = {name: best_time(function, data, args.repeats) for name, function in ARVIZ.items()}
    times, values = zip(*theirs.values(), strict=True)
    theirs["all four"] = sum(times), np.stack(values)

    on_device = jax.block_until_ready(jax.device_put(x))
    print("| Statistic | Input | ArviZ, s | jaxgibbs, s | Ratio | Relative error |")
    print("|---|---|---|---|---|---|")
    for name, function in OURS.items():
        cases = [("NumPy", function, x), ("JAX", function, on_device)]
        if args.jit:
            cases.append(("jit", jax.jit(function).lower(on_device).compile(), on_device))
        reference, expected = theirs[name]
        for label, call, draws in cases:
            seconds, result = best_time(call, draws, args.repeats)
            error = np.max(abs(result / expected - 1))
            print(
                f"| {name} | {label} | {reference:.3f} | {seconds:.3f} "
                f"| {reference / seconds:.1f}x | {error:.0e} |"
            )
            if not error < 1e-6:
                raise SystemExit(f"{name} disagrees with ArviZ.")


if __name__ == "__main__":
    main()
