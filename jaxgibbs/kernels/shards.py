"""Share a table's rows out over devices, and add up what each device finds."""

from typing import Any

import numpy as np
from jax import lax

from jaxgibbs.kernels.tiles import Tiles

ROW_AXIS = "jaxgibbs_rows"


def total(sums: Any, reduce: Any = lax.psum) -> Any:
    """All-reduce sums over rows, if the rows are sharded; otherwise return them as they are."""
    try:
        lax.axis_size(ROW_AXIS)
    except NameError:
        return sums
    return reduce(sums, ROW_AXIS)


def share_of_tiles(tiles: Tiles, batched: bool, index: int, count: int) -> Tiles:
    """Return device `index`'s rows, on the host. The `count` shares have equal shapes.

    Looped tiles are many and are dealt out whole. Batched ones are few, so each is dealt by row.
    """

    def dealt(name: str, part: np.ndarray, axis: int) -> np.ndarray:
        mine = np.moveaxis(part, axis, 0)[index::count]
        padding = -1 if name in ("slots", "pivots") else 0
        share = np.full((-(-part.shape[axis] // count), *mine.shape[1:]), padding, part.dtype)
        share[: len(mine)] = mine
        return np.ascontiguousarray(np.moveaxis(share, 0, axis))

    arrays = tiles._asdict()
    used = arrays.pop("used")
    if not batched:
        used = np.array(len(range(index, int(used), count)), used.dtype)
    shares = {name: dealt(name, part, -1 if batched else 0) for name, part in arrays.items()}
    return Tiles(**shares, used=used)
