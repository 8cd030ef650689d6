"""The draws of the analysis's own parameters, given the completed design.

    eta = X beta + offset + Z b_cluster,    beta ~ N(centre, s^2 I),    b ~ N(0, Psi)

sigma and each block of Psi have Huang and Wand's prior, whose auxiliary variables are drawn just
before they are used. Cox's baseline hazard is constant on pieces, each with a gamma prior.

beta and b move by `kernels.newton`, which is an exact draw in a linear regression. As they can be
nearly collinear, b moves with beta, by -H times its step: H = (Z'WZ + Psi^-1)^-1 Z'WX in each
cluster, with W a fixed guess at the rows' curvatures. In a linear regression that integrates b out.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgibbs.kernels import forms, variates
from jaxgibbs.kernels.arrays import long_product, matmul, once, rows_at, sums_by_code
from jaxgibbs.kernels.linalg import cholesky_pair, inverse
from jaxgibbs.kernels.newton import Expansion, newton_move, newton_step, normal_step
from jaxgibbs.kernels.variates import log
from jaxgibbs.models.compatible.likelihood import Likelihood, random_columns, row_coefficients
from jaxgibbs.models.compatible.records import Parameters, Prior, Random, Regression
from jaxgibbs.models.flexible.records import bounded_exp

_MOVES, _SHORTEST = 3, 0.03  # of a move: the least share of the Newton step that it takes
_CLIMBS, _LONGEST_CLIMB = 12, 2.0  # towards the mode, at the start; in eta
_START_SPREAD, _FIRST_EFFECT_PRECISION = 2.0, 4.0
_RESCALINGS = 0.03, 1.0  # the range of the steps of a random effect's log spread


def first_parameters(
    key: Array, family: str, prior: Prior, regression: Regression, design: Array
) -> Parameters:
    """Scatter beta widely around its mode, with no random effects."""
    dtype, random, events = design.dtype, regression.random, regression.events
    start = Parameters(
        regression.centre,
        jnp.ones((), dtype) if family == "linear" else None,
        None if events is None else jnp.ones_like(events),
        random and jnp.zeros((len(random.basis), len(random.exists)), dtype),
        random and _FIRST_EFFECT_PRECISION * jnp.eye(len(random.basis), dtype=dtype),
    )
    likelihood = Likelihood.of(family, regression, start, regression.y)
    eta, x = predictors(regression, start, design), _fixed_columns(regression, design)
    unit = jnp.eye(len(regression.basis), dtype=dtype) / prior.coefficient_sd**2
    expand = _along(likelihood, eta, x, unit, jnp.zeros_like(regression.centre))

    def climb(_: Array, step: Array) -> Array:
        full = newton_step(expand(step))
        return step + full / jnp.maximum(jnp.abs(x @ full).max() / _LONGEST_CLIMB, 1)

    step = jnp.zeros_like(regression.centre)[:, None]
    step = step if family == "linear" else forms.repeat(0, _CLIMBS, climb, step)
    step += normal_step(expand(step), _START_SPREAD * variates.normal(key, step.shape, dtype))
    return start._replace(coefficients=start.coefficients + step[:, 0])


def predictors(regression: Regression, parameters: Parameters, design: Array) -> Array:
    return once(jnp.sum(design * row_coefficients(regression, parameters, design.shape[1]), axis=1))


def draw_parameters(
    key: Array, family: str, prior: Prior, regression: Regression, design: Array, y: Array,
    parameters: Parameters,
) -> Parameters:  # fmt: skip
    keys = variates.split(key, 5)
    likelihood = Likelihood.of(family, regression, parameters, y)
    parameters = _draw_coefficients(keys[0], prior, regression, design, likelihood, parameters)
    if random := regression.random:
        z, eta = random_columns(regression, design), predictors(regression, parameters, design)
        effects = _draw_effects(keys[1], random, z, eta, likelihood, parameters)
        parameters = parameters._replace(effects=effects)
        eta = predictors(regression, parameters, design)
        parameters = _draw_spreads(keys[2], keys[3], prior, random, z, eta, likelihood, parameters)
    eta, counted = predictors(regression, parameters, design), regression.counted
    if family == "linear":
        count = counted.sum(dtype=y.dtype)
        squares = jnp.sum(jnp.where(counted, (y - eta) ** 2 + prior.least_variance, 0))
        gammas = variates.gamma(keys[4], jnp.stack([prior.df + 1, prior.df + count]) / 2)
        auxiliary = gammas[0] / (prior.df * parameters.precision + prior.spread**-2)
        return parameters._replace(precision=gammas[1] / (prior.df * auxiliary + squares / 2))
    if family == "cox":
        at_risk = long_product(jnp.where(counted, bounded_exp(eta), 0), regression.exposures)
        gammas = variates.gamma(keys[4], prior.hazard_shape + regression.events)
        return parameters._replace(hazards=gammas / (prior.hazard_shape + at_risk))
    return parameters


def absorbing(
    random: Random, z: Array, likelihood: Likelihood, parameters: Parameters
) -> Callable[[Array], Array]:
    """Return the map from changes (n, U) of eta to those (d, U, C) of b that would mimic them."""
    weights = likelihood.weights
    if likelihood.family != "linear":
        weights = jnp.where(weights > 0, random.weight, 0)
    weighted = once(z * weights[:, None])
    spread = inverse(_by_cluster(random, weighted, z) + parameters.effect_precision[..., None])
    return lambda changes: once(matmul(spread, _by_cluster(random, weighted, changes)))


def effect_log_prior(parameters: Parameters, effects: Array) -> Array:
    """Return the log density (..., C) of effects (d, ..., C), but for a constant."""
    return -jnp.sum(effects * jnp.tensordot(parameters.effect_precision, effects, 1), axis=0) / 2


def effects_on_rows(random: Random, z: Array, effects: Array) -> Array:
    """Return Z b (n, U), for effects (d, U, C)."""
    return jnp.sum(z[:, :, None] * rows_at(effects.transpose(2, 0, 1), random.clusters), axis=1)


def _fixed_columns(regression: Regression, design: Array) -> Array:
    return once(design[:, : len(regression.basis)] @ regression.basis)


def _by_cluster(random: Random, left: Array, right: Array) -> Array:
    """Return each cluster's left' right, (a, b, C)."""
    products = once((left[:, :, None] * right[:, None]).reshape(len(left), -1))
    sums = sums_by_code(products, random.clusters, len(random.exists))
    return sums.T.reshape(left.shape[1], right.shape[1], -1)


def _along(
    likelihood: Likelihood, eta: Array, x: Array, curvature: Array, gradient: Array
) -> Callable[[Array], Expansion]:
    """Expand the posterior of a step (k, 1) along x, whose log prior has these derivatives at 0."""

    def expand(step: Array) -> Expansion:
        moved, pull = once((eta + x @ step[:, 0], curvature @ step[:, 0]))
        first, second = once(likelihood.derivatives(moved))
        # Differences are summed, so that a long table's total keeps its digits.
        gain = jnp.sum(likelihood.logs(moved) - likelihood.logs(eta))
        return Expansion(
            (gain + step[:, 0] @ (gradient - pull / 2))[None],
            (first @ x + gradient - pull)[:, None],
            (long_product(once(x.T * second), x) + curvature)[..., None],
        )

    return expand


def _moved(key: Array, family: str, expand: Callable[[Array], Expansion], x: Array) -> Array:
    if family == "linear":
        return x + normal_step(expand(x), variates.normal(key, x.shape, x.dtype))

    def move(number: Array, x: Array) -> Array:
        own, batch = variates.fold_in(key, number), variates.positions(x.shape[1:])
        uniform, length = (variates.uniform_at(own, at, batch, x.dtype) for at in (2, 3))
        noise = variates.normal(own, x.shape, x.dtype)
        return newton_move(expand, x, noise, uniform, 1 - _SHORTEST ** (length**2))

    return forms.repeat(0, _MOVES, move, x)


def _draw_coefficients(
    key: Array, prior: Prior, regression: Regression, design: Array, likelihood: Likelihood,
    parameters: Parameters,
) -> Parameters:  # fmt: skip
    beta, x = parameters.coefficients, _fixed_columns(regression, design)
    curvature = jnp.eye(len(beta), dtype=x.dtype) / prior.coefficient_sd**2
    gradient, eta = (
        curvature @ (regression.centre - beta),
        predictors(regression, parameters, design),
    )
    if random := regression.random:
        z = random_columns(regression, design)
        mimic = absorbing(random, z, likelihood, parameters)(x)
        pulled = jnp.tensordot(parameters.effect_precision, mimic, 1)
        x = once(x - effects_on_rows(random, z, mimic))
        curvature += jnp.einsum("aic,ajc->ij", mimic, pulled)
        gradient += jnp.einsum("aic,ac->i", pulled, parameters.effects)
    expand = _along(likelihood, eta, x, curvature, gradient)
    step = once(_moved(key, likelihood.family, expand, jnp.zeros_like(beta)[:, None])[:, 0])
    effects = random and parameters.effects - jnp.einsum("aic,i->ac", mimic, step)
    return parameters._replace(coefficients=beta + step, effects=effects)


def _draw_effects(
    key: Array, random: Random, z: Array, eta: Array, likelihood: Likelihood, parameters: Parameters
) -> Array:
    omega, d = parameters.effect_precision, z.shape[1]

    def expand(effects: Array) -> Expansion:
        moved = eta + effects_on_rows(random, z, (effects - parameters.effects)[:, None])[:, 0]
        first, second = likelihood.derivatives(moved := once(moved))
        outer = (z[:, :, None] * z[:, None]).reshape(len(z), -1)
        terms = [likelihood.logs(moved)[:, None], first[:, None] * z, second[:, None] * outer]
        sums = sums_by_code(once(jnp.hstack(terms)), random.clusters, len(random.exists)).T
        return Expansion(
            sums[0] + effect_log_prior(parameters, effects),
            sums[1 : 1 + d] - omega @ effects,
            sums[1 + d :].reshape(d, d, -1) + omega[..., None],
        )

    return _moved(key, likelihood.family, expand, parameters.effects)


def _draw_spreads(
    key: Array, move_key: Array, prior: Prior, random: Random, z: Array, eta: Array,
    likelihood: Likelihood, parameters: Parameters,
) -> Parameters:  # fmt: skip
    """Draw Psi given b. Then rescale each effect with its spread, which serves small spreads."""
    dtype, together, omega = z.dtype, random.together, parameters.effect_precision
    effects, sizes = parameters.effects * random.exists, together.sum(axis=1, dtype=dtype)
    earlier, prior_df = jnp.tril(together, -1), prior.df + sizes - 1
    df = prior_df + random.exists.sum(dtype=dtype) - earlier.sum(axis=1, dtype=dtype)
    gammas = variates.gamma(key, jnp.stack([prior.df + sizes, df]) / 2)
    scales = 2 * prior.df * gammas[0] / (prior.df * jnp.diag(omega) + prior.spread**-2)
    scatter = jnp.where(together, effects @ effects.T, 0) + jnp.diag(scales)
    bartlett = jnp.where(earlier, variates.normal(move_key, omega.shape, dtype), 0)
    root = cholesky_pair(scatter[..., None])[1][..., 0].T @ (
        bartlett + jnp.diag(jnp.sqrt(2 * gammas[1]))
    )
    omega, at = root @ root.T, variates.positions(sizes.shape)

    least, most = _RESCALINGS
    steps = least * (most / least) ** variates.uniform_at(move_key, 2, at, dtype)
    steps = once(steps * variates.normal_at(move_key, 3, at, dtype))
    gains = -prior_df * steps - scales * jnp.diag(omega) * jnp.expm1(-2 * steps) / 2
    needed, factors = log(variates.uniform_at(move_key, 5, at, dtype)) - gains, []
    changes = once(z * rows_at(effects.T, random.clusters) * jnp.expm1(steps))
    for a, change in enumerate(changes.T):
        accepted = jnp.sum(likelihood.logs(eta + change) - likelihood.logs(eta)) > needed[a]
        eta = once(jnp.where(accepted, eta + change, eta))
        factors.append(jnp.where(accepted, jnp.exp(steps[a]), np.ones((), dtype)))
    factor = jnp.stack(factors)
    return parameters._replace(
        effects=effects * factor[:, None], effect_precision=omega / jnp.outer(factor, factor)
    )
