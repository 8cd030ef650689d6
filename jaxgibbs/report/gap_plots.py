"""Plots of a table's missing cells and of what was imputed in them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxgibbs.errors import InputError
from jaxgibbs.plan.patterns import group_rows
from jaxgibbs.report import _density, _style
from jaxgibbs.report._inputs import check_positive, named_array, vectors
from jaxgibbs.report._style import BLUE, GUIDE, INK, PALE, RED, SMALL

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

_MAX_LEVELS = 10
_MAX_CURVES = 10
_MAX_CELLS = 300


class ColumnValues(NamedTuple):
    """A column's observed values (n_observed,) and its imputed ones (m, n_missing).

    A column with `levels` is categorical, and its values are those levels, not their codes."""

    name: str
    observed: ArrayLike
    imputed: ArrayLike
    levels: Sequence[Any] | None = None


def plot_missing_patterns(
    missing: ArrayLike,
    names: Sequence[str],
    *,
    counts: ArrayLike | None = None,
    max_patterns: int = 20,
    ax: Axes | None = None,
) -> Figure:
    """Plot the commonest patterns of a mask (row, k) that is true where a cell is missing.

    `counts` gives the number of table rows behind each row of the mask, if it is not one."""
    from matplotlib.colors import ListedColormap

    mask = named_array(missing, names, "The mask of missing cells", ("row", "k"))
    check_positive(max_patterns=max_patterns)
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise InputError("The mask of missing cells must be true or false. Pass np.isnan(table).")
    weights = None if counts is None else vectors(counts=counts, rows=mask[:, 0])[0]
    patterns, sizes = _count_patterns(mask.astype(bool), weights)
    shown, total = patterns[:max_patterns], sizes.sum()

    at, labels, font, reach = _style.name_ticks(names)
    width = max(5.5, 2 + min(0.35 * len(names), max(8, 0.115 * len(at))))
    axes = _style.panel(ax, (width, 1.7 + reach + 0.22 * len(shown)))
    colors = ListedColormap([PALE, RED])
    axes.pcolormesh(
        shown,
        cmap=colors,
        vmin=0,
        vmax=1,
        edgecolors="white",
        linewidth=0.5 * (len(at) == len(names)),
    )
    shares = [_percent(share) for share in np.einsum("g,gk->k", sizes, patterns)[at] / total]
    axes.set_xticks(at + 0.5, labels, rotation=90, fontsize=font)
    top = axes.secondary_xaxis("top")
    top.set_xticks(at + 0.5, shares, rotation=90 * (len(names) > 20), fontsize=font)
    top.set_xlabel("Share of the column that is missing", fontsize=9)
    rows = [f"{size:,.0f} ({_percent(size / total)})" for size in sizes[: len(shown)]]
    axes.set_yticks(np.arange(len(shown)) + 0.5, rows)
    axes.set(ylabel="Rows", ylim=(len(shown), 0))
    for frame in (axes, top):
        frame.spines[:].set_visible(False)
        frame.tick_params(length=0)
    for color, text in [(PALE, "observed"), (RED, "missing")]:
        axes.plot([], [], "s", color=color, label=text)
    note = (
        f"The {len(shown)} commonest of {len(patterns):,} patterns. "
        f"The others hold {sizes[len(shown) :].sum():,.0f} of {total:,.0f} rows. "
        "Raise max_patterns to see them."
    )
    return _style.finish([axes], ax is None, note if len(patterns) > len(shown) else "")


def _count_patterns(mask: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    rows, starts, sizes = group_rows(mask)
    sizes = sizes if weights is None else np.add.reduceat(weights[rows], starts)
    order = np.argsort(-sizes, kind="stable")
    return mask[rows[starts[order]]], sizes[order]


def _percent(share: float) -> str:
    """Round to a whole percentage, but never to none or all."""
    return "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def plot_distributions(
    columns: Sequence[ColumnValues], *, max_panels: int = 12, ax: Any = None
) -> Figure:
    """Plot observed against imputed values, for the columns with the most imputed cells.

    The two may rightly differ when missingness depends on other columns."""
    check_positive(max_panels=max_panels)
    cells = np.array([np.atleast_2d(column.imputed).shape[1] for column in columns], int)
    incomplete = np.count_nonzero(cells)
    if not incomplete:
        raise InputError("No column has an imputed cell, so there is nothing to compare.")
    shown = np.sort(np.argsort(-cells, kind="stable")[: min(max_panels, incomplete)])
    axes = _style.panels(len(shown), ax, height=2.5)
    for one, j in zip(axes, shown, strict=True):
        column = columns[j]
        detail = f"{np.size(column.observed):,} observed, {cells[j]:,} imputed"
        _style.title(one, column.name, detail)
        if column.levels is None:
            _draw_densities(one, column)
        else:
            _draw_shares(one, column, list(column.levels))
    note = f"The {len(shown)} of {incomplete:,} incomplete columns with the most imputed cells."
    note += " Raise max_panels to see the rest."
    return _style.finish(axes, ax is None, note if incomplete > len(shown) else "")


def _draw_densities(ax: Axes, column: ColumnValues) -> None:
    try:
        observed = np.asarray(column.observed, float)
        imputed = np.atleast_2d(np.asarray(column.imputed, float))
    except (TypeError, ValueError) as error:
        raise InputError(f"Column {column.name!r} is not numeric. Give its levels.") from error
    observed, pooled = observed[np.isfinite(observed)], imputed[np.isfinite(imputed)]
    if not pooled.size:
        raise InputError(f"Column {column.name!r} has no finite imputed value. Leave it out.")
    edges = _density.grid_edges(*(values for values in (observed, pooled) if values.size))
    if not (np.diff(edges) > 0).all():  # the values differ by rounding only
        edges = _density.grid_edges(edges[:1])
    grid = _density.centres(edges)
    if observed.size:
        curve = _density.density(observed, edges)
        ax.fill_between(grid, curve, color=BLUE, alpha=0.2, linewidth=0)
        ax.plot(grid, curve, color=BLUE, label="observed")
    if pooled.size < 5:  # too few for a density
        ax.plot(pooled, 0 * pooled, "^", color=RED, clip_on=False, label="imputed")
    else:
        ax.plot(grid, _density.density(pooled, edges), color=RED, label="imputed")
    for row in imputed[:_MAX_CURVES] if len(imputed) > 1 else ():
        if (values := row[np.isfinite(row)]).size >= 20:
            curve = _density.density(values, edges)
            ax.plot(grid, curve, color=RED, linewidth=0.5, alpha=0.35, label="one imputation")
    ax.set(yticks=[], ylim=(0, None), ylabel="Density")


def _draw_shares(ax: Axes, column: ColumnValues, levels: list[Any]) -> None:
    observed = _level_shares(column.name, np.asarray(column.observed, object)[None], levels)[0]
    imputed = _level_shares(column.name, np.atleast_2d(np.asarray(column.imputed, object)), levels)
    shares, labels = np.vstack([observed, imputed]), _style.labels(levels, 18)
    if len(levels) > _MAX_LEVELS:
        order = np.argsort(-(observed + imputed.mean(axis=0)), kind="stable")
        kept, rest = np.sort(order[: _MAX_LEVELS - 1]), order[_MAX_LEVELS - 1 :]
        shares = np.column_stack([shares[:, kept], shares[:, rest].sum(axis=1)])
        labels = [*(labels[i] for i in kept), f"{len(rest)} others"]
    rows, observed, imputed = np.arange(len(labels)), shares[0], shares[1:]
    ax.barh(rows - 0.2, observed, 0.38, color=BLUE, label="observed")
    ax.barh(rows + 0.2, imputed.mean(axis=0), 0.38, color=RED, label="imputed")
    if len(imputed) > 1:
        low, high = imputed.min(axis=0), imputed.max(axis=0)
        ax.hlines(rows + 0.2, low, high, color=INK, linewidth=0.8, label="range of imputations")
    ax.set_yticks(rows, labels)
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlabel="Share")
    ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")


def _level_shares(name: str, values: np.ndarray, levels: list[Any]) -> np.ndarray:
    """Return the share of each level in each row of values."""
    code = {level: i for i, level in enumerate(levels)}
    try:
        codes = [np.fromiter(map(code.__getitem__, row), int) for row in values]
    except KeyError as error:
        raise InputError(f"Column {name!r} holds {error}. Add it to the levels.") from None
    return np.array([np.bincount(row, minlength=len(levels)) / max(row.size, 1) for row in codes])


def plot_imputed_against_true(
    true: ArrayLike,
    imputed: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    columns: ArrayLike | None = None,
    *,
    max_panels: int = 12,
    ax: Any = None,
) -> Figure:
    """Plot hidden cells' imputed values and intervals against the truth; one entry a cell.

    `columns` names each cell's column, and gives a panel to those with the most cells."""
    cells = np.array(vectors(true=true, imputed=imputed, low=low, high=high))
    check_positive(max_panels=max_panels)
    owners = (
        np.full(cells.shape[1], "Hidden cells") if columns is None else np.asarray(columns, str)
    )
    vectors(true=true, columns=np.empty(owners.shape))
    if not np.isfinite(cells).all():
        raise InputError("Some cells have NaN or infinite values. Leave them out of the plot.")
    names, first, sizes = np.unique(owners, return_index=True, return_counts=True)
    shown = sorted(np.lexsort((first, -sizes))[:max_panels], key=lambda j: first[j])
    axes = _style.panels(len(shown), ax, height=3)
    for one, j in zip(axes, shown, strict=True):
        _draw_cells(one, names[j], cells[:, owners == names[j]])
    notes = []
    if len(shown) < len(names):
        notes.append(f"The {len(shown)} of {len(names):,} columns with the most hidden cells.")
        notes.append("Raise max_panels to see the rest.")
    if sizes.max() > _MAX_CELLS:
        notes.append(f"A panel marks at most {_MAX_CELLS} cells; its coverage counts all.")
    return _style.finish(axes, ax is None, " ".join(notes))


