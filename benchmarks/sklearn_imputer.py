"""GibbsImputer beside scikit-learn's imputers on the survey workload, all with their defaults.

The error is that of the hidden cells. The floor is the conditional mean under the true parameters.
Usage: python benchmarks/sklearn_imputer.py [--quick] [--seeds N]
"""

import argparse
import time

import numpy as np
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer

import jaxgibbs as jg
from jaxgibbs.studies.workloads import WORKLOADS

IMPUTERS = {
    "GibbsImputer": lambda: jg.GibbsImputer(random_state=0),
    "IterativeImputer": lambda: IterativeImputer(random_state=0),
    "SimpleImputer": SimpleImputer,
}
NEW_ROWS = 1000


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def best_possible(matrix: np.ndarray) -> np.ndarray:
    lags = np.abs(np.subtract.outer(*[np.arange(matrix.shape[1])] * 2))
    precision, filled = np.linalg.inv(0.6**lags), np.nan_to_num(matrix)
    for row, gaps in zip(filled, np.isnan(matrix), strict=True):
        row[gaps] = -np.linalg.solve(precision[np.ix_(gaps, gaps)], precision[gaps] @ row)
    return filled


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small table, as a check")
    parser.add_argument("--seeds", type=int, default=3, help="tables to average over")
    arguments = parser.parse_args()
    workload = WORKLOADS["survey"]
    if arguments.quick:
        workload = workload._replace(rows=300, columns=5)
    seeds = range(max(arguments.seeds, 2))

    print(f"{workload.rows:,} x {workload.columns}, {workload.missing:.0%} missing\n")
    print(
        "| Imputer | RMSE of each table | First fit_transform (s) | Later ones (s) | "
        f"transform of {NEW_ROWS:,} new rows (s) | Again (s) |\n|---|---|---|---|---|---|"
    )

    def error(filled: np.ndarray, seed: int) -> str:
        misses = (filled - workload.complete(seed))[np.isnan(workload.matrix(seed))]
        return f"{np.sqrt(np.mean(misses**2)):.5f}"

    new_rows = workload._replace(rows=NEW_ROWS).matrix(len(seeds))
    for name, make in IMPUTERS.items():
        errors, times = [], []
        for seed in seeds:
            imputer = make()
            filled, seconds = timed(imputer.fit_transform, workload.matrix(seed))
            errors.append(error(filled, seed))
            times.append(seconds)
        new = " | ".join(f"{timed(imputer.transform, new_rows)[1]:.3f}" for _ in range(2))
        later = np.median(times[1:])
        print(f"| {name} | {', '.join(errors)} | {times[0]:.2f} | {later:.2f} | {new} |")
    floor = (error(best_possible(workload.matrix(seed)), seed) for seed in seeds)
    print(f"| True parameters | {', '.join(floor)} | | | | |")


if __name__ == "__main__":
    main()
