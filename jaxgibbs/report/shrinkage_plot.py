"""How far a hierarchical model pulls each group's mean towards the mean of them all."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgibbs.report import _style
from jaxgibbs.report._style import BLUE, GREY, GUIDE, INK, RED

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def plot_shrinkage(
    groups: pd.DataFrame, mu: float, outcome: str, *, prob: float = 0.95, ax: Any = None
) -> Figure:
    """Plot a table of groups with the columns size, sample_mean, mean, low and high."""
    from matplotlib.ticker import MaxNLocator

    means, by_size = _style.panels(2, ax, height=3.2)
    raw, shrunk, sizes = (groups[name].to_numpy() for name in ("sample_mean", "mean", "size"))
    dot, faint = (22, 0.5) if len(groups) <= 30 else (9, 0.25)
    interval = f"{100 * prob:g}% interval"
    means.vlines(raw, groups["low"], groups["high"], BLUE, alpha=faint, lw=0.9, label=interval)
    means.scatter(raw, shrunk, dot, BLUE, linewidths=0, zorder=3)
    ends = [raw.min(), raw.max()]
    means.plot(ends, ends, **GUIDE, label="no pooling")
    means.axhline(mu, color=RED, linewidth=1, label="overall mean")
    means.set(xlabel="Sample mean", ylabel="Posterior mean")
    _style.title(means, outcome, f"means of {len(groups):,} groups")

    shift = shrunk - raw
    by_size.axhline(0, **GUIDE)
    by_size.vlines(sizes, 0, shift, GREY, alpha=faint, lw=0.6)
    by_size.scatter(sizes, shift, dot, BLUE, linewidths=0, zorder=3)
    for at in {int(np.argmin(shift)), int(np.argmax(shift))}:
        name, place = _style.label(groups.index[at], 18), (sizes[at], shift[at])
        by_size.annotate(name, place, (4, -3), textcoords="offset points", size=7, color=INK)
    if sizes.max() > 100 * sizes.min():
        by_size.set_xscale("log")
    else:
        by_size.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    by_size.set(xlabel="Group size", ylabel="Posterior mean less sample mean")
    _style.title(by_size, "Shrinkage by size")
    return _style.finish([means, by_size], ax is None)
