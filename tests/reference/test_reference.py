import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxgibbs import priors, reference
from jaxgibbs.errors import InputError, NumericalError
from jaxgibbs.reference import _sweep
from jaxgibbs.reference._problem import Problem, find_patterns
from tests.tolerances import assert_mean, assert_quantiles, correlations

STRONG = np.array([[1.0, 0.8], [0.8, 1.0]])


def draw(matrix, prior, num_samples=1000):
    draws = reference.sample(matrix, prior, 4, 50, num_samples, seed=0).draws
    return draws["theta"], draws["Sigma"]


def test_reading_scores(shared_data):
    spread = [[625, 312.5], [312.5, 625]]
    prior = priors.SemiConjugate([50, 50], spread, 4, spread)
    theta, sigma = draw(pd.read_csv(shared_data / "reading.csv"), prior)
    gain = theta[..., 1] - theta[..., 0]
    assert_quantiles(gain, [1.44, 6.61, 11.73], 0.005)
    assert_quantiles(correlations(sigma)[..., 0], [0.407, 0.686, 0.848], 0.0005)
    assert_mean(gain > 0, 0.9927)
    assert_mean(stats.norm.cdf(gain / np.sqrt(sigma @ [-1, 1] @ [-1, 1])), 0.7058)


def test_pima(shared_data):
    mu0 = np.array([120, 64, 26, 26])
    spread = (0.1 + 0.9 * np.eye(4)) * np.outer(mu0, mu0) / 4
    prior = priors.SemiConjugate(mu0, spread, 6, spread)
    theta, sigma = draw(pd.read_csv(shared_data / "pima_missing.csv"), prior, 500)
    mean = [123.46, 71.04, 29.34, 32.17]
    assert_mean(theta, mean, 0.005)
    assert_mean((theta - mean) ** 2, np.square([2.275, 0.821, 0.876, 0.450]))
    assert_mean(correlations(sigma), [0.226, 0.248, 0.191, 0.248, 0.236, 0.652], 0.0005)


def test_wing_lengths():
    wings = [1.64, 1.70, 1.72, 1.74, 1.82, 1.82, 1.82, 1.90, 2.08]
    theta, sigma = draw(wings, priors.SemiConjugate(1.9, 0.95**2, 1, 0.01))
    assert_quantiles(theta[..., 0], [1.710, 1.805, 1.901], 0.0005)
    assert_quantiles(np.sqrt(sigma[..., 0, 0]), [0.087, 0.132, 0.231], 0.0005)


def test_cholesterol_under_the_uniform_prior(shared_data):
    theta, _ = draw(pd.read_csv(shared_data / "cholesterol.csv"), priors.Uniform())
    # The reference values are only approximate, so allow them one unit.
    assert_quantiles(theta[..., 2] - theta[..., 0], [-57.2, -31.5, -5.2], 1.0)


@pytest.mark.parametrize("name", ["NormalInverseWishart", "Jeffreys", "Uniform", "Ridge"])
def test_exact_moments_on_complete_data(name):
    n, mu0, s0 = 16, np.array([4.0, -60.0]), np.array([[3.0, -20.0], [-20.0, 900.0]])
    y = np.random.default_rng(1).multivariate_normal([0, 0], STRONG, n) * [1, 30] + [5, -100]
    prior, kappa0, df, scale = {
        "NormalInverseWishart": (priors.NormalInverseWishart(mu0, 3, 4, s0), 3, n + 4, s0),
        "Jeffreys": (priors.Jeffreys(), 0, n - 1, 0),
        "Uniform": (priors.Uniform(), 0, n - 4, 0),
        "Ridge": (priors.Ridge(2), 0, n + 1, 2 * np.diag(y.var(axis=0, ddof=1))),
    }[name]
    offset = y.mean(axis=0) - mu0
    scale = scale + (n - 1) * np.cov(y.T) + kappa0 * n / (kappa0 + n) * np.outer(offset, offset)
    theta, sigma = draw(y, prior)
    error = theta - (mu0 + n / (kappa0 + n) * offset)
    assert_mean(error, 0)
    assert_mean(error[..., None] * error[..., None, :], scale / (df - 3) / (kappa0 + n))
    assert_mean(sigma, scale / (df - 3))
    assert_mean(np.linalg.inv(sigma), df * np.linalg.inv(scale))


def draw_from_prior(rng, prior, size):
    """Draw states with SciPy's Wishart, applying a half-t prior's floor by rejection."""
    omega = stats.wishart(prior.df, np.eye(2)).rvs(4 * size, random_state=rng)
    if prior.half_t_weight:
        g = rng.gamma(0.5, 1 / prior.half_t_rate, (4 * size, 2))
        omega /= 2 * prior.half_t_weight * np.sqrt(g[:, None, :] * g[:, :, None])
        omega = omega[rng.exponential(size=4 * size) > np.sum(prior.scale * omega, (1, 2)) / 2]
    else:
        root = np.linalg.cholesky(np.linalg.inv(prior.scale))
        omega = root @ omega @ root.T
    omega = omega[:size]
    factor = np.linalg.cholesky(np.linalg.inv(prior.precision + prior.kappa * omega))
    theta = prior.mean + (factor @ rng.standard_normal((size, 2, 1)))[..., 0]
    return theta, np.linalg.inv(omega)


