"""EM for the mode of theta and Sigma, on standardised columns. NumPy, so it compiles nothing."""

from typing import NamedTuple

import numpy as np

from jaxgibbs.analysis.likelihood import Evidence, expected_gram, prior_power, scatter
from jaxgibbs.priors import Canonical

_SINGULAR = 1e-11  # an eigenvalue of the correlations
_MOST_INNER_STEPS = 500
_LARGEST_DENSE_JACOBIAN = 30


class Search(NamedTuple):
    """Where a search for the mode stopped."""

    theta: np.ndarray
    Sigma: np.ndarray
    iterations: int
    converged: bool


def pack(theta: np.ndarray, Sigma: np.ndarray) -> np.ndarray:
    """Return theta and the upper triangle of Sigma, by rows, as one vector."""
    return np.concatenate([theta, Sigma[np.triu_indices(len(theta))]])


def unpack(vector: np.ndarray, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Undo `pack`; the vector may be JAX's."""
    places = np.zeros((p, p), int)
    places[np.triu_indices(p)] = np.arange(p, len(vector))
    return vector[:p], vector[np.maximum(places, places.T)]


def is_singular(Sigma: np.ndarray) -> bool:
    return not np.linalg.eigvalsh(Sigma)[0] > _SINGULAR


def run_em(evidence: Evidence, prior: Canonical, tolerance: float, max_iterations: int) -> Search:
    """Iterate from independent columns until no parameter moves by `tolerance`."""
    p = len(prior.mean)
    theta, Sigma = np.zeros(p), np.eye(p)
    for iteration in range(1, max_iterations + 1):
        before = pack(theta, Sigma)
        theta, Sigma = em_step(evidence, prior, theta, Sigma)
        if is_singular(Sigma):
            break
        # Near a singular Sigma the steps are small only because its smallest variance is.
        room = min(1e3 * np.linalg.eigvalsh(Sigma)[0], 1) ** 0.5
        if np.abs(pack(theta, Sigma) - before).max() < tolerance * room:
            return Search(theta, Sigma, iteration, True)
    return Search(theta, Sigma, iteration, False)


def em_step(
    evidence: Evidence, prior: Canonical, theta: np.ndarray, Sigma: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the complete-data mode given the expected Gram matrix.

    Under a prior that is not conjugate, the mode is found by maximising over each part in turn.
    """
    gram, n = expected_gram(evidence, theta, np.linalg.inv(Sigma)), evidence.num_rows
    conjugate = not (prior.precision.any() or prior.half_t_weight)
    for _ in range(1 if conjugate else _MOST_INNER_STEPS):
        before, omega = Sigma, np.linalg.inv(Sigma)
        theta = np.linalg.solve(
            Sigma @ prior.precision + (n + prior.kappa) * np.eye(len(theta)),
            Sigma @ prior.precision @ prior.mean + gram[0, 1:] + prior.kappa * prior.mean,
        )
        half_t = (prior.df + 1) / 2 / (prior.half_t_weight * np.diag(omega) + prior.half_t_rate)
        from_mean = prior.kappa * np.outer(theta - prior.mean, theta - prior.mean)
        scale = prior.scale + 2 * prior.half_t_weight * np.diag(half_t) + from_mean
        Sigma = (scatter(gram, theta) + scale) / (n + prior_power(prior))
        if np.abs(Sigma - before).max() < 1e-14 or is_singular(Sigma):
            break
    return theta, Sigma


def worst_fraction(
    evidence: Evidence,
    prior: Canonical,
    theta: np.ndarray,
    Sigma: np.ndarray,
    tolerance: float = 1e-5,
) -> tuple[float, np.ndarray]:
    """Return the largest eigenvalue of EM's Jacobian at the mode, and its packed unit eigenvector.

    That Jacobian is the fraction of missing information (Dempster, Laird and Rubin 1977).
    """
    from scipy.sparse.linalg import LinearOperator, eigs

    mode, p = pack(theta, Sigma), len(theta)
    size, step = len(mode), 1e-4 * np.linalg.eigvalsh(Sigma)[0]
    if not evidence.blocks:
        return 0.0, np.zeros(size)

    def times(vector: np.ndarray) -> np.ndarray:
        ends = (unpack(mode + sign * step * vector.ravel(), p) for sign in (1, -1))
        ahead, behind = (pack(*em_step(evidence, prior, *end)) for end in ends)
        return (ahead - behind) / (2 * step)

    if size <= _LARGEST_DENSE_JACOBIAN:
        values, vectors = np.linalg.eig(np.stack([times(unit) for unit in np.eye(size)], axis=1))
    else:
        start = np.random.default_rng(0).normal(size=size) / size**0.5
        operator = LinearOperator((size, size), times, dtype=float)
        values, vectors = eigs(operator, k=1, which="LR", v0=start, tol=tolerance)
    worst = np.argmax(values.real)
    direction = vectors[:, worst]
    direction = (direction / direction[np.argmax(np.abs(direction))]).real
    return float(np.clip(values[worst].real, 0, 1)), direction / np.linalg.norm(direction)
