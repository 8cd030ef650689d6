"""Autocovariances and effective sample sizes of (k, chain, draw) arrays."""

import math

import jax
import numpy as np

from jaxgibbs.diagnostics._dispatch import Array, namespace

_FIRST_LAGS = 64


def _fft_length(minimum: int) -> int:
    """Return a length of at least `minimum` that has only small prime factors."""
    return min(odd << (-(-minimum // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))


def _autocovariance(centred: Array, lags: int, pooled: bool) -> Array:
    """Return sum_t x_t x_(t+lag) / n for lag < lags: by chain, or its mean over the chains.

    Padding by `lags` is enough to keep those lags from wrapping round. The transform is linear,
    so pooling the power spectra leaves one inverse transform for all chains."""
    xp, (k, chains, n) = namespace(centred), centred.shape
    length = _fft_length(n + lags - 1)
    # NumPy vectorises over chains only when it need not pad them itself.
    spectrum = xp.fft.rfft(xp.concatenate([centred, xp.zeros((k, chains, length - n))], axis=-1))
    if pooled:
        parts = spectrum.real, spectrum.imag
        power = sum(xp.einsum("kcf,kcf->kf", part, part) for part in parts) / chains
    else:
        power = spectrum.real**2 + spectrum.imag**2
    return xp.fft.irfft(power, n=length)[..., :lags] / n


def autocorrelation(x: Array, lags: int) -> Array:
    """Return each chain's autocorrelations, (k, chain, lags); NaN for a constant chain."""
    x = x - x[..., :1]  # makes a constant chain exactly zero
    covariance = _autocovariance(x - x.mean(axis=-1, keepdims=True), lags, pooled=False)
    return covariance / covariance[..., :1]


def effective_size(x: Array) -> Array:
    """Return the effective sample size (k,) of the mean of chains that are already split."""
    xp, (_, chains, n) = namespace(x), x.shape
    means = x.mean(axis=-1, keepdims=True)
    centred, between = x - means, means.var(axis=1, ddof=1)
    constant = (x == x[:, :1, :1]).all(axis=(1, 2))
    all_lags = 2 * max(1, (n - 1) // 2)
    lags = min(all_lags, max(_FIRST_LAGS, n // 16 * 2)) if xp is np else all_lags
    time, ended = _autocorrelation_time(centred, between, lags)
    if lags < all_lags and (slow := ~ended & ~constant).any():
        time[slow], _ = _autocorrelation_time(centred[slow], between[slow], all_lags)
    size = chains * n
    return xp.where(constant, size, size / xp.maximum(time, 1 / math.log10(size)))


def _autocorrelation_time(centred: Array, between: Array, lags: int) -> tuple[Array, Array]:
    """Sum Geyer's initial monotone sequence, and say whether it ended within the lags.

    With rho_t = 1 - (W - autocovariance_t) / var+ and P_j = rho_2j + rho_(2j+1), the time is
    -1 + 2 sum_(j<J) min(P_0..P_j) + rho_2J, where P_J is the first pair that is not positive, or
    the last. The final term is dropped when both it and its pair are negative."""
    xp, n = namespace(centred), centred.shape[-1]
    covariance = _autocovariance(centred, lags, pooled=True)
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
