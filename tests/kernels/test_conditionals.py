"""The public kernels against their exact laws, jitted and vmapped as a user would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgibbs as jg
from tests.tolerances import assert_mean

SIGMA = np.array([[4.0, 1.7, -2.0], [1.7, 1.0, -0.9], [-2.0, -0.9, 2.0]])
THETA = np.array([1.0, -2.0, 0.5])
ROWS = np.random.default_rng(0).multivariate_normal(THETA, SIGMA, 12)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def many(kernel, *arguments):
    keys = jax.random.split(jax.random.key(0), 20_000)
    return np.asarray(jax.jit(jax.vmap(lambda key: kernel(key, *arguments)))(keys))[None]


def assert_normal(draws, mean, covariance):
    error = draws - mean
    assert_mean(error, 0)
    assert_mean(error[..., None] * error[..., None, :], covariance)


@pytest.fixture
def prior():
    given = jg.priors.SemiConjugate([0, 1, 2], SIGMA[::-1, ::-1], 7, 2 * np.eye(3))
    return jg.models.normal.prepare(ROWS, given)[0]


def test_theta(prior):
    before, omega = np.linalg.inv(SIGMA[::-1, ::-1]), np.linalg.inv(SIGMA)
    covariance = np.linalg.inv(before + len(ROWS) * omega)
    mean = covariance @ (before @ [0, 1, 2] + omega @ ROWS.sum(axis=0))
    assert_normal(many(jg.kernels.draw_theta, prior, ROWS, SIGMA), mean, covariance)


def test_sigma(prior):
    scale, df = 2 * np.eye(3) + (ROWS - THETA).T @ (ROWS - THETA), 7 + len(ROWS)
    draws = many(jg.kernels.draw_sigma, prior, ROWS, THETA)
    assert_mean(draws, scale / (df - 4))
    assert_mean(np.linalg.inv(draws), df * np.linalg.inv(scale))


def test_missing_cells():
    y = np.array([[np.nan, 0.3, np.nan], [1.0, 2.0, 3.0], [np.nan] * 3])
    draws = many(jg.kernels.draw_missing, y, ~np.isnan(y), THETA, SIGMA)
    slopes = SIGMA[::2, 1] / SIGMA[1, 1]
    conditional = SIGMA[::2, ::2] - np.outer(slopes, SIGMA[1, ::2])
    assert_normal(draws[:, :, 0, ::2], THETA[::2] + slopes * (0.3 - THETA[1]), conditional)
    assert_normal(draws[:, :, 2], THETA, SIGMA)
    assert (draws[..., ~np.isnan(y)] == y[~np.isnan(y)]).all()


def test_the_plain_step_scans_in_single_precision_with_default_settings():
    y = np.where(np.eye(12, 3, dtype=bool), np.nan, ROWS)
    with jax.enable_x64(False):
        model = jg.models.normal
        prior, data = model.prepare(y)

        def chain(keys):
            start = model.init(keys[0], prior, data)
            return jax.lax.scan(lambda s, k: (model.step(k, prior, data, s), s.y), start, keys[1:])

        _, tables = jax.jit(chain)(jax.random.split(jax.random.key(0), 20))
    assert tables.dtype == jnp.float32
    assert np.isfinite(tables).all()
    assert ((np.ptp(np.asarray(tables), axis=0) > 0) == np.isnan(y)).all()
