"""EM, the gradient fit, and the log-likelihood that they climb."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

import jaxgibbs as jg
from jaxgibbs.studies.workloads import Workload

# Common patterns are collapsed and rare ones are not, so both kinds of row take part.
TABLE = Workload("", 120, 3, 0.25).matrix() * [1, 30, 0.2] + [5, -100, 0]
SPREAD = np.diag([2.0, 500, 0.1])
PRIORS = {
    "none": None,
    "ridge": jg.priors.Ridge(3),
    "jeffreys": jg.priors.Jeffreys(),
    "default": jg.priors.HuangWand(scale=0.5),
    "semiconjugate": jg.priors.SemiConjugate([4, -90, 0], SPREAD / 50, 6, SPREAD),
    "conjugate": jg.priors.NormalInverseWishart([4, -90, 0], 5, 6, SPREAD),
}


def row_by_row(table, theta, Sigma):
    total = 0
    for seen in np.unique(~np.isnan(table), axis=0):
        rows = table[(np.isnan(table) != seen).all(axis=1)][:, seen]
        if seen.any():
            law = stats.multivariate_normal(theta[seen], Sigma[np.ix_(seen, seen)])
            total += law.logpdf(rows).sum() + rows.size * np.log(2 * np.pi) / 2
    return total


def test_cholesterol(shared_data):
    mode = jg.em(pd.read_csv(shared_data / "cholesterol.csv"))
    np.testing.assert_allclose(mode.theta, [253.9286, 230.6429, 222.2372], atol=5e-5, rtol=0)
    upper = [2194.995, 1454.617, 835.398, 2127.158, 1515.467, 1952.233]
    np.testing.assert_allclose(mode.Sigma[np.triu_indices(3)], upper, atol=5e-4, rtol=0)
    assert mode.loglik == pytest.approx(-307.9951, abs=5e-5)
    assert mode.worst_fraction == pytest.approx(0.46, abs=0.01)
    assert all("Y3" in name for name, weight in mode.worst_direction.items() if abs(weight) > 1e-4)


def test_marijuana(shared_data):
    table = pd.read_csv(shared_data / "marijuana.csv")
    mode = jg.em(table, jg.priors.Ridge(0.5))
    expected = [7.6819, 16.8889, 14.7757, 5.2654, 7.5556, -2.6026]
    np.testing.assert_allclose(mode.theta, expected, atol=5e-5, rtol=0)
    assert mode.worst_fraction == pytest.approx(0.95, abs=0.005)
    with pytest.raises(jg.InputError, match=r"no mode.*Ridge"):
        jg.em(table)


@pytest.mark.filterwarnings("ignore::jaxgibbs.ConvergenceWarning")
def test_the_worst_fraction_and_direction_are_those_of_ems_last_steps():
    table = Workload("", 400, 8, 0.05).matrix()
    table[table[:, 0] > -0.3, 1] = np.nan
    mode, scale = jg.em(table, tolerance=1e-13), np.nanstd(table, axis=0, ddof=1)

    def error(iterations):
        early = jg.em(table, max_iterations=iterations)
        Sigma = (early.Sigma - mode.Sigma) / np.outer(scale, scale)
        return np.concatenate([(early.theta - mode.theta) / scale, Sigma[np.triu_indices(8)]])

    before, after = error(110), error(111)
    assert np.linalg.norm(after) / np.linalg.norm(before) == pytest.approx(
        mode.worst_fraction, 1e-3
    )
    assert abs(mode.worst_direction @ after) / np.linalg.norm(after) > 0.999


def test_complete_data_need_one_step_and_miss_nothing():
    table = Workload("", 50, 3, 0).complete()
    mode = jg.em(table)
    np.testing.assert_allclose(mode.Sigma, np.cov(table.T, ddof=0), rtol=1e-12)
    assert (mode.iterations, mode.worst_fraction) == (2, 0)
    assert jg.em(table[:, 0]).theta == pytest.approx(table[:, 0].mean())


def test_the_log_likelihood_is_that_of_the_rows_and_has_its_gradient():
    function, theta = jg.log_likelihood(TABLE), np.array([4.5, -95, 0.1])
    Sigma = (0.5 + 0.5 * np.eye(3)) * np.outer([1, 30, 0.2], [1, 30, 0.2])
    expected = row_by_row(TABLE, theta, Sigma)
    assert function(theta, Sigma) == pytest.approx(expected, rel=1e-12)
    value, (by_theta, by_Sigma) = jax.value_and_grad(function, (0, 1))(jnp.asarray(theta), Sigma)
    assert value.dtype == np.float32
    assert value == pytest.approx(expected, rel=1e-5)
    ends = [row_by_row(TABLE, theta * (1 + h), Sigma + h * SPREAD) for h in (1e-6, -1e-6)]
    slope = np.asarray(by_theta) @ theta + (np.asarray(by_Sigma) * SPREAD).sum()
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-4)


@pytest.mark.parametrize("name", PRIORS)
def test_lbfgs_agrees_with_em(name):
    by_em, by_gradient = jg.em(TABLE, PRIORS[name]), jg.optimize(TABLE, PRIORS[name])
    assert by_gradient.converged
    np.testing.assert_allclose(by_gradient.theta, by_em.theta, atol=1e-4)
    np.testing.assert_allclose(by_gradient.Sigma, by_em.Sigma, rtol=1e-4)


def test_the_posterior_mode_is_the_peak_of_the_priors_own_density():
    prior, mode = PRIORS["semiconjugate"], jg.em(TABLE, PRIORS["semiconjugate"])

    def height(theta, Sigma):
        log_prior = stats.multivariate_normal.logpdf(theta, prior.mu0, prior.Lambda0)
        return (
            log_prior + stats.invwishart.logpdf(Sigma, 6, SPREAD) + row_by_row(TABLE, theta, Sigma)
        )

    for a, b in [(1e-4, 0), (-1e-4, 0), (0, 1e-4), (0, -1e-4)]:
        assert height(mode.theta + a, mode.Sigma + b * SPREAD) < height(mode.theta, mode.Sigma)


def test_any_optax_optimizer_will_do():
    mode = jg.optimize(TABLE, optimizer=optax.adam(0.02))
    np.testing.assert_allclose(mode.Sigma, jg.em(TABLE).Sigma, rtol=1e-4)


def test_standard_errors_invert_the_hessian_of_the_likelihood():
    mode, function, upper = jg.optimize(TABLE), jg.log_likelihood(TABLE), np.triu_indices(3)
    summary = mode.summary()

    def height(vector):
        Sigma = np.zeros((3, 3))
        Sigma[upper] = Sigma[upper[::-1]] = vector[3:]
        return function(vector[:3], Sigma)

    at, steps = summary.estimate.to_numpy(), np.diag(summary.std_error) * 1e-3
    hessian = [
        [
            height(at + a + b) - height(at + a - b) - height(at - a + b) + height(at - a - b)
            for a in steps
        ]
        for b in steps
    ]
    # In units of the standard errors, every variance must be 1.
    np.testing.assert_allclose(np.diag(np.linalg.inv(-np.array(hessian) / 4e-6)), 1, rtol=1e-4)
    np.testing.assert_allclose(summary.conf_high - at, 1.959964 * summary.std_error, rtol=1e-6)


def test_what_cannot_be_estimated_is_named():
    frame = pd.DataFrame(TABLE, columns=list("abc"))
    with pytest.raises(jg.InputError, match=r"\['a', 'twice'\] are exactly dependent"):
        jg.em(frame.assign(twice=2 * frame.a))
    with pytest.raises(jg.InputError, match=r"exclude=\['sex'\]"):
        jg.em(frame.assign(sex=["f", "m"] * 60))
    assert jg.em(frame.assign(sex=[0, 1] * 60)).theta[3] == pytest.approx(0.5)
    with pytest.warns(jg.DataWarning, match="'a' and 'b' are never observed together"):
        jg.em(frame.assign(a=frame.a[:60], b=frame.b[60:]))
    with pytest.warns(jg.ConvergenceWarning, match="max_iterations"):
        assert not jg.em(frame, max_iterations=2).converged
    with pytest.raises(jg.InputError, match="optax"):
        jg.optimize(frame, optimizer="adam")
    with pytest.raises(jg.InputError, match="positive definite"):
        jg.log_likelihood(frame)(np.zeros(3), -np.eye(3))
