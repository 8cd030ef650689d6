"""Check a GPU's draws, and time it beside the CPU and NumPy."""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache, partial
from itertools import product
from typing import Any

from benchmarks.gpu import checks, timings
from benchmarks.gpu.cases import CASES, FAMILIES, MODELS, NORMAL
from benchmarks.speed.floor import work_of
from benchmarks.speed.tables import number, table
from jaxgibbs.cores import usable_cores
from jaxgibbs.engine.devices import find_devices
from jaxgibbs.errors import InputError
from jaxgibbs.strategy import cpu_as_accelerator
from jaxgibbs.studies.timing import describe_machine, time_reference

_CHECKED = ["small", "survey", *MODELS, *FAMILIES]
_IN_BOTH_PRECISIONS = [*NORMAL, "flexible"]
_CPU_CHAINS = 4  # on each core, at most; more would cost the same each


class Skipped(str):
    """Why a figure is absent."""


class Trial:
    """What all parts of a run share. On a CPU it is small, and imitates a GPU's strategy."""

    def __init__(self, device: str, minutes: float) -> None:
        try:
            self.device = find_devices(device)[0]
        except InputError as error:
            raise SystemExit(str(error)) from None
        self.is_real, self.began, self.minutes = (
            self.device.platform != "cpu",
            time.monotonic(),
            minutes,
        )
        self.seconds, self.most_rows = (0.4, None) if self.is_real else (0.05, 1000)
        self.chain_counts = [4**power for power in range(1, 9 if self.is_real else 3)]
        self.problem = cache(lambda name: CASES[name].problem(self.most_rows))

    def on_device(self) -> Any:
        return nullcontext() if self.is_real else cpu_as_accelerator()

    def attempt(self, work: Callable, *arguments: Any) -> Any:
        """Pass on a reason that is among the arguments, or give one for not doing the work."""
        if reason := next((x for x in arguments if isinstance(x, Skipped)), None):
            return reason
        if time.monotonic() > self.began + 60 * self.minutes:
            return Skipped("no time left")
        try:
            return work(*arguments)
        except ModuleNotFoundError as error:
            return Skipped(f"needs {str(error.name).partition('.')[0]}")
        except Exception as error:  # one model's failure must not lose the others' figures
            return Skipped(f"FAILED: {type(error).__name__}: {str(error).splitlines()[0][:200]}")

    def together(self, work: Callable, jobs: Iterable[tuple]) -> dict[tuple, Any]:
        """Do jobs on many threads, as compiling takes most of their time."""
        with ThreadPoolExecutor(usable_cores() if self.is_real else 1) as pool:
            return {
                job: x.result()
                for job, x in [(y, pool.submit(self.attempt, work, *y)) for y in jobs]
            }


def check_and_time(names: list[str], device: str, minutes: float, parts: list[str]) -> list[str]:
    """Print the tables as they are made, and return what failed."""
    trial, lines = Trial(device, minutes), []
    sections = {
        "agreement": partial(_agreement, trial, [x for x in _CHECKED if x in names]),
        "sweeps": partial(_speeds, trial, names),
        "chains": partial(_scaling, trial),
    }
    for part in parts:
        print(text := sections[part](), end="\n\n", flush=True)
        lines += text.splitlines()
    warning = "" if trial.is_real else " This is the GPU's strategy on a CPU, with small tables."
    print(f"{describe_machine(trial.device)}; {time.monotonic() - trial.began:.0f} s.{warning}")
    return [line.strip("| ") for line in lines if "FAILED" in line]


