"""Find, install and call the R peers."""

import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

PACKAGES = {"R norm": "norm", "R mice": "mice", "R Amelia": "Amelia"}
_OWN_R = Path.home() / ".cache" / "jaxgibbs-benchmarks" / "r"


@cache
def find(package: str) -> tuple[str, str] | None:
    """Return an Rscript that has the package, and its version. RSCRIPT is tried before PATH."""
    candidates = [os.environ.get("RSCRIPT"), str(_OWN_R / "bin" / "Rscript"), "Rscript"]
    for program in filter(None, (shutil.which(name) for name in candidates if name)):
        ask = [program, "-e", f'cat(format(packageVersion("{package}")))']
        answer = subprocess.run(ask, capture_output=True, text=True, timeout=60)
        if answer.returncode == 0:
            return program, answer.stdout
    return None


def install() -> None:
    """Install R with norm and mice from conda-forge. Amelia is Debian's r-cran-amelia."""
    manager = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
    if manager is None:
        raise SystemExit("--install needs micromamba, mamba or conda on PATH.")
    packages = ["r-base", "r-norm", "r-mice"]
    subprocess.run(
        [manager, "create", "-y", "-p", _OWN_R, "-c", "conda-forge", *packages], check=True
    )
    find.cache_clear()


def command(peer: str, folder: Path, numbers: list[float]) -> list[str] | None:
    """Return the command of a peer, which keeps to the files that `python_peers` describes."""
    found = find(PACKAGES[peer])
    script = Path(__file__).with_name("peers.R")
    return found and [found[0], str(script), PACKAGES[peer], str(folder), *map(str, numbers)]
