"""Measure the peak memory of 4,096 chains x 2,000 sweeps that keep only running moments.

Usage: python benchmarks/memory.py [--quick]
"""

import argparse
import resource
import sys

import numpy as np

import jaxgibbs as jg

LIMIT_MIB = 1024


def peak_mib() -> float:
    """Return this process's largest resident size, which macOS gives in bytes and Linux in KiB.

    Linux starts it at the parent's, so run this from a shell and not from a large process.
    """
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="make 60 sweeps, not 2,000")
    quick = parser.parse_args().quick
    chains, sweeps = 4096, 60 if quick else 2000

    rng, places = np.random.default_rng(0), np.arange(10)
    table = rng.multivariate_normal(np.zeros(10), 0.6 ** abs(places[:, None] - places), 200)
    table[rng.random(table.shape) < 0.1] = np.nan
    lengths = {"num_warmup": 20, "num_samples": sweeps - 20}
    fit = jg.sample(table, num_chains=chains, keep="moments", seed=1, **lengths)

    all_draws = 8 * chains * fit.num_samples * (10 + 10 * 10) / 2**20
    print(
        "| Table | Chains x sweeps | Largest R-hat | Peak of the process | All draws would take |"
    )
    print("|---|---|---|---|---|")
    print(
        f"| 200 x 10, 10% missing | {chains:,} x {sweeps:,} | {fit.summary().rhat.max():.4f} "
        f"| {peak_mib():,.0f} MiB | {all_draws:,.0f} MiB |"
    )
    if not quick and peak_mib() >= LIMIT_MIB:
        raise SystemExit(f"The peak is above {LIMIT_MIB} MiB.")


if __name__ == "__main__":
    main()