def _draw_cells(ax: Axes, name: str, cells: np.ndarray) -> None:
    true, imputed, low, high = cells
    covered = (low <= true) & (true <= high)
    _style.title(ax, name, f"{_percent(covered.mean())} of {true.size:,} intervals cover")
    marked = np.random.default_rng(0).permutation(true.size) < _MAX_CELLS
    for group, color, marker, text in [
        (marked & covered, BLUE, "o", "interval covers the truth"),
        (marked & ~covered, RED, "x", "interval misses it"),
    ]:
        ax.vlines(true[group], low[group], high[group], color=color, linewidth=0.6, alpha=0.35)
        ax.plot(true[group], imputed[group], marker, color=color, markersize=3, label=text)
    ax.axline((true[marked][0],) * 2, slope=1, **GUIDE)
    ax.set(xlabel="True value", ylabel="Imputed value")


def plot_correlation_matrix(
    correlation: ArrayLike, names: Sequence[str], *, ax: Axes | None = None
) -> Figure:
    """Plot a correlation matrix (k, k), with its numbers where they fit."""
    matrix, k = named_array(correlation, names, "The correlations", ("k", "k")), len(names)
    if (abs(matrix) > 1 + 1e-5).any():
        raise InputError(
            "Correlations lie between -1 and 1. Divide a covariance by the standard deviations."
        )
    at, labels, font, reach = _style.name_ticks(names)
    side = max(3, min(0.45 * k, max(7, 0.105 * len(at)))) + reach
    axes = _style.panel(ax, (side + 1.4, side + 0.4))
    image = axes.imshow(matrix, cmap=_style.DIVERGING, vmin=-1, vmax=1, interpolation="nearest")
    axes.set_xticks(at, labels, rotation=90, fontsize=font)
    axes.set_yticks(at, labels, fontsize=font)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    for (i, j), value in np.ndenumerate(matrix) if k <= 15 else ():
        color = "white" if abs(value) > 0.6 else INK
        axes.text(j, i, f"{value:z.2f}", ha="center", va="center", fontsize=SMALL, color=color)
    bar = axes.figure.colorbar(image, ax=axes, shrink=min(0.8, 4 / side), ticks=[-1, 0, 1])
    bar.set_label("Correlation", fontsize=9)
    bar.ax.tick_params(labelsize=SMALL)
    return _style.figure_of(axes)
