import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxgibbs.errors import InputError
from jaxgibbs.priors import (
    HuangWand,
    Jeffreys,
    NormalInverseWishart,
    Ridge,
    SemiConjugate,
    Uniform,
    canonical,
)

CENTER, SCALE = np.array([10.0, -3.0]), np.array([4.0, 0.5])
SEMI = SemiConjugate([8, -2], [[9, 1], [1, 0.25]], 5, [[20, -2], [-2, 1]])
NIW = NormalInverseWishart(SEMI.mu0, 3, SEMI.nu0, SEMI.S0)


def on_two_columns(prior):
    return canonical(prior, CENTER, SCALE, 50, np.array([50, 40]), ["a", "b"])


def on_counts(prior, rows, observed, complete=None):
    p = len(observed)
    return canonical(prior, np.zeros(p), np.ones(p), rows, observed, "abcdefgh"[:p], complete)


def log_kernel(form, theta, sigma):
    offset, omega = theta - form.mean, np.linalg.inv(sigma)
    power = form.df + theta.size + 1 + (form.kappa > 0)
    quadratic = offset @ (form.precision + form.kappa * omega) @ offset
    return -(quadratic + power * np.linalg.slogdet(sigma)[1] + np.trace(form.scale @ omega)) / 2


@pytest.mark.parametrize("prior", [SEMI, NIW])
def test_the_canonical_density_is_the_users_density(prior):
    rng, gaps = np.random.default_rng(0), []
    for sigma in stats.wishart(4, np.eye(2)).rvs(5, random_state=rng):
        theta, raw = rng.normal(size=2), sigma * np.outer(SCALE, SCALE)
        spread = prior.Lambda0 if prior is SEMI else raw / prior.kappa0
        exact = stats.multivariate_normal(prior.mu0, spread).logpdf(CENTER + SCALE * theta)
        exact += stats.invwishart(prior.nu0, prior.S0).logpdf(raw)
        gaps.append(exact - log_kernel(on_two_columns(prior), theta, sigma))
    assert np.ptp(gaps) < 1e-9


def posterior_mode(path, prior):
    """Find the mode of a flat-mean prior's posterior by EM, row by row."""
    y = pd.read_csv(path).to_numpy(float)
    (n, p), observed = y.shape, ~np.isnan(y)
    center, scale = np.nanmean(y, axis=0), np.nanstd(y, axis=0, ddof=1)
    form = canonical(prior, center, scale, n, observed.sum(axis=0), range(p))
    y, theta, sigma = (y - center) / scale, np.zeros(p), np.eye(p)
    for _ in range(400):
        spread = np.zeros((p, p))
        for row, o in zip(y, observed, strict=True):
            slopes = np.linalg.solve(sigma[o][:, o], sigma[o])
            row[~o] = (theta + (row - theta)[o] @ slopes)[~o]
            spread += sigma - sigma[:, o] @ slopes
        theta = y.mean(axis=0)
        sigma = ((y - theta).T @ (y - theta) + spread + form.scale) / (n + form.df + p + 1)
    return center + scale * theta, sigma * np.outer(scale, scale)


def test_the_uniform_mode_is_the_maximum_likelihood_estimate(shared_data):
    theta, sigma = posterior_mode(shared_data / "cholesterol.csv", Uniform())
    np.testing.assert_allclose(theta, [253.9286, 230.6429, 222.2372], atol=1e-4)
    upper = [2194.995, 1454.617, 835.398, 2127.158, 1515.467, 1952.233]
    np.testing.assert_allclose(sigma[np.triu_indices(3)], upper, atol=1e-3)


def test_the_ridge_mode_is_that_of_norm2(shared_data):
    theta, _ = posterior_mode(shared_data / "marijuana.csv", Ridge(0.5))
    expected = [7.6819, 16.8889, 14.7757, 5.2654, 7.5556, -2.6026]
    np.testing.assert_allclose(theta, expected, atol=1e-4)


