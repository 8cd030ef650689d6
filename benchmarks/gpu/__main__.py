"""Measure the GPU path, with a card or without one.

    python -m benchmarks.gpu census [--hlo FOLDER] [--cases small survey ...]
    python -m benchmarks.gpu run [--device cpu] [--parts agreement sweeps chains] [--cases ...]
    python -m benchmarks.gpu impute DATA

`census` needs the `cuda12` extra and no GPU. `run` needs JAX, NumPy, SciPy and pandas; with
`--device cpu` it tries the GPU's strategy on small tables, and its timings say nothing of a GPU.
`impute` times whole calls, on public tables from the folder DATA and on simulated ones.
"""

import argparse
import warnings
from pathlib import Path

import jax

from benchmarks.gpu.cases import CASES

PARTS = ["agreement", "sweeps", "chains"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    tasks = parser.add_subparsers(dest="task", required=True)
    census = tasks.add_parser("census", help="compile for an H100, and count launches")
    census.add_argument("--hlo", type=Path, metavar="FOLDER", help="write each sweep as NAME.hlo")
    census.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    run = tasks.add_parser("run", help="check and time a GPU")
    run.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    run.add_argument("--minutes", type=float, default=20.0, help="start nothing new after this")
    impute = tasks.add_parser("impute", help="time jg.impute on a GPU and on the CPU")
    impute.add_argument("data", type=Path)
    impute.add_argument("--quick", action="store_true", help="one small simulated table")
    for task in (run, impute):
        task.add_argument("--device", default="gpu", help="gpu, gpu:1, or cpu")
    for task in (census, run):
        task.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="NAME")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if arguments.task == "census":
        from benchmarks.gpu.census import take_census

        jax.config.update("jax_platforms", "cpu")
        faults = take_census(arguments.cases, arguments.dtype, arguments.hlo)
    elif arguments.task == "impute":
        from benchmarks.gpu.imputing import time_imputing

        return time_imputing(arguments.data, arguments.device, arguments.quick)
    else:
        from benchmarks.gpu.run import check_and_time

        faults = check_and_time(
            arguments.cases, arguments.device, arguments.minutes, arguments.parts
        )
    if faults:
        raise SystemExit("Failed: " + "; ".join(faults) + ".")


if __name__ == "__main__":
    main()
