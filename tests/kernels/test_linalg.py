import jax
import numpy as np
import pytest

from jaxgibbs.kernels import linalg


@pytest.mark.parametrize("strategy", ["looped", "library"])
@pytest.mark.parametrize(("p", "chains"), [(1, 2), (5, 3), (70, 1)])
def test_factors_and_inverses_agree_with_numpy(strategy, p, chains):
    half = np.random.default_rng(0).standard_normal((chains, p, p + 2))
    matrices = half @ half.transpose(0, 2, 1)
    lower = np.linalg.cholesky(matrices)

    @jax.jit
    def compute(matrix):
        factor, inverted = getattr(linalg, f"{strategy}_cholesky_pair")(matrix)
        upper = getattr(linalg, f"{strategy}_upper_inverse")(factor.transpose(1, 0, 2))
        return factor, inverted, upper.transpose(1, 0, 2)

    with jax.enable_x64(True):
        found = np.array(compute(matrices.transpose(1, 2, 0))).transpose(0, 3, 1, 2)
        assert np.isnan(compute(-matrices.transpose(1, 2, 0))[0]).any()
    np.testing.assert_allclose(found, [lower, *[np.linalg.inv(lower)] * 2], atol=1e-10)
