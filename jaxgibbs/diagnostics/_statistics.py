"""The statistics, on float64 blocks (k, chain, draw) of NumPy or JAX values.

R-hat and the effective sample sizes follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
"""

import math

import numpy as np

from jaxgibbs.diagnostics import _ranks
from jaxgibbs.diagnostics._autocovariance import effective_size
from jaxgibbs.diagnostics._dispatch import Array, namespace

_MIN_DRAWS = 4  # each half of a chain needs a variance
_TAIL_LEVELS = (0.05, 0.95)


def _too_short(x: Array) -> bool:
    return x.shape[-1] < _MIN_DRAWS


def _undefined(x: Array) -> Array:
    return namespace(x).full(len(x), np.nan)


def _pool(x: Array) -> Array:
    return x.reshape(len(x), -1)


def _split(x: Array) -> Array:
    """Make two chains of each, leaving out the middle draw of an odd number."""
    k, chains, n = x.shape
    if n % 2:
        x = namespace(x).concatenate([x[..., : n // 2], x[..., n // 2 + 1 :]], axis=-1)
    return x.reshape(k, 2 * chains, n // 2)


def _sorted_values(x: Array) -> Array:
    return namespace(x).sort(_pool(x), axis=-1)


def _rank_normalise(x: Array) -> tuple[_ranks.Sorted, Array]:
    halves = _split(x)
    ordered = _ranks.sort(_pool(halves))
    return ordered, _ranks.normal_scores(ordered).reshape(halves.shape)


def _variance(x: Array) -> Array:
    """Return the sample variance over the last axis: exactly 0 for constant or single values."""
    if x.shape[-1] == 1:
        return 0 * x[..., 0]
    return (x - x[..., :1]).var(axis=-1, ddof=1)


def scale_reduction(means: Array, variances: Array, count: Array) -> Array:
    """Return sqrt((n - 1) / n + var(means) / mean(variances)), from moments (k, chain)."""
    return ((count - 1) / count + _variance(means) / variances.mean(axis=-1)) ** 0.5


def _rhat_of_scores(z: Array) -> Array:
    xp, n = namespace(z), z.shape[-1]
    means = z.mean(axis=-1)
    centred = z - means[..., None]
    return scale_reduction(means, xp.einsum("kcd,kcd->kc", centred, centred) / (n - 1), n)


def _rank_rhat(ordered: _ranks.Sorted, scores: Array) -> Array:
    xp = namespace(scores)
    folded = _ranks.normal_scores(_ranks.fold(ordered)).reshape(scores.shape)
    # Folding two equally common values leaves a constant, whose R-hat is NaN.
    return xp.fmax(_rhat_of_scores(scores), _rhat_of_scores(folded))


def rhat(x: Array) -> Array:
    return _undefined(x) if _too_short(x) else _rank_rhat(*_rank_normalise(x))


def nested_rhat(x: Array, superchains: int) -> Array:
    k, chains, n = x.shape
    x = (x - x[:, :1, :1]).reshape(k, superchains, chains // superchains, n)
    means = x.mean(axis=-1)
    within = _variance(means) + _variance(x).mean(axis=-1)
    return (1 + _variance(means.mean(axis=-1)) / within.mean(axis=-1)) ** 0.5


def ess_bulk(x: Array) -> Array:
    return _undefined(x) if _too_short(x) else effective_size(_rank_normalise(x)[1])


def ess_tail(x: Array) -> Array:
    return _undefined(x) if _too_short(x) else _tail_size(x, _sorted_values(x))


def _tail_size(x: Array, ascending: Array) -> Array:
    halves = _split(x)
    below = (halves <= _quantile(ascending, level)[:, None, None] for level in _TAIL_LEVELS)
    return namespace(x).minimum(*map(effective_size, below))


def _quantile(ascending: Array, level: float) -> Array:
    """Interpolate linearly between order statistics (R's type 7)."""
    n = ascending.shape[1]
    rank = n * level + (1 - level)
    index = min(max(math.floor(rank), 1), n)
    low, high = ascending[:, index - 1], ascending[:, min(index, n - 1)]
    if rank <= index:
        return low
    return namespace(low).where(low == high, low, low + (rank - index) * (high - low))


def _sd(x: Array) -> Array:
    return _variance(_pool(x)) ** 0.5 if x[0].size > 1 else _undefined(x)


def naive_mcse(x: Array) -> Array:
    return _sd(x) / math.sqrt(x[0].size)


def time_series_mcse(x: Array) -> Array:
    return _undefined(x) if _too_short(x) else _sd(x) / effective_size(_split(x)) ** 0.5


def _equal_tailed(ascending: Array, prob: float) -> Array:
    ends = [_quantile(ascending, (1 - prob) / 2), _quantile(ascending, (1 + prob) / 2)]
    return namespace(ascending).stack(ends, axis=-1)


def _narrowest(ascending: Array, prob: float) -> Array:
    xp, n = namespace(ascending), ascending.shape[1]
    span = math.floor(prob * n)
    widths = ascending[:, span:] - ascending[:, : n - span]
    # JAX cannot lower a float64 `argmin` inside a caller's 32-bit jit.
    wider = widths > widths.min(axis=1, keepdims=True)
    start = xp.where(wider, n, xp.arange(n - span)[None]).min(axis=1)
    return xp.take_along_axis(ascending, xp.stack([start, start + span], axis=-1), axis=1)


INTERVALS = {"eti": _equal_tailed, "hdi": _narrowest}


def interval(x: Array, prob: float, kind: str) -> Array:
    return INTERVALS[kind](_sorted_values(x), prob)


def summary(x: Array, prob: float, kind: str) -> Array:
    """Return the fields of `Summary` as (k, 8), from one sort and one set of normal scores."""
    sd = _sd(x)
    if _too_short(x):
        ascending, diagnostics = _sorted_values(x), [_undefined(x)] * 4
    else:
        ordered, scores = _rank_normalise(x)
        ascending = _sorted_values(x) if x.shape[-1] % 2 else ordered.values
        diagnostics = [
            sd / effective_size(_split(x)) ** 0.5,
            effective_size(scores),
            _tail_size(x, ascending),
            _rank_rhat(ordered, scores),
        ]
    low, high = INTERVALS[kind](ascending, prob).T
    return namespace(x).stack([_pool(x).mean(axis=-1), sd, low, high, *diagnostics], axis=-1)


def rhat_of_moments(moments: Array) -> Array:
    """Return R-hat from (k, chain, 3): each chain's mean, variance and number of draws."""
    return scale_reduction(moments[..., 0], moments[..., 1], moments[:, 0, 2])
