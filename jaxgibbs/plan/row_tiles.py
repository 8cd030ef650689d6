"""Cut rows into tiles, complete ones too, for models that must visit every row in a sweep."""

from typing import Any, NamedTuple

import numpy as np

from jaxgibbs.plan.layout import round_up

_MOST_TILE_ROWS = {True: 256, False: 2**16}  # on a CPU, and elsewhere


class RowTiles(NamedTuple):
    """N tiles of T rows, by falling number of gaps. Shapes are rounded, to share programs."""

    values: Any  # (N, p, T), zero in the gaps
    columns: Any  # (N, S, T): the column of each of a row's gaps
    slots: Any  # (N, p, T): which of its row's gaps a cell is; -1 if it is observed
    counts: Any  # (N, T): gaps in the row
    numbers: Any  # (N, T): the row's number, which picks its noise
    real: Any  # (N, T): false in padding
    used: Any  # (): the tiles that hold real rows


def tile_rows(
    rows: np.ndarray, numbers: np.ndarray, dtype: Any, on_cpu: bool = True
) -> tuple[RowTiles, np.ndarray]:
    """Lay out rows (n, p) with NaN in the gaps. Also returns each row's place among the N T."""
    (n, p), gaps = rows.shape, np.isnan(rows)
    counts = gaps.sum(axis=1)
    places = np.argsort(np.argsort(-counts, kind="stable"))
    size = min(round_up(-(-n // 4) if on_cpu else n, 4, 64), _MOST_TILE_ROWS[on_cpu])
    used = -(-n // size)
    capacity, depth = round_up(used, least=4), min(round_up(counts.max(initial=0), least=8), p)

    def tiled(part: np.ndarray, kind: Any, padding: int = 0) -> np.ndarray:
        flat = np.full((capacity * size, *part.shape[1:]), padding, kind)
        flat[places] = part
        return np.moveaxis(flat.reshape(capacity, size, *part.shape[1:]), 1, -1).copy()

    tiles = RowTiles(
        values=tiled(np.where(gaps, 0, rows), dtype),
        columns=tiled(np.argsort(~gaps, axis=1, kind="stable")[:, :depth], np.uint16),
        slots=tiled(np.where(gaps, gaps.cumsum(axis=1) - 1, -1), np.int16, -1),
        counts=tiled(counts, np.int32),
        numbers=tiled(numbers, np.uint32),
        real=tiled(np.ones(n, bool), bool),
        used=np.array(used, np.int32),
    )
    return tiles, places
