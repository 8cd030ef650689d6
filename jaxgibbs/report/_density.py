"""Gaussian kernel density estimates on a grid, at a cost linear in the number of values."""

import numpy as np

_BINS = 256


def grid_edges(*samples: np.ndarray, bins: int = _BINS) -> np.ndarray:
    """Return bin edges that cover every sample, apart from far outliers."""
    ends = []
    for sample in samples:
        least, low, high, most = np.quantile(sample.astype(float), [0, 0.01, 0.99, 1])
        reach = (high - low) / 2 or np.inf
        ends += [max(least, low - reach), min(most, high + reach)]
    constant = np.ptp(ends) <= 4 * bins * np.spacing(abs(ends[0]))  # but for rounding
    margin = 0.5 * (abs(ends[0]) or 1) if constant else 0
    return np.linspace(min(ends) - margin, max(ends) + margin, bins + 1)


def centres(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2


def density(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the density at the bins' centres."""
    counts, _ = np.histogram(values, len(edges) - 1, (edges[0], edges[-1]))
    return _smoother(values, edges, dimension=1) @ counts / (values.size * np.diff(edges))


def joint_mass(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return grids of x and y, and at each point the mass of the denser points.

    Smoothing runs on y's residual given x, so that a strong correlation is not blurred."""
    slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
    residual = y - slope * (x - x.mean())
    across, up = _padded_edges(x), _padded_edges(residual)
    counts, _, _ = np.histogram2d(x, residual, (across, up))
    smooth = _smoother(x, across, dimension=2) @ counts @ _smoother(residual, up, dimension=2).T
    order = np.argsort(-smooth, axis=None)
    mass = np.empty(smooth.size)
    mass[order] = np.cumsum(smooth.ravel()[order]) / x.size
    grid_x, grid_residual = np.meshgrid(centres(across), centres(up), indexing="ij")
    return grid_x, grid_residual + slope * (grid_x - x.mean()), mass.reshape(smooth.shape)


def _padded_edges(values: np.ndarray) -> np.ndarray:
    """Leave room beyond the values, so that contours close."""
    low, high = grid_edges(values, bins=1)
    return np.linspace(low - (high - low) / 8, high + (high - low) / 8, 101)


def _smoother(values: np.ndarray, edges: np.ndarray, dimension: int) -> np.ndarray:
    """Return the matrix that spreads each bin's count, reflecting it at the ends of the grid."""
    low, high = np.quantile(values, [0.25, 0.75])
    scale = min(values.std(), (high - low) / 1.34 or np.inf)
    bins = len(edges) - 1
    width = max(scale * values.size ** (-1 / (4 + dimension)) * bins / np.ptp(edges), 1)
    to, source = np.ogrid[:bins, :bins]
    images = (source, -1 - source, 2 * bins - 1 - source)
    kernel = np.sum([np.exp(-0.5 * ((to - image) / width) ** 2) for image in images], axis=0)
    return kernel / kernel.sum(axis=0)
