"""Lay out rows of exact, censored and categorical cells for `unknown_cells`."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxgibbs.models.joint.latent.ordering import Variable
from jaxgibbs.plan.layout import tile_every_row
from jaxgibbs.plan.tiles import Tiles, Tiling, round_up
from jaxgibbs.strategy import Strategy

KEPT = 2  # the side of a cell that is not drawn
_START = 0.8  # the size of a half-normal variable


class Cells(NamedTuple):
    """What is known of N tiles of T rows. The rows of a tile share a stage."""

    gaps: Tiles  # of the rows [1, the G exact variables that have gaps], without their values
    stage: Any  # (N,)
    clusters: Any  # (N, T)
    sides: Any  # (N, S, T): 1 above its rivals and zero, -1 not so, 0 unknown, or KEPT
    num_sided: Any  # (N,): how many of the S the tile's stage keeps
    num_nominal: Any  # (N,)
    lower: Any  # (N, I, T): places in the table of edges; a cell with equal places is not drawn
    upper: Any  # (N, I, T)
    num_bounded: Any  # (N,)


class Roles(NamedTuple):
    """Which of the p variables are drawn in which way."""

    depths: Any  # (stages,): the variables that each stage keeps
    exact: Any  # (G,)
    sided: Any  # (S,): binary and nominal latents
    rivals: Any  # (S, M): of a row's M entries from `rivals_start`, the same column's others
    rivals_start: Any  # (S,)
    nominal: Any  # the place among the S of each nominal column's first latent
    bounded: Any  # (I,): ordinal latents, and variables with cells that are intervals


class Level(NamedTuple):
    """A table's rows, or its clusters, as the sweep takes them."""

    cells: Cells
    roles: Roles
    start: Any  # (N, d, T): the covariates, the exact cells, and latents to start from
    edges: Any  # (ordinal columns, most levels + 1): thresholds to start from
    ordinals: Any  # the place of each ordinal column among `roles.bounded`
    fixed_edges: Any  # they follow the ordinal columns' in the table of edges
    blocks: Any = None  # how the parameters are tied; None where they are given


class PlacedLevel(NamedTuple):
    level: Level
    tiling: Tiling
    depths: np.ndarray  # (n,): the variables that each row keeps


def lay_out(
    variables: Sequence[Variable], stages: Sequence[int], covariates: np.ndarray,
    numbers: np.ndarray, clusters: np.ndarray | None, strategy: Strategy,
    whole: Sequence[int] = (),
) -> PlacedLevel:  # fmt: skip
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
    marked = np.column_stack([np.ones(n), np.where(gaps[:, : len(exact)], np.nan, 0)])
    tiling, gap_tiles = tile_every_row(marked, numbers, 1, strategy, np.float32, stage)

    edges, fixed_edges, lower, upper = _edge_places([variables[j] for j in bounded], n)
    sided_latents = np.array([k for j in sided for k in range(first[j], first[j + 1])], np.int32)
    nominal = first[[j for j in sided if variables[j].width > 1]]
    sides = [np.empty((n, 0), np.int8), *(_sides(variables[j]) for j in sided)]
    tile_stages = tiling.tiled(stage, np.int32)[:, 0]
    tile_depths = stage_depths[tile_stages][:, None]
    cells = Cells(
        gaps=gap_tiles._replace(values=None),
        stage=tile_stages,
        clusters=tiling.tiled(np.zeros(n) if clusters is None else clusters, np.int32),
        sides=tiling.tiled(np.hstack(sides), np.int8, KEPT),
        num_sided=(sided_latents < tile_depths).sum(axis=1, dtype=np.int32),
        num_nominal=(nominal < tile_depths).sum(axis=1, dtype=np.int32),
        lower=tiling.tiled(lower, np.int32),
        upper=tiling.tiled(upper, np.int32),
        num_bounded=(first[bounded] < tile_depths).sum(axis=1, dtype=np.int32),
    )
    roles = Roles(
        depths=stage_depths.astype(np.int32),
        exact=first[exact].astype(np.int32),
        sided=sided_latents,
        **_rivals([(r + first[j], variables[j].width) for j in sided], r + first[-1]),
        nominal=np.searchsorted(sided_latents, nominal).astype(np.int32),
        bounded=first[bounded].astype(np.int32),
    )
    start = tiling.tiled(np.hstack([covariates, *map(starting_values, variables)]), float)
    ordinals = np.flatnonzero([variables[j].kind == "ordinal" for j in bounded]).astype(np.int32)
    return PlacedLevel(Level(cells, roles, start, edges, ordinals, fixed_edges), tiling, depths)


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


def starting_values(variable: Variable) -> np.ndarray:
    """Return values (n, width) that agree with what the cells show."""
    if variable.kind == "sided":
        return _START * _sides(variable)
    values = np.nan_to_num(variable.values)
    if variable.kind == "ordinal":
        values = np.where(variable.unknown, 0, _scores(variable)[::2][values.astype(np.intp)])
    elif variable.limits is not None:
        values = np.where(variable.is_interval, np.clip(0, *variable.limits), values)
    return values[:, None]
