"""Lay out rows of exact, censored and categorical cells for `kernels.latent_cells`."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxgibbs.plan.latent_order import Variable
from jaxgibbs.plan.layout import round_up

KEPT = 2  # as in `kernels.latent_cells`
_TILE_ROWS = {True: 512, False: 8192}  # on a CPU, a tile stays in cache
_START = 0.8  # the size of a half-normal variable


class Rows(NamedTuple):
    """Arrays by the names of the kernel's records, and where each given row lies."""

    cells: dict[str, np.ndarray]
    roles: dict[str, Any]
    start: np.ndarray  # (N, d, T): known cells, and values that the others allow
    used: np.ndarray
    edges: np.ndarray  # (ordinal columns, most levels + 1): thresholds to start from
    ordinals: np.ndarray  # the place of each ordinal column among the bounded variables
    fixed_edges: np.ndarray
    places: np.ndarray  # (n,): tile x T + lane
    depths: np.ndarray  # (n,): the variables that each row keeps


def lay_out(
    variables: Sequence[Variable], stages: Sequence[int], covariates: np.ndarray,
    numbers: np.ndarray, clusters: np.ndarray | None, on_cpu: bool, whole: Sequence[int] = (),
) -> Rows:  # fmt: skip
    """Tile rows, given their columns in order and covariates (n, r) that begin with the constant.

    `stages` counts leading columns. The rows in `whole` keep all their variables.
    """
    n, r = covariates.shape
    first = np.cumsum([0, *(variable.width for variable in variables)])
    unknown = np.stack([variable.unknown for variable in variables])
    needed = len(variables) - np.cumprod(unknown[::-1], axis=0).sum(axis=0)
    needed[list(whole)] = len(variables)
    stage = np.searchsorted(stages, needed)
    stage_depths = first[list(stages)]
    depths = stage_depths[stage]

    sided = [j for j, v in enumerate(variables) if v.kind == "sided"]
    bounded = [j for j, v in enumerate(variables) if v.kind == "ordinal" or v.is_interval.any()]
    exact = [j for j, v in enumerate(variables) if v.kind == "number" and j not in bounded]
    gaps = unknown[exact].T & (first[exact] < depths[:, None])
    exact = exact if gaps.any() else []
    gaps = gaps[:, : len(exact)]
    tiling = _Tiling(stage, gaps.sum(axis=1), len(stages), on_cpu)

    edges, fixed_edges, lower, upper = _edge_places([variables[j] for j in bounded], n)
    sided_latents = np.array([k for j in sided for k in range(first[j], first[j + 1])], np.int32)
    nominal = first[[j for j in sided if variables[j].width > 1]]
    sides = [np.empty((n, 0), np.int8), *(_sides(variables[j]) for j in sided)]
    slots = min(round_up(int(gaps.sum(axis=1).max()), 2, 8), len(exact))
    tile_depths = stage_depths[tiling.stage][:, None]
    cells = {
        "stage": tiling.stage,
        "numbers": tiling(numbers, np.uint32),
        "clusters": tiling(np.zeros(n) if clusters is None else clusters, np.int32),
        "gaps": tiling(np.argsort(~gaps, axis=1, kind="stable")[:, :slots], np.uint16),
        "gap_slots": tiling(np.where(gaps, gaps.cumsum(axis=1) - 1, -1), np.int16, -1),
        "gap_counts": tiling(gaps.sum(axis=1), np.int32),
        "sides": tiling(np.hstack(sides), np.int8, KEPT),
        "num_sided": (sided_latents < tile_depths).sum(axis=1, dtype=np.int32),
        "num_nominal": (nominal < tile_depths).sum(axis=1, dtype=np.int32),
        "lower": tiling(lower, np.int32),
        "upper": tiling(upper, np.int32),
        "num_bounded": (first[bounded] < tile_depths).sum(axis=1, dtype=np.int32),
    }
    roles = {
        "depths": stage_depths.astype(np.int32),
        "exact": first[exact].astype(np.int32),
        "sided": sided_latents,
        **_rivals([(r + first[j], variables[j].width) for j in sided], r + first[-1]),
        "nominal": np.searchsorted(sided_latents, nominal).astype(np.int32),
        "bounded": first[bounded].astype(np.int32),
        "batched": None if on_cpu else np.array(True),
    }
    start = np.hstack([covariates, *map(_starting_values, variables)])
    ordinals = np.flatnonzero([variables[j].kind == "ordinal" for j in bounded]).astype(np.int32)
    used = np.array(tiling.used, np.int32)
    return Rows(
        cells,
        roles,
        tiling(start, float),
        used,
        edges,
        ordinals,
        fixed_edges,
        tiling.places,
        depths,
    )


