"""Call peers.R."""

import subprocess
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.speed import r_peers


def in_r(
    package: str, table: pd.DataFrame, m: int = 1, *arguments: object, timeout: float = 3600
) -> tuple[pd.DataFrame, float]:
    """Return a peer's results, and the seconds that it took once loaded."""
    if (found := r_peers.find(package)) is None:
        raise SystemExit(f"Set RSCRIPT to an Rscript that has {package}.")
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "table.csv"), index=False)
        given = package.lower(), folder, m, *arguments
        command = [found[0], Path(__file__).with_name("peers.R"), *map(str, given)]
        subprocess.run(command, check=True, timeout=timeout, capture_output=True)
        seconds = float(Path(folder, "seconds.txt").read_text())
        return pd.read_csv(Path(folder, "results.csv")), seconds
