"""The textbook Gibbs sweep of one chain, in covariance form, on standardised columns."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from jaxgibbs.priors import Canonical
from jaxgibbs.reference._problem import Pattern, Problem


class State(NamedTuple):
    theta: np.ndarray  # (p,)
    Sigma: np.ndarray  # (p, p)


def init(rng: Generator, problem: Problem) -> State:
    """Start at a random point, more widely spread than the posterior."""
    p = problem.center.size
    return State(rng.standard_normal(p), np.diag(np.exp(rng.uniform(-1, 1, p))))


def sweep(rng: Generator, problem: Problem, state: State) -> State:
    """Draw Y_miss, theta, the half-t prior's g and Sigma, each given all the others."""
    y = draw_missing(rng, problem.y, problem.patterns, state)
    omega = np.linalg.inv(state.Sigma)
    theta = draw_theta(rng, problem.prior, y, omega)
    prior_scale = draw_prior_scale(rng, problem.prior, omega)
    return State(theta, draw_sigma(rng, problem.prior, prior_scale, y, theta))


def draw_missing(
    rng: Generator, y: np.ndarray, patterns: list[Pattern], state: State
) -> np.ndarray:
    """Return a completed copy of y (n, p).

    y_m | y_o ~ N(theta_m + B'(y_o - theta_o), Sigma_mm - Sigma_mo B), B = Sigma_oo^-1 Sigma_om.
    """
    theta, sigma = state
    completed = y.copy()
    for rows, o, m, values in patterns:
        cross = sigma[o[:, None], m]
        slopes = np.linalg.solve(sigma[o[:, None], o], cross)
        factor = np.linalg.cholesky(sigma[m[:, None], m] - cross.T @ slopes)
        noise = rng.standard_normal((rows.size, m.size)) @ factor.T
        completed[rows[:, None], m] = theta[m] + (values - theta[o]) @ slopes + noise
    return completed


def draw_theta(rng: Generator, prior: Canonical, y: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Draw theta | Y, Sigma ~ N(V (P0 mean + Omega sum_i y_i), V), where V = (P0 + n Omega)^-1.

    P0 = precision + kappa Omega is the prior's precision.
    """
    prior_precision = prior.precision + prior.kappa * omega
    covariance = np.linalg.inv(prior_precision + len(y) * omega)
    mean = covariance @ (prior_precision @ prior.mean + omega @ y.sum(axis=0))
    return mean + np.linalg.cholesky(covariance) @ rng.standard_normal(mean.size)


def draw_prior_scale(rng: Generator, prior: Canonical, omega: np.ndarray) -> np.ndarray:
    """Return scale + 2 w diag(g), with g_j | Sigma ~ Gamma((df + 1) / 2, w Omega_jj + rate_j)."""
    if not prior.half_t_weight:
        return prior.scale
    rate = prior.half_t_weight * np.diag(omega) + prior.half_t_rate
    g = rng.gamma((prior.df + 1) / 2, 1 / rate)
    return prior.scale + 2 * prior.half_t_weight * np.diag(g)


def draw_sigma(
    rng: Generator, prior: Canonical, prior_scale: np.ndarray, y: np.ndarray, theta: np.ndarray
) -> np.ndarray:
    """Draw Sigma | Y, theta ~ IW(df + n + [kappa > 0], prior_scale + S + kappa d d').

    S is the scatter of the rows about theta, and d = theta - mean.
    """
    residuals, offset = y - theta, theta - prior.mean
    scale = prior_scale + residuals.T @ residuals + prior.kappa * np.outer(offset, offset)
    return draw_inverse_wishart(rng, prior.df + len(y) + (prior.kappa > 0), scale)


def draw_inverse_wishart(rng: Generator, df: float, scale: np.ndarray) -> np.ndarray:
    """Draw L (A A')^-1 L', where L L' = scale and A is Bartlett's factor of a Wishart(df, I)."""
    p = len(scale)
    bartlett = np.tril(rng.standard_normal((p, p)), -1)
    np.fill_diagonal(bartlett, np.sqrt(rng.chisquare(df - np.arange(p))))
    root = np.linalg.solve(bartlett, np.linalg.cholesky(scale).T)
    return root.T @ root
