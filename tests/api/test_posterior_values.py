"""`sample` against published values, exact answers, the plain sweep and the NumPy reference."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgibbs as jg
from jaxgibbs.studies.workloads import Workload
from tests.tolerances import assert_mean, assert_quantiles, assert_same_mean, correlations

GAPPY = Workload("gappy", 150, 4, 0.3).matrix() * [1, 10, 0.1, 3] + [0, 100, -5, 1]


def draw(data, prior=None, num_samples=5000, seed=0, **options):
    draws = jg.sample(data, prior, 4, 200, num_samples, seed=seed, **options).draws
    return draws["theta"], draws["Sigma"]


def features(theta, sigma):
    """Means, spreads and lag-1 products of the parameters."""
    x = np.concatenate([theta, np.log(np.diagonal(sigma, 0, -2, -1)), correlations(sigma)], axis=-1)
    centred = x - x.mean(axis=(0, 1))
    return np.concatenate([x, centred**2, centred * np.roll(centred, 1, axis=1)], axis=-1)


def test_reading_scores(shared_data):
    spread = [[625, 312.5], [312.5, 625]]
    prior = jg.priors.SemiConjugate([50, 50], spread, 4, spread)
    theta, sigma = draw(pd.read_csv(shared_data / "reading.csv"), prior)
    gain = theta[..., 1] - theta[..., 0]
    assert_quantiles(gain, [1.44, 6.61, 11.73], 0.005)
    assert_quantiles(correlations(sigma)[..., 0], [0.407, 0.686, 0.848], 0.0005)
    assert_mean(gain > 0, 0.9927)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_pima(shared_data, dtype):
    mu0 = np.array([120, 64, 26, 26])
    spread = (0.1 + 0.9 * np.eye(4)) * np.outer(mu0, mu0) / 4
    prior = jg.priors.SemiConjugate(mu0, spread, 6, spread)
    theta, sigma = draw(pd.read_csv(shared_data / "pima_missing.csv"), prior, dtype=dtype)
    mean = [123.46, 71.04, 29.34, 32.17]
    assert_mean(theta, mean, 0.005)
    assert_mean((theta - mean) ** 2, np.square([2.275, 0.821, 0.876, 0.450]))
    assert_mean(correlations(sigma), [0.226, 0.248, 0.191, 0.248, 0.236, 0.652], 0.0005)


def test_wing_lengths():
    wings = np.array([1.64, 1.70, 1.72, 1.74, 1.82, 1.82, 1.82, 1.90, 2.08])
    theta, sigma = draw(wings, jg.priors.SemiConjugate(1.9, 0.95**2, 1, 0.01))
    assert_quantiles(theta[..., 0], [1.710, 1.805, 1.901], 0.0005)
    assert_quantiles(np.sqrt(sigma[..., 0, 0]), [0.087, 0.132, 0.231], 0.0005)


def test_exact_conjugate_moments_on_complete_data():
    y, mu0, kappa0, nu0, S0 = Workload("", 20, 4, 0).matrix() + 3, np.arange(4), 3, 8, np.eye(4) + 1
    theta, sigma = draw(y, jg.priors.NormalInverseWishart(mu0, kappa0, nu0, S0))
    n, offset = len(y), y.mean(axis=0) - mu0
    kappa, df = kappa0 + n, nu0 + n
    scale = S0 + (n - 1) * np.cov(y.T) + kappa0 * n / kappa * np.outer(offset, offset)
    error = theta - (mu0 + n / kappa * offset)
    assert_mean(error, 0)
    assert_mean(error[..., None] * error[..., None, :], scale / (df - 5) / kappa)
    assert_mean(sigma, scale / (df - 5))
    assert_mean(np.linalg.inv(sigma), df * np.linalg.inv(scale))


@pytest.mark.parametrize(
    "prior", [None, jg.priors.Jeffreys(), jg.priors.Uniform(), jg.priors.Ridge(5)], ids=str
)
def test_agreement_with_the_reference(prior):
    theirs = jg.reference.sample(GAPPY, prior, 2, 50, 1000, seed=0).draws
    assert_same_mean(
        features(*draw(GAPPY, prior, overrelaxation=0)), features(*theirs.values()), 4.5
    )


def test_collapsed_and_plain_sweeps_agree_in_law():
    model = jg.models.normal
    with jax.enable_x64(True):
        prior, data = model.prepare(GAPPY[~np.isnan(GAPPY).all(axis=1)])

        def sweep(state, key):
            return model.step(key, prior, data, state), (state.theta, state.Sigma)

        def chain(keys):
            return jax.lax.scan(sweep, model.init(keys[0], prior, data), keys[1:])[1]

        plain = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), (4, 2601)))
        plain = [np.asarray(part)[:, 100:] for part in plain]
    assert_same_mean(features(*draw(GAPPY, overrelaxation=0)), features(*plain), 4.5)


def test_overrelaxation_keeps_the_posterior_and_speeds_a_slow_chain():
    y = Workload("half", 200, 4, 0.5).matrix()
    plain, relaxed = (features(*draw(y, overrelaxation=amount)) for amount in (0, None))
    assert_same_mean(plain[..., :28], relaxed[..., :28], 4.5)
    slowest = [jg.diagnostics.ess_bulk(x[..., :14]).min() for x in (plain, relaxed)]
    assert slowest[1] > 1.5 * slowest[0]


def test_shifting_and_scaling_columns_moves_each_draw_with_them():
    shift, scale = np.array([1e6, -3, 0, 7]), np.array([2, 1e-6, 1e9, 1])
    theta, sigma = draw(GAPPY, num_samples=300)
    moved_theta, moved_sigma = draw(GAPPY * scale + shift, num_samples=300)
    np.testing.assert_allclose((moved_theta - shift) / scale, theta, atol=1e-6)
    np.testing.assert_allclose(moved_sigma / np.outer(scale, scale), sigma, atol=1e-6)


def test_reordering_columns_and_rows_only_relabels_the_posterior():
    order = np.array([2, 0, 3, 1])
    theta, sigma = draw(GAPPY[::-1, order], seed=1)
    back = np.argsort(order)
    restored = features(theta[..., back], sigma[..., back, :][..., back])
    assert_same_mean(restored[..., :28], features(*draw(GAPPY))[..., :28], 4.5)


def test_imputations_follow_the_posterior_predictive_law():
    fit = jg.sample(GAPPY, num_samples=2000, seed=0)
    ours = np.array(list(fit.impute(800, seed=1)))[:, np.isnan(GAPPY)][None, :, :12]
    theirs = jg.reference.sample(GAPPY, None, 2, 50, 1200, seed=0).impute(800, seed=1)
    theirs = theirs[:, np.isnan(GAPPY)][None, :, :12]
    center = np.mean([ours, theirs], axis=(0, 1, 2))
    assert_same_mean(ours, theirs)
    assert_same_mean((ours - center) ** 2, (theirs - center) ** 2)
    means = fit.impute(2, seed=1).mean()[np.isnan(GAPPY)][:12]
    assert_mean(theirs, means, 0.02 * theirs.std(axis=1)[0])
