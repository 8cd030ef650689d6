"""A progress bar that appears by itself when a run is long and someone is watching."""

import sys
import time
import warnings
from typing import Any

_PATIENCE_SECONDS = 1.5


class Progress:
    """Counts work towards a total that may grow. `show` is True, False, or None for automatic."""

    def __init__(self, show: bool | None, unit: str) -> None:
        self._wanted = _is_watched() if show is None else show
        self._due = time.perf_counter() + (_PATIENCE_SECONDS if show is None else 0)
        self._unit = unit
        self._bar: Any = None

    def update(self, label: str, done: int, total: int | None) -> None:
        if not self._wanted or time.perf_counter() < self._due:
            return
        if self._bar is None:
            with warnings.catch_warnings():  # a notebook without widgets gets a bar of text
                warnings.filterwarnings("ignore", "IProgress not found")
                from tqdm.auto import tqdm

            style = {"unit": self._unit, "unit_scale": (total or 0) >= 10**5, "leave": False}
            self._bar = tqdm(desc=label, total=total, initial=done, **style)
        self._bar.set_description(label, refresh=False)
        self._bar.total = total
        self._bar.update(done - self._bar.n)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
