"""Plots of draws (chain, draw, k), with one name for each of the k parameters.

Plots with a panel a parameter show at most `max_panels`, those of highest R-hat, and take as `ax`
one Axes a panel. `sweeps` gives each draw's sweep number; without it, draws are counted from 1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgibbs import diagnostics
from jaxgibbs.errors import InputError
from jaxgibbs.report import _density, _style
from jaxgibbs.report._inputs import check_positive, named_array, vectors
from jaxgibbs.report._style import BLUE, GREY, GUIDE, INK, PALE, PALETTE, RED, SMALL

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

_MAX_LINES = len(PALETTE)
_MANY_CHAINS = 20  # enough for their 5% and 95% quantiles
_RHAT_FLOOR = 1e-3  # of R-hat - 1, on its logarithmic axis


def plot_trace(
    draws: ArrayLike,
    names: Sequence[str],
    *,
    sweeps: ArrayLike | None = None,
    max_panels: int = 12,
    ax: Any = None,
) -> Figure:
    """Plot each chain's path. Of many chains, plot a few over the range of them all."""
    x = _draws(draws, names)
    steps, unit = _steps(x, sweeps)

    def draw(ax: Axes, chains: np.ndarray) -> None:
        if len(chains) > _MAX_LINES:
            at = _style.spread(len(steps), 500)
            if len(chains) >= _MANY_CHAINS:
                _chain_band(ax, steps[at], chains[:, at])
            extremes = chains[:, at].min(axis=0), chains[:, at].max(axis=0)
            ax.fill_between(steps[at], *extremes, color=PALE, lw=0, zorder=0, label="all chains")
        for i, style in _chain_styles(len(chains)):
            ax.plot(steps, chains[i], linewidth=0.7, marker="." if len(steps) < 5 else "", **style)
        ax.set_xlabel(unit)
        ax.margins(x=0)

    return _per_parameter(draw, x, names, max_panels, ax)


def plot_density(
    draws: ArrayLike,
    names: Sequence[str],
    *,
    prob: float = 0.95,
    max_panels: int = 12,
    ax: Any = None,
) -> Figure:
    """Plot the posterior density with its equal-tailed interval, and that of single chains."""

    def draw(ax: Axes, chains: np.ndarray) -> None:
        edges = _density.grid_edges(chains)
        grid, pooled = _density.centres(edges), _density.density(chains, edges)
        low, high = diagnostics.eti(chains, prob)
        inside = (low <= grid) & (grid <= high)
        ax.fill_between(grid, pooled, where=inside, color=PALE, label=f"{100 * prob:g}% interval")
        if len(chains) > 1 and chains.shape[1] >= 20:
            for i, style in _chain_styles(len(chains)):
                ax.plot(grid, _density.density(chains[i], edges), linewidth=0.8, **style)
        ax.plot(grid, pooled, color=INK, linewidth=1.5, label="all chains")
        ax.set(yticks=[], ylim=(0, None), ylabel="Density")

    return _per_parameter(draw, _draws(draws, names), names, max_panels, ax)


