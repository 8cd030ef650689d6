"""Check the cost model of docs/scaling.md against real plans and sweeps, and carry it further.

    python benchmarks/sweep_costs.py [--quick]

The first two tables hold counts, which are the same on any machine. The third times one chain.
"""

import argparse
import time
import warnings

import numpy as np
from scipy import stats

import jaxgibbs as jg
from jaxgibbs.plan.patterns import make_plan
from jaxgibbs.plan.pseudo_rows import sweep_rows
from jaxgibbs.studies.workloads import WORKLOADS, Workload

CHAINS, DEVICES = 4, 8
ON_PAPER = [
    (50_000_000, 10, 0.2),
    (10**9, 10, 0.2),
    (10**9, 25, 0.1),
    (10**8, 50, 0.1),
    (10**9, 50, 0.1),
]


def expected_rows(n: int, p: int, missing: float) -> np.ndarray:
    """Return a sweep's rows with k = 0 .. p gaps. A pattern of N rows counts as min(N, p + 1)."""
    k = np.arange(p + 1)
    each = n * missing**k * (1 - missing) ** (p - k)
    kept = stats.poisson.sf(k[:, None], each).sum(axis=0)
    return np.where((k > 0) & (k < p), n * stats.binom.pmf(k, p, missing) * kept / each, 0)


def operations(rows_by_gaps: np.ndarray) -> float:
    """Count the floating-point operations of one chain's sweep."""
    p, k = len(rows_by_gaps) - 1, np.arange(len(rows_by_gaps))
    return float(rows_by_gaps @ (4 * (p + 1) ** 2 + k**3 / 3 + 2 * k**2) + 4 * p**3)


def actual_rows(workload: Workload) -> np.ndarray:
    plan = make_plan(np.column_stack([np.ones(workload.rows), workload.matrix()]), 1)
    gaps = np.isnan(sweep_rows(plan).values).sum(axis=1)
    return np.bincount(gaps, minlength=workload.columns + 1)


def device_bytes(rows: float, p: int) -> float:
    return rows * (12 * (p + 1) + 16)


def seconds_a_sweep(workload: Workload, sweeps: int) -> float:
    """Take the difference of two runs, which leaves out laying the rows out."""
    fit = jg.sample(
        workload.matrix(), num_chains=1, num_warmup=0, num_samples=1, thinning=sweeps, seed=0
    )
    seconds = []
    for draws in (1, 3):
        began = time.perf_counter()
        fit.extend(draws)
        seconds.append(time.perf_counter() - began)
    return (seconds[1] - seconds[0]) / (2 * sweeps)


def size(count: float) -> str:
    power = min(int(np.log10(count)) // 3, 4)
    return f"{count / 1000**power:.3g} {' kMGT'[power].strip()}"


def table(*header: str) -> None:
    print("\n| " + " | ".join(header) + " |\n|---" + "|---:" * (len(header) - 1) + "|")


def shape(n: int, p: int, missing: float) -> str:
    return f"{n:,} x {p}, {missing:.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="time one table, briefly")
    quick = parser.parse_args().quick
    warnings.simplefilter("ignore")
    workloads = [WORKLOADS[name] for name in ("tall", "survey", "wide", "wider")]
    table("Table", "R, predicted", "R, in the plan", "Operations a sweep")
    counts = {workload: actual_rows(workload) for workload in workloads}
    for workload, rows in counts.items():
        predicted = expected_rows(*workload[1:4]).sum()
        print(
            f"| {shape(*workload[1:4])} | {predicted:,.0f} | {rows.sum():,} "
            f"| {size(operations(rows))}FLOP |"
        )
    table("Table", "R", "Rows on one device", "On each of 8", "Operations a sweep", "All-reduce")
    for n, p, missing in ON_PAPER:
        rows = expected_rows(n, p, missing)
        held = device_bytes(rows.sum(), p)
        print(
            f"| {shape(n, p, missing)} | {size(rows.sum()).strip()} | {size(held)}B "
            f"| {size(held / DEVICES)}B | {size(operations(rows))}FLOP "
            f"| {size(8 * (p + 1) ** 2 * CHAINS)}B |"
        )
    table("Table", "ms a sweep", "GFLOP/s that this implies")
    for workload in workloads[1:2] if quick else workloads:
        seconds = seconds_a_sweep(workload, 10 if quick else 200)
        rate = operations(counts[workload]) / seconds / 1e9
        figures = f"{1e3 * seconds:.2f} | {rate:.1f}" if seconds > 0 else "lost in noise |"
        print(f"| {shape(*workload[1:4])} | {figures} |")


if __name__ == "__main__":
    main()
