"""Find where a normal mixture's posterior lies, by EM from many starts. NumPy, done once.

A Gibbs chain seldom leaves the mode that it starts near, so a poor start would last. The search
has its own fixed seed: components keep their numbers whatever the seed of the run.
"""

from typing import NamedTuple

import numpy as np

NUM_MODES = 4

_MOST_ROWS, _MOST_CELLS = 2000, 20_000
_TRIAL_ITERATIONS, _MOST_ITERATIONS = 10, 80
_RIVAL_MARGIN = 3.0  # of log likelihood, within which another mode counts as a rival
_LEAST_VARIANCE = 1e-4


class Modes(NamedTuple):
    """M mixtures of K components, on standardised columns."""

    weights: np.ndarray  # (M, K)
    theta: np.ndarray  # (M, K, p)
    Sigma: np.ndarray  # (M, K, p, p)


def find_modes(rows: np.ndarray, components: int) -> Modes:
    """Return NUM_MODES modes for standardised rows (n, p): the best, then rivals or its copies.

    Each one's components are in the order of their means in the first column.
    """
    generator, (n, p) = np.random.default_rng(0), rows.shape
    size = max(min(_MOST_ROWS, _MOST_CELLS // p), 5 * components * p)
    sample = rows if n <= size else rows[generator.choice(n, size, replace=False)]
    trials = [
        _climb(sample, _scattered_starts(generator, sample, components), _TRIAL_ITERATIONS)
        for _ in range(min(2 * components, 8))
    ]
    modes = Modes(*map(np.concatenate, zip(*(modes for modes, _ in trials), strict=True)))
    best = np.argsort(-np.concatenate([heights for _, heights in trials]))[:NUM_MODES]
    modes, heights = _climb(sample, Modes(*(part[best] for part in modes)), _MOST_ITERATIONS)
    best = np.argsort(-heights)
    rivals = best[heights[best] >= heights.max() - _RIVAL_MARGIN * len(sample) / n]
    chosen = np.resize(rivals, NUM_MODES)
    order = np.argsort(modes.theta[chosen, :, 0], axis=1)
    return Modes(*(part[chosen[:, None], order] for part in modes))


def _scattered_starts(generator: np.random.Generator, rows: np.ndarray, components: int) -> Modes:
    """Centre round components on rows, each likelier the farther it is from the others."""
    (n, p), centres = rows.shape, []
    for _ in range(NUM_MODES):
        distance = np.full(n, 1e6)
        for _ in range(components):
            centres.append(np.nan_to_num(rows[generator.choice(n, p=distance / distance.sum())]))
            distance = np.minimum(distance, np.nansum((rows - centres[-1]) ** 2, axis=1) + 1e-9)
    shape = NUM_MODES, components
    round_ones = np.broadcast_to(np.eye(p) / components**2, (*shape, p, p))
    return Modes(np.full(shape, 1 / components), np.reshape(centres, (*shape, p)), round_ones)


def _climb(rows: np.ndarray, modes: Modes, iterations: int) -> tuple[Modes, np.ndarray]:
    heights = np.full(len(modes.weights), -np.inf)
    for _ in range(iterations):
        before, (modes, heights) = heights, _em_step(rows, modes)
        if np.abs(heights - before).max() < 1e-2:
            break
    return modes, heights


def _em_step(rows: np.ndarray, modes: Modes) -> tuple[Modes, np.ndarray]:
    """Return the next estimates, and the log likelihoods (M,) of the given ones."""
    (n, p), gaps, omega = rows.shape, np.isnan(rows), np.linalg.inv(modes.Sigma)
    residuals = np.where(gaps, 0, rows - modes.theta[:, :, None])  # (M, K, n, p)
    shift, counts, blocks = -residuals @ omega, gaps.sum(axis=1), []
    log_share = np.log(modes.weights) + np.linalg.slogdet(omega)[1] / 2
    log_joint = np.repeat(log_share[..., None], n, axis=2)
    for count in np.unique(counts[counts > 0]):
        members = np.flatnonzero(counts == count)
        columns = np.nonzero(gaps[members])[1].reshape(-1, count)
        patterns, which = np.unique(columns, axis=0, return_inverse=True)
        entries = patterns[:, :, None] * p + patterns[:, None]
        covariance = np.linalg.inv(omega.reshape(*omega.shape[:2], -1)[:, :, entries])
        log_joint[:, :, members] += np.linalg.slogdet(covariance)[1][:, :, which.ravel()] / 2
        covariance, cells = covariance[:, :, which.ravel()], (..., members[:, None], columns)
        residuals[cells] = np.einsum("mkrab,mkrb->mkra", covariance, shift[cells])
        blocks.append((members, entries[which.ravel()], covariance))
    log_joint -= np.einsum("mknp,mknp->mkn", residuals @ omega, residuals) / 2
    log_rows = np.logaddexp.reduce(log_joint, axis=1)
    share = np.exp(log_joint - log_rows[:, None])

    sizes = share.sum(axis=2) + 1e-9
    move = (share[:, :, None] @ residuals)[:, :, 0] / sizes[..., None]
    residuals -= move[:, :, None]
    scatter = (residuals * share[..., None]).swapaxes(2, 3) @ residuals
    first_entry = np.arange(0, scatter.size, p * p).reshape(*sizes.shape, 1, 1, 1)
    for members, entries, covariance in blocks:
        unseen = (share[:, :, members, None, None] * covariance).ravel()
        added = np.bincount((first_entry + entries).ravel(), unseen, scatter.size)
        scatter += added.reshape(scatter.shape)
    # Pseudo-rows with the pooled variances keep a component from closing in on a few rows.
    pooled = np.einsum("mkpp->mp", scatter) / n + _LEAST_VARIANCE
    Sigma = (scatter + 2 * pooled[:, None, None] * np.eye(p)) / (sizes + 2)[..., None, None]
    weights = (sizes + 1) / (n + sizes.shape[1])
    return Modes(weights, modes.theta + move, Sigma), log_rows.sum(axis=1)
