"""Lay a table out as the arrays of `records`, in shapes that similar tables share."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxgibbs.engine.model import States
from jaxgibbs.models.flexible.records import (
    CANDIDATES_AT_ONCE,
    CLASS,
    CONSTANT,
    NEVER,
    Blocks,
    Cells,
    Gates,
    Graph,
    Parameters,
)
from jaxgibbs.models.flexible.structure import MOST_CLASSES, Structure
from jaxgibbs.plan.layout import rounded_depth, static_tile_rows
from jaxgibbs.plan.tiles import Tiling, round_finely, round_up
from jaxgibbs.strategy import Strategy

BATCH_TILES = 4

_LARGE_BATCH_TILES, _LARGE_STATIC_BATCH = 16, 2**16
_FEWEST_BLOCKS = 64
_SMALL_TABLE = 1000  # rows up to which compiling takes longer than sampling
_ROOM = {"J": 8, "L": 32, "q": 8}  # the least sizes of a small table, so that many share a program
# A category's gaps fill a static tile poorly, unless the table is cut into a few.
_STATIC_TILES, _UNCUT_ROWS = 6, 4096
_BLOCK_LAUNCH_ENTRIES = 2**21  # that a GPU works through in the time of a block's launches


class Known(NamedTuple):
    """What is known of rows, by source and by number, in the table's order of rows."""

    codes: np.ndarray  # (n, sources): -1 where a level is to be drawn
    ends: np.ndarray  # (2, n, numbers): the interval of each, standardised; NaN in the gaps
    points: np.ndarray  # (n, numbers): a value within it; 0 in the gaps
    stages: np.ndarray  # (n,)
    gates: Gates | None = None


class BatchShape(NamedTuple):
    """Of a batch of new rows. One of its lanes is always padding."""

    tile_rows: int
    tiles: int

    @property
    def rows(self) -> int:
        return self.tile_rows * self.tiles - 1


