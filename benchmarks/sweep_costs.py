"""Check the cost model of docs/sampler-speed.md against real plans, and carry it further.

    python benchmarks/sweep_costs.py

The tables hold counts, which are the same on any machine.
"""

import numpy as np
from scipy import stats

from jaxgibbs.plan.patterns import make_plan
from jaxgibbs.plan.pseudo_rows import sweep_rows
from jaxgibbs.studies.workloads import WORKLOADS, Workload

CHAINS, DEVICES = 4, 8
TABLE = "Table, and its share of gaps"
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


def size(count: float) -> str:
    power = min(int(np.log10(count)) // 3, 4)
    return f"{count / 1000**power:.3g} {' kMGT'[power].strip()}"


def table(*header: str) -> None:
    print("\n| " + " | ".join(header) + " |\n|---" + "|---:" * (len(header) - 1) + "|")


def shape(n: int, p: int, missing: float) -> str:
    return f"{n:,} x {p}, {missing:.0%}"


def main() -> None:
    workloads = [WORKLOADS[name] for name in ("tall", "survey", "wide", "wider")]
    table(TABLE, "Rows swept, predicted", "Counted", "Operations a sweep")
    counts = {workload: actual_rows(workload) for workload in workloads}
    for workload, rows in counts.items():
        predicted = expected_rows(*workload[1:4]).sum()
        print(
            f"| {shape(*workload[1:4])} | {predicted:,.0f} | {rows.sum():,} "
            f"| {size(operations(rows))}FLOP |"
        )
    table(
        TABLE, "Rows swept", "Rows on one device", "On each of 8", "Operations a sweep",
        "Sent between them",
    )  # fmt: skip
    for n, p, missing in ON_PAPER:
        rows = expected_rows(n, p, missing)
        held = device_bytes(rows.sum(), p)
        print(
            f"| {shape(n, p, missing)} | {size(rows.sum()).strip()} | {size(held)}B "
            f"| {size(held / DEVICES)}B | {size(operations(rows))}FLOP "
            f"| {size(8 * (p + 1) ** 2 * CHAINS)}B |"
        )


if __name__ == "__main__":
    main()
