"""Count the sweeps that automatic runs choose, on tables that mix fast and slowly.

Usage: python benchmarks/automatic_length.py [FILE.csv ...] [--quick]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import jaxgibbs as jg
from jaxgibbs.studies.workloads import Workload


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="further tables of numbers")
    parser.add_argument("--quick", action="store_true", help="one seed, not ten")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # convergence is counted below

    tables = {path.name: jg.read_table(path) for path in arguments.files}
    tables["1,000 x 4, 95% of one column missing"] = slow = Workload("", 1000, 4, 0).complete()
    slow[50:, -1] = np.nan
    print("| Table | Prior | Worst fraction | Warm-up | Draws | Spacing | Converged |")
    print("|---|---|---|---|---|---|---|")
    for name, table in tables.items():
        for label, prior in {
            "default": jg.priors.HuangWand(),
            "Ridge(0.5)": jg.priors.Ridge(0.5),
        }.items():
            fits = [
                jg.sample(table, prior, seed=seed) for seed in range(1 if arguments.quick else 10)
            ]
            lengths = np.median([(f.num_warmup, f.num_samples, f.spacing) for f in fits], axis=0)
            print(
                f"| {name} | {label} | {jg.em(table, prior).worst_fraction:.2f} "
                f"| {' | '.join(f'{length:,.0f}' for length in lengths)} "
                f"| {sum(fit.converged for fit in fits)} of {len(fits)} |"
            )


if __name__ == "__main__":
    main()
