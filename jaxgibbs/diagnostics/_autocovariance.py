"""Autocovariances and effective sample sizes of (k, chain, draw) arrays."""

import math

import jax
import numpy as np

from jaxgibbs.diagnostics._dispatch import Array, namespace

_FIRST_LAGS = 64
_TILE_VALUES = 2**15  # transformed at once on the host, to stay in the cache


def _fft_length(minimum: int) -> int:
    """Return a length of at least `minimum` that has only small prime factors."""
    return min(odd << (-(-minimum // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))


def _power(x: Array, length: int) -> Array:
    """Return the power spectrum of each chain, centred and padded with zeros to `length`."""
    xp, (k, chains, n) = namespace(x), x.shape
    # NumPy vectorises over chains only when it need not pad them itself.
    parts = [
        x - x.mean(axis=-1, keepdims=True, dtype=np.float64),
        xp.zeros((k, chains, length - n)),
    ]
    spectrum = xp.fft.rfft(xp.concatenate(parts, axis=-1))
    return spectrum.real**2 + spectrum.imag**2


def _mean_autocovariance(x: Array, lags: int) -> Array:
    """Return the chains' mean of sum_t x_t x_(t+lag) / n for centred x, as (k, lags).

    Padding by `lags` is enough to keep those lags from wrapping round. The transform is linear,
    so pooling the power spectra leaves one inverse transform for all chains."""
    xp, (k, chains, n) = namespace(x), x.shape
    length = _fft_length(n + lags - 1)
    step = max(8, _TILE_VALUES // (k * length)) if xp is np else chains
    power = sum(_power(x[:, i : i + step], length).sum(axis=1) for i in range(0, chains, step))
    return xp.fft.irfft(power, n=length)[:, :lags] / (chains * n)


def autocorrelation(x: Array, lags: int) -> Array:
    """Return each chain's autocorrelations, (k, chain, lags); NaN for a constant chain."""
    length = _fft_length(x.shape[-1] + lags - 1)
    power = _power(x - x[..., :1], length)  # the shift makes a constant chain exactly zero
    products = namespace(x).fft.irfft(power, n=length)[..., :lags]
    return products / products[..., :1]


def effective_size(x: Array) -> Array:
    """Return the effective sample size (k,) of the mean of chains that are already split."""
    xp, (_, chains, n) = namespace(x), x.shape
    between = x.mean(axis=-1, keepdims=True, dtype=np.float64).var(axis=1, ddof=1)
    constant = (x == x[:, :1, :1]).all(axis=(1, 2))
    all_lags = 2 * max(1, (n - 1) // 2)
    lags = min(all_lags, max(_FIRST_LAGS, n // 16 * 2)) if xp is np else all_lags
    time, ended = _autocorrelation_time(x, between, lags)
    if lags < all_lags and (slow := ~ended & ~constant).any():
        time[slow], _ = _autocorrelation_time(x[slow], between[slow], all_lags)
    size = chains * n
    return xp.where(constant, size, size / xp.maximum(time, 1 / math.log10(size)))


def _autocorrelation_time(x: Array, between: Array, lags: int) -> tuple[Array, Array]:
    """Sum Geyer's initial monotone sequence, and say whether it ended within the lags.

    With rho_t = 1 - (W - autocovariance_t) / var+ and P_j = rho_2j + rho_(2j+1), the time is
    -1 + 2 sum_(j<J) min(P_0..P_j) + rho_2J, where P_J is the first pair that is not positive, or
    the last. The final term is dropped when both it and its pair are negative."""
    xp, n = namespace(x), x.shape[-1]
    covariance = _mean_autocovariance(x, lags)
    variance = covariance[:, :1]
    rho = 1 - (variance * n / (n - 1) - covariance) / (variance + between)
    index = xp.arange(lags // 2)[None]
    even = xp.where(index == 0, 1.0, rho[:, ::2])
    pairs = even + rho[:, 1::2]
    monotone = np.minimum.accumulate(pairs, axis=1) if xp is np else jax.lax.cummin(pairs, 1)
    summed = (monotone > 0) & (index < lags // 2 - 1)
    is_last = index == summed.sum(axis=1, keepdims=True)
    last = xp.where(pairs >= 0, even, xp.maximum(even, 0))
    time = xp.where(summed, 2 * monotone, xp.where(is_last, last, 0)).sum(axis=1) - 1
    return xp.where(xp.isfinite(variance[:, 0]), time, np.nan), monotone[:, -1] <= 0
