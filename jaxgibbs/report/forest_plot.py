"""A regression's estimates and intervals, one term a line."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxgibbs.report import _style
from jaxgibbs.report._style import BLUE, GREY, GUIDE

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_forest(
    terms: Sequence[object], fits: Mapping[str, np.ndarray], label: str, are_ratios: bool
) -> Figure:
    """Plot one or two `fits`, each (3, terms): the estimates and the ends of their intervals."""
    from matplotlib import ticker

    axes, lines = _style.panel(None, (7.5, 1.3 + 0.36 * len(terms))), np.arange(len(terms))
    styles = zip(fits.items(), (BLUE, GREY), "os", (-0.13, 0.13), strict=False)
    for (name, (estimate, low, high)), color, marker, offset in styles:
        at = lines + offset * (len(fits) > 1)
        axes.hlines(at, low, high, color=color, linewidth=1.4)
        axes.plot(estimate, at, marker, color=color, markersize=4.5, label=name)
    axes.axvline(float(are_ratios), **GUIDE)
    if are_ratios:
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        steps = (
            (1, 1.25, 1.5, 2, 3, 5, 7.5)
            if high / low < 8
            else (1, 2, 5)
            if high / low < 1e3
            else (1,)
        )
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=steps))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.set_yticks(lines, _style.labels(terms, 44))
    axes.set(ylim=(len(terms) - 0.5, -0.5), xlabel=_style.label(label, 80))
    return _style.finish([axes], True)
