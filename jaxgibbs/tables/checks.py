"""Warnings about what the observed cells of a matrix cannot tell the model."""

from collections.abc import Sequence

import numpy as np

from jaxgibbs.phrases import listing

_SAMPLE_CELLS = 400_000  # dependence is searched for in about this many cells
_BLOCK_ROWS = 8192
_EXACT = 1e-6  # the largest residual, in standard deviations, that still counts as exact
_SPARE_ROWS = 5  # rows beyond the number of columns, without which any columns are dependent
_MOST_RELATIONS = 10
_MOST_TARGETS = 200
_ROWS_PER_COLUMN = 5


def table_warnings(matrix: np.ndarray, names: Sequence[str]) -> list[str]:
    """Check a float matrix (n, p), NaN where missing, for what makes the prior matter."""
    return [*dependence_warnings(matrix, names), *scarcity_warnings(matrix, names)]


def dependence_warnings(matrix: np.ndarray, names: Sequence[str]) -> list[str]:
    return [_dependence_warning([names[j] for j in group]) for group in _relations(matrix)]


def scarcity_warnings(matrix: np.ndarray, names: Sequence[str]) -> list[str]:
    return [*_unpaired_warnings(matrix, names), *_thin_data_warnings(matrix, names)]


def _dependence_warning(names: list[str]) -> str:
    return (
        f"Columns {listing(names, 20)} are exactly linearly dependent wherever all are observed: "
        "one is a copy or a combination of the rest. Imputations keep the relation closely, but "
        "chains may mix slowly; if so, exclude one of them or compute it with `derived`."
    )


def _unpaired_warnings(matrix: np.ndarray, names: Sequence[str]) -> list[str]:
    apart = np.ones((matrix.shape[1],) * 2, dtype=bool)
    for start in range(0, len(matrix), _BLOCK_ROWS):
        open_columns = np.flatnonzero(apart.any(axis=0))
        if not open_columns.size:
            break
        seen = (~np.isnan(matrix[start : start + _BLOCK_ROWS, open_columns])).astype(np.float32)
        apart[np.ix_(open_columns, open_columns)] &= seen.T @ seen == 0
    pairs = np.argwhere(np.triu(apart, 1))
    if not len(pairs):
        return []
    shown = "; ".join(f"{names[i]!r} and {names[j]!r}" for i, j in pairs[:5])
    rest = f" (and {len(pairs) - 5} more pairs)" if len(pairs) > 5 else ""
    return [
        f"Columns {shown}{rest} are never observed together, so their association, given the "
        "other columns, comes from the prior and not from the data."
    ]


def _thin_data_warnings(matrix: np.ndarray, names: Sequence[str]) -> list[str]:
    p = matrix.shape[1]
    needed = _ROWS_PER_COLUMN * p
    counts = np.count_nonzero(~np.isnan(matrix[: 20 * needed]), axis=0)
    for j in np.flatnonzero(counts < needed):
        counts[j] = np.count_nonzero(~np.isnan(matrix[:, j]))
    thin = [j for j in np.argsort(counts, kind="stable") if counts[j] < needed]
    if p < 2 or not thin:
        return []
    which = (
        "Every column has"
        if len(thin) == p
        else f"Column(s) {listing(names[j] for j in thin)} have"
    )
    return [
        f"{which} few observed rows for a model of {p} columns (as few as {counts.min()}; "
        f"{needed} or more is comfortable), so the prior shrinks their associations towards "
        "zero. Excluding columns that the analysis does not need reduces this."
    ]