class _Tiling:
    """Sorts rows by stage and then by falling number of gaps, and cuts each stage into tiles."""

    def __init__(self, stage: np.ndarray, counts: np.ndarray, stages: int, on_cpu: bool) -> None:
        n = len(stage)
        self.size = min(_TILE_ROWS[on_cpu], round_up(n // 4 if on_cpu else n, 4, 32))
        sizes = np.bincount(stage, minlength=stages)
        tiles = -(-sizes // self.size)
        self.used = int(tiles.sum())
        self.capacity = round_up(self.used, least=8 if on_cpu else 1)
        if self.capacity > 32:  # a chain's state has this size, so less of it may be padding
            self.capacity = -(-self.used * 8 // self.capacity) * self.capacity // 8
        self.stage = np.zeros(self.capacity, np.int32)
        self.stage[: self.used] = np.repeat(np.arange(stages), tiles)
        skipped = (np.cumsum(tiles) - tiles) * self.size - (np.cumsum(sizes) - sizes)
        order = np.lexsort((-counts, stage))
        self.places = np.empty(n, np.intp)
        self.places[order] = np.arange(n) + skipped[stage[order]]

    def __call__(self, part: np.ndarray, dtype: type, padding: int = 0) -> np.ndarray:
        flat: np.ndarray = np.full((self.capacity * self.size, *part.shape[1:]), padding, dtype)
        flat[self.places] = part
        tiles = flat.reshape(self.capacity, self.size, *part.shape[1:])
        return np.ascontiguousarray(np.moveaxis(tiles, 1, -1))


def _sides(variable: Variable) -> np.ndarray:
    codes = variable.values[:, None]
    sides = np.where(codes == np.arange(1, variable.num_levels), 1, -1)
    return np.where(np.isnan(codes), 0, sides).astype(np.int8)


def _rivals(blocks: list[tuple[int, int]], d: int) -> dict[str, np.ndarray]:
    """Mark each sided latent's rivals in a window of the row, given blocks as (start, width)."""
    size = max((width for _, width in blocks), default=1)
    spans = [
        (start, start + width, k) for start, width in blocks for k in range(start, start + width)
    ]
    start, stop, own = np.array(spans, np.int32).reshape(-1, 3).T[..., None]
    window = np.minimum(start, d - size) + np.arange(size)
    rivals = (window >= start) & (window < stop) & (window != own)
    return {"rivals": rivals, "rivals_start": window[:, 0].astype(np.int32)}


def _scores(variable: Variable) -> np.ndarray:
    """Return normal scores of an ordinal column's levels, alternating with thresholds between."""
    codes = variable.values[~np.isnan(variable.values)].astype(np.intp)
    halves = np.repeat(np.bincount(codes, minlength=variable.num_levels) + 0.5, 2)
    return np.array([NormalDist().inv_cdf(p) for p in np.cumsum(halves)[:-1] / halves.sum()])


def _edge_places(variables: list[Variable], n: int) -> tuple[np.ndarray, ...]:
    """Return the ordinal edges, the fixed ones that follow them, and each cell's two places."""
    ordinals = [variable for variable in variables if variable.kind == "ordinal"]
    edges = np.full((len(ordinals), max((v.num_levels for v in ordinals), default=2) + 1), np.inf)
    edges[:, 0] = -np.inf
    given = [v.limits[:, v.is_interval].ravel() for v in variables if v.limits is not None]
    fixed = np.unique(np.concatenate([[-np.inf, np.inf], *given]))
    places, row = np.empty((2, n, len(variables)), np.intp), 0
    for i, variable in enumerate(variables):
        if variable.limits is None:
            edges[row, 1 : variable.num_levels] = _scores(variable)[1::2]
            codes = np.nan_to_num(variable.values).astype(np.intp)
            places[:, :, i] = row * edges.shape[1] + codes + np.arange(2)[:, None]
            row += 1
        else:
            found = edges.size + np.searchsorted(fixed, variable.limits)
            places[:, :, i] = np.where(variable.is_interval, found, 0)
        places[:, variable.unknown, i] = edges.size + np.array([[0], [len(fixed) - 1]])
    padding = round_up(len(fixed), 4, 16) - len(fixed)
    return edges, np.pad(fixed, (0, padding), mode="edge"), places[0], places[1]


def _starting_values(variable: Variable) -> np.ndarray:
    if variable.kind == "sided":
        return _START * _sides(variable)
    values = np.nan_to_num(variable.values)
    if variable.kind == "ordinal":
        values = np.where(variable.unknown, 0, _scores(variable)[::2][values.astype(np.intp)])
    elif variable.limits is not None:
        values = np.where(variable.is_interval, np.clip(0, *variable.limits), values)
    return values[:, None]
