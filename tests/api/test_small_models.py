"""jg.univariate and jg.hierarchical, against quadrature and the long-run reference values."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxgibbs as jg
from jaxgibbs.models.rows import Noise
from jaxgibbs.priors import Hierarchical, TwoGroups
from tests.problems import rows_for
from tests.tolerances import assert_mean, assert_quantiles

WINGS = np.array([1.64, 1.70, 1.72, 1.74, 1.82, 1.82, 1.82, 1.90, 2.08])
WINGS_PRIOR = jg.priors.SemiConjugate(1.9, 0.95**2, 1, 0.01)
LONG = {"num_warmup": 100, "num_samples": 5000, "seed": 1}


def assert_linear_model(draws, y, design, mean, covariances, weights):
    """Compare draws (chain, draw, k) of b with the exact moments, where y ~ N(design b, noise I)
    and b ~ N(mean, prior) for a grid of `covariances` (prior, noise) with prior `weights`.

    Returns the grid's posterior weights.
    """
    prior, noise = covariances
    marginal = design @ prior @ design.T + noise[:, None, None] * np.eye(len(y))
    inverse, residual = np.linalg.inv(marginal), y - design @ mean
    log_weights = -(np.linalg.slogdet(marginal)[1] + inverse @ residual @ residual) / 2
    weights = weights * np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    gain = prior @ design.T @ inverse
    means = mean + gain @ residual
    variances = np.einsum("gii->gi", prior - gain @ design @ prior)
    center = weights @ means
    spread = weights @ (variances + (means - center) ** 2)
    for j in range(len(mean)):
        assert_mean(draws[..., j], center[j])
        assert_mean((draws[..., j] - center[j]) ** 2, spread[j])
    return weights


def half_t_weights(s, y):
    """The default prior's mass on a logarithmic grid of standard deviations."""
    return s * stats.t(2, scale=5 * np.std(y, ddof=1)).pdf(s)


def test_wings_match_the_long_run():
    draws = jg.univariate.sample(WINGS, WINGS_PRIOR, **LONG).draws
    assert_quantiles(draws["theta"], [1.710, 1.805, 1.901], 0.0005)
    assert_quantiles(draws["sigma"], [0.087, 0.132, 0.231], 0.0005)


@pytest.mark.parametrize(("dtype", "offset"), [("float64", 0), ("float32", 1e7)])
def test_the_default_prior_matches_quadrature(dtype, offset):
    draws = jg.univariate.sample([*WINGS + offset, None], dtype=dtype, **LONG).draws
    sigma, prior = np.geomspace(0.02, 5, 300), np.full((1, 1), 100**2 * WINGS.var(ddof=1))
    model = WINGS, np.ones((9, 1)), WINGS.mean()[None], (prior, sigma**2)
    theta = draws["theta"][..., None] - offset
    assert_mean(
        draws["sigma"], assert_linear_model(theta, *model, half_t_weights(sigma, WINGS)) @ sigma
    )


def test_one_value_is_enough_under_a_proper_prior():
    known_sigma = jg.priors.SemiConjugate(0, 1, 1e8, 1e8)
    assert_mean(jg.univariate.sample([3.0], known_sigma, **LONG).draws["theta"], 1.5)


def test_two_unequal_groups_match_quadrature_and_mix():
    first, second = np.random.default_rng(0).normal(55, 10, 40), np.array([38.0, 47.0])
    fit = jg.univariate.two_groups(first, second, TwoGroups(50, 4, 1, 3, 2, 8), **LONG)
    sigma, design = np.geomspace(3, 40, 200), np.c_[np.ones(42), np.repeat([1, -1], [40, 2])]
    weights = sigma**2 * stats.invgamma(1, scale=64).pdf(sigma**2)
    draws = np.stack([fit.draws["mu"], fit.draws["difference"] / 2], axis=-1)
    model = np.r_[first, second], design, np.array([50, 1]), (np.diag([16, 9]), sigma**2)
    assert_mean(fit.draws["sigma"], assert_linear_model(draws, *model, weights) @ sigma)
    assert fit.summary()["ess_bulk"].min() > 10_000


def test_schools_match_the_long_run(shared_data):
    table, prior = pd.read_csv(shared_data / "school_math.csv"), Hierarchical(50, 5, 1, 10, 1, 10)
    draws = jg.hierarchical(
        table, "mathscore", "school", prior, **LONG | {"num_samples": 2000}
    ).draws
    for name, value, rounding in [
        ("mu", 48.13, 5e-3),
        ("sigma", 9.208, 5e-4),
        ("tau", 4.963, 5e-4),
    ]:
        assert_mean(draws[name], value, rounding)
    assert_mean(draws["theta"][..., 45], 41.32, 5e-3)
    assert_mean(draws["theta"][..., 81], 42.59, 5e-3)


@pytest.fixture(scope="module")
def table():
    """Groups that do not differ, one with no score at all, and a row with no group."""
    school = [*np.repeat(["d", "a", "c", "b"], [2, 9, 4, 5]), "e", "a", None, None]
    score = [*np.random.default_rng(3).normal(20, 3, 20), np.nan, np.nan, 99.0, np.nan]
    return pd.DataFrame({"school": school, "score": score, "note": "x"})


@pytest.fixture(scope="module")
def fit(table):
    with pytest.warns(jg.DataWarning, match="'school' is missing in 1 row"):
        return jg.hierarchical(table, "score", "school", **LONG)


