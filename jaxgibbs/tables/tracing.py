"""Find where the rows and columns of a frame were when it was read, whatever was done since.

Cells are compared by hashes of their values, so a change of type alone changes nothing.
"""

import hashlib
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgibbs.tables.times import read_times

Hashes = dict[str, np.ndarray]
"""By column, one uint32 a cell, which is 0 for a gap."""

_MOSTLY = 0.9  # a column that keeps this share of its values was corrected, not recoded


class Origin(NamedTuple):
    """A column as read, and how the present one differs from it."""

    name: str
    changed: np.ndarray  # (rows,) observed then and now, with another value
    filled: bool  # some gaps have values now
    emptied: bool  # some values are gaps now
    mostly_same: bool

    @property
    def is_exact(self) -> bool:
        return not (self.filled or self.emptied or self.changed.any())


class Trace(NamedTuple):
    rows: np.ndarray  # the position as read of each row, or -1
    columns: dict[str, Origin]
    twins: np.ndarray | None = None  # equal for rows as read that can no longer be told apart

    @property
    def score(self) -> int:
        origins = self.columns.values()
        return sum(x.is_exact + (x.mostly_same and not x.changed.any()) for x in origins)


def named_columns(frame: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the columns and the named levels of the index, but for names that repeat."""
    found = [(str(name), column) for name, column in frame.items()]
    uses = Counter(name for name, _ in found)
    levels = {
        str(name): pd.Series(frame.index.get_level_values(j))
        for j, name in enumerate(frame.index.names)
        if name is not None and str(name) not in uses
    }
    return levels | {name: column for name, column in found if uses[name] == 1}


def cell_hashes(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = cell_hashes(pd.Series(column.cat.categories))
        return np.append(levels, np.uint32(0))[column.array.codes]
    if (times := read_times(column)) is not None:
        values = times.values.astype(f"{times.values.dtype.kind}8[us]").view(np.int64)
    elif column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan) + 0.0  # no negative zero
    else:
        values = column.astype(str).to_numpy(object, na_value="")
    hashes = (pd.util.hash_array(values) >> np.uint64(32)).astype(np.uint32) | np.uint32(1)
    return np.where(column.isna(), np.uint32(0), hashes)


def digest(hashes: np.ndarray) -> str:
    return hashlib.blake2b(hashes.astype("<u4").tobytes(), digest_size=8).hexdigest()


def trace(now: Hashes, index: pd.Index, then: Hashes, index_then: pd.Index) -> Trace:
    """Match rows by the index or by position; or, where the values deny that, by the values."""
    guesses = [index_then.get_indexer(index)] if _comparable(index, index_then) else []
    if len(index) == len(index_then) and not index.equals(index_then):
        guesses.append(np.arange(len(index)))
    traces = [Trace(rows, _origins(now, then, rows)) for rows in guesses if (rows >= 0).any()]
    nothing = Trace(np.full(len(index), -1), {})
    best = max(traces, key=lambda found: found.score, default=nothing)
    if best.score == 2 * len(now):
        return best
    pairs = {name: name for name in now if name in then}
    if len(now) == len(then):  # renamed columns are likely to be where they were
        pairs = dict(zip(now, then, strict=True)) | pairs
    keys = sorted(pairs, key=lambda name: -len(pd.unique(now[name])))
    # A recoded column can mislead the search if it comes first, so it starts from two.
    for order in (keys, keys[1:] + keys[:1]) if keys else ():
        found, matched = _by_values(now, then, [(name, pairs[name]) for name in order])
        # Among few distinct rows, a recoded one has an equal by chance: one column is no evidence.
        clear_gain = not best.score or found.score > best.score + 2
        convincing = found.twins is None or (clear_gain and 2 * matched > len(pairs))
        if matched and convincing and found.score > best.score:
            best = found
    return best


def _comparable(index: pd.Index, index_then: pd.Index) -> bool:
    return index_then.is_unique and index.nlevels == index_then.nlevels


def _origins(now: Hashes, then: Hashes, rows: np.ndarray) -> dict[str, Origin]:
    """A column is the one of its name, unless it differs from that and equals just one other."""
    known = rows >= 0

    def compare(name: str, source: str) -> Origin:
        new, old = now[name], then[source][rows]
        both = known & (new > 0) & (old > 0)
        changed = both & (new != old)
        filled, emptied = (bool((known & (x > 0) & ~both).any()) for x in (new, old))
        same = changed.sum() <= (1 - _MOSTLY) * both.sum() and (both.any() or not filled)
        return Origin(source, changed, filled, emptied, bool(same))

    found = {name: compare(name, name) for name in now if name in then}
    settled = {name for name, origin in found.items() if origin.is_exact}
    if len(settled) < len(now):
        free: dict[str, list[str]] = {}
        for source in then.keys() - settled:
            free.setdefault(digest(then[source][rows[known]]), []).append(source)
        for name in now.keys() - settled:
            equals = free.get(digest(now[name][known]), [])
            if len(equals) == 1 and now[name].any():
                found[name] = compare(name, equals[0])
    return found


def _by_values(now: Hashes, then: Hashes, pairs: list[tuple[str, str]]) -> tuple[Trace, int]:
    """Join on each column in turn that leaves every row a match. Also count those columns."""
    size = len(then[pairs[0][1]])
    groups, matched = np.zeros(size + len(now[pairs[0][0]]), np.int64), 0

    def refined(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        finer, distinct = pd.factorize(groups << 32 | cells)
        old, new = (np.bincount(x, minlength=len(distinct)) for x in np.split(finer, [size]))
        return finer, old, new

    for name, source in pairs:
        finer, old, new = refined(np.concatenate([then[source], now[name]]))
        if ((new <= old) | (old == 1)).all():  # a row may have been copied
            groups, matched = finer, matched + 1
    _, old, new = refined(np.zeros_like(groups))
    alike = old[groups[size:]].max() > 1
    if alike and matched == len(now):  # equal rows that are all still there can be paired at will
        turns = [pd.Series(x).groupby(x).cumcount() for x in np.split(groups, [size])]
        groups, *_ = refined(np.where((old == new)[groups], np.concatenate(turns), 0))
    place = np.full(groups.max() + 1, -1)
    place[groups[:size]] = np.arange(size)
    rows = place[groups[size:]]
    return Trace(rows, _origins(now, then, rows), groups[:size] if alike else None), matched
