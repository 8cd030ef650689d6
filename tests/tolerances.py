"""Comparisons whose tolerances scale with Monte Carlo error."""

import numpy as np


def batch_means(draws):
    """NumPy's `assert_array_less` lets NaN pass against NaN, so it is refused here."""
    assert np.isfinite(draws).all()
    return draws.reshape(40, -1, *draws.shape[2:]).mean(axis=1)


def assert_mean(draws, expected, rounding=0.0):
    """Compare the mean of draws (chain, draw, ...) with `expected`, within 4 batch-means MCSE."""
    batches = batch_means(draws)
    mcse = batches.std(axis=0, ddof=1) / np.sqrt(len(batches))
    np.testing.assert_array_less(abs(batches.mean(axis=0) - expected), 4 * mcse + rounding)


def assert_quantiles(draws, expected, rounding):
    """Check that the 2.5, 50 and 97.5% points lie within rounding of those expected."""
    below = [draws[..., None] < np.add(expected, shift) for shift in (-rounding, rounding)]
    shares = [side.mean(axis=(0, 1)) for side in below]
    assert_mean(np.mean(below, axis=0), [0.025, 0.5, 0.975], (shares[1] - shares[0]) / 2)


def correlations(sigma):
    sd = np.sqrt(np.diagonal(sigma, axis1=-2, axis2=-1))
    i, j = np.triu_indices(sigma.shape[-1], 1)
    return sigma[..., i, j] / (sd[..., i] * sd[..., j])


def assert_same_mean(first, second, limit=4.0):
    """Compare the means of two independent runs (chain, draw, ...) by their batch means."""
    a, b = batch_means(first), batch_means(second)
    mcse = np.sqrt((a.var(axis=0, ddof=1) + b.var(axis=0, ddof=1)) / 40)
    np.testing.assert_array_less(abs(a.mean(axis=0) - b.mean(axis=0)), limit * mcse)
