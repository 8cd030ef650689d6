"""Sorting and rank normalisation along the last axis of (k, n) arrays."""

import functools
import threading
from statistics import NormalDist
from typing import NamedTuple

import jax
import numpy as np

from jaxgibbs.diagnostics._dispatch import Array, namespace

_TABLE_LOCK = threading.Lock()


class Sorted(NamedTuple):
    values: Array  # (k, n), ascending
    origin: Array  # (k, n), where each value was in the flattened (k * n) input


def sort(x: Array) -> Sorted:
    if isinstance(x, np.ndarray):
        return _sort_packed(x)
    k, n = x.shape
    return _resort(x, jax.lax.iota(np.int64, k * n).reshape(k, n))


def _resort(values: Array, origin: Array) -> Sorted:
    """Sort values with their origins. NumPy's stable sort is linear on a few sorted runs."""
    if not isinstance(values, np.ndarray):
        return Sorted(*jax.lax.sort((values, origin), num_keys=1))
    order = np.argsort(values, kind="stable")
    order += np.arange(0, values.size, values.shape[1])[:, None]
    return Sorted(values.take(order), origin.take(order))


def _sort_packed(x: np.ndarray) -> Sorted:
    """Sort with each position packed into its value's low bits, as `argsort` is much slower.

    Values that differ only in those bits may come out swapped, and are then sorted again."""
    position_mask = (1 << x.size.bit_length()) - 1
    bits = x.view(np.int64)
    keys = bits >> 63
    keys &= np.iinfo(np.int64).max
    keys ^= bits  # integers in the order of the floats
    keys &= ~position_mask
    keys |= np.arange(x.size).reshape(x.shape)
    keys.sort()
    keys &= position_mask
    values = x.take(keys)
    if (values[:, 1:] < values[:, :-1]).any():
        return _resort(values, keys)
    return Sorted(values, keys)


def fold(ordered: Sorted) -> Sorted:
    """Sort the distances from the median, which form one falling and one rising run."""
    values, n = ordered.values, ordered.values.shape[1]
    median = (values[:, (n - 1) // 2] + values[:, n // 2]) / 2
    return _resort(abs(values - median[:, None]), ordered.origin)


def normal_scores(ordered: Sorted) -> Array:
    """Return ndtri((rank - 3/8) / (n + 1/4)) in the original order; ties share their mean rank."""
    values, origin = ordered
    n = values.shape[1]
    tied = values[:, 1:] == values[:, :-1]
    if isinstance(values, np.ndarray):
        with _TABLE_LOCK:  # or every thread would build the same table
            table = _score_table(n)
        scores = np.empty(values.size)
        scores[origin] = _table_scores(table, tied)
    else:
        from jax.scipy.special import ndtri

        ranked = ndtri((_mean_positions(tied) + 5 / 8) / (n + 1 / 4))
        scores = namespace(values).zeros(values.size).at[origin].set(ranked, unique_indices=True)
    return scores.reshape(values.shape)


def _mean_positions(tied: Array) -> Array:
    """Return the middle of each value's run of ties, given which neighbours are equal."""
    xp, (k, gaps) = namespace(tied), tied.shape
    position = xp.arange(gaps + 1, dtype=np.float64)[None]
    edge = xp.zeros((k, 1), bool)
    first = jax.lax.cummax(xp.where(xp.hstack([edge, tied]), 0.0, position), axis=1)
    last = xp.where(xp.hstack([tied, edge]), np.inf, position)
    return (first + jax.lax.cummin(last, axis=1, reverse=True)) / 2


def _table_scores(table: np.ndarray, tied: np.ndarray) -> np.ndarray:
    """Look up the scores of sorted values. Only runs of ties need more than their position."""
    k, n = len(tied), tied.shape[1] + 1
    scores = np.tile(table[::2], k)
    if (left := np.flatnonzero(tied)).size:
        left += left // (n - 1)  # from an index of gaps to one of values
        starts = np.flatnonzero(np.diff(left, prepend=-2) > 1)
        lengths = np.diff(starts, append=left.size)
        shared = np.repeat(table[2 * (left[starts] % n) + lengths], lengths)
        scores[left] = scores[left + 1] = shared
    return scores.reshape(k, n)


@functools.lru_cache(maxsize=1)
def _score_table(n: int) -> np.ndarray:
    """Return the scores of ranks 1, 1.5, ..., n, without the cost of importing SciPy."""
    levels = (np.arange(n - 1) / 2 + 5 / 8) / (n + 1 / 4)
    lower = np.fromiter(map(NormalDist().inv_cdf, levels.data), np.float64, n - 1)
    return np.concatenate([lower, [0.0], -lower[::-1]])
