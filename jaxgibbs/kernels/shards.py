"""Share a table's rows out over devices, and add up what each device finds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxgibbs.plan.tiles import Tiles

ROW_AXIS = "jaxgibbs_rows"


def total(sums: Any, reduce: Any = lax.psum) -> Any:
    """All-reduce sums over rows, if the rows are sharded; otherwise return them as they are."""
    try:
        lax.axis_size(ROW_AXIS)
    except NameError:
        return sums
    return reduce(sums, ROW_AXIS)


def dealt(part: np.ndarray, index: int, count: int, axis: int = 0, padding: int = 0) -> np.ndarray:
    """Return every `count`-th entry along an axis, from `index`, padded to the longest share."""
    mine = np.moveaxis(part, axis, 0)[index::count]
    share = np.full((-(-part.shape[axis] // count), *mine.shape[1:]), padding, part.dtype)
    share[: len(mine)] = mine
    return np.ascontiguousarray(np.moveaxis(share, 0, axis))


def gathered(shares: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """Undo `dealt`, but for its padding."""
    shape = shares[0].shape
    return np.stack(shares, axis + 1).reshape(*shape[:axis], -1, *shape[axis + 1 :])


def dealt_count(used: np.ndarray, index: int, count: int) -> np.ndarray:
    """Return how many of the first `used` entries are dealt to `index`."""
    return np.array(len(range(index, int(used), count)), used.dtype)


def share_of_tiles(tiles: Tiles, index: int, count: int) -> Tiles:
    """Return device `index`'s rows, on the host. The `count` shares have equal shapes.

    Looped tiles are many and are dealt out whole. Batched ones are few, so each is dealt by row.
    """
    arrays, axis = tiles._asdict(), -1 if tiles.batched else 0
    used = arrays.pop("used")
    shares = {
        name: dealt(part, index, count, axis, -1 if name in ("slots", "pivots") else 0)
        for name, part in arrays.items()
    }
    return tiles._replace(**shares, used=used if tiles.batched else dealt_count(used, index, count))
