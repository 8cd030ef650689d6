"""Run every sampler on every table, each in its own process under a cap, and check its output."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

import jaxgibbs as jg
from benchmarks.speed import python_peers, r_peers
from jaxgibbs.studies.workloads import WORKLOADS

PEERS = [*python_peers.PEERS, *r_peers.PACKAGES]
REAL_TABLES = ("bfi", "nhanes_large")
_ROOT = Path(__file__).resolve().parents[2]
_FEWEST_DRAWS = 190
# The targets rest on these peers, up to so many columns, so there they get eight times the cap.
_UNHURRIED_UP_TO = {"jaxgibbs": np.inf, "NumPy reference": np.inf, "R norm": 30, "NumPyro NUTS": 4}


class Limits(NamedTuple):
    seconds: float  # of one timing
    patience: float  # after which a peer's remaining imputations are extrapolated
    cap: float  # after which a peer is stopped


def tables(names: list[str], folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    for name in names:
        if name in WORKLOADS:
            yield name, WORKLOADS[name].matrix()
        elif (path := folder / f"{name}.csv").is_file():
            frame = jg.read_table(path).select_dtypes("number")
            frame = frame.loc[:, frame.nunique() > 2].drop(columns="ID", errors="ignore")
            yield name, frame.to_numpy(float, na_value=np.nan)
        else:
            print(f"{name} is left out: there is no {path}.", file=sys.stderr)


def contest(
    name: str, table: np.ndarray, peers: list[str], limits: Limits
) -> Iterator[dict[str, Any]]:
    """Yield a record for each peer; ours once for each number of chains."""
    spacing = jg.sample(table, None, 4, 60, 120, seed=1, overrelaxation=0).spacing
    many = WORKLOADS[name].num_chains if name in WORKLOADS else 4
    for peer in peers:
        for chains in sorted({4, many}) if peer == "jaxgibbs" else [1]:
            with tempfile.TemporaryDirectory() as folder:
                figures = _run(peer, Path(folder), table, spacing, limits, chains)
            yield {"workload": name, "peer": peer, "chains": chains, "spacing": spacing, **figures}


def _run(
    peer: str, folder: Path, table: np.ndarray, spacing: int, limits: Limits, chains: int
) -> dict[str, Any]:
    numbers = [*table.shape, spacing, limits.seconds, limits.patience]
    command: list[str] | None
    if peer in r_peers.PACKAGES:
        command = r_peers.command(peer, folder, numbers)
    elif peer == "NumPyro NUTS" and not find_spec("numpyro"):
        command = None
    else:
        command = [sys.executable, "-m", python_peers.__name__, peer, str(folder)]
        command += map(str, [*numbers, chains])
    if command is None:
        return {"status": "not installed"}
    table.T.tofile(folder / "table.bin")
    cap = limits.cap * (8 if table.shape[1] <= _UNHURRIED_UP_TO.get(peer, 0) else 1)
    figures = _supervise(command, folder, cap)
    if not (folder / "completed.bin").exists():
        return {"status": figures["status"] or "gave no table"}
    completed = np.fromfile(folder / "completed.bin").reshape(table.shape[::-1]).T
    if fault := fault_of(completed, table):
        return {"status": f"invalid: {fault}"}
    for line in (folder / "figures.jsonl").read_text().splitlines():
        figures |= json.loads(line)
    if (folder / "draws.bin").exists():
        p = table.shape[1]
        draws = np.fromfile(folder / "draws.bin").reshape(1, -1, p + p * p)
        if draws.shape[1] >= _FEWEST_DRAWS:
            ess = python_peers.smallest_ess(draws[..., :p], draws[..., p:].reshape(1, -1, p, p))
            figures["ess_per_second"] = ess / draws.shape[1] / figures["sweep_seconds"]
    return figures


def _supervise(command: list[str], folder: Path, cap: float) -> dict[str, Any]:
    """Run a process with no compile cache; return how it ended, its cores and its peak memory."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    with open(folder / "log", "w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=log, stderr=log, cwd=_ROOT, env=environment)
        timer = threading.Timer(cap, process.kill)
        timer.start()
        peak = _watch_memory(process.pid, until=folder / "imputed")
        _, code, usage = os.wait4(process.pid, 0)
        wall, process.returncode = time.perf_counter() - start, code
        timer.cancel()
        log.seek(0)
        errors = [line.strip() for line in log if "rror" in line]
    status = (
        ""
        if not code
        else f"over {cap:.0f} s"
        if wall >= cap
        else f"failed: {(errors or ['crashed'])[-1][:80]}"
    )
    return {"status": status, "cores": (usage.ru_utime + usage.ru_stime) / wall, "peak_bytes": peak}


def _watch_memory(pid: int, until: Path) -> int:
    """Poll a child's resident memory. Its `ru_maxrss` would start at that of this process."""
    process, peak = psutil.Process(pid), 0
    while process.status() != psutil.STATUS_ZOMBIE and not until.exists():
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    return peak


def fault_of(completed: np.ndarray, table: np.ndarray) -> str | None:
    """Say what is wrong with a completed table, if anything."""
    seen, sd = ~np.isnan(table), np.nanstd(table, axis=0)
    if not np.isfinite(completed).all():
        return "gaps left"
    if (abs(completed - table) / sd)[seen].max() > 1e-4:
        return "observed cells changed"
    if abs(np.log(completed.std(axis=0) / sd)).max() > np.log(2):
        return "spread off by over 2x"
    # Among filled cells, a column's strongest association must be there, with its sign.
    z = np.nan_to_num((table - np.nanmean(table, axis=0)) / sd)
    observed = z.T @ z / np.maximum(seen.T @ (seen * 1.0), 1) * (1 - np.eye(len(sd)))
    columns, partners = np.arange(len(sd)), abs(observed).argmax(axis=1)
    found, expected = np.corrcoef(completed.T)[columns, partners], observed[columns, partners]
    if (found / expected).mean() < 1 - 0.75 * (~seen).mean() - 0.05:
        return "correlations lost"
    return None
