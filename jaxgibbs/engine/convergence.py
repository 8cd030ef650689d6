"""Judge whether chains have converged, and how far apart draws are independent."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxgibbs import diagnostics
from jaxgibbs.engine.moments import Moments
from jaxgibbs.engine.superchains import agreement


class Standard(NamedTuple):
    """What every recorded value must reach."""

    rhat: float
    ess: float

    @property
    def first_stretch(self) -> int:
        """Warm-up is judged on stretches that end at 2, 4, 8, ... times this."""
        return 10 if self.ess <= CONVERGED.ess else 20

    @property
    def fewest_draws(self) -> int:
        """Of each chain, before an automatic run is first judged."""
        return 64 if self.ess <= CONVERGED.ess else 100

    def first_check(self, num_chains: int) -> int:
        """Return the draws of each chain that would usually meet it."""
        per_effective = 2.5 if self == CONVERGED else 5
        return max(int(self.ess * per_effective / max(num_chains, 4)), self.fewest_draws)

    def is_met(self, verdict: "Convergence", draws: Mapping[str, np.ndarray]) -> bool:
        return verdict.meets(self)


class ManyChains(Standard):
    """The standard for imputations that each have a chain, or half of one, to themselves.

    Such chains need not mix, so long as they have forgotten their start: any differences that they
    keep are in the imputations too. So long chains may differ more, if they no longer drift.
    """

    @property
    def fewest_draws(self) -> int:
        return 20

    def is_met(self, verdict: "Convergence", draws: Mapping[str, np.ndarray]) -> bool:
        if verdict.meets(self):
            return True
        chains, count = _extent(draws, {}) if draws else (0, 0)
        is_ample = chains >= MANY_CHAINS and count >= _SETTLED_DRAWS
        return is_ample and verdict.rhat <= _SETTLED_RHAT and drift(draws) <= _SETTLED_DRIFT


CONVERGED = Standard(rhat=1.05, ess=100)
SETTLED = ManyChains(rhat=1.2, ess=40)  # 1.2 is the limit of Brooks and Gelman (1998)
PRECISE = Standard(rhat=1.01, ess=400)
MANY_CHAINS = 10

_SETTLED_DRAWS, _SETTLED_RHAT, _SETTLED_DRIFT = 100, 1.5, 0.3
_JUDGED_DRAWS = 8192  # longer runs are thinned to about this many, so judging stays cheap
_JUDGED_VALUES = 2**20
_RANKED_CHAINS = 1024
_DIRECTION_WIDTH = 48
_INDEPENDENT = 0.05  # the autocorrelation below which two draws count as independent
_UNMEASURED_SPACING = 50
_FEWEST_TO_MEASURE = 20
_WORST_KEPT = 5
_ZOOM = 4


class EntryVerdict(NamedTuple):
    """One entry of one recorded value."""

    name: str
    entry: tuple[int, ...]
    rhat: float
    ess: float


class Convergence(NamedTuple):
    rhat: float  # the largest; infinite if there were too few draws to tell
    ess: float  # the smallest bulk ESS
    spacing: int  # sweeps after which the slowest direction has forgotten its past
    worst: tuple[EntryVerdict, ...]

    def meets(self, standard: Standard) -> bool:
        return self.rhat <= standard.rhat and self.ess >= standard.ess


def judge(
    draws: Mapping[str, np.ndarray],
    moments: Mapping[str, Moments],
    thinning: int,
    num_superchains: int | None = None,
) -> Convergence:
    """Judge kept draws (chain, draw, ...), and the moments of the values that were not kept.

    Superchains are judged by nested R-hat, which needs only one draw of each chain. Of very many
    chains only some are ranked, and all are judged by their moments. Those of kept values are
    worked out if they are not given.
    """
    chains, count = _extent(draws, moments)
    ranked = {name: x[:_RANKED_CHAINS] for name, x in draws.items()}
    entries, spacing = _judge_draws(ranked) if draws else ([], 1)
    entries = [x._replace(ess=x.ess * max(chains / _RANKED_CHAINS, 1)) for x in entries]
    for name, summary in moments.items():
        if summary.count < _FEWEST_TO_MEASURE or name in draws:
            continue
        ess = summary.agreement()[1][_varying(summary)]
        smallest = np.nan_to_num(ess, nan=1.0).min(initial=np.inf)
        spacing = max(spacing, _lag_from_time(summary.count * len(summary.mean) / smallest))
    if judged_by_moments(chains, num_superchains):
        entries = [] if num_superchains else entries
        moments = {name: moments.get(name) or Moments.of(x) for name, x in draws.items()} | {
            **moments
        }
    for name, summary in moments.items():
        entries += _judge_moments(name, summary, num_superchains)
    if count < _FEWEST_TO_MEASURE:
        spacing = max(spacing, -(-_UNMEASURED_SPACING // thinning))
    if not entries:  # nothing varies, which proves nothing unless there were draws enough
        rhat, ess = (1.0, chains * count) if count >= 4 else (math.inf, 0)
        return Convergence(rhat, ess, spacing * thinning, ())
    entries = list({entry[2:]: entry for entry in reversed(entries)}.values())  # Sigma is symmetric
    entries.sort(key=lambda entry: (-entry.rhat, entry.ess))
    places = [entry[:2] for entry in entries[: 2 * _WORST_KEPT]]  # one may have been judged twice
    worst = tuple(entries[places.index(place)] for place in dict.fromkeys(places))[:_WORST_KEPT]
    return Convergence(worst[0].rhat, min(e.ess for e in entries), spacing * thinning, worst)


def judged_by_moments(num_chains: int, num_superchains: int | None) -> bool:
    """Say whether `judge` needs the moments of kept values too."""
    return bool(num_superchains) or num_chains > _RANKED_CHAINS


def drift(draws: Mapping[str, np.ndarray]) -> float:
    """Return the largest change of a mean over all chains, between the halves of the draws.

    It is in standard deviations of the draws. Of over 100 entries the top hundredth is left out,
    as some of so many stand out by chance.
    """
    largest = 0.0
    for values in draws.values():
        first, second = (half.mean(axis=(0, 1)) for half in _halves(values))
        variance = values.var(axis=(0, 1))
        varying = _varies(first, variance)
        changes = np.abs(second - first)[varying] / np.sqrt(variance[varying])
        largest = max(largest, np.quantile(np.append(changes, 0), 0.99, method="higher"))
    return float(largest)


def warmed_up(earlier: Mapping[str, Moments], later: Mapping[str, Moments]) -> bool:
    """Say whether all chains agree, with each other and over two successive stretches.

    The limit is loose, as stretches are short, both are discarded, and `judge` has the last word.
    """
    width = sum(summary.mean[0].size for summary in later.values())
    for first, second in zip(earlier.values(), later.values(), strict=True):
        means = np.concatenate([first.mean, second.mean])
        variances = np.concatenate([first.variance, second.variance])
        rhat = diagnostics.rhat_from_moments(means, variances, second.count)
        varying = _varies(means.mean(axis=0), means.var(axis=0) + variances.mean(axis=0))
        if not (np.asarray(rhat)[varying] <= (1.1 if width <= 200 else 1.2)).all():
            return False
    return True


def _extent(draws: Mapping[str, np.ndarray], moments: Mapping[str, Moments]) -> tuple[int, int]:
    if draws:
        chains, count = next(iter(draws.values())).shape[:2]
        return chains, count
    summary = next(iter(moments.values()))
    return len(summary.mean), summary.count


def _varies(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Tell real variation from the rounding noise of a value that a model holds fixed."""
    return np.asarray(np.sqrt(variance) > 1e-14 * np.abs(mean))


