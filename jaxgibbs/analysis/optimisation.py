"""The mode of theta and Sigma by gradients, and the curvature there, on standardised columns."""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgibbs.analysis.em import Search, is_singular, pack, unpack
from jaxgibbs.analysis.likelihood import Evidence, invert, log_likelihood, log_prior
from jaxgibbs.engine.compiling import numerics
from jaxgibbs.errors import InputError, import_extra
from jaxgibbs.priors import Canonical

_RESTART_EVERY = 20


class _Frame(NamedTuple):
    """A point, and the coordinates in which its columns are independent and of unit variance."""

    theta: Any
    root: Any  # lower triangular: Omega = root root'
    half: Any  # its inverse: Sigma = half' half


def run_optimizer(
    evidence: Evidence, prior: Canonical, optimizer: Any, tolerance: float, max_iterations: int
) -> Search:
    """Climb from independent columns until the log density a row has a gradient below `tolerance`.

    The free parameters are theta and Omega's Cholesky factor, with the log of its diagonal. Strong
    correlations scale these badly, so the default optimizer restarts in the frame of its latest
    point. Another one is never restarted, since it may follow a schedule.
    """
    stretch = _RESTART_EVERY if optimizer is None else max_iterations
    optimizer, p = _default_optimizer() if optimizer is None else optimizer, len(prior.mean)
    if not isinstance(optimizer, import_extra("optax", "optax").GradientTransformation):
        raise InputError(f"`optimizer` is {optimizer!r}. Give one of optax's, as optax.adam(0.01).")
    frame, Sigma, slope, iterations = (
        _Frame(np.zeros(p), np.eye(p), np.eye(p)),
        np.eye(p),
        np.inf,
        0,
    )
    with numerics():
        evidence, prior = jax.device_put((evidence, prior))
        while slope >= tolerance and iterations < max_iterations and not is_singular(Sigma):
            free = jnp.asarray(np.zeros(p * (p + 3) // 2))
            state = jax.tree.map(_strongly_typed, optimizer.init(free))
            for _ in range(min(stretch, max_iterations - iterations)):
                moved, state, gradient = _step(optimizer, evidence, prior, frame, free, state)
                if not (slope := float(gradient)) >= tolerance:
                    break
                free, iterations = moved, iterations + 1
            theta, root = map(np.asarray, _theta_and_root(frame, free))
            if not (np.isfinite(slope) and np.isfinite(root).all() and np.diag(root).all()):
                return Search(theta, np.full((p, p), np.nan), iterations, False)
            frame = _Frame(theta, root, np.linalg.inv(root))
            Sigma = frame.half.T @ frame.half
    return Search(frame.theta, Sigma, iterations, slope < tolerance)


def information(
    evidence: Evidence, prior: Canonical, theta: np.ndarray, Sigma: np.ndarray
) -> np.ndarray:
    """Return minus the Hessian of the log density, in the parameters as `pack` orders them."""
    with numerics():
        return -np.asarray(_hessian(evidence, prior, pack(theta, Sigma)))


@cache
def _default_optimizer() -> Any:
    return import_extra("optax", "optax").lbfgs()


def _strongly_typed(leaf: Any) -> Array:
    return jnp.asarray(leaf, jnp.asarray(leaf).dtype)


def _log_density(evidence: Evidence, prior: Canonical, *point: Any) -> Array:
    return log_likelihood(evidence, *point) + log_prior(prior, *point)


@jax.jit
def _theta_and_root(frame: _Frame, free: Any) -> tuple[Array, Array]:
    shift, entries = unpack(free, len(frame.theta))
    factor = jnp.tril(entries, -1) + jnp.diag(jnp.exp(jnp.diag(entries)))
    return frame.theta + shift @ frame.half, frame.root @ factor


@partial(jax.jit, static_argnums=0)
def _step(
    optimizer: Any, evidence: Evidence, prior: Canonical, frame: _Frame, free: Array, state: Any
) -> tuple[Array, Any, Array]:
    def loss(free: Array) -> Array:
        theta, root = _theta_and_root(frame, free)
        point = theta, root @ root.T, 2 * jnp.log(jnp.diag(root)).sum()
        return -_log_density(evidence, prior, *point) / evidence.num_rows

    value, gradient = jax.value_and_grad(loss)(free)
    update = import_extra("optax", "optax").with_extra_args_support(optimizer).update
    change, state = update(gradient, state, free, value=value, grad=gradient, value_fn=loss)
    return free + change, jax.tree.map(_strongly_typed, state), jnp.abs(gradient).max()


@jax.jit
def _hessian(evidence: Evidence, prior: Canonical, mode: Array) -> Array:
    def density(vector: Any) -> Array:
        theta, Sigma = unpack(vector, len(prior.mean))
        return _log_density(evidence, prior, theta, *invert(Sigma))

    # A column at a time, so that memory stays that of one gradient.
    _, times = jax.linearize(jax.grad(density), mode)
    return lax.map(times, jnp.eye(len(mode)))