def _relations(matrix: np.ndarray) -> list[tuple[int, ...]]:
    """Find sets of columns that satisfy a linear equation on the rows that have them all.

    Where complete rows are plenty, they show every relation. Otherwise each column is regressed
    on a few others, picked greedily, which finds copies and short sums."""
    n, p = matrix.shape
    size = max(_SAMPLE_CELLS // p, 1000)
    # Scattered rows, not evenly spaced ones, which could fall in step with the table's order.
    rows = slice(None) if n <= size else np.sort(np.random.default_rng(0).choice(n, size, False))
    sample = _standardised(np.asfortranarray(matrix[rows]))
    observed = ~np.isnan(sample)
    complete = observed.all(axis=1)
    if complete.sum() >= p + _SPARE_ROWS:
        candidates = _dependent_sets(sample[complete])
    else:
        candidates = _greedy_sets(sample, observed)
    found: list[tuple[int, ...]] = []
    for group in dict.fromkeys(candidates):
        if len(found) < _MOST_RELATIONS and _holds(matrix[:, group]):
            found.append(group)
    return found


def _standardised(values: np.ndarray) -> np.ndarray:
    """Centre and scale by the observed cells; a column without spread becomes zero."""
    count = np.maximum(np.count_nonzero(~np.isnan(values), axis=0), 1)
    centred = values - np.fmin.reduce(values, axis=0)  # exact for constants
    extent = np.fmax.reduce(centred, axis=0)
    centred /= np.where(extent > 0, extent, 1)  # so that squares cannot overflow
    centred -= np.nansum(centred, axis=0) / count
    scale = np.sqrt(np.nansum(centred**2, axis=0) / count)
    return centred / np.where(scale > 0, scale, 1)


def _dependent_sets(complete: np.ndarray) -> list[tuple[int, ...]]:
    """Pair each column with the earlier ones that it is a combination of, if it is one."""
    values = _standardised(complete)
    gram = values.T @ values / len(values)
    # Sweeping a column leaves residual covariances, and its coefficients in its own row.
    basis: list[int] = []
    sets = []
    for j in np.flatnonzero(np.diag(gram) > 0).tolist():
        if gram[j, j] > _EXACT**2:
            pivot = gram[j, j:] / gram[j, j]
            gram[:, j:] -= np.outer(gram[:, j], pivot)
            gram[j, j:] = pivot
            basis.append(j)
        else:
            sets.append((*(i for i in basis if abs(gram[i, j]) > 10 * _EXACT), j))
    return [group for group in sets if len(group) > 1]


def _greedy_sets(sample: np.ndarray, observed: np.ndarray) -> list[tuple[int, ...]]:
    zeroed, seen = np.where(observed, sample, 0.0), observed.astype(np.float64)
    squares = (zeroed**2).T @ seen
    correlation = zeroed.T @ zeroed / np.sqrt(np.maximum(squares * squares.T, 1e-300))
    strongest = np.abs(correlation - np.diag(np.diag(correlation))).max(axis=0)
    sets = []
    for target in np.argsort(-strongest)[:_MOST_TARGETS]:
        chosen: list[int] = []
        rows = np.ones(len(sample), dtype=bool)
        for j in _best_predictors(correlation, target):
            if np.count_nonzero(rows & observed[:, j]) > len(chosen) + 2 * _SPARE_ROWS:
                chosen.append(j)
                rows &= observed[:, j]
        if len(chosen) > 1:
            chosen.sort()
            found = _dependent_sets(sample[np.flatnonzero(rows)[:200, None], chosen])
            sets += [tuple(chosen[i] for i in group) for group in found]
    return sets


def _best_predictors(correlation: np.ndarray, target: int, most: int = 10) -> list[int]:
    """Return the target, then its predictors by forward selection on pairwise correlations."""
    chosen, factors = [int(target)], np.zeros((len(correlation), 0))
    covariance, variance = correlation[:, target].copy(), np.ones(len(correlation))
    for _ in range(min(most, len(correlation) - 1)):
        variance = np.maximum(variance, 0.05)  # pairwise correlations need not be consistent
        gain = covariance**2 / variance
        gain[chosen] = -1
        chosen.append(j := int(gain.argmax()))
        factor = np.clip((correlation[:, j] - factors @ factors[j]) / np.sqrt(variance[j]), -1, 1)
        covariance -= factor * covariance[j] / np.sqrt(variance[j])
        variance -= factor**2
        factors = np.column_stack([factors, factor])
    return chosen


def _holds(columns: np.ndarray) -> bool:
    """Check a relation on every row that has all its columns."""
    complete = columns[~np.isnan(columns).any(axis=1)]
    return tuple(range(columns.shape[1])) in _dependent_sets(complete)