class Layout:
    """The model's sources, logits and numbers, and where each lies among the padded ones.

    Args:
        sizes: The levels of each category, in the structure's order.
        num_clusters: The levels of the source that follows the class, or 0 if there is none.
        num_rows: Of the fitted table.
        shares_program: Whether spare room could let other tables use the same compiled program.
    """

    def __init__(
        self, structure: Structure, sizes: list[int], num_covariates: int, num_clusters: int,
        num_rows: int, shares_program: bool = True,
    ) -> None:  # fmt: skip
        self.is_small = num_rows < _SMALL_TABLE
        self.structure, self.num_covariates = structure, num_covariates
        given = [num_clusters] * bool(num_clusters)
        self.sizes = np.array([1, structure.num_classes, *given, *sizes])
        self.first_category = 2 + len(given)
        own = structure.stages[list(structure.categories)]
        self.source_stages = np.array([NEVER, 0, *[NEVER] * len(given), *own])
        numbers = structure.stages[list(structure.numbers)]
        self.number_stages = np.array([*[NEVER] * num_covariates, *numbers], int)
        logits = np.where(self.source_stages < NEVER, self.sizes, 0)
        self.owners = np.repeat(np.arange(len(logits)), logits)  # the source of each logit
        self.first_levels = np.cumsum(logits) - logits
        self.J, self.L = round_finely(len(self.sizes), 4), round_finely(len(self.owners), 8)
        self.q, self.K = round_finely(len(self.number_stages), 4), MOST_CLASSES
        if self.is_small and shares_program:
            self.J, self.L, self.q = map(max, (self.J, self.L, self.q), _ROOM.values())
        self.V, self.U = (round_finely(max(self.K, x.max()), 4) for x in (self.sizes, logits))
        self.S = 1 if structure.num_stages == 1 else round_up(structure.num_stages, least=4)

    @cached_property
    def places(self) -> dict[str, tuple[tuple[np.ndarray, int], ...]]:
        """For each axis of each parameter: where its entries lie, and its padded length."""
        numbers, sources = np.arange(len(self.number_stages)), np.arange(len(self.sizes))
        levels = np.concatenate([i * self.V + np.arange(size) for i, size in enumerate(self.sizes)])
        logits, number = np.arange(len(self.owners)), (numbers, self.q)
        targets = np.append(logits, self.L + numbers), self.L + self.q
        return {
            "effects": ((levels, self.J * self.V), targets),
            "slopes": (number, number),
            "logit_slopes": (number, (logits, self.L)),
            "precisions": ((np.arange(self.sizes[CLASS]), self.K), number),
            "variances": (number,),
            "spreads": ((sources, self.J), (np.append(sources, self.J + numbers), self.J + self.q)),
            "slope_spreads": (number, number),
            "logit_slope_spreads": (number, (sources, self.J)),
        }

    def graph(self) -> Graph:
        J, L, q, count = self.J, self.L, self.q, len(self.sizes)
        source_stages = padded(self.source_stages, (J,), NEVER)
        number_stages = padded(self.number_stages, (q,), NEVER)
        sources, owners = np.arange(J)[:, None], padded(self.owners, (L,), -1)
        # The constant and the cluster feed every stage.
        starts = np.where(source_stages == NEVER, 0, source_stages)[:, None]
        in_numbers = (starts <= number_stages) & (number_stages < NEVER) & (sources != CONSTANT)
        levels = np.arange(self.V) < padded(self.sizes, (J,))[:, None]
        bases, links = self.structure.bases, np.triu(np.ones((q, q), bool), 1)
        num_early = self.num_covariates - self.structure.num_late
        links[num_early : self.num_covariates] &= number_stages > 0
        return Graph(
            np.int32(count),
            np.int32(self.structure.num_stages),
            levels,
            levels[CLASS, : self.K],
            np.arange(self.U, dtype=np.int32),
            padded(self.first_levels, (J,)),
            (owners == sources).T.astype(float),
            padded(np.arange(len(self.owners)) - self.first_levels[self.owners], (L,), -1),
            np.arange(self.S, dtype=np.int32),
            np.append(padded(self.source_stages[self.owners], (L,), NEVER), number_stages),
            source_stages,
            np.hstack([sources < owners, in_numbers]) & (sources < count),
            links & (number_stages < NEVER),
            padded(np.arange(len(self.number_stages)) >= num_early, (q,)),
            None if bases is None else padded(bases, (self.S, q, q)),
        )

    def cells(
        self, known: Known, numbers: np.ndarray, commonest: np.ndarray, strategy: Strategy,
        batch: BatchShape | None = None, chains: int = 1,
    ) -> tuple[Cells, Tiling]:  # fmt: skip
        """Tile rows that have these `numbers`. Gaps start at the `commonest` level of a source.

        A `batch` of new rows has shapes that do not depend on what it holds.
        """
        n, q, is_static = len(numbers), self.q, strategy.is_static
        is_roomy = batch is not None or (self.is_small and not is_static)
        is_gap = np.isnan(known.ends[0]) & (self.number_stages <= known.stages[:, None])
        gaps = padded(np.where(is_gap, np.nan, 0), (n, q))
        depth = q if batch else rounded_depth(gaps, 2 if is_static else 16)
        size, step = batch or (
            self._tile_rows(strategy, is_roomy, n, chains),
            BATCH_TILES if is_roomy else 1,
        )
        # At least one row is padding, for the blocks to fill up with.
        fewest = round_finely(n // size + 1, step)
        tiling = Tiling(is_gap.sum(axis=1), size, fewest)
        tiles = tiling.tiles(gaps, numbers, 0, depth, is_static, float)
        tiles = tiles._replace(values=None, used=None if is_static else tiles.used)

        def in_lanes(part: np.ndarray, *width: int, fill: int = 0) -> np.ndarray:
            return in_order(tiling, padded(part, (n, *width)), fill)

        columns = np.flatnonzero((known.ends[0] < known.ends[1]).any(axis=0))
        count = (
            q
            if is_roomy
            else min(round_finely(len(columns), 1 if is_static else 8, strategy.size_bits), q)
            * bool(len(columns))
        )
        ends = np.nan_to_num(known.ends[:, :, columns], nan=0, posinf=np.inf, neginf=-np.inf)
        room = self.J * (tiling.capacity + (not is_static)) if is_roomy else 0
        blocks = partial(self._blocks, known, tiling, room, strategy, chains)
        cells = Cells(
            in_lanes(known.stages, fill=-1),
            in_lanes(numbers).astype(np.uint32),
            in_lanes(np.where(known.codes < 0, commonest, known.codes), self.J),
            in_lanes(known.points, q),
            blocks(range(1)),
            blocks(range(1, self.S)) if self.S > 1 else None,
            tiles,
            padded(columns, (count,)),
            np.int32(len(columns)),
            tiling.tiled(padded(ends.transpose(1, 2, 0), (n, count, 2)), float) if count else None,
            known.gates
            and known.gates._replace(
                allowed=in_order(tiling, known.gates.allowed, True),
                opens=in_order(tiling, known.gates.opens),
            ),
        )
        return cells, tiling

    def parameters(self, kept: Mapping[str, np.ndarray]) -> Parameters:
        """Pad kept parameters, which may have leading axes."""
        return Parameters(
            *(
                spread_out(kept[f"parameters.{x}"].astype(float), self.places[x])
                for x in Parameters._fields
            )
        )

    def batch_shape(self, strategy: Strategy, is_large: bool) -> BatchShape:
        """Long tiles suit many rows, and a category's gaps fill them only in a large batch."""
        if not is_large:
            return BatchShape(self._tile_rows(strategy, True), BATCH_TILES)
        tiles = BATCH_TILES if strategy.is_static else _LARGE_BATCH_TILES
        return BatchShape(self._tile_rows(strategy, False, _LARGE_STATIC_BATCH), tiles)

    def _tile_rows(self, strategy: Strategy, is_roomy: bool, rows: int = 0, chains: int = 1) -> int:
        if not strategy.is_static:
            return strategy.tile_rows // (4 if is_roomy else 2)
        wanted = max(min(rows + 1, _UNCUT_ROWS), rows // _STATIC_TILES + 1)
        entries = max((self.q + 1) ** 2, self.J * self.U, self.L + self.q)
        fitting = static_tile_rows(_UNCUT_ROWS if is_roomy else wanted, entries, chains, strategy)
        return min(fitting, strategy.tile_rows)

    def _blocks(
        self, known: Known, tiling: Tiling, room: int, strategy: Strategy, chains: int,
        stages: range,
    ) -> Blocks:  # fmt: skip
        size, spare = tiling.size, tiling.capacity * tiling.size - 1
        drawn = np.flatnonzero(self.source_stages < NEVER)
        gaps = {stage: dict[Any, np.ndarray]() for stage in stages}
        for stage in stages:
            for source in drawn[self.source_stages[drawn] == stage] if stage else drawn:
                is_active = known.stages >= self.source_stages[source]
                is_wanted = (known.codes[:, source] < 0) & (is_active != bool(stage))
                gaps[stage][source] = np.sort(tiling.places[is_wanted])
        if strategy.is_static and not room:
            counts = [[len(rows) for rows in own.values()] for own in gaps.values()]
            size = _cheapest_block(counts, size, chains * (self.J * self.U + self.L + self.q))
        blocks = {stage: list[Any]() for stage in stages}
        for stage in stages:
            for source, rows in gaps[stage].items():
                has_later = not stage and source < drawn[-1]
                rounds = -(-self.sizes[source] // CANDIDATES_AT_ONCE) if has_later else 0
                rows = np.append(rows, np.full(-len(rows) % size, spare)).reshape(-1, size)
                blocks[stage] += [(own, source, rounds) for own in rows]
        used = np.array([len(own) for own in blocks.values()], np.int32)
        if strategy.is_static:
            count = room or round_finely(used.max(), 1, strategy.size_bits)
        else:
            count = room or round_up(used.max(), 4, _FEWEST_BLOCKS)
        idle = np.full(size, spare), CONSTANT, 0
        every = [block for own in blocks.values() for block in own + [idle] * (count - len(own))]
        parts = (np.array(part, np.int32) for part in zip(*every, strict=True))
        return Blocks(*(x.reshape(len(stages), count, *x.shape[1:]) for x in parts), used)  # type: ignore[call-arg]


def _cheapest_block(counts: list[list[int]], longest: int, row_entries: int) -> int:
    """Return the rows of a static block, given each stage's `counts` of gaps in each source.

    Long blocks are mostly padding, and short ones take many launches.
    """

    def cost(size: int) -> int:
        blocks = max(sum(-(-count // size) for count in own) for own in counts)
        return blocks * (size * row_entries + _BLOCK_LAUNCH_ENTRIES)

    return min((max(longest >> halvings, 1) for halvings in range(5)), key=cost)


class PaddedOrder(NamedTuple):
    """The `StateOrder` of the flexible model. What is kept has no padding, and no estimands."""

    layout: Layout
    tiling: Tiling

    def kept(self, states: States) -> States:
        return {name: states[name][_grid(axes)] for name, axes in self._places().items()}

    def laid_out(self, states: States) -> States:
        layout, chains = self.layout, states["parameters.effects"]
        laid = {name: spread_out(states[name], axes) for name, axes in self._places().items()}
        shapes = {"means": (layout.L + layout.q,), "correlations": (layout.J + layout.q,) * 2}
        empty = {
            f"estimands.{x}": np.zeros((len(chains), *shapes[x]), chains.dtype) for x in shapes
        }
        return laid | empty

    def _places(self) -> dict[str, Any]:
        layout, rows = self.layout, (self.tiling.places, self.tiling.capacity * self.tiling.size)
        return {f"parameters.{name}": axes for name, axes in layout.places.items()} | {
            "rows.codes": (rows, layout.places["spreads"][0]),
            "rows.values": (rows, layout.places["variances"][0]),
        }


def spread_out(array: np.ndarray, axes: tuple[tuple[np.ndarray, int], ...]) -> np.ndarray:
    """Pad the last axes of an array with zeros, as an entry of `Layout.places` describes."""
    wide = np.zeros((*array.shape[: -len(axes)], *(length for _, length in axes)), array.dtype)
    wide[_grid(axes)] = array
    return wide


def padded(array: np.ndarray, shape: tuple[int, ...], fill: float = 0) -> np.ndarray:
    """Lengthen an array's axes. Its integers become 32-bit ones."""
    wide = np.full(shape, fill, np.int32 if array.dtype.kind in "iu" else array.dtype)
    wide[*map(slice, array.shape)] = array
    return wide


def in_order(tiling: Tiling, part: np.ndarray, fill: float = 0) -> np.ndarray:
    """Put rows (n, ...) in the order of the tiles' lanes."""
    lanes = np.full((tiling.capacity * tiling.size, *part.shape[1:]), fill, part.dtype)
    lanes[tiling.places] = part
    return lanes


def _grid(axes: tuple[tuple[np.ndarray, int], ...]) -> Any:
    """Index the last axes of an array."""
    return ..., *np.ix_(*(places for places, _ in axes))
