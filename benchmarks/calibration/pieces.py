"""The pieces of the study, as worker processes run them."""

import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from benchmarks.calibration.coverage import study
from benchmarks.calibration.ranks import histograms
from benchmarks.calibration.scenarios import SCENARIOS


def keep(path: Path, piece: Callable, *arguments: Any) -> float:
    """Run a piece and write its result; return its processor time."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        path.write_text(json.dumps(piece(*arguments)))
    return time.process_time() - start


def ranks(name: str, *arguments: Any) -> dict[str, list[int]]:
    from benchmarks.calibration.samplers import SAMPLERS

    return histograms(*SAMPLERS[name](), *arguments)


def coverage(number: int, *arguments: Any) -> dict[str, Any]:
    return study(SCENARIOS[number], *arguments)