def _entry_verdict(
    name: str, shape: tuple[int, ...], at: int, rhat: float, ess: float
) -> EntryVerdict:
    entry = tuple(map(int, np.unravel_index(at, shape)))
    return EntryVerdict(
        name, entry, math.inf if np.isnan(rhat) else float(rhat), float(np.fmax(ess, 0))
    )


def _varying(summary: Moments) -> np.ndarray:
    """The squares of tiny values vanish, so look at the range of the chains' means too."""
    mean = summary.mean.mean(axis=0)
    apart = np.ptp(summary.mean, axis=0) > 1e-12 * np.abs(mean)
    return _varies(mean, summary.pooled_variance()) | apart


def _judge_moments(name: str, summary: Moments, num_superchains: int | None) -> list[EntryVerdict]:
    varying = np.flatnonzero(_varying(summary))
    rhat, ess = map(np.ravel, agreement(summary, num_superchains))
    scores = np.nan_to_num(-rhat, nan=-np.inf), np.nan_to_num(ess)
    worst = varying[np.union1d(*(np.argsort(x[varying])[: 2 * _WORST_KEPT] for x in scores))]
    return [_entry_verdict(name, summary.mean.shape[1:], at, rhat[at], ess[at]) for at in worst]


def _judge_draws(draws: Mapping[str, np.ndarray]) -> tuple[list[EntryVerdict], int]:
    """Return the slowest entries, and the lag in draws at which they are forgotten."""
    chains, count = _extent(draws, {})
    stride = max(1, min(chains * count // _JUDGED_DRAWS, count // 32))
    entries, lag = _judge_thinned(draws, stride)
    # If thinning has hidden the autocorrelation, look more closely at a shorter stretch.
    while stride > 1 and lag <= _ZOOM * stride:
        finer = max(stride // _ZOOM, 1)
        count, stride = count * finer // stride, finer
        _, lag = _judge_thinned({name: x[:, -count:] for name, x in draws.items()}, stride)
    return entries, lag


def _judge_thinned(draws: Mapping[str, np.ndarray], stride: int) -> tuple[list[EntryVerdict], int]:
    """Screen every entry by its moments, then rank-normalise those that look slowest."""
    chains, count = _extent(draws, {})
    most = max(_JUDGED_VALUES * stride // (chains * count * len(draws)), 16)
    places, columns, persistence = [], [], []
    for name, values in draws.items():
        flat = values[:, ::stride].reshape(chains, -(-count // stride), -1)
        chosen, lag_one = _slowest_entries(flat, most)
        places += [(name, values.shape[2:], at) for at in chosen]
        columns.append(flat[:, :, chosen].astype(np.float64))
        persistence.append(lag_one)
    if not places:
        return [], 1
    x = np.concatenate(columns, axis=2)
    rhat, ess = diagnostics.rhat(x), diagnostics.ess_bulk(x)
    entries = [_entry_verdict(*place, r, e) for place, r, e in zip(places, rhat, ess, strict=True)]
    if x.shape[1] < _FEWEST_TO_MEASURE:
        return entries, stride
    slowest = np.argsort(-np.concatenate(persistence))[
        : min(_DIRECTION_WIDTH, x[..., 0].size // 40)
    ]
    lag = max(_direction_lag(x[:, :, slowest]), _lag_from_time(x[..., 0].size / np.nanmin(ess)))
    return entries, lag * stride


def _slowest_entries(x: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `most` entries of x (chain, draw, k), with their lag-1 autocorrelations.

    Deviations are from the grand mean, so chains that disagree look persistent too.
    """
    lag_one, between = np.empty((2, x.shape[2]))
    width = max(1, _JUDGED_VALUES // (x.shape[0] * x.shape[1]))
    for block in (slice(start, start + width) for start in range(0, x.shape[2], width)):
        mean = x[:, :, block].mean(axis=(0, 1), dtype=np.float64)
        centred = x[:, :, block] - mean
        extent = np.ptp(centred, axis=(0, 1))  # zero for a constant, whose mean may be rounded
        with np.errstate(all="ignore"):
            centred /= extent  # so that squares neither overflow nor vanish
            variance = np.einsum("cdk,cdk->k", centred, centred) / centred[..., 0].size
            usable = np.where(_varies(mean / extent, variance), variance, np.nan)
            products = np.einsum("cdk,cdk->k", centred[:, 1:], centred[:, :-1])
            lag_one[block] = products / centred[..., 0].size / usable
            halves = np.concatenate([half.mean(1) for half in _halves(centred)])
            between[block] = halves.var(axis=0) / usable
    varying = np.flatnonzero(~np.isnan(lag_one))
    marks = np.column_stack([lag_one, x[:, -1].T])[varying]  # alike for a matrix's mirror images
    firsts = dict(zip(map(bytes, marks[::-1]), varying[::-1], strict=True))
    varying = np.array(sorted(firsts.values()), int)
    if len(varying) > most:
        tops = (np.argsort(-score[varying])[: most // 2] for score in (lag_one, between))
        varying = varying[np.union1d(*tops)]
    return varying, lag_one[varying]


def _halves(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    half = max(x.shape[1] // 2, 1)
    return x[:, :half], x[:, -half:]


def _direction_lag(x: np.ndarray) -> int:
    """Return the lag at which the slowest linear combination of x (chain, draw, k) is forgotten.

    The combination solves the eigenproblem of the lag-1 covariance against the covariance.
    """
    if not x.shape[2]:
        return 1
    x = x - x.mean(axis=(0, 1))
    x /= np.abs(x).max(axis=(0, 1))
    flat = x.reshape(-1, x.shape[2])
    values, vectors = np.linalg.eigh(flat.T @ flat)
    kept = values > 1e-10 * values[-1]
    white = x @ (vectors[:, kept] / np.sqrt(values[kept]))
    later, earlier = (part.reshape(-1, kept.sum()) for part in (white[:, 1:], white[:, :-1]))
    rates, directions = np.linalg.eigh((later.T @ earlier + earlier.T @ later) / 2)
    time = len(flat) / float(diagnostics.ess_bulk(white @ directions[:, -1]))
    return max(_lag_from_rate(float(np.abs(rates).max())), _lag_from_time(time))


def _lag_from_time(time: float) -> int:
    """Convert an integrated autocorrelation time, as for an autoregression of order 1."""
    return _lag_from_rate((time - 1) / (time + 1))


def _lag_from_rate(rate: float) -> int:
    if not rate > _INDEPENDENT:
        return 1
    return math.ceil(math.log(_INDEPENDENT) / math.log(min(rate, 1 - 1e-6)))
