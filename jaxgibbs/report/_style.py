"""What all plots share: colours, panels, legends and the handling of users' text."""

from __future__ import annotations

import math
import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxgibbs.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, RED = "#0072B2", "#D55E00"
PALETTE = (BLUE, "#E69F00", "#009E73", "#CC79A7", "#56B4E9", RED)
INK, GREY, PALE = "#333333", "#999999", "#E3E3E3"
DIVERGING = "RdBu_r"
SMALL = 8
GUIDE: dict[str, Any] = {"color": INK, "linewidth": 0.8, "linestyle": "--"}
_MAX_TICKS = 150


class Ticks(NamedTuple):
    at: np.ndarray
    labels: list[str]
    font: float
    reach: float  # inches that the labels stand out from the axis


def label(name: object, width: int = 28) -> str:
    """Return a user's text as one literal line, cut in the middle as names often differ last."""
    return _literal(_shorten(name, width))


def labels(names: Sequence[object], width: int = 28) -> list[str]:
    """Return short labels, adding their positions (from 1) to any that look alike."""
    texts = [label(name, width) for name in names]
    uses = Counter(texts)
    return [text if uses[text] == 1 else f"{text} #{i}" for i, text in enumerate(texts, 1)]


def title(ax: Axes, name: object, detail: str = "") -> None:
    lines = textwrap.wrap(_shorten(name, 60), 34) + ([detail] if detail else [])
    ax.set_title(_literal("\n".join(lines)), fontsize=9, loc="left")


def _shorten(name: object, width: int) -> str:
    text = " ".join(str(name).split())
    return text if len(text) <= width else f"{text[: width // 2]}…{text[1 - (width + 1) // 2 :]}"


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def panel(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    """Return the caller's axes or those of a new figure, in our style."""
    return _styled(_new_figure(size).add_subplot() if ax is None else ax)


def panels(count: int, ax: Any, height: float = 2.3) -> list[Axes]:
    """Return `count` axes: the caller's (one, or a sequence), or a new grid."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise InputError(
                f"This plot has {count} panel(s), but ax holds {len(axes)}. "
                "Pass one Axes a panel, or leave ax out."
            )
    elif count == 1:
        return [panel(None)]
    else:
        columns = 2 if count in (2, 4) else 3
        rows = math.ceil(count / columns)
        figure = _new_figure((3.4 * columns, height * rows + 0.7))
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    return [_styled(one) for one in axes]


def _new_figure(size: tuple[float, float]) -> Figure:
    import matplotlib.pyplot as plt

    from jaxgibbs.report._figure import ShownOnceFigure

    return plt.figure(figsize=size, layout="constrained", FigureClass=ShownOnceFigure)


def _styled(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(labelsize=SMALL, color=GREY, which="both")
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontsize(9)
        axis.get_offset_text().set_fontsize(SMALL)
    return ax


def figure_of(ax: Axes) -> Figure:
    return ax.figure.figure  # type: ignore[return-value]  # the root, also from a subfigure


def finish(axes: Sequence[Axes], own_figure: bool, note: str = "") -> Figure:
    """Add one legend for all panels, and a note. A caller's figure is left as it is."""
    figure = figure_of(axes[0])
    entries = {
        text: handle
        for ax in axes
        for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    style: dict[str, Any] = {"fontsize": SMALL, "frameon": False}
    if entries and own_figure:
        columns = min(len(entries), int(figure.get_figwidth() / 1.3))
        figure.legend(entries.values(), entries, loc="outside upper right", ncols=columns, **style)
    elif entries:
        axes[0].legend(entries.values(), entries, **style)
    if note and own_figure:
        lines = textwrap.fill(note, int(15 * figure.get_figwidth()))
        figure.supxlabel(lines, fontsize=SMALL, color=INK)
    return figure


def name_ticks(names: Sequence[object]) -> Ticks:
    """Label an axis of columns: each of them, or an even selection of very many."""
    at, texts = spread(len(names), _MAX_TICKS), labels(names)
    font = SMALL if len(names) <= 40 else 6.5
    return Ticks(at, [texts[i] for i in at], font, max(map(len, texts)) * font / 115)


def spread(count: int, limit: int) -> np.ndarray:
    """Return at most `limit` evenly spaced indices below count."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)
