"""Hide cells of real panels, and score the imputations beside Amelia's."""

import subprocess
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import jaxgibbs as jg
from benchmarks.repeated.peers import in_r

# The subject, the columns that Amelia is told to log, and those that only the year decides.
PANELS = {
    "freetrade": ("country", ["pop", "gdp.pc"], ["fiveop", "usheg"]),
    "africa": ("country", ["gdp_pc", "population"], []),
    "world_happiness": ("Country name", [], []),
}
# The degree of the trend, whether each subject has its own, whether there are lags and leads, and
# the ridge prior as a share of the rows. A ridge steadies Amelia, but blurs close relations.
SETTINGS = {
    "trends": (2, True, False, 0.01),
    "lags": (2, False, True, 0.01),
    "trends and lags": (2, True, True, 0.01),
    "lags, no ridge": (2, False, True, 0),
}
HEADER = ["Table", "Hidden", "Amelia with", "Our CRPS / its", "Worst column", "Ours, s", "Its, s"]
M, SHARE, RUN = 20, 0.1, 4


def hidden_cells(data: pd.DataFrame, columns: list[str], in_runs: bool, seed: int) -> pd.DataFrame:
    """Hide about a tenth of each column, as single cells or as runs of four rows of a subject."""
    rng, length = np.random.default_rng(seed), RUN if in_runs else 1
    starts = pd.DataFrame(rng.random((len(data), len(columns))) < SHARE / length, columns=columns)
    each = starts.groupby(data.iloc[:, 0])
    return (sum(each.shift(x, fill_value=False) for x in range(length)) > 0) & data[columns].notna()


def crps(tables: np.ndarray, truth: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Return each column's mean over its hidden cells, if any, by the unbiased formula."""
    m = len(tables)
    spread = np.tensordot(2 * np.arange(m) - m + 1, np.sort(tables, axis=0), 1) / (m * (m - 1))
    return (
        pd.DataFrame(np.abs(tables - truth).mean(axis=0) - spread).where(hidden).mean().to_numpy()
    )


def compare(
    folder: Path, name: str, in_runs: bool, masks: int, patience: float
) -> Iterator[list[str]]:
    subject, logged, by_year = PANELS[name]
    data = pd.read_csv(folder / f"{name}.csv")
    data = data[[subject, "year", *data.columns.drop([subject, "year"])]]
    columns, found = list(data.columns[2:].drop(by_year)), {x: [] for x in ("ours", *SETTINGS)}
    for seed in range(masks):
        hidden = hidden_cells(data, columns, in_runs, seed)
        given = data.assign(**data[columns].mask(hidden))
        scored = data[columns].to_numpy(float), hidden.to_numpy()
        for _ in range(2):
            began = time.perf_counter()
            with warnings.catch_warnings(action="error", category=jg.ConvergenceWarning):
                tables = list(jg.impute(given, M, seed, id=subject, time="year", progress=False))
            seconds = time.perf_counter() - began
        found["ours"].append(
            [seconds, *crps(np.array([x[columns] for x in tables], float), *scored)]
        )
        logs = [1 + data.columns.get_loc(x) for x in logged]
        for setting, options in SETTINGS.items():
            if len(found[setting]) < seed:  # it has failed before
                continue
            try:
                stacked, seconds = in_r("Amelia", given, M, *options, *logs, timeout=patience)
            except subprocess.SubprocessError:
                continue
            tables = stacked.set_axis(data.columns, axis=1)[columns].to_numpy(float)
            found[setting].append([seconds, *crps(tables.reshape(M, len(data), -1), *scored)])
    ours, start = np.nanmean(found.pop("ours"), axis=0), [name, "runs" if in_runs else "cells"]
    for setting, each in found.items():
        if len(each) < masks:
            yield [*start, setting, "", "", f"{ours[0]:.2f}", f"failed, or over {patience:g}"]
            continue
        theirs = np.nanmean(each, axis=0)
        ratios = ours[1:] / theirs[1:]
        figures = np.exp(np.log(ratios).mean()), ratios.max(), ours[0], theirs[0]
        yield [*start, setting, *(f"{x:.2f}" for x in figures)]
