"""Draw the gaps of a chunk under the normal model, with one Cholesky factor for each pattern.

It gives the values of `models.row_imputer` to rounding: the same formula (see `kernels.missing`)
and the same noise. That one lays rows out in tiles, which costs several times as much as a draw,
and pays only where the rows stay in memory.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgibbs.api.problem import Draw
from jaxgibbs.api.problems.normal import IMPUTATION_KEYS
from jaxgibbs.engine.compiling import program
from jaxgibbs.engine.devices import find_devices
from jaxgibbs.engine.model import key_words
from jaxgibbs.errors import NumericalError
from jaxgibbs.kernels.tiles import cell_noise
from jaxgibbs.plan.patterns import group_rows
from jaxgibbs.plan.standardise import Units

_BLOCK_ENTRIES = 2**19  # of the k x k factors of a block's rows
_NOISE_BLOCK = 2**14


class _Block(NamedTuple):
    """n rows with k gaps each, sorted into G patterns."""

    patterns: np.ndarray  # (G, k): the columns of the gaps
    sizes: np.ndarray  # (G,)
    rows: np.ndarray  # (n,)
    cells: np.ndarray  # (k, n): the gaps' places in the flattened chunk


class ChunkGaps:
    """The gaps of a chunk (p, n), whose rows are numbered from `first_row`."""

    def __init__(self, columns: np.ndarray, units: Units, first_row: int) -> None:
        self._columns, self._units, self._first_row = columns, units, first_row
        self._blocks = list(_blocks(np.isnan(columns)))
        self._known = np.ones((len(columns) + 1, columns.shape[1]))  # [1, y], zero in the gaps
        standardised = np.subtract(columns, units.center[:, None], out=self._known[1:])
        standardised /= units.scale[:, None]
        for block in self._blocks:
            standardised.ravel()[block.cells] = 0

    def draw(self, parameters: Draw, seed: int, number: int) -> np.ndarray:
        """Return the chunk as completed by imputation `number`."""
        omega, weights = self._precision_and_weights(parameters)
        shifts, words = weights @ self._known, key_words(seed, 1, IMPUTATION_KEYS, number)[0]
        filled = self._columns.copy()
        for block in self._blocks:
            inverse = _inverse_factors(omega, block).transpose(1, 2, 0).repeat(block.sizes, axis=2)
            white = np.einsum("ijn,jn->in", inverse, shifts.take(block.cells))
            white += _noise(words, len(white), self._first_row + block.rows)
            self._put(filled, block, np.einsum("jin,jn->in", inverse, white))
        return filled

    def mean(self, draws: Sequence[Draw]) -> np.ndarray:
        """Return the chunk with conditional means, by each pattern's average regression."""
        parameters = [self._precision_and_weights(draw) for draw in draws]
        filled = self._columns.copy()
        for block in self._blocks:
            total = np.zeros((*block.patterns.shape, len(self._known)))
            for omega, weights in parameters:
                inverse = _inverse_factors(omega, block)
                total += inverse.swapaxes(1, 2) @ (inverse @ weights[block.patterns])
            values = np.zeros(block.cells.shape)
            for slopes, known in zip(total.T / len(draws), self._known, strict=True):
                values += slopes.repeat(block.sizes, axis=1) * known[block.rows]
            self._put(filled, block, values)
        return filled

    def _precision_and_weights(self, parameters: Draw) -> tuple[np.ndarray, np.ndarray]:
        """Return Omega, and the matrix that takes a row [1, y0] to Omega (theta - y0)."""
        center, scale = self._units
        omega = np.linalg.inv(parameters["Sigma"] / np.outer(scale, scale))
        return omega, np.column_stack([omega @ ((parameters["theta"] - center) / scale), -omega])

    def _put(self, filled: np.ndarray, block: _Block, values: np.ndarray) -> None:
        if not np.isfinite(values).all():
            raise _singular()
        center, scale = (part[block.patterns.T].repeat(block.sizes, axis=1) for part in self._units)
        filled.ravel()[block.cells] = center + scale * values


def _blocks(gaps: np.ndarray) -> Iterator[_Block]:
    n = gaps.shape[1]
    order, starts, sizes = group_rows(gaps.T)
    patterns = gaps[:, order[starts]].T
    counts = patterns.sum(axis=1)
    counts_in_order = counts.repeat(sizes)
    for k in np.unique(counts[counts > 0]).tolist():
        chosen, members = counts == k, order[counts_in_order == k]
        columns, ends = np.nonzero(patterns[chosen])[1].reshape(-1, k), sizes[chosen].cumsum()
        step = max(_BLOCK_ENTRIES // k**2, 1)
        for start in range(0, len(members), step):
            rows = members[start : start + step]
            inside = np.diff(np.clip(ends, start, start + len(rows)), prepend=start)
            here, inside = columns[inside > 0], inside[inside > 0]
            yield _Block(here, inside, rows, (here.T * n).repeat(inside, axis=1) + rows)


def _inverse_factors(omega: np.ndarray, block: _Block) -> np.ndarray:
    """Return L^-1 (G, k, k), where L L' is each pattern's Omega_mm."""
    try:
        return np.linalg.inv(
            np.linalg.cholesky(omega[block.patterns[:, :, None], block.patterns[:, None, :]])
        )
    except np.linalg.LinAlgError:
        raise _singular() from None


def _noise(words: np.ndarray, slots: int, numbers: np.ndarray) -> np.ndarray:
    """Return the noise (slots, n) of rows with these numbers, in calls of one shape."""
    size = slots * len(numbers)
    counters = np.zeros((2, -(-size // _NOISE_BLOCK) * _NOISE_BLOCK), np.uint32)
    counters[0, :size] = np.arange(slots).repeat(len(numbers))
    counters[1, :size] = np.tile(numbers, slots)
    calls = [(words, *pair) for pair in counters.reshape(2, -1, _NOISE_BLOCK).swapaxes(0, 1)]
    compiled = program(_cell_noise, None, find_devices("cpu")[0], *calls[0])
    return np.concatenate([compiled(*call) for call in calls])[:size].reshape(slots, -1)


def _cell_noise(_: None, words: Any, slots: Any, numbers: Any) -> Any:
    keys = jax.random.wrap_key_data(words[None], impl="threefry2x32")
    return cell_noise(keys, slots[:, None], numbers, np.dtype(float))[:, 0]


def _singular() -> NumericalError:
    return NumericalError(
        "An imputed value is not finite: a draw of Sigma is singular, or a row holds a huge value. "
        "Use the default prior and dtype='float64', and check the rows."
    )
