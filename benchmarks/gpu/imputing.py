"""Time `jg.impute` with no options on a GPU, beside all the cores of its host."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.gpu.cases import mixed, numbers
from benchmarks.mixed import tables
from benchmarks.mixed_columns import print_row, time_twice
from benchmarks.speed.tables import number

_PUBLIC = ["titanic3", "bfi", "nhanes_large"]


def time_imputing(folder: Path, device: str, quick: bool) -> None:
    header = ["Table", "Size", "GPU, first call, s", "GPU, compiled, s", "CPU, first call, s"]
    header += ["CPU, compiled, s", "Times sooner: first, compiled"]
    print_row(header)
    print_row(["---"] * len(header))
    for name, data in [("normal, simulated", numbers(4, 200))] if quick else _tables(folder):
        gpu, cpu = time_twice(data, device), time_twice(data, "cpu")
        ratios = ", ".join(f"{theirs / ours:.1f}" for ours, theirs in zip(gpu, cpu, strict=True))
        print_row([name, "{:,} x {}".format(*data.shape), *map(number, gpu + cpu), ratios])


def _tables(folder: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    for name in _PUBLIC:
        data = tables.read(folder, name)
        yield name, data.mask(tables.masks(data, dependent=False)[0])
    yield "normal, simulated", numbers(25, 20_000)
    yield "mixed, simulated", mixed(4, 100_000)
