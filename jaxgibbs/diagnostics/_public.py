"""The public diagnostics: their options, checks and documentation."""

from typing import Literal, NamedTuple

import numpy as np

from jaxgibbs.diagnostics import _autocovariance, _statistics
from jaxgibbs.diagnostics._dispatch import Array, as_draws, namespace, per_parameter
from jaxgibbs.errors import InputError
from jaxgibbs.options import check_choice, checks_kinds, count_or_flag, share

_MCSE_METHODS = {"time-series": _statistics.time_series_mcse, "naive": _statistics.naive_mcse}


class Summary(NamedTuple):
    """Posterior summaries, each with the shape of one draw. `low` and `high` end the interval."""

    mean: Array
    sd: Array
    low: Array
    high: Array
    mcse: Array
    ess_bulk: Array
    ess_tail: Array
    rhat: Array


def rhat(x: Array) -> Array:
    """Return the rank-normalised split R-hat of x (chain, draw, ...); below 1.01 is good.

    It is the larger of the values for the draws and for their distances from the median. A single
    chain is judged by its two halves. Constant draws, or fewer than four a chain, give NaN."""
    return per_parameter(_statistics.rhat, x)


def nested_rhat(x: Array, num_superchains: int) -> Array:
    """Return the nested R-hat of many short chains (Margossian et al.), from one draw a chain.

    The chains of x (chain, draw, ...) form `num_superchains` equal groups of consecutive chains,
    and the chains of a group must share their starting point. The value is sqrt(1 + B / W), with
    B the variance of the groups' means and W the mean variance within a group. With M chains in
    a group and one draw of each, converged chains give about sqrt(1 + 1 / M)."""
    x = as_draws(x)
    count_or_flag("num_superchains", num_superchains, 2)
    if x.ndim >= 2 and len(x) % num_superchains:
        raise InputError(
            f"{len(x)} chains do not form {num_superchains} equal superchains. "
            "Choose a num_superchains that divides the number of chains."
        )
    if x.shape[:2] == (num_superchains, 1):
        raise InputError(
            "A superchain of one chain with one draw has no variance. "
            "Use fewer superchains or more draws."
        )
    return per_parameter(_statistics.nested_rhat, x, int(num_superchains))


def rhat_from_moments(means: Array, variances: Array, count: Array) -> Array:
    """Return the classic R-hat from each chain's mean and sample variance (ddof=1), (chain, ...).

    `count` is the number of draws in a chain. Moments cannot be rank-normalised; for a split
    R-hat, pass the halves as separate chains. One chain gives NaN."""
    means, variances = as_draws(means, "The means"), as_draws(variances, "The variances")
    if means.ndim == 0 or means.shape != variances.shape or np.ndim(count):
        raise InputError(
            "The means and variances need the same shape (chain, ...), and count must be one "
            f"number, but their shapes are {means.shape}, {variances.shape} and {np.shape(count)}."
        )
    xp = namespace(means)
    counts = xp.where(xp.asarray(count) > 1, count, np.nan) if len(means) > 1 else np.nan
    moments = xp.stack(xp.broadcast_arrays(means, variances, counts), axis=1)
    return per_parameter(_statistics.rhat_of_moments, moments)


def ess_bulk(x: Array) -> Array:
    """Return the effective sample size of the rank-normalised, split x (chain, draw, ...).

    Constant draws count in full. Fewer than four draws a chain give NaN."""
    return per_parameter(_statistics.ess_bulk, x)


def ess_tail(x: Array) -> Array:
    """Return the smaller effective sample size of the 5% and 95% quantiles of x."""
    return per_parameter(_statistics.ess_tail, x)


@checks_kinds
def mcse(x: Array, method: Literal["time-series", "naive"] = "time-series") -> Array:
    """Return the Monte Carlo standard error of the mean of x (chain, draw, ...).

    "time-series" allows for autocorrelation; "naive" treats the draws as independent."""
    check_choice("method", method, _MCSE_METHODS)
    return per_parameter(_MCSE_METHODS[method], x)


def autocorrelation(x: Array, max_lag: int | None = None) -> Array:
    """Return each chain's autocorrelation at lags 0 to max_lag, as (chain, lag, ...).

    The lags stop at the last that the draws allow. A constant chain gives NaN."""
    x = as_draws(x)
    lags = x.shape[1] if x.ndim >= 2 else 0
    if max_lag is not None:
        count_or_flag("max_lag", max_lag, 0)
        lags = min(lags, int(max_lag) + 1)
    result = per_parameter(_autocovariance.autocorrelation, x, lags)
    return namespace(result).moveaxis(result, (-2, -1), (0, 1))


def eti(x: Array, prob: float = 0.95) -> Array:
    """Return the equal-tailed interval of x (chain, draw, ...), as (..., 2)."""
    return per_parameter(_statistics.interval, x, share("prob", prob), "eti")


def hdi(x: Array, prob: float = 0.95) -> Array:
    """Return the highest-density (narrowest) interval of x (chain, draw, ...), as (..., 2)."""
    return per_parameter(_statistics.interval, x, share("prob", prob), "hdi")


@checks_kinds
def summarize(x: Array, prob: float = 0.95, interval: Literal["eti", "hdi"] = "eti") -> Summary:
    """Return the mean, sd, interval and diagnostics of x (chain, draw, ...), sorting it once."""
    check_choice("interval", interval, _statistics.INTERVALS)
    fields = per_parameter(_statistics.summary, x, share("prob", prob), interval)
    return Summary(*namespace(fields).moveaxis(fields, -1, 0))
