"""Every fit here has two columns and two components, so that they share compiled programs."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxgibbs as jg
from jaxgibbs.models.rows import Noise
from jaxgibbs.results.selection import spread_draws
from tests.problems import rows_for
from tests.tolerances import assert_mean

THETA = np.array([[10.0, 500.0], [14.0, 900.0]])
SIGMA = np.array([[[1, 80], [80, 1e4]], [[1, -60], [-60, 1e4]]])
NEW_ROWS = pd.DataFrame({"b": [np.nan, 700, np.nan, 690], "a": [12, np.nan, np.nan, 12.1]})


@pytest.fixture(scope="module")
def frame():
    generator = np.random.default_rng(0)
    rows = np.vstack([*map(generator.multivariate_normal, THETA, SIGMA, [80, 160])])
    return pd.DataFrame(rows, columns=["a", "b"]).mask(generator.random(rows.shape) < 0.2)


@pytest.fixture(scope="module")
def fit(frame):
    return jg.mixture(frame, 2, seed=1)


def test_known_components_are_recovered_in_order(fit):
    assert fit.converged
    for name, truth in {"weights": [1 / 3, 2 / 3], "theta": THETA, "Sigma": SIGMA}.items():
        draws = fit.draws[name]
        assert (abs(draws.mean(axis=(0, 1)) - truth) < 3.5 * draws.std(axis=(0, 1))).all()
    assert "Sigma[1, a, b]" in fit.summary().index


def test_the_posterior_matches_the_sum_over_all_partitions():
    y = np.array([[0, 0], [0.4, 0.5], [-0.5, -0.3], [2, 1], [2.6, 0.4], [1.2, 0.9], [3, 0.5]])
    mu0, kappa0, nu0, S0, alpha = np.array([1, 0.5]), 0.5, 5, np.array([[1, 0.3], [0.3, 0.6]]), 1.5

    def component(rows):
        n = len(rows)
        kappa, nu, mean = kappa0 + n, nu0 + n, (kappa0 * mu0 + rows.sum(axis=0)) / (kappa0 + n)
        S = S0 + rows.T @ rows + kappa0 * np.outer(mu0, mu0) - kappa * np.outer(mean, mean)
        log_mass = special.multigammaln(nu / 2, 2) - nu / 2 * np.log(np.linalg.det(S))
        weight = (alpha + n) / (2 * alpha + len(y))
        second = weight * (alpha + n + 1) / (2 * alpha + len(y) + 1)
        moments = np.r_[second, weight * mean, weight * S.ravel() / (nu - 3)]
        return np.r_[log_mass - np.log(kappa) + special.gammaln(alpha + n), moments]

    masks = map(np.array, itertools.product([False, True], repeat=len(y)))
    terms = np.array([component(y[mask]) + component(y[~mask]) for mask in masks])
    prior = jg.priors.Mixture(jg.priors.NormalInverseWishart(mu0, kappa0, nu0, S0), alpha)
    with pytest.warns(jg.DataWarning, match="few observed rows"):
        draws = jg.mixture(y, 2, prior, num_warmup=100, num_samples=4000, seed=1).draws
    parts = [draws[name].reshape(4, 4000, 2, -1) for name in ("weights", "theta", "Sigma")]
    averaged = (parts[0] * np.concatenate(parts, axis=-1)).sum(axis=2)
    assert_mean(averaged, special.softmax(terms[:, 0]) @ terms[:, 1:])


def test_chains_that_switch_labels_agree_once_relabelled():
    y = np.random.default_rng(2).normal(size=(12, 2)) + np.repeat([[0], [3]], 6, axis=0)
    options = {"num_chains": 16, "num_warmup": 500, "num_samples": 500, "seed": 1}
    fit = jg.mixture(y, 2, keep="moments", **options)
    raw = fit._posterior.run.states["theta"][:, 0]
    assert 0 < np.count_nonzero(raw[:, 0] < raw[:, 1]) < 16
    means = fit._posterior.run.moments["theta"].mean[:, :, 0]
    assert (means[:, 0] + 0.5 < means[:, 1]).all()
    assert fit.converged
    second = fit.membership()[1]
    assert second[:6].mean() < 0.3 < 0.7 < second[6:].mean()


def exact_chances(draw, row):
    seen = ~np.isnan(row)
    density = [
        stats.multivariate_normal.pdf(row[seen], theta[seen], Sigma[seen][:, seen])
        if seen.any()
        else 1
        for theta, Sigma in zip(draw["theta"], draw["Sigma"], strict=True)
    ]
    return draw["weights"] * density / (draw["weights"] @ density)


def test_membership_integrates_the_gaps_out(frame):
    with pytest.warns(jg.ConvergenceWarning):
        short = jg.mixture(frame, 2, num_warmup=20, num_samples=5, seed=1)
    rows = NEW_ROWS[["a", "b"]].to_numpy()
    exact = [
        [exact_chances(draw, row) for row in rows] for draw in spread_draws(short._posterior, 20)
    ]
    np.testing.assert_allclose(short.membership(NEW_ROWS), np.mean(exact, axis=0), rtol=1e-8)


def test_imputations_follow_the_conditional_mixture(fit):
    draw = spread_draws(fit._posterior, 1)[0]
    (a, b), Sigma = draw["theta"].T, draw["Sigma"]
    chances = exact_chances(draw, np.array([12, np.nan]))
    slopes = Sigma[:, 0, 1] / Sigma[:, 0, 0]
    means, sds = b + slopes * (12 - a), np.sqrt(Sigma[:, 1, 1] - slopes * Sigma[:, 0, 1])
    problem, rows = rows_for(fit, NEW_ROWS.iloc[[0] * 250])
    cells = np.concatenate([problem.complete(draw, rows, Noise(0, number)) for number in range(20)])
    assert stats.kstest(cells, lambda x: stats.norm.cdf(x[:, None], means, sds) @ chances)[1] > 1e-3
    np.testing.assert_allclose(problem.means([draw], rows, 0), chances @ means)


def test_components_is_an_option_of_sample_and_survives_saving(frame, fit, tmp_path):
    same = jg.sample(frame, components=2, seed=1)
    np.testing.assert_array_equal(same.draws["theta"], fit.draws["theta"])
    same.save(tmp_path / "fit.zip")
    longer = jg.load(tmp_path / "fit.zip").extend(10)
    np.testing.assert_array_equal(longer.draws["Sigma"], fit.extend(10).draws["Sigma"])
    same.save(tmp_path / "fit.zip", include_data=False)
    bare = jg.load(tmp_path / "fit.zip")
    pd.testing.assert_frame_equal(bare.membership(NEW_ROWS), fit.membership(NEW_ROWS))
    assert bare.impute(2, NEW_ROWS, seed=0)[0].notna().all(axis=None)
    with pytest.raises(jg.InputError, match="does not hold its table"):
        bare.membership()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"a": (0, None)}}, "cannot be combined with `bounds`"),
        ({"transforms": {"a": "log"}}, "cannot be combined with `transforms`"),
        ({"types": "empirical"}, "empirical columns such as 'a'"),
        ({"prior": jg.priors.Jeffreys()}, "a component can be empty"),
        ({"prior": jg.priors.Mixture(concentration=0)}, "concentration is 0"),
        ({"components": 200}, "ask for fewer"),
    ],
)
def test_what_a_mixture_cannot_do_is_refused_by_name(frame, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.sample(frame, **{"components": 2} | options)


def test_categories_are_refused_by_name(frame):
    with pytest.raises(jg.InputError, match="categories such as 'kind'"):
        jg.mixture(frame.assign(kind=[*"abc"] * 80))