def geweke_z(prior, size=1000, rounds=3):
    """Return z-scores of the drift from the prior, over rounds of new data and a sweep.

    The chains start from exact prior draws and are independent, so no mixing is assumed."""
    rng = np.random.default_rng(0)
    form = priors.canonical(prior, np.zeros(2), np.ones(2), 3, [2, 2], "ab")
    hidden = np.array([[0, 0], [0, np.nan], [np.nan, 0]])
    patterns = find_patterns(hidden)

    def advance(state):
        for _ in range(rounds):
            y = state.theta + rng.standard_normal((3, 2)) @ np.linalg.cholesky(state.Sigma).T
            seen = [part._replace(values=y[part.rows][:, part.observed]) for part in patterns]
            problem = Problem(form, y + hidden, seen, np.zeros(2), np.ones(2))
            state = reference.sweep(rng, problem, state)
        return state

    def statistics(theta, sigma):
        error, log_variance = theta - form.mean, np.log(sigma[:, [0, 1], [0, 1]])
        first = np.tanh(np.column_stack([error, log_variance / 2, correlations(sigma)]))
        i, j = np.triu_indices(5)
        return np.column_stack([first, first[:, i] * first[:, j]])

    start = draw_from_prior(rng, form, size)
    end = [advance(_sweep.State(*state)) for state in zip(*start, strict=True)]
    drift = statistics(*map(np.array, zip(*end, strict=True))) - statistics(*start)
    return drift.mean(axis=0) / stats.sem(drift)


SEMI = priors.SemiConjugate([1, -1], STRONG, 4, 2 * STRONG)


@pytest.mark.parametrize(
    "prior",
    [SEMI, priors.NormalInverseWishart([1, -1], 2, 4, STRONG), priors.HuangWand(2, 0.1, 1)],
    ids=lambda prior: type(prior).__name__,
)
def test_geweke(prior):
    assert abs(geweke_z(prior)).max() < 4


def test_geweke_catches_degrees_of_freedom_off_by_one(monkeypatch):
    right = _sweep.draw_inverse_wishart
    monkeypatch.setattr(
        _sweep, "draw_inverse_wishart", lambda rng, df, scale: right(rng, df + 1, scale)
    )
    assert abs(geweke_z(SEMI, size=700)).max() > 4


@pytest.fixture
def gappy():
    y = np.random.default_rng(2).multivariate_normal([0, 5], STRONG, 30)
    y[:5, 0] = y[5:9, 1] = y[9] = np.nan
    return y


def test_imputations_follow_the_conditional_law():
    sigma = np.array([[4.0, 1.6, -3.0], [1.6, 1.0, -1.2], [-3.0, -1.2, 9.0]])
    theta, rows = np.array([1.0, 2.0, 3.0]), np.tile([np.nan, np.nan, 6.0], (4000, 1))
    draws = {"theta": theta[None, None], "Sigma": sigma[None, None]}
    filled = reference.ReferenceFit(rows, draws).impute(1, seed=0)
    covariance = np.linalg.inv(np.linalg.inv(sigma)[:2, :2])
    error = filled[..., :2] - (theta[:2] + sigma[:2, 2] / 3)
    assert_mean(error, 0)
    assert_mean(error[..., None] * error[..., None, :], covariance)


def test_imputing_fills_every_gap_and_changes_nothing_else(gappy):
    before, seen = gappy.copy(), ~np.isnan(gappy)
    fit = reference.sample(gappy, num_warmup=5, num_samples=5, seed=0)
    tables = fit.impute(3, seed=1)
    assert tables.shape == (3, 30, 2)
    assert (tables[:, seen] == before[seen]).all()
    assert (tables[:, ~seen].std(axis=0) > 0).all()
    np.testing.assert_array_equal(gappy, before)
    np.testing.assert_array_equal(fit.impute(3, seed=1), tables)
    with pytest.raises(InputError, match="Raise num_samples"):
        fit.impute(21)


def test_empty_rows_are_ignored_and_counts_obeyed(gappy):
    every = reference.sample(gappy, None, 2, 0, 10, seed=3).draws["Sigma"]
    some = reference.sample(np.delete(gappy, 9, axis=0), None, 2, 4, 3, 2, seed=3).draws["Sigma"]
    np.testing.assert_array_equal(some, every[:, 5::2])


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        ([[1, 2], [3, np.inf]], {}, "Column 1 has infinite"),
        ([[1, 2], [1, 3]], {}, "Column 0 has fewer"),
        ([[1, np.nan], [2, np.nan]], {}, "Column 1 has fewer"),
        ([["a"]], {}, "array of numbers"),
        ([], {}, "shape"),
        ([1, 2], {"thinning": 0}, "thinning"),
        ([[1, 2], [3, 5]], {"prior": priors.Jeffreys()}, "ridge prior"),
    ],
)
def test_bad_input(matrix, options, message):
    with pytest.raises(InputError, match=message):
        reference.sample(matrix, **options)


def test_a_singular_sigma_raises():
    twins = np.repeat(np.arange(20.0)[:, None], 2, axis=1)
    with pytest.raises(NumericalError, match="dependent columns"):
        reference.sample(twins, priors.Jeffreys(), seed=0)
