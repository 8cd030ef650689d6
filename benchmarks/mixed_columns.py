"""Impute real tables of numbers and categories beside R's mice and jomo.

    python benchmarks/mixed_columns.py accuracy DATA [--cache FOLDER] [--methods ...]
    python benchmarks/mixed_columns.py timing DATA

DATA is a folder with boys.csv, bfi.csv, jspmiss.csv and nhanes_large.csv. R is found through the
RSCRIPT variable or on PATH.
"""

import argparse
import hashlib
import os
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxgibbs as jg

HIDDEN_SHARE = 0.15
IDENTIFIERS = ["id", "ID", "school", "cons"]
# Masks, and a peer's imputations of each. The scores are unbiased for any number of imputations.
TABLES = {"boys": (5, 10), "bfi": (2, 5), "jspmiss": (5, 10), "nhanes_large": (1, 4)}
DEFAULT_ITERATIONS = {"mice": 5, "jomo": 1000}
JOMO_SECONDS = 240


def read(folder: Path, name: str, quick: bool) -> pd.DataFrame:
    """Read a table without its identifiers. Two-valued columns are categories for every method."""
    data = pd.read_csv(folder / f"{name}.csv")
    data = data.iloc[:: len(data) // 300] if quick else data
    data = data.drop(columns=IDENTIFIERS, errors="ignore")
    for column in data.select_dtypes("number"):
        if data[column].nunique() == 2:
            data[column] = data[column].map("level {:g}".format, na_action="ignore")
    return data


def recommended(data: pd.DataFrame) -> dict:
    """The one setting for all tables: logs of positive measurements, and otherwise empirical."""
    numbers = data.select_dtypes("number")
    measured = (numbers.min() > 0) & (numbers.nunique() > 100)
    return {"types": "empirical", "transforms": dict.fromkeys(numbers.columns[measured], "log")}


SETTINGS = {
    "recommended": recommended,
    "empirical": lambda data: {"types": "empirical"},
    "default": lambda data: {},
}


def hide(data: pd.DataFrame, seed: int) -> np.ndarray:
    return (np.random.default_rng(seed).random(data.shape) < HIDDEN_SHARE) & data.notna().to_numpy()


def run_peer(
    peer: str, data: pd.DataFrame, m: int, iterations: int, cache: Path, cap: float | None = None
) -> tuple[list[pd.DataFrame], float]:
    """Return a peer's imputations and its seconds. Results are kept in `cache`, by their input."""
    text = data.to_csv(index=False)
    stem = f"{peer}-{m}-{iterations}-{hashlib.sha256(text.encode()).hexdigest()[:12]}"
    source, result, seconds = (cache / f"{stem}.{end}" for end in ("in.csv", "out.csv", "seconds"))
    if not seconds.exists():
        source.write_text(text)
        script = Path(__file__).with_name("mixed_columns_peers.R")
        command = [os.environ.get("RSCRIPT", "Rscript"), script, peer, source, result]
        output = subprocess.check_output([*command, str(m), str(iterations)], timeout=cap)
        seconds.write_bytes(output.split()[-1])
    stacked = pd.read_csv(result)
    tables = [stacked.iloc[k * len(data) : (k + 1) * len(data)] for k in range(m)]
    return tables, float(seconds.read_text())


def cell_scores(data: pd.DataFrame, hidden: np.ndarray, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Return, by column, the summed score of the hidden cells, their count, and the score's kind.

    Both scores are E d(X, y) - E d(X, X') / 2 over distinct imputations X and X'. For the CRPS, d
    is the distance in standard deviations; for the Brier score, it is 2 if the levels differ.
    """
    rows, m = {}, len(tables)
    for column, mask in zip(data, hidden.T, strict=True):
        truth = data[column].to_numpy()[mask]
        draws = np.stack([table[column].to_numpy()[mask] for table in tables])
        is_number = pd.api.types.is_numeric_dtype(data[column])
        spread = data[column].std() if is_number else None

        def distance(a: np.ndarray, b: np.ndarray, spread: float | None = spread) -> float:
            return np.sum(2 * (a != b) if spread is None else np.abs(a - b) / spread)

        apart = sum(distance(draws, draw) for draw in draws) / (m * (m - 1))
        total = distance(draws, truth) / m - apart / 2
        rows[column] = ("CRPS" if is_number else "Brier", total, mask.sum())
    return pd.DataFrame.from_dict(rows, orient="index", columns=["kind", "total", "cells"])


def mean_scores(scores: list[pd.DataFrame]) -> pd.Series:
    sums = pd.concat(scores).groupby("kind").sum()
    return sums["total"] / sums["cells"]


def impute(data: pd.DataFrame, seed: int, options: dict) -> tuple[list[pd.DataFrame], jg.Fit]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the verdict is printed instead
        imputations = jg.impute(data, m=20, seed=seed, **options)
        return list(imputations), imputations.fit


def accuracy(arguments: argparse.Namespace, cache: Path) -> None:
    print("| Table | Method | CRPS | Brier | Against mice | Converged |\n|---|---|---|---|---|---|")
    cap = {"max_sweeps": 40 if arguments.quick else arguments.max_sweeps}
    for name in arguments.tables:
        num_masks, m = (1, 2) if arguments.quick else TABLES[name]
        data = read(arguments.data, name, arguments.quick)
        masks, baseline = [hide(data, seed) for seed in range(num_masks)], None
        for method in dict.fromkeys(["mice", *arguments.methods]):
            scores, verdicts = [], []
            try:
                for seed, hidden in enumerate(masks):
                    if method in SETTINGS:
                        shown = data.mask(hidden)
                        tables, fit = impute(shown, seed, SETTINGS[method](shown) | cap)
                        verdicts.append(fit.converged)
                    else:
                        most = JOMO_SECONDS if method == "jomo" else None
                        iterations = DEFAULT_ITERATIONS[method]
                        tables, _ = run_peer(method, data.mask(hidden), m, iterations, cache, most)
                    scores.append(cell_scores(data, hidden, tables))
            except subprocess.SubprocessError as error:
                late = isinstance(error, subprocess.TimeoutExpired)
                print(f"| {name} | {method} | {'over the cap' if late else 'failed'} | | | |")
                continue
            means = mean_scores(scores)[["CRPS", "Brier"]]
            baseline = means if method == "mice" else baseline
            change = ", ".join(f"{ratio - 1:+.1%}" for ratio in means / baseline)
            converged = f"{sum(verdicts)} of {len(verdicts)}" if verdicts else ""
            figures = f"{means['CRPS']:.4f} | {means['Brier']:.4f} | {change} | {converged}"
            print(f"| {name} | {method} | {figures} |", flush=True)


def timing(arguments: argparse.Namespace, cache: Path) -> None:
    """Time 20 imputations of nhanes_large, with compilation, and two iterations of mice."""
    data = read(arguments.data, "nhanes_large", arguments.quick)
    began = time.perf_counter()
    _, fit = impute(data, 1, recommended(data) | ({"max_sweeps": 40} if arguments.quick else {}))
    ours = time.perf_counter() - began
    iteration = run_peer("mice", data, 1, 2, cache)[1] / 2
    theirs = iteration * 20 * DEFAULT_ITERATIONS["mice"]
    sweeps = f"{fit.num_chains} chains x {fit.num_warmup + fit.num_samples:,} sweeps"
    print("| Method | Run | Seconds | Times sooner |\n|---|---|---|---|")
    print(f"| mice | 100 iterations, extrapolated from 2 at {iteration:.1f} s | {theirs:,.0f} | |")
    verdict = "converged" if fit.converged else "not converged"
    print(f"| jaxgibbs | {sweeps}, {verdict} | {ours:,.0f} | {theirs / ours:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=["accuracy", "timing"])
    parser.add_argument("data", type=Path)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    methods = [*SETTINGS, "jomo"]
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--max-sweeps", type=int, default=10_000, help="for accuracy")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' results")
    parser.add_argument("--quick", action="store_true", help="a few rows and sweeps")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        task = accuracy if arguments.task == "accuracy" else timing
        task(arguments, arguments.cache or Path(scratch))


if __name__ == "__main__":
    main()
