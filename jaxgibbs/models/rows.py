"""Rows on their way to being completed, and the one way in which they go through a kernel."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxgibbs.cores import on_all_cores
from jaxgibbs.engine.devices import Placement
from jaxgibbs.engine.model import seeded_keys
from jaxgibbs.errors import NumericalError
from jaxgibbs.kernels import tile_passes
from jaxgibbs.plan.layout import FEWEST_LOOPED_TILES, Layout, make_buckets
from jaxgibbs.plan.tiles import Tiles, round_up
from jaxgibbs.tables import Table
from jaxgibbs.tables.encoding import GapPlaces

# So few rows cost less than a call does. They go in tiny tiles, under many draws at once.
FEW_ROWS, _TINY_TILE = 15, 4

_IMPUTATION_KEYS = 1
_HASH_FACTOR = np.uint64(1_000_003)
_TILE_ROWS, _SMALL_BLOCK = 256, 8


class Noise(NamedTuple):
    """The randomness of one completion."""

    seed: int
    number: int  # of the imputation
    spread: float = 1.0  # multiplies the noise; see `Problem.mean_spreads`

    @property
    def key_data(self) -> np.ndarray:
        return _key_data(self.seed, self.number)


@lru_cache(maxsize=1024)
def _key_data(seed: int, number: int) -> np.ndarray:
    return seeded_keys(seed, 1, _IMPUTATION_KEYS, number)[0]


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to complete. `Problem.rows_of` makes them."""

    table: Table
    matrix: np.ndarray  # (n, p): the modelled columns, NaN in the gaps
    numbers: np.ndarray  # (n,): their places in the whole table, which pick their noise
    placement: Placement
    lay_out: Callable[["Rows"], Any]

    @cached_property
    def gaps(self) -> GapPlaces:
        return GapPlaces(self.matrix)

    @cached_property
    def layout(self) -> Any:
        """What the problem's `lay_out` made of them."""
        return self.lay_out(self)

    def normals(self, noise: Noise) -> np.ndarray:
        """Return a normal variate for each gap, for a model that completes rows in NumPy."""
        count = len(self.gaps)
        counters = np.zeros((2, round_up(count, 4, 1024)), np.uint32)
        counters[:, :count] = self.gaps.columns, self.numbers[self.gaps.rows]
        normals = self.placement.call(_cell_normals, noise.key_data, *counters)
        return noise.spread * np.asarray(normals)[:count]