def test_huang_wand_is_the_default_and_ignores_units():
    np.testing.assert_equal(on_two_columns(None), on_counts(HuangWand(), 1, [1, 1]))
    form = on_two_columns(HuangWand(scale=2, floor=0.1, mean_sd=10))
    expected = ([0, 0], np.eye(2) / 100, 0, 3, np.eye(2) / 10, [0.25, 0.25], 2)
    np.testing.assert_equal(tuple(form), expected)


def test_scalars_serve_for_one_column():
    np.testing.assert_equal(
        on_counts(SemiConjugate(1.9, 0.9, 1, 0.01), 9, [9]),
        on_counts(SemiConjugate([1.9], [[0.9]], 1, [[0.01]]), 9, [9]),
    )


def test_labels_are_matched_to_columns():
    def flipped(matrix):
        return pd.DataFrame(matrix, ["a", "b"], ["a", "b"]).iloc[::-1, ::-1]

    labelled = SemiConjugate(
        pd.Series({"b": -2, "a": 8}), flipped(SEMI.Lambda0), 5, flipped(SEMI.S0)
    )
    np.testing.assert_equal(on_two_columns(labelled), on_two_columns(SEMI))


def test_very_different_units_are_not_mistaken_for_singularity():
    form = on_two_columns(dataclasses.replace(SEMI, S0=np.diag([1e20, 1e-20])))
    assert form.scale[1, 1] == pytest.approx(4e-20, abs=0)


@pytest.mark.parametrize(
    ("prior", "change", "message"),
    [
        (SEMI, {"mu0": [1, 2, 3]}, r"mu0 has shape \(3,\).*'a', 'b'"),
        (SEMI, {"mu0": [1, np.nan]}, "mu0 is not finite"),
        (SEMI, {"mu0": "high"}, "Give numbers"),
        (SEMI, {"mu0": pd.Series({"a": 1, "c": 2})}, "none for column 'b'"),
        (SEMI, {"Lambda0": 1.0}, r"Give it shape \(2, 2\)"),
        (SEMI, {"Lambda0": [[1, 0], [0.5, 1]]}, "Lambda0 is not symmetric"),
        (SEMI, {"S0": [[1, 1], [1, 1]]}, "S0 is not positive definite"),
        (SEMI, {"S0": [[1, 0], [0, -1]]}, "column 'b' is -1"),
        (SEMI, {"nu0": 1}, "improper unless nu0 > 1"),
        (NIW, {"kappa0": 0}, "kappa0 is 0"),
        (Ridge(1), {"df": -1}, "positive number"),
        (HuangWand(), {"floor": -1}, "zero or more"),
        (HuangWand(), {"scale": [1, 2]}, "one positive number"),
    ],
)
def test_a_bad_field_is_named(prior, change, message):
    with pytest.raises(InputError, match=message):
        on_two_columns(dataclasses.replace(prior, **change))


@pytest.mark.parametrize("prior", ["jeffreys", Jeffreys])
def test_other_objects_are_not_priors(prior):
    with pytest.raises(InputError, match="is not a prior"):
        on_two_columns(prior)


@pytest.mark.parametrize(
    ("prior", "enough", "too_few", "message"),
    [
        (Jeffreys(), (4, [4] * 3), (3, [3] * 3), "ridge prior"),
        (Jeffreys(), (9, [9, 4, 9]), (9, [9, 3, 9]), "column 'b'"),
        (Jeffreys(), (9, [7] * 3, 4), (9, [7] * 3, 3), "complete rows"),
        (Uniform(), (8, [8] * 3), (7, [7] * 3), "at least 8 rows"),
        (Uniform(), (9, [9, 9, 6]), (9, [9, 9, 5]), "column 'c'"),
        (Ridge(2), (5, [5] * 6), (4, [4] * 6), r"Ridge\(3\)"),
        (Ridge(0.5), (6, [6] * 6), (5, [5] * 6), "at least 6 rows"),
        (Ridge(1), (9, [9, 2]), (9, [9, 0]), "column 'b'"),
    ],
)
def test_an_improper_posterior_is_refused(prior, enough, too_few, message):
    on_counts(prior, *enough)
    with pytest.raises(InputError, match=f"improper.*{message}"):
        on_counts(prior, *too_few)
