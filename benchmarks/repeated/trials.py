"""A real trial beside mmrm and mice, and the coverage of simulated ones."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxgibbs as jg
from benchmarks.repeated.peers import in_r
from benchmarks.speed.tables import table
from jaxgibbs.options import STRATEGIES

ROLES = {"id": "id", "time": "time", "arm": "arm", "expand": True}
SUBJECTS, VISITS, EFFECT = 200, 4, -3.0


def antidepressant(folder: Path) -> pd.DataFrame:
    names = {"PATIENT": "id", "VISIT": "time", "THERAPY": "arm", "BASVAL": "base", "CHANGE": "y"}
    data = pd.read_csv(folder / "antidepressant.csv")[list(names)].rename(columns=names)
    return data.assign(arm=data.arm.map({"PLACEBO": "control", "DRUG": "treated"}))


def simulated(seed: int, subjects: int = SUBJECTS, whole: bool = False) -> pd.DataFrame:
    """Scores are whole numbers from 0 up. The worse a subject does, the likelier it is to leave."""
    rng, visits = np.random.default_rng(seed), np.arange(1, VISITS + 1)
    treated, base = np.arange(subjects) % 2, np.round(rng.normal(24, 4, subjects))
    sds = 4 + visits / 2
    covariance = (0.4 + 0.6 * 0.6 ** np.abs(visits[:, None] - visits)) * np.outer(sds, sds)
    means = 6 + 0.7 * base[:, None] - visits + np.outer(treated, EFFECT * visits / VISITS)
    y = np.maximum(np.round(means + rng.multivariate_normal(0 * visits, covariance, subjects)), 0)
    leaves = rng.random(y.shape) < expit(-2.2 + 0.2 * (y - 20) + 0.5 * treated[:, None])
    is_seen = (np.cumsum(leaves, axis=1) - leaves == 0) | whole
    who, visit = np.nonzero(is_seen)
    arms = np.where(treated[who], "treated", "control")
    return pd.DataFrame(
        {"id": who, "time": visits[visit], "arm": arms, "base": base[who], "y": y[is_seen]}
    )


def effect(data: pd.DataFrame, m: int, seed: int, **options: Any) -> pd.Series:
    imputations = jg.impute(data, m, seed, progress=False, **ROLES | options)
    return imputations.pool("y ~ arm + base", where=f"time == {data.time.max()}").iloc[1]


def real_trial(folder: Path, m: int) -> str:
    data, rows = antidepressant(folder), []

    def add(name: str, found: Any, *seconds: float) -> None:
        times = [f"{x:.2f}" for x in seconds]
        rows.append([name, *(f"{x:.2f}" for x in found), *[""] * (2 - len(times)), *times])

    for strategy in STRATEGIES:
        seconds = []
        for _ in range(2):
            began = time.perf_counter()
            found = effect(data, m, 1, reference="control", strategy=strategy)
            seconds.append(time.perf_counter() - began)
        add(f"`{strategy}`", found[["estimate", "std_error"]], *seconds[strategy != "mar" :])
    for package, name in (("mmrm", "R mmrm"), ("mice", "R mice, on the wide table")):
        found, seconds = in_r(package, data, m)
        add(name, found.iloc[0], *[seconds] * (package == "mice"))
    return table(["Method", "Effect", "Standard error", "First call, s", "Seconds"], rows)


def coverage(count: int) -> str:
    import statsmodels.formula.api as smf

    def fitted(data: pd.DataFrame) -> list[float]:
        fit = smf.ols("y ~ arm + base", data[data.time == VISITS]).fit()
        return [fit.params.iloc[1], *fit.conf_int().iloc[1]]

    ends = ["estimate", "conf_low", "conf_high"]
    methods = {
        "No dropout": lambda seed: fitted(simulated(seed, whole=True)),
        "Those who stayed": lambda seed: fitted(simulated(seed)),
        "`id`, `time` and `arm`": lambda seed: effect(simulated(seed), 20, seed)[ends],
        "With a covariance for each arm": lambda seed: effect(simulated(seed), 20, seed, by="arm")[
            ends
        ],
    }
    rows = []
    for name, method in methods.items():
        with warnings.catch_warnings(action="ignore", category=jg.DataWarning):
            estimate, low, high = np.array([method(seed) for seed in range(count)], float).T
        covered = np.mean((low <= EFFECT) & (high >= EFFECT))
        rows.append(
            [name, f"{estimate.mean():.2f}", f"{np.mean(high - low):.2f}", f"{covered:.1%}"]
        )
    return table(["Method", "Mean estimate", "Width", "Covered"], rows)