def plot_rank(
    draws: ArrayLike, names: Sequence[str], *, max_panels: int = 12, ax: Any = None
) -> Figure:
    """Plot each chain's histogram of ranks among all draws, which is flat if chains have mixed.

    Many chains are grouped by their mean rank in the first half, and the second half is shown.
    Chains that remember where they were then stand out, but chance differences do not."""
    x = _draws(draws, names)
    grouped = len(x) > _MAX_LINES and x.shape[1] > 1

    def draw(ax: Axes, chains: np.ndarray) -> None:
        rows = _rank_rows(chains, grouped)
        bins = int(np.clip(min(row.size for row in rows) // 10, 4, 20))
        shares = [np.histogram(row, bins, (0, 1))[0] * bins / row.size for row in rows]
        flat = min(0.55, 0.92 / np.max(shares))
        for i, share in enumerate(shares):
            color = BLUE if len(x) > _MAX_LINES else PALETTE[i]
            edges = np.linspace(0, 1, bins + 1)
            ax.stairs(i + flat * share, edges, baseline=i, fill=True, color=color, alpha=0.8)
            ax.axhline(i + flat, **GUIDE)
        ax.set_yticks(np.arange(len(rows)) + flat / 2, [str(i) for i in range(len(rows))])
        ax.set(xlim=(0, 1), ylim=(0, len(rows)), xlabel="Rank among all draws")
        ax.set_ylabel("Group of chains" if len(x) > _MAX_LINES else "Chain")

    note = f"Second halves of {len(x):,} chains, grouped from low to high by their first halves."
    return _per_parameter(draw, x, names, max_panels, ax, note if grouped else "")


def _rank_rows(chains: np.ndarray, grouped: bool) -> list[np.ndarray]:
    # Ties are broken at random, or a discrete parameter could never look flat.
    shuffle = np.random.default_rng(0).permutation(chains.size)
    ranks: np.ndarray = np.empty(chains.size)
    ranks[shuffle[np.argsort(chains.ravel()[shuffle])]] = np.arange(0.5, chains.size) / chains.size
    ranks = ranks.reshape(chains.shape)
    if grouped:
        early, late = np.array_split(ranks, 2, axis=1)
        ranks = late[np.argsort(early.mean(axis=1))]
    return np.array_split(ranks, min(len(ranks), _MAX_LINES))


def plot_autocorrelation(
    draws: ArrayLike,
    names: Sequence[str],
    *,
    max_lag: int = 40,
    max_panels: int = 12,
    ax: Any = None,
) -> Figure:
    """Plot the mean autocorrelation of the chains, and its spread among them."""

    def draw(ax: Axes, chains: np.ndarray) -> None:
        rho = diagnostics.autocorrelation(chains, max_lag)
        lags, moving = np.arange(rho.shape[1]), rho[np.isfinite(rho[:, 0])]
        if len(moving) > 1:
            _chain_band(ax, lags, moving)
        if len(moving):
            ax.bar(lags, moving.mean(axis=0), width=0.6, color=BLUE, label="mean of chains")
        ax.axhline(0, color=INK, linewidth=0.8)
        ax.set(xlabel="Lag (draws)", ylabel="Autocorrelation", ylim=(None, 1.03))
        ax.locator_params(axis="x", integer=True)

    return _per_parameter(draw, _draws(draws, names), names, max_panels, ax)


def plot_rhat(
    draws: ArrayLike,
    names: Sequence[str],
    *,
    sweeps: ArrayLike | None = None,
    num_superchains: int | None = None,
    threshold: float = 1.01,
    ax: Axes | None = None,
) -> Figure:
    """Plot R-hat as the run grows, each time from the later half of the draws so far.

    With `num_superchains` it is the nested R-hat. The parameters that end worst are named."""
    x = _draws(draws, names)
    steps, unit = _steps(x, sweeps)
    ends, values = _rhat_history(x, num_superchains)
    excess = np.clip(values - 1, _RHAT_FLOOR, 1e3)
    order = _worst_first(values[-1])
    named, others = order[:_MAX_LINES], order[_MAX_LINES:]

    axes, at = _style.panel(ax, (8, 4.2)), steps[ends - 1]
    lines = [
        axes.plot(at, excess[:, j], ".-", color=color, markersize=4)[0]
        for j, color in zip(named, PALETTE, strict=False)
    ]
    labels = _style.labels([names[j] for j in named], 36)
    if others.size:
        low, high = np.fmin.reduce(excess[:, others], 1), np.fmax.reduce(excess[:, others], 1)
        band: Any = axes.fill_between(at, low, high, color=PALE)
        lines, labels = [*lines, band], [*labels, f"range of the other {others.size:,}"]
    lines.append(axes.axhline(threshold - 1, **GUIDE))
    labels.append(f"threshold {threshold:g}")
    outside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if ax is None else {}
    axes.legend(lines, labels, fontsize=SMALL, frameon=False, **outside)
    axes.set(yscale="log", xlabel=unit, ylabel="Nested R-hat" if num_superchains else "R-hat")
    axes.set_ylim(0.8 * _RHAT_FLOOR, max(axes.get_ylim()[1], 0.12))
    axes.yaxis.set_major_formatter(lambda y, _: f"{'≤ ' * int(y <= _RHAT_FLOOR)}{1 + y:g}")
    axes.minorticks_off()
    return _style.figure_of(axes)


def _rhat_history(x: np.ndarray, superchains: int | None) -> tuple[np.ndarray, np.ndarray]:
    first = 8 if superchains is None else 3 if superchains == len(x) else 1
    if x.shape[1] < first:
        raise InputError(f"This plot needs {first} draws a chain, not {x.shape[1]}. Draw more.")
    ends = np.unique(np.geomspace(first, x.shape[1], 25).round().astype(int))
    windows = (x[:, end // 2 : end] for end in ends)
    if superchains is None:
        return ends, np.array([diagnostics.rhat(window) for window in windows])
    return ends, np.array([diagnostics.nested_rhat(window, superchains) for window in windows])


def plot_correlation_intervals(
    Sigma: ArrayLike,
    names: Sequence[str],
    *,
    prob: float = 0.95,
    max_pairs: int = 30,
    ax: Axes | None = None,
) -> Figure:
    """Plot the strongest correlations with intervals, from draws of Sigma (chain, draw, k, k)."""
    covariance = named_array(Sigma, names, "Sigma", ("chain", "draw", "k", "k"))
    check_positive(max_pairs=max_pairs)
    if len(names) < 2:
        raise InputError("A correlation needs two columns, but Sigma has one.")
    scale = np.einsum("cdii->cdi", covariance) ** -0.5
    mean = np.einsum("cdij,cdi,cdj->ij", covariance, scale, scale) / scale[..., 0].size
    i, j = np.triu_indices(len(names), 1)
    total, strongest = len(i), np.argsort(-abs(mean[i, j]))[:max_pairs]
    strongest = strongest[np.argsort(mean[i, j][strongest])]
    i, j, rows = i[strongest], j[strongest], np.arange(len(strongest))
    correlations = covariance[..., i, j] * scale[..., i] * scale[..., j]

    short = _style.labels(names, 24)
    pairs = [f"{short[a]} ~ {short[b]}" for a, b in zip(i, j, strict=True)]
    axes = _style.panel(ax, (5 + 0.07 * max(map(len, pairs)), 1.5 + 0.22 * len(rows)))
    for level, width in [(prob, 1), (0.5, 3)]:
        low, high = diagnostics.eti(correlations, level).T
        axes.hlines(rows, low, high, color=BLUE, lw=width, label=f"{100 * level:g}% interval")
    axes.plot(mean[i, j], rows, "o", color=INK, markersize=3.5, label="mean")
    axes.axvline(0, **GUIDE)
    axes.set_yticks(rows, pairs)
    axes.grid(axis="y", color=PALE, linewidth=0.5)
    axes.set(xlim=(-1.02, 1.02), ylim=(-0.7, len(rows) - 0.3), xlabel="Correlation", axisbelow=True)
    note = f"The {len(rows)} strongest of {total:,} correlations. Raise max_pairs to see the rest."
    return _style.finish([axes], ax is None, note if total > len(rows) else "")


def plot_joint(
    draws: ArrayLike,
    names: Sequence[str],
    x: str | int = 0,
    y: str | int = 1,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Plot two parameters, given by name or position, with their 50% and 95% densest regions."""
    values, pair = _draws(draws, names), [_position(names, x), _position(names, y)]
    across, up = (_finite(values[..., j], names[j]).ravel() for j in pair)
    axes = _style.panel(ax, (5.4, 5))
    shown = np.random.default_rng(0).choice(across.size, min(across.size, 4000), replace=False)
    axes.scatter(across[shown], up[shown], s=7, color=BLUE, alpha=0.3, linewidths=0)
    if np.ptp(across) and np.ptp(up):
        correlation = np.corrcoef(across, up)[0, 1]
        _style.title(axes, f"Correlation {correlation:.2f}")
        if across.size >= 100 and abs(correlation) < 1 - 1e-9:
            axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())  # not those of the wider grid
            contours = axes.contour(
                *_density.joint_mass(across, up), levels=[0.5, 0.95], colors=INK, linewidths=1
            )
            axes.clabel(contours, fmt=lambda level: f"{level:.0%}", fontsize=SMALL)
    axes.set(xlabel=_style.label(names[pair[0]], 60), ylabel=_style.label(names[pair[1]], 60))
    note = f"{shown.size:,} of {across.size:,} draws are marked; the contours use all."
    return _style.finish([axes], ax is None, note if shown.size < across.size else "")


def plot_total_variation(
    sweeps: ArrayLike,
    bound: ArrayLike,
    std_error: ArrayLike | None = None,
    *,
    threshold: float = 0.01,
    ax: Axes | None = None,
) -> Figure:
    """Plot an estimated upper bound on the total-variation distance to the posterior."""
    steps, upper = vectors(sweeps=sweeps, bound=bound)
    error = None if std_error is None else vectors(bound=bound, std_error=std_error)[1]
    axes = _style.panel(ax)
    # A distance cannot pass 1, though its bound can.
    axes.plot(steps, np.minimum(upper, 1), color=BLUE, label="upper bound")
    if error is not None:
        low, high = np.clip([upper - 2 * error, upper + 2 * error], 0, 1)
        axes.fill_between(steps, low, high, color=BLUE, alpha=0.2, lw=0, label="±2 standard errors")
    axes.axhline(threshold, label=f"threshold {threshold:g}", **GUIDE)
    if (below := steps[upper < threshold]).size:
        axes.axvline(below.min(), color=RED, lw=1, label=f"reached at sweep {below.min():,.0f}")
    axes.set_yscale("symlog", linthresh=1e-3, linscale=0.3)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="Sweep", ylabel="Total-variation distance to the posterior", ylim=(0, 1.2))
    return _style.finish([axes], ax is None)


def _draws(draws: ArrayLike, names: Sequence[str]) -> np.ndarray:
    return named_array(draws, names, "The draws", ("chain", "draw", "k"))


def _finite(values: np.ndarray, name: str) -> np.ndarray:
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise InputError(f"{name!r} has {bad} NaN or infinite draw(s). Leave it out of the plot.")
    return values.astype(float)


def _steps(x: np.ndarray, sweeps: ArrayLike | None) -> tuple[np.ndarray, str]:
    counted = np.arange(1, x.shape[1] + 1)
    if sweeps is None:
        return counted, "Draw"
    return vectors(sweeps=sweeps, draws=counted)[0], "Sweep"


def _position(names: Sequence[str], key: str | int) -> int:
    if isinstance(key, str) and key in names:
        return list(names).index(key)
    if not isinstance(key, str) and 0 <= key < len(names):
        return key
    raise InputError(
        f"There is no parameter {key!r}. Give a position below {len(names)}, or a name such as "
        f"{names[0]!r}."
    )


def _worst_first(rhats: np.ndarray) -> np.ndarray:
    return np.argsort(-rhats, kind="stable")  # NaN, as for a constant, goes last


def _per_parameter(
    draw: Callable[[Axes, np.ndarray], None],
    x: np.ndarray,
    names: Sequence[str],
    max_panels: int,
    ax: Any,
    note: str = "",
) -> Figure:
    check_positive(max_panels=max_panels)
    shown = list(range(len(names)))
    if len(names) > max_panels:
        shown = sorted(_worst_first(diagnostics.rhat(x))[:max_panels])
        note = (
            f"The {max_panels} of {len(names):,} parameters with the highest R-hat. Give names, or "
            f"raise max_panels, to see the rest. {note}"
        )
    columns = [_finite(x[..., j], names[j]) for j in shown]
    axes = _style.panels(len(shown), ax)
    for one, j, chains in zip(axes, shown, columns, strict=True):
        _style.title(one, names[j])
        if chains.size > 1 and np.ptp(chains) == 0:
            one.text(0.5, 0.5, f"constant at {chains[0, 0]:g}", ha="center", fontsize=9)
            one.set(xticks=[], yticks=[])
        else:
            draw(one, chains)
    return _style.finish(axes, ax is None, note)


def _chain_styles(count: int) -> list[tuple[int, dict[str, Any]]]:
    shown = _style.spread(count, count if count <= _MAX_LINES else 3)
    return [
        (i, {"color": color, "alpha": 0.85, "label": f"chain {i}"})
        for i, color in zip(shown, PALETTE, strict=False)
    ]


def _chain_band(ax: Axes, at: np.ndarray, chains: np.ndarray) -> None:
    few = len(chains) < _MANY_CHAINS
    low, high = np.quantile(chains, [0, 1] if few else [0.05, 0.95], axis=0)
    text = "all chains" if few else f"90% of {len(chains):,} chains"
    ax.fill_between(at, low, high, color=GREY, alpha=0.45, linewidth=0, label=text)
