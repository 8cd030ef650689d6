"""Equal-tailed and highest-density intervals, in float64.

NumPyro's own quantile functions need TensorFlow Probability, so these rest on SciPy's.
"""

from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution
from scipy import optimize, stats

from jaxgibbs.analysis.conjugate import _checks
from jaxgibbs.analysis.conjugate._distributions import (
    MIXTURES,
    Compound,
    check_single,
    in_float64,
    log_prob,
    split_mixture,
)
from jaxgibbs.analysis.conjugate._quadrature import as_tabulated
from jaxgibbs.errors import InputError
from jaxgibbs.options import check_choice, share

Kind = Literal["eti", "hdi"]
Function = Callable[[Any], Any]


def interval(
    distribution: Distribution | ArrayLike, prob: float = 0.95, kind: Kind = "eti"
) -> tuple[float, float]:
    """Return an interval that holds `prob` of a one-dimensional distribution, or of draws.

    "eti" leaves equal tails. "hdi" is the shortest such interval, which is the highest-density
    region if there is one mode. For counts, the interval includes its ends and holds at least prob.
    """
    share("prob", _checks.number("prob", prob))
    check_choice("interval", kind, ("eti", "hdi"))
    if not isinstance(distribution, Distribution):
        return _discrete_interval(*_tally(distribution), prob, kind)
    check_scalar("The distribution", distribution)
    if distribution.is_discrete:
        return _discrete_interval(*_enumerate(distribution), prob, kind)
    _, quantile = cdf_and_quantile(distribution)
    tail = (1 - prob) / 2 if kind == "eti" else _shortest_tail(quantile, prob)
    return float(quantile(tail)), float(quantile(min(tail + prob, 1.0)))


def check_scalar(subject: str, distribution: Distribution) -> None:
    check_single(subject, distribution)
    if distribution.event_shape:
        raise InputError(
            f"{subject} has several parameters. Pick one from the result's `marginals`."
        )


def moments(distribution: Distribution) -> tuple[float, float]:
    """Return the mean and standard deviation."""
    mean, variance = in_float64(lambda d: [d.mean, d.variance], distribution)
    return float(mean), float(np.sqrt(variance))


def cdf_and_quantile(distribution: Any) -> tuple[Function, Function]:
    """Return a continuous distribution's cdf and its inverse."""
    if (law := _as_scipy(distribution)) is not None:
        return law.cdf, law.ppf
    if isinstance(distribution, dist.Delta):
        point = float(distribution.v)
        return (lambda x: float(x >= point)), (lambda q: point)
    if isinstance(distribution, MIXTURES):
        components, weights = split_mixture(distribution)
        cdfs, quantiles = zip(*map(cdf_and_quantile, components), strict=True)
        return _mix(lambda x: [f(x) for f in cdfs], lambda q: [f(q) for f in quantiles], weights)
    if isinstance(distribution, Compound):
        with jax.enable_x64(True):
            parts = _as_scipy(distribution.given(distribution.nodes))
        return _mix(parts.cdf, parts.ppf, distribution.masses)
    table = as_tabulated(distribution)
    edges, cumulative = table.edges, table.cumulative
    return (lambda x: np.interp(x, edges, cumulative)), (lambda q: np.interp(q, cumulative, edges))


def _as_scipy(d: Distribution) -> Any:
    def get(name: str) -> np.ndarray:
        return np.asarray(getattr(d, name), dtype=np.float64)

    match d:
        case dist.Beta():
            return stats.beta(get("concentration1"), get("concentration0"))
        case dist.Gamma():
            return stats.gamma(get("concentration"), scale=1 / get("rate"))
        case dist.InverseGamma():
            return stats.invgamma(get("concentration"), scale=get("rate"))
        case dist.Normal():
            return stats.norm(get("loc"), get("scale"))
        case dist.StudentT():
            return stats.t(get("df"), get("loc"), get("scale"))
    return None


def _mix(cdfs: Function, quantiles: Function, weights: np.ndarray) -> tuple[Function, Function]:
    """Combine components, between whose own quantiles the mixture's must lie."""

    def cdf(x: float) -> float:
        return float(weights @ cdfs(x))

    def quantile(q: float) -> float:
        bounds = np.asarray(quantiles(q))[weights > 0]
        low, high = bounds.min(), bounds.max()
        if q < 1 and (q == 0 or cdf(low) >= q):
            return low
        if q == 1 or cdf(high) <= q:
            return high
        return optimize.brentq(lambda x: cdf(x) - q, low, high, xtol=1e-300, maxiter=2000)

    return cdf, quantile


def _shortest_tail(quantile: Function, prob: float) -> float:
    """Return the mass left of the shortest interval: by a scan, for several modes, then refined."""

    def width(tail: float) -> float:
        return quantile(min(tail + prob, 1.0)) - quantile(tail)

    tails = np.linspace(0, 1 - prob, 21)
    best = int(np.argmin([width(tail) for tail in tails]))
    bounds = tails[max(best - 1, 0)], tails[min(best + 1, tails.size - 1)]
    refined = optimize.minimize_scalar(width, bounds=bounds, options={"xatol": 1e-10})
    return min(tails[best], refined.x, key=width)


def _tally(draws: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    values = _checks.observations("draws", draws)
    if not values.size or np.isnan(values).any():
        raise InputError("The draws are empty or hold NaN. Give one or more numbers.")
    distinct, repeats = np.unique(values, return_counts=True)
    return distinct, repeats / values.size


def _enumerate(distribution: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """Return the counts that hold nearly all of the mass, and their probabilities."""
    mean, sd = moments(distribution)
    for reach in (10, 100, 1000):
        half_width = reach * (sd + 1)
        if not half_width < 1e7:
            break
        values = np.arange(max(0, int(mean - half_width)), int(mean + half_width))
        masses = np.exp(log_prob(distribution, values))
        if masses.sum() > 1 - 1e-5:
            return values, masses / masses.sum()
    raise InputError("The counts spread too widely to list. Take the interval of draws instead.")


def _discrete_interval(
    values: np.ndarray, masses: np.ndarray, prob: float, kind: Kind
) -> tuple[float, float]:
    cumulative, rounding = np.cumsum(masses), 1e-10
    if kind == "eti":
        low, high = np.searchsorted(cumulative, np.array([1 - prob, 1 + prob]) / 2 - rounding)
        return float(values[low]), float(values[high])
    below = cumulative - masses
    ends = np.searchsorted(cumulative, below + prob - rounding)
    starts = np.flatnonzero(ends < values.size)
    ends = ends[starts]
    # Among the shortest, take the one that holds the most.
    best = np.lexsort((below[starts] - cumulative[ends], values[ends] - values[starts]))[0]
    return float(values[starts[best]]), float(values[ends[best]])