def _agreement(trial: Trial, names: list[str]) -> str:
    @cache
    def case(name: str) -> tuple:
        rows = CASES[name].table(min(CASES[name].rows, checks.ROWS))
        return CASES[name].model(rows), rows

    def on(device: Any) -> dict[tuple, Any]:
        jobs = product(names, checks.LIMITS)
        return trial.together(lambda name, dtype: checks.results(*case(name), device, dtype), jobs)

    expected = on("cpu")
    with trial.on_device():
        found = on(trial.device)

    def verdict(name: str, dtype: str) -> str:
        pair = found[name, dtype], expected[name, dtype]
        if reason := next((x for x in pair if isinstance(x, Skipped)), None):
            return reason
        difference = checks.difference(*pair)
        if difference <= checks.LIMITS[dtype]:
            return f"{difference:.0e}"
        each = (f"{x} {checks.difference(pair[0], {x: pair[1][x]}):.0e}" for x in pair[1])
        return f"FAILED: {', '.join(each)}"

    rows = ([name, *(verdict(name, dtype) for dtype in checks.LIMITS)] for name in names)
    return table(["Case", *(f"Relative difference, {x}" for x in checks.LIMITS)], rows)


def _speeds(trial: Trial, names: list[str]) -> str:
    def count(name: str) -> int:
        return CASES[name].chains if trial.is_real else 8

    def on_cpu(name: str) -> Any:
        chains = count(name) if name == "small" else min(count(name), _CPU_CHAINS * usable_cores())
        return timings.compiled_chains(trial.problem(name), "cpu", chains)

    def on_device(name: str, dtype: str) -> Any:
        return timings.compiled_chains(trial.problem(name), trial.device, count(name), dtype)

    def timed(compiled: dict[tuple, Any]) -> dict[tuple, Any]:
        return {
            x: trial.attempt(timings.sweep_seconds, compiled[x], trial.seconds) for x in compiled
        }

    cpu = timed(trial.together(on_cpu, product(names)))
    with trial.on_device():
        singles = [(name, "float32") for name in names if name in _IN_BOTH_PRECISIONS]
        ours = timed(trial.together(on_device, [*product(names, ["float64"]), *singles]))
    bandwidth, arithmetic = timings.device_limits(trial.device, 8192 if trial.is_real else 512)
    rows = []
    for name in names:
        double, single = (ours.get((name, dtype)) for dtype in checks.LIMITS)
        row = [name, f"{count(name):,}", _ratio(1.0, double), _ratio(1.0, single) if single else ""]
        row.append(_ratio(cpu[name,], double, "x"))
        if name in NORMAL:
            matrix = CASES[name].table(min(CASES[name].rows, trial.most_rows or CASES[name].rows))
            work = work_of(matrix)
            # A completed row is written and read once, and the data are read once for all chains.
            moved = 8 * work["rows"] * (matrix.shape[1] + 1) * (2 + 1 / count(name))
            row.append(_ratio(trial.attempt(time_reference, matrix, trial.seconds), double, "x"))
            row += [_ratio(double, x, "x") for x in (moved / bandwidth, work["flops"] / arithmetic)]
        rows.append(row + [""] * (8 - len(row)))
    header = ["Case", "Chains", "float64", "float32", f"Against {usable_cores()} CPU cores"]
    header += ["Against NumPy", "Distance from bandwidth", "Distance from arithmetic"]
    return (
        f"{table(header, rows)}\n\nThe device moves {number(bandwidth / 1e9)} GB a second, and "
        f"multiplies matrices at {number(arithmetic / 1e9)} GFLOP/s in float64."
    )


def _scaling(trial: Trial) -> str:
    compile_for = partial(timings.compiled_chains, trial.problem("small"), trial.device)
    with trial.on_device():
        compiled = trial.together(compile_for, product(trial.chain_counts))
        seconds = {
            x: trial.attempt(timings.sweep_seconds, compiled[x,], trial.seconds)
            for (x,) in compiled
        }
    rows = ([f"{x:,}", _ratio(1.0, y), _ratio(y, 1e-6 / x)] for x, y in seconds.items())
    return table(["Chains on small", "Sweeps a second", "Microseconds a sweep of all"], rows)


def _ratio(top: Any, bottom: Any, unit: str = "") -> str:
    reason = next((x for x in (top, bottom) if isinstance(x, Skipped)), None)
    return reason or number(top / bottom) + unit
