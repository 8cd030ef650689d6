"""Our sampler under NumPyro, and NumPyro's samplers on our model."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, HMCGibbs
from scipy import stats

import jaxgibbs as jg
from tests.tolerances import assert_same_mean

TABLE = np.random.default_rng(0).multivariate_normal([1, -2], [[1, 1.6], [1.6, 4]], 24)
TABLE[:6, 0] = TABLE[6:11, 1] = np.nan
MU0, S0 = np.array([0.0, -1.0]), np.array([[3.0, 1.0], [1.0, 6.0]])
PRIOR = jg.priors.SemiConjugate(MU0, 0.25 * np.eye(2), 5, S0)


def parameters():
    """PRIOR, with Sigma ~ IW(5, S0) built from Bartlett's decomposition."""
    theta = numpyro.sample("theta", dist.Normal(MU0, 0.5).to_event(1))
    a, c = jnp.sqrt(numpyro.sample("chi2", dist.Chi2(np.array([5.0, 4.0])).to_event(1)))
    b = numpyro.sample("below", dist.Normal())
    half = jnp.array([[1 / a, 0], [-b / (a * c), 1 / c]]) @ np.linalg.cholesky(S0).T
    return theta, numpyro.deterministic("Sigma", half.T @ half)


@pytest.fixture(scope="module")
def ours():
    return jg.sample(TABLE, PRIOR, num_samples=5000, seed=1).draws


def assert_same_posterior(draws, ours):
    """Compare first and second moments of theta and Sigma."""

    def moments(draws):
        theta, Sigma = (np.asarray(draws[name], float) for name in ("theta", "Sigma"))
        x = np.concatenate([theta, Sigma[..., 0], Sigma[..., 1, 1:]], axis=-1)
        return np.concatenate([x, (x - x.mean(axis=(0, 1))) ** 2], axis=-1)

    assert_same_mean(moments(draws), moments(ours))


def sampled(kernel, num_samples, **options):
    mcmc = MCMC(kernel, num_warmup=300, num_samples=num_samples, progress_bar=False, **options)
    mcmc.run(jax.random.key(1))
    return mcmc.get_samples(group_by_chain=True)


@pytest.mark.slow
def test_nuts_on_incomplete_rows_agrees_with_our_sampler(ours):
    def model():
        theta, Sigma = parameters()
        with numpyro.plate("rows", len(TABLE)):
            numpyro.sample("y", jg.numpyro.IncompleteNormal(theta, Sigma), obs=TABLE)

    assert_same_posterior(sampled(NUTS(model), 4000), ours)


@pytest.mark.slow
def test_our_missing_cells_are_the_gibbs_step_of_hmcgibbs(ours):
    cells = jg.numpyro.MissingCells(TABLE)

    def model():
        cells.observe(*parameters())

    draws = sampled(HMCGibbs(NUTS(model), cells.gibbs_fn(model), [cells.site]), 4000)
    assert draws["missing"].shape == (1, 4000, 11)
    assert_same_posterior(draws, ours)


@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_our_sampler_is_a_kernel_of_mcmc(ours, method):
    draws = sampled(jg.numpyro.GibbsKernel(TABLE, PRIOR), 4000, num_chains=2, chain_method=method)
    assert draws["Sigma"].shape == (2, 4000, 2, 2)
    assert abs(np.corrcoef(*draws["theta"][..., 0])[0, 1]) < 0.1
    assert_same_posterior(draws, ours)


def test_arviz_reads_a_run_of_our_kernel():
    kernel = jg.numpyro.GibbsKernel(TABLE, PRIOR)
    mcmc = MCMC(kernel, num_warmup=5, num_samples=20, thinning=2, progress_bar=False)
    mcmc.run(jax.random.key(0))
    posterior = pytest.importorskip("arviz").from_numpyro(mcmc).posterior
    np.testing.assert_array_equal(posterior["Sigma"][0], mcmc.get_samples()["Sigma"])


@pytest.mark.slow
def test_parallel_chains_in_float64_start_where_they_are_told(ours, tmp_path):
    script = f"""
import numpyro
numpyro.set_host_device_count(2), numpyro.enable_x64()
import jax, numpy as np, jaxgibbs as jg
from numpy import array, nan
from jaxgibbs.priors import SemiConjugate
kernel = jg.numpyro.GibbsKernel(array({TABLE.tolist()}), {PRIOR!r})
mcmc = numpyro.infer.MCMC(kernel, num_warmup=0, num_samples=4100, num_chains=2, progress_bar=False)
start = dict(theta=array([[1.0, -2.0], [1e3, -2.0]]), Sigma=array([np.eye(2)] * 2))
mcmc.run(jax.random.PRNGKey(1), init_params=start)
assert mcmc.chain_method == "parallel"
np.savez("draws.npz", **mcmc.get_samples(group_by_chain=True))
"""
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    draws = dict(np.load(tmp_path / "draws.npz"))
    assert draws["theta"].dtype == np.float64
    assert draws["Sigma"][0, 0, 0, 0] < 10 < 1000 < draws["Sigma"][1, 0, 0, 0]
    assert_same_posterior({name: values[:, 100:] for name, values in draws.items()}, ours)


def test_the_density_of_an_incomplete_row_is_that_of_its_observed_cells():
    means, Sigma = np.arange(9.0).reshape(3, 3) / 5, 0.8 + np.diag([0.2, 1, 2])
    rows = np.array([[0.3, np.nan, -1], [np.nan] * 3, [1, 2, 3]])
    expected = [
        stats.multivariate_normal.logpdf(rows[0, ::2], means[0, ::2], Sigma[::2, ::2]),
        0,
        stats.multivariate_normal.logpdf(rows[2], means[2], Sigma),
    ]
    law = jg.numpyro.IncompleteNormal(means, Sigma, validate_args=True)
    np.testing.assert_allclose(law.log_prob(rows), expected, rtol=1e-5)
    assert law.shape((5,)) == jax.eval_shape(lambda: law.sample(jax.random.key(0), (5,))).shape
    with pytest.raises(jg.InputError, match="3 columns"):
        law.log_prob(rows[:, :1])