class TiledRows:
    """Rows in tiles on a device, and the entries that are wanted of a kernel's result.

    They go through in blocks of two shapes, so that few numbers of rows compile anything new.

    Args:
        values: (n, d), NaN in the gaps, with `num_fixed` columns first that have none.
        numbers: (n,), which pick the rows' noise.
        wanted: The row and the entry of each result; the kernel gives a row `width` entries.
        most_gaps: A bound on a row's gaps, for a kernel whose cost grows with the bound.
    """

    def __init__(
        self, values: np.ndarray, numbers: np.ndarray, num_fixed: int, placement: Placement,
        wanted: tuple[np.ndarray, np.ndarray], width: int, most_gaps: int | None = None,
    ) -> None:  # fmt: skip
        self._placement, self._count, self._blocks = placement, len(wanted[0]), []
        are_few = len(values) <= FEW_ROWS
        self._is_small = not are_few and len(values) <= _TILE_ROWS
        layout = Layout(placement.strategy, 1, _TINY_TILE if are_few else _TILE_ROWS)
        needed, small = np.zeros(len(values), bool), _TINY_TILE if are_few else _SMALL_BLOCK
        needed[wanted[0]] = True
        buckets = make_buckets(values, numbers, num_fixed, layout, float, needed, most_gaps)
        for tiling, tiles in buckets:
            many = tiling.used > FEWEST_LOOPED_TILES
            step = 1 if tiles.batched else FEWEST_LOOPED_TILES if many else small
            starts = range(0, tiling.used, step)
            tile, lane = np.divmod(tiling.places[wanted[0]], tiling.size)
            block, tile = np.divmod(tile, step)  # block -1: in another bucket
            sources = (tile * width + wanted[1]) * tiling.size + lane
            block = (block + 1).astype(np.min_scalar_type(len(starts)))  # small types sort by radix
            ends = np.bincount(block, minlength=len(starts) + 1).cumsum()
            targets = np.split(np.argsort(block, kind="stable"), ends)[1:]
            for start, own in zip(starts, targets, strict=False):
                part, picks = _some_tiles(tiles, start, step), sources[own]
                if not placement.strategy.shares_host:
                    picks = placement.put(np.pad(picks, (0, round_up(len(own), 4) - len(own))))
                self._blocks.append((placement.put(part), picks, own))

    def run(self, kernel: Callable, key_data: np.ndarray, *arguments: Any) -> np.ndarray:
        """Return the wanted entries (k, ...) of `kernel(key, tiles, *arguments)`.

        The kernel gives an array (N, width, T, ...).
        """
        results, call = np.empty(0), partial(self._placement.call, hasty=self._is_small)
        each: Iterable[Any]
        if self._placement.strategy.shares_host:
            each = on_all_cores(
                lambda x: _picked(np.asarray(call(kernel, key_data, x[0], *arguments)), x[1]),
                self._blocks,
            )
        else:  # all blocks are started at once, and only the wanted entries are copied
            picking = _Picking(kernel)
            each = jax.device_get(
                [call(picking, key_data, *x[:2], *arguments) for x in self._blocks]
            )
        for found, (_, _, targets) in zip(each, self._blocks, strict=True):
            results = results if len(results) else np.empty((self._count, *found.shape[1:]))
            results[targets] = found[: len(targets)]
        return finite_cells(results)


@dataclass(frozen=True)
class _Picking:
    """A kernel of `TiledRows` that picks the wanted entries on its device."""

    kernel: Callable

    def __call__(self, key: Array, tiles: Tiles, picks: Array, *arguments: Any) -> Array:
        return _picked(self.kernel(key, tiles, *arguments), picks)


def _picked(found: Any, picks: Any) -> Any:
    return found.reshape(-1, *found.shape[3:])[picks]


def normal_rows(
    key: Array, tiles: Tiles, omega: Array, coefficients: Array, spread: Array
) -> Array:
    """The kernel for rows y ~ N(B'x, Omega^-1). With keys (C,), the rest has a last axis C too."""
    if key.ndim:
        return tile_passes.completed_rows(key, tiles, omega, coefficients, spread)
    return normal_rows(key[None], tiles, omega[..., None], coefficients[..., None], spread)[..., 0]


def content_numbers(*parts: np.ndarray) -> np.ndarray:
    """Number rows by a hash of their cells (n, ...)."""
    cells = np.nan_to_num(np.hstack(parts), nan=np.inf) + 0.0  # adding 0 turns -0 into 0
    hashes = np.zeros(len(cells), np.uint64)
    for column in pd.util.hash_array(cells.T.ravel()).reshape(cells.T.shape):
        hashes = hashes * _HASH_FACTOR + column
    return (hashes >> np.uint64(33)).astype(np.int64)


def finite_cells(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise NumericalError(
            "A row's result is not finite: it may hold a huge value, or a drawn covariance matrix "
            "is singular. Check the rows, and use the default prior and dtype='float64'."
        )
    return values


def _some_tiles(tiles: Tiles, start: int, count: int) -> Tiles:
    part = jax.tree.map(lambda array: array[start : start + count], tiles._replace(used=None))
    return (
        part if tiles.used is None else part._replace(used=np.int32(min(count, tiles.used - start)))
    )


def _cell_normals(key: Array, columns: Array, numbers: Array) -> Array:
    return tile_passes.cell_noise(key, columns[:, None], numbers, np.dtype(float))[:, 0]
