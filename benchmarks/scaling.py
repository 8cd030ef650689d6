"""Impute a Parquet file of 5 and of 50 million rows x 10 columns, with 20% of its cells missing.

    python benchmarks/scaling.py [--quick] [--folder FOLDER]

Each run is the `jaxgibbs impute` command in a process of its own, from start-up to the finished
output, with compiled programs cached. It is compared with a process that reads and rewrites the
file with pyarrow, a row group at a time. All files are deleted at the end.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import parquet

COLUMNS, MISSING, CORRELATION, GROUP_ROWS = 10, 0.2, 0.6, 1_000_000
DISK_BYTES_A_ROW = 200  # the input, one output, and some to spare
IMPUTE = "from jaxgibbs.cli import main; main()"
REWRITE = """
import sys
from pyarrow import parquet
source = parquet.ParquetFile(sys.argv[1])
dictionary = sys.argv[3] == "default"
with parquet.ParquetWriter(sys.argv[2], source.schema_arrow, use_dictionary=dictionary) as writer:
    for group in range(source.num_row_groups):
        writer.write_table(source.read_row_group(group))
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_bytes: int


def generate(path: Path, rows: int) -> None:
    generator = np.random.default_rng(0)
    schema = pa.schema([(f"x{j}", pa.float64()) for j in range(COLUMNS)])
    with parquet.ParquetWriter(path, schema) as writer:
        for start in range(0, rows, GROUP_ROWS):
            size, columns = min(GROUP_ROWS, rows - start), []
            values = generator.standard_normal(size)
            for _ in range(COLUMNS):
                noise = generator.standard_normal(size)
                values = CORRELATION * values + (1 - CORRELATION**2) ** 0.5 * noise
                columns.append(pa.array(values, mask=generator.random(size) < MISSING))
            writer.write_table(pa.table(columns, schema=schema))


def measure(code: str, *arguments: object) -> Cost:
    getattr(os, "sync", lambda: None)()  # so that no run pays for the writes of the one before
    with tempfile.TemporaryFile("w+") as messages:
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-c", code, *map(str, arguments)], stderr=messages
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, status
        if status:
            messages.seek(0)
            sys.exit(messages.read() or "A run was killed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(seconds, usage.ru_utime + usage.ru_stime, peak)


def apart(function, *arguments: object) -> None:
    """Keep this process small: a child's peak memory is never reported below its parent's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        pool.submit(function, *arguments).result()


def impute(source: Path, rows: int) -> Cost:
    output = source.with_name("imputed.parquet")
    flags = ["-m", 1, "--seed", 1, "--stream", "--memory", "1GB"]
    cost = measure(IMPUTE, "impute", source, "-o", output, *flags)
    apart(check, source, sorted(output.rglob("*.parquet")), rows)
    shutil.rmtree(output)
    return cost


def check(source: Path, parts: list[Path], rows: int) -> None:
    """All rows are there; in the last of them, gaps are filled aright and the rest is unchanged."""
    assert sum(parquet.read_metadata(part).num_rows for part in parts) == rows
    before, after = (parquet.ParquetFile(path) for path in (source, parts[-1]))
    for j in range(COLUMNS - 1):
        names = [f"x{j}", f"x{j + 1}"]
        old = before.read_row_group(before.num_row_groups - 1, names)[names[0]].to_numpy()
        new, neighbour = (column.to_numpy()[-len(old) :] for column in after.read(names).columns)
        gaps = np.isnan(old)
        assert np.array_equal(new[~gaps], old[~gaps])
        moments = np.mean(new[gaps] ** 2), np.mean(new[gaps] * neighbour[gaps])
        assert np.allclose(moments, (1, CORRELATION), rtol=0, atol=8 / gaps.sum() ** 0.5), moments


def rewrite(source: Path, settings: str) -> Cost:
    cost = measure(REWRITE, source, copy := source.with_name("copy.parquet"), settings)
    copy.unlink()
    return cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="200,000 and 2 million rows")
    parser.add_argument("--folder", default=tempfile.gettempdir(), help="where the files go")
    arguments = parser.parse_args()
    sizes = (200_000, 2_000_000) if arguments.quick else (5_000_000, 50_000_000)
    needed, free = DISK_BYTES_A_ROW * sizes[-1], shutil.disk_usage(arguments.folder).free
    if free < needed:
        sys.exit(
            f"This needs {needed / 1e9:.1f} GB in {arguments.folder}, where {free / 1e9:.1f} GB is "
            "free. Name another disk with --folder."
        )
    print(
        "| Rows | Run, s | CPU, s | Microseconds a row | Peak memory, GiB | pyarrow, s | Ratio "
        "| pyarrow without dictionaries, s | Ratio |\n" + "|---:" * 9 + "|"
    )
    paces = []
    with tempfile.TemporaryDirectory(prefix="jaxgibbs-", dir=arguments.folder) as folder:
        source = Path(folder, "table.parquet")
        for rows in sizes:
            apart(generate, source, rows)
            if not paces:
                impute(source, rows)  # which fills the compile cache
            run = impute(source, rows)
            plain, tuned = (rewrite(source, settings).seconds for settings in ("default", "tuned"))
            paces.append(run.seconds / rows)
            print(
                f"| {rows:,} | {run.seconds:.1f} | {run.cpu_seconds:.1f} | {1e6 * paces[-1]:.2f} "
                f"| {run.peak_bytes / 2**30:.2f} | {plain:.1f} | {run.seconds / plain:.2f} "
                f"| {tuned:.1f} | {run.seconds / tuned:.2f} |",
                flush=True,
            )
    print(
        f"\nThe time a row at the larger size is {paces[1] / paces[0]:.2f} of that at the smaller."
    )


if __name__ == "__main__":
    main()
