import jax
import numpy as np
import pytest
from scipy import stats

from jaxgibbs.kernels import variates

COUNT = 400_000
PRECISIONS = pytest.mark.parametrize("dtype", [np.float64, np.float32])


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def assert_independent(x):
    """No row, nor its square, is correlated with another row or its square."""
    row = np.tile(np.arange(len(x)), 2)
    correlations = np.corrcoef(np.vstack([x, x**2]))[row[:, None] < row]
    limit = stats.norm.isf(1e-3 / 2 / len(correlations))
    assert abs(correlations).max() < limit / np.sqrt(x.shape[1])


def test_keys_are_derived_as_jax_derives_them():
    key, words = jax.random.key(7), jax.random.key_data
    assert (words(variates.fold_in(key, 123)) == words(jax.random.fold_in(key, 123))).all()
    assert (words(variates.split(key, 3)) == words(jax.random.split(key, 3))).all()


def test_log_is_right_to_rounding():
    x = np.concatenate([np.logspace(-300, 300, 5000), 1 + np.linspace(-0.5, 0.5, 5000)])
    np.testing.assert_allclose(jax.jit(variates.log)(x), np.log(x), rtol=2e-15)


@PRECISIONS
def test_normals_are_normal_and_independent_across_indices_streams_and_keys(dtype):
    draw = jax.jit(lambda key, stream: variates.normal_at(key, stream, np.arange(COUNT), dtype))
    keys = variates.split(jax.random.key(0))
    x = np.array([draw(keys[0], 0), draw(keys[0], 2), draw(keys[1], 0)])
    assert x.dtype == dtype
    assert stats.kstest(x.ravel(), "norm").pvalue > 1e-3
    assert stats.binomtest(int((abs(x) > 3.5).sum()), x.size, 2 * stats.norm.sf(3.5)).pvalue > 1e-3
    assert_independent(np.vstack([x, np.roll(x[0], 1)]))


@PRECISIONS
def test_uniforms_are_independent_across_neighbouring_streams_and_keys(dtype):
    draw = jax.jit(lambda key, stream: variates.uniform_at(key, stream, np.arange(COUNT), dtype))
    keys = [jax.random.wrap_key_data(np.uint32(words)) for words in ([0, 0], [0, 1], [1, 0])]
    u = np.array([draw(key, stream) for key in keys for stream in (0, 1)], float)
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3
    # A stream or a key that only shifted the counter would repeat its neighbour a step later.
    assert_independent(np.vstack([u, np.roll(u, 1, axis=1)]) - 0.5)


@PRECISIONS
def test_gammas_follow_their_law_at_every_shape(dtype):
    shapes = np.array([0.3, 0.5, 1, 1.5, 7, 300, 5e5], dtype)
    draws = jax.jit(variates.gamma)(jax.random.key(1), np.repeat(shapes[:, None], 50_000, 1))
    for shape, row in zip(shapes, np.asarray(draws, float), strict=True):
        assert stats.kstest(row, stats.gamma(float(shape)).cdf).pvalue > 1e-4


def test_a_bad_shape_gives_nan_and_does_not_hang():
    draws = jax.jit(variates.gamma)(jax.random.key(1), np.array([0, -1, np.nan, np.inf]))
    assert np.isnan(draws).all()