def test_groups_that_barely_differ_match_quadrature_and_mix(table, fit):
    y, design = table["score"][:20].to_numpy(), pd.get_dummies(table["school"])[:20].to_numpy(float)
    tau, sigma = map(np.ravel, np.meshgrid(np.geomspace(1e-3, 300, 70), np.geomspace(1, 12, 30)))
    prior = 100**2 * y.var(ddof=1) + tau[:, None, None] ** 2 * np.eye(4)
    model = y, design[:, :4], np.full(4, y.mean()), (prior, sigma**2)
    weights = half_t_weights(tau, y) * half_t_weights(sigma, y)
    weights = assert_linear_model(fit.draws["theta"][..., :4], *model, weights)
    assert_mean(np.log(fit.draws["tau"]), weights @ np.log(tau), 0.005)  # the grid's lower end
    assert_mean(fit.draws["sigma"], weights @ sigma)
    assert fit.summary()["ess_bulk"].min() > 4000


def test_a_constant_outcome_is_fitted_under_a_proper_prior():
    fit = jg.hierarchical(
        frame(7.0, list("abcde")), "y", "g", Hierarchical(7, 1, 4, 1, 4, 1), **LONG
    )
    assert_mean(fit.draws["theta"], 7)


def test_shrinkage(table, fit):
    groups = fit.shrinkage()
    assert list(groups.index) == fit.groups == list("abcde")
    assert list(groups["size"]) == [9, 5, 4, 2, 0]
    np.testing.assert_allclose(groups["sample_mean"], table.groupby("school")["score"].mean())
    assert groups["shrinkage"].is_monotonic_increasing
    assert groups.loc["e", "shrinkage"] == 1
    figure = fit.plot.shrinkage()
    points = figure.axes[0].collections[1].get_offsets()
    np.testing.assert_allclose(points, groups[["sample_mean", "mean"]][:4])
    plt.close(figure)


def test_gaps_are_filled_from_their_groups(table, fit):
    assert fit.impute(2, seed=1)[0]["score"].notna().all()
    rows = pd.DataFrame({"school": ["d", "new", "new", None], "score": np.nan})
    imputations, draws = fit.impute(400, rows, seed=1), fit.draws
    expected = [draws["theta"][..., 3].mean(), *[draws["mu"].mean()] * 3]
    np.testing.assert_allclose(imputations.mean()["score"], expected, atol=4 * 2 / 400**0.5)

    problem, rows = rows_for(fit, rows)
    parameters = {"mu": 10.0, "tau": 2.0, "sigma": 1.0, "theta": np.arange(5.0)}
    values = np.array([problem.complete(parameters, rows, Noise(0, k)) for k in range(2000)])
    covariance = [[1, 0, 0, 0], [0, 5, 4, 0], [0, 4, 5, 0], [0, 0, 0, 5]]
    np.testing.assert_allclose(values.mean(axis=0), [3, 10, 10, 10], atol=4 * (5 / 2000) ** 0.5)
    np.testing.assert_allclose(np.cov(values.T), covariance, atol=4 * 5 * (2 / 2000) ** 0.5)


def test_the_engine_saves_extends_and_exports(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = jg.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.shrinkage(), fit.shrinkage())
    np.testing.assert_array_equal(loaded.extend(5).draws["theta"], fit.extend(5).draws["theta"])
    assert list(loaded.to_arviz().posterior["group"]) == fit.groups
    fit.save(tmp_path / "fit", include_data=False)
    with pytest.raises(jg.InputError, match="include_data=True"):
        jg.load(tmp_path / "fit").shrinkage()


def test_a_univariate_fit_picks_its_length_and_is_saved(tmp_path):
    fit = jg.univariate.sample(pd.Series(WINGS, name="wing"), seed=1)
    fit.save(tmp_path / "fit")
    loaded = jg.load(tmp_path / "fit")
    assert (loaded.converged, loaded.columns) == (True, ["wing"])
    np.testing.assert_array_equal(loaded.extend(5).draws["sigma"], fit.extend(5).draws["sigma"])


def frame(y, g):
    return pd.DataFrame({"y": y, "g": g})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jg.univariate.sample([2.0, 2.0]), "no two different values"),
        (lambda: jg.univariate.sample([1.0, np.inf]), "infinite"),
        (lambda: jg.univariate.sample(np.eye(2)), "2 columns"),
        (lambda: jg.univariate.sample(WINGS, jg.priors.Jeffreys()), "priors.SemiConjugate"),
        (lambda: jg.univariate.sample(WINGS, jg.priors.SemiConjugate([0, 1], 1, 1, 1)), "mu0"),
        (lambda: jg.univariate.two_groups(WINGS, [np.nan]), "`second` has no observed"),
        (lambda: TwoGroups(0, -1, 0, 1, 1, 1), "mu_sd"),
        (lambda: Hierarchical(0, 1, 1, 1, 1, "wide"), "tau0"),
        (lambda: jg.hierarchical(frame([1, 2], [1, 1]), "y", "g"), "fewer than two groups"),
        (lambda: jg.hierarchical(frame([1, 2], [1, 2]), "y", "g"), "in any one group"),
        (lambda: jg.hierarchical(frame(["a", 2], [1, 2]), "y", "g"), "should hold numbers"),
        (lambda: jg.hierarchical(frame([1, 2], [1, 2]), "y", "y"), "both the outcome"),
        (lambda: jg.hierarchical(frame([1, 2], [1, 2]), "y", "h"), "not a column"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jg.InputError, match=message):
        call()
