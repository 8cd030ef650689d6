"""Plots of a pooled estimate against shifts of the imputed values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxgibbs.report import _style
from jaxgibbs.report._inputs import vectors
from jaxgibbs.report._style import BLUE, GUIDE, INK, RED, SMALL

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike


def plot_tipping_point(
    delta: ArrayLike,
    estimate: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    *,
    term: str = "Estimate",
    column: str | None = None,
    null: float = 0.0,
    ax: Axes | None = None,
) -> Figure:
    """Plot a pooled estimate and its interval against the shift of a column's imputed values.

    A tipping point, where an end of the interval crosses `null`, is interpolated linearly."""
    table = np.array(vectors(delta=delta, estimate=estimate, low=low, high=high))
    shift, centre, lower, upper = table[:, np.argsort(table[0])]
    axes = _style.panel(ax)
    axes.fill_between(shift, lower, upper, color=BLUE, alpha=0.15, linewidth=0)
    axes.vlines(shift, lower, upper, color=BLUE, alpha=0.4, linewidth=0.8)
    axes.plot(shift, centre, color=BLUE)
    includes = (lower <= null) & (null <= upper)
    for group, face, verb in [(~includes, BLUE, "excludes"), (includes, "white", "includes")]:
        text = f"interval {verb} {null:g}"
        axes.plot(shift[group], centre[group], "o", color=BLUE, mfc=face, label=text)
    axes.axhline(null, **GUIDE)
    points = tipping_points(shift, lower - null, upper - null)
    for point in points:
        text = "tips at " + ", ".join(f"{value:.3g}" for value in points[:4])
        axes.axvline(point, color=RED, linewidth=1, label=text)
    target = "values" if column is None else _style.label(column, 40)
    axes.set(xlabel=f"Shift (delta) of the imputed {target}", ylabel=_style.label(term, 48))
    note = "" if points.size else "The conclusion does not change over these shifts."
    return _style.finish([axes], ax is None, note)


def plot_tipping_grid(
    shifts: Sequence[np.ndarray], surfaces: np.ndarray, arms: Sequence[str], *, term: str,
    column: str, null: float, ax: Axes | None = None,
) -> Figure:  # fmt: skip
    """Plot contours of an estimate over two arms' `shifts`, and where the conclusion changes.

    `surfaces` (3, first arm, second arm) are the estimates and the ends of their intervals."""
    axes, (estimate, low, high) = _style.panel(ax, (6.2, 5.2)), surfaces.swapaxes(1, 2)
    sides = (null - high, BLUE, "below"), (low - null, _style.PALETTE[1], "above")
    tips = False
    for margin, color, side in sides:
        if margin.max() > 0:
            axes.contourf(*shifts, margin, [0, margin.max()], colors=[color], alpha=0.25)
            axes.fill([], [], color=color, alpha=0.25, label=f"interval {side} {null:g}")
        if margin.min() < 0 < margin.max():
            axes.contour(*shifts, margin, [0], colors=[RED], linewidths=1.8)
            tips = True
    if tips:
        axes.plot([], [], color=RED, linewidth=1.8, label="tipping line")
    if np.ptp(estimate) > 0:
        lines = axes.contour(*shifts, estimate, colors=[INK], linewidths=0.5, linestyles="solid")
        axes.clabel(lines, fontsize=SMALL)
    if all(own[0] <= 0 <= own[-1] for own in shifts):
        axes.plot(0, 0, "o", color=INK, clip_on=False, label="no shift")
    shifted = f"Shift of the imputed {_style.label(column, 30)} in "
    axes.set(xlabel=shifted + _style.label(arms[0]), ylabel=shifted + _style.label(arms[1]))
    _style.title(axes, term, "Thin lines give its estimate")
    note = "" if tips else "The conclusion does not change over these shifts."
    return _style.finish([axes], ax is None, note)


def tipping_points(shift: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return where either end of an interval crosses zero, along increasing shifts."""
    return np.unique([*_crossings(shift, low), *_crossings(shift, high)])


def _crossings(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    i = np.flatnonzero(np.abs(np.diff(np.sign(y))) > 0)
    return x[i] - y[i] * (x[i + 1] - x[i]) / (y[i + 1] - y[i])
