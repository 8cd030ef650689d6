"""Normalise any one-dimensional density on an adaptive mesh, in float64.

Priors and likelihoods can be narrower than any fixed grid, so the mesh starts dense at every
scale around their landmarks. The whole table is kept, since quantiles and draws need it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpyro.distributions import Distribution
from scipy.special import logsumexp

from jaxgibbs.analysis.conjugate._distributions import Tabulated, in_float64, log_prob
from jaxgibbs.errors import InputError, NumericalError

_REACH = 1e18  # where an infinite range is cut; its square still fits in float32
_MIN_WIDTH = 1e-60  # where the pursuit of a pole at zero ends
_MAX_MASS = 2e-4  # of one cell
_MAX_ERROR = 1e-9  # of one cell's midpoint rule, as a share of the whole
_MAX_CELLS = 1_000_000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def density(function: Callable[[Any], Any], low: float, high: float) -> Distribution:
    """Return the distribution whose density is proportional to `function` on (low, high).

    The function takes a NumPy array, or one number at a time. The limits may be infinite.
    """
    if not low < high:
        raise InputError(f"The range is ({low}, {high}). Give a low limit below the high one.")

    def log_density(x: np.ndarray) -> np.ndarray:
        try:
            values = np.broadcast_to(np.asarray(function(x), dtype=np.float64), x.shape)
        except (TypeError, ValueError):
            values = np.vectorize(function, otypes=[np.float64])(x)
        # Far out, a formula such as x**40 * exp(-x) gives infinity times zero.
        values = np.where(np.isnan(values) & (abs(x) > 1e6), 0.0, values)
        if (negative := x[values < -1e-12 * abs(values).max()]).size:
            raise InputError(
                f"The density is negative at {negative[0]:g}. Give the density, not its log, and "
                "limits between which it is zero or more."
            )
        return np.log(np.maximum(values, 0.0))

    return tabulate("The density", log_density, low, high, [0.0])[0]


def as_tabulated(distribution: Distribution) -> Tabulated:
    if isinstance(distribution, Tabulated):
        return distribution
    return tabulate_product("The distribution", distribution, np.zeros_like, [])[0]


def tabulate_product(
    subject: str,
    distribution: Distribution,
    log_factor: Callable[[np.ndarray], Any],
    landmarks: Sequence[float],
) -> tuple[Tabulated, float]:
    """Tabulate a distribution's density times a factor, and return its log integral too."""
    low, high = support_limits(distribution)
    if isinstance(distribution, Tabulated):
        known_edges, centers = distribution.edges, list(landmarks)
    else:
        known_edges, centers = np.empty(0), [*landmarks, _center(distribution)]
    return tabulate(
        subject,
        lambda x: log_prob(distribution, x) + log_factor(x),
        low,
        high,
        centers,
        known_edges,
    )


def support_limits(distribution: Distribution) -> tuple[float, float]:
    support = distribution.support
    low, high = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return float(low), float(high)


def _center(distribution: Distribution) -> float:
    try:
        center = float(in_float64(lambda d: d.mean, distribution))
    except NotImplementedError:
        center = np.nan
    return center if np.isfinite(center) else float(getattr(distribution, "loc", 0.0))


def tabulate(
    subject: str,
    log_density: Callable[[np.ndarray], np.ndarray],
    low: float,
    high: float,
    landmarks: Sequence[float],
    known_edges: Sequence[float] | np.ndarray = (),
) -> tuple[Tabulated, float]:
    """Return the normalised table of exp(log_density) on (low, high), and its log integral."""
    edges = _first_mesh(max(low, -_REACH), min(high, _REACH), landmarks, known_edges)
    while edges.size < _MAX_CELLS:
        log_masses, log_midpoint = _integrate(subject, log_density, edges)
        log_total = float(logsumexp(log_masses))
        masses = np.exp(log_masses - log_total)
        error = abs(masses - np.exp(log_midpoint - log_total))
        coarse = (masses > _MAX_MASS) | (error > _MAX_ERROR)
        # A peak or a jump just past a cell's outer node shows only in its neighbour.
        finer = _quarter(edges, np.convolve(coarse, np.ones(3), "same") > 0)
        if finer.size == edges.size:
            _check_tails(subject, edges, masses)
            cells = np.flatnonzero(log_masses > -1e15)
            first, stop = cells[0], cells[-1] + 1
            return Tabulated(edges[first : stop + 1], log_masses[first:stop] - log_total), log_total
        edges = finer
    raise NumericalError(f"{subject} is too rough to integrate. Smooth it, or narrow its range.")


def _first_mesh(
    low: float, high: float, landmarks: Sequence[float], known_edges: Sequence[float] | np.ndarray
) -> np.ndarray:
    offsets = np.geomspace(1e-30, _REACH, 3000)
    fans = [point + sign * offsets for point in (low, high, *landmarks) for sign in (-1, 1)]
    edges = np.unique(np.concatenate([*fans, np.linspace(low, high, 4001), known_edges]))
    edges = edges[(edges > low) & _is_wide(edges, high)]
    edges = np.append(low, edges)
    return np.append(edges[np.append(True, _is_wide(edges[:-1], edges[1:]))], high)


def _is_wide(left: np.ndarray, right: np.ndarray | float, ulps: int = 16) -> np.ndarray:
    """Say whether a cell's nodes stay apart from its edges, where a density may be infinite."""
    return right - left > ulps * np.spacing(np.maximum(np.abs(left), np.abs(right)))


def _quarter(edges: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    chosen = chosen & _is_wide(edges[:-1], edges[1:], 64) & (np.diff(edges) > _MIN_WIDTH)
    inner = edges[:-1][chosen, None] + np.diff(edges)[chosen, None] * [0.25, 0.5, 0.75]
    return np.union1d(edges, inner)


def _integrate(
    subject: str, log_density: Callable[[np.ndarray], np.ndarray], edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's log mass by the three-point Gauss rule, and by the midpoint rule."""
    width = np.diff(edges)
    x = edges[:-1, None] + width[:, None] * (1 + _NODES) / 2
    with np.errstate(all="ignore"):
        values = log_density(x.ravel()).reshape(x.shape)
    if (bad := x[~(values < np.inf)]).size:
        raise InputError(f"{subject} is NaN or infinite at {bad[0]:g}. Narrow its range.")
    if not (values > -1e15).any():
        raise InputError(
            f"{subject} is zero wherever it was tried. Check that the range holds its mass, and "
            "narrow the range if that mass is a thin spike."
        )
    values = values + np.log(width)[:, None]
    return np.logaddexp.reduce(values + np.log(_WEIGHTS / 2), axis=1), values[:, 1]


def _check_tails(subject: str, edges: np.ndarray, masses: np.ndarray) -> None:
    """Refuse mass that lies where the mesh ends: far out, or in the limits' last digits."""
    unresolved = (abs(edges[1:]) > _REACH / 100) | (np.diff(edges) < 100 * _MIN_WIDTH)
    unresolved[[0, -1]] = True
    if masses[unresolved].sum() > 1e-4:
        raise InputError(
            f"{subject} is improper, or too heavy at the ends of its range to integrate. Use a "
            "density that falls off faster, or narrow its range."
        )
