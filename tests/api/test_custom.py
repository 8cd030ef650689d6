"""Samplers that users build, and the public Geweke test of them."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxgibbs as jg
from jaxgibbs import custom
from jaxgibbs.kernels import variates
from jaxgibbs.models.custom.problem import set_up
from jaxgibbs.storage.fingerprints import differing, fingerprints
from jaxgibbs.studies.geweke import geweke
from tests.tolerances import assert_mean

LONG = {"num_chains": 40, "num_warmup": 100, "num_samples": 1000, "seed": 1}
COVARIANCE = np.array([[1e4, 0.95], [0.95, 1e-4]])


def normal(key, shape=()):
    """It compiles several times faster than jax.random.normal."""
    return variates.normal(key, shape, np.float64)


@pytest.fixture(scope="module")
def fit():
    """Four independent targets, one for each kind of Metropolis-Hastings update."""

    def tilted(prior, data, state):
        x = jnp.stack([state["a"], state["b"]])
        return -x @ np.linalg.inv(COVARIANCE) @ x / 2

    def binomial(prior, data, state):  # NaN outside (0, 1)
        return data["yes"] * jnp.log(state["p"]) + data["no"] * jnp.log1p(-state["p"])

    updates = [
        custom.random_walk("z", lambda prior, data, state: -(state["z"] ** 2) / 2, scale=3),
        custom.random_walk(["a", "b"], tilted),
        custom.independence("p", binomial, dist.Normal(0.33, 0.15)),
    ]
    sweep = custom.compose(updates, {"z": 0.0, "a": 0.0, "b": 0.0, "p": 2.0})
    return custom.sample(sweep, data={"yes": 26, "no": 74}, **LONG)


def test_a_random_walk_has_the_exact_law_and_acceptance_rate(fit):
    assert_mean(fit.draws["z"] ** 2, 1)
    assert_mean(fit.acceptance_rates[["z"]].to_numpy(), 2 / np.pi * np.arctan(2 / 3))


def test_tuning_finds_the_scales_and_the_correlation(fit):
    x = np.stack([fit.draws["a"], fit.draws["b"]], axis=-1)
    assert_mean(x[..., None] * x[..., None, :], COVARIANCE)
    assert fit.acceptance_rates["a, b"].between(0.2, 0.5).all()
    assert jg.diagnostics.ess_bulk(x).min() > 0.08 * x[..., 0].size


def test_an_independence_sampler_corrects_for_its_proposal(fit):
    exact = stats.beta(27, 75)
    assert_mean(fit.draws["p"], exact.mean())
    assert_mean((fit.draws["p"] - exact.mean()) ** 2, exact.var())


def test_a_fit_is_extended_saved_and_exported(fit, tmp_path):
    assert fit.converged
    assert list(fit.summary().index) == list(fit.to_arviz().posterior) == ["z", "a", "b", "p"]
    np.testing.assert_array_equal(fit.extend(10).draws["a"][:, :1000], fit.draws["a"])
    fit.save(tmp_path / "fit")
    loaded = jg.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.acceptance_rates, fit.acceptance_rates)
    np.testing.assert_array_equal(loaded.draws["p"], fit.draws["p"])
    with pytest.raises(jg.InputError, match="no code"):
        loaded.extend(10)


# A chain of three normals above the data: a ~ N(0, 1), b ~ N(a, 1), c ~ N(b, 1), y ~ N(c, 1).
def log_joint(prior, data, state):
    a, b, c = (state[name] for name in "abc")
    return -(a**2 + (b - a) ** 2 + (c - b) ** 2 + (data - c) ** 2) / 2


def simulate(key, prior, design):
    a, b, c, y = jnp.cumsum(normal(key, (4,)))
    return {"a": a, "b": b, "c": c}, y


def redraw(key, prior, data, state):
    return state, state["c"] + normal(key)


def test_metropolis_within_gibbs_passes_geweke():
    updates = [
        custom.gibbs("a", lambda key, prior, data, state: state["b"] / 2 + normal(key) / 2**0.5),
        custom.random_walk("b", log_joint),
        custom.independence("c", log_joint, lambda prior, data, state: dist.Normal(state["b"], 2)),
    ]
    sweep = custom.compose(updates, dict.fromkeys("abc", 0.0), simulate=simulate, redraw=redraw)
    result = geweke(sweep)
    assert result.passed, result


def normal_mean(spread):
    """A model of theta ~ N(prior, 1) and y_i ~ N(theta, 1), which is right if `spread` is 1."""

    def step(key, prior, data, state):
        size = len(data) + 1
        state["theta"] = (prior + data.sum()) / size + spread * normal(key) / size**0.5
        return state

    def redraw(key, prior, data, state):
        return state, state["theta"] + normal(key, (3,))

    def simulate(key, prior, design):
        return redraw(variates.fold_in(key, 1), prior, None, {"theta": prior + normal(key)})

    functions = {"step": step, "simulate": simulate, "redraw": redraw}
    return SimpleNamespace(init=lambda key, prior, data: {"theta": prior}, **functions)


def test_a_users_module_runs_in_float32():
    fit = custom.sample(normal_mean(1), 2.0, pd.Series([1.0, 4.0, 5.0]), dtype="float32", **LONG)
    theta = fit.draws["theta"]
    np.testing.assert_array_equal(theta, theta.astype(np.float32))
    assert_mean(theta, 3)
    assert_mean((theta - 3) ** 2, 1 / 4)
    assert fit.acceptance_rates.empty


def test_a_checkpoint_recognises_a_model_that_is_built_again():
    first, again, other = (set_up(normal_mean(1), prior, [1.0], "f8") for prior in (2.0, 2.0, 3.0))
    first, again, other = (fingerprints({"model": problem}) for problem in (first, again, other))
    assert (differing(first, again), differing(first, other)) == ([], ["model"])


def test_geweke_fails_a_spread_that_is_a_tenth_too_wide():
    result = geweke(normal_mean(1.1), 2.0)
    assert not result.passed
    assert result.table.loc["theta", "spread"] > result.limit


def test_geweke_fails_a_step_that_does_nothing():
    idle = SimpleNamespace(simulate=simulate, step=lambda key, prior, data, state: state)
    result = geweke(idle, num_replicates=100)
    assert not result.passed
    assert "no sweep changed a, b, c" in repr(result)


def test_a_chain_that_never_moves_has_not_converged():
    nowhere = custom.random_walk("x", lambda prior, data, state: jnp.log(state["x"]), scale=0.1)
    with pytest.warns(jg.ConvergenceWarning) as caught:
        fit = custom.sample(custom.compose([nowhere], {"x": -5.0}), seed=1)
    assert "accepted no proposal of 'x'" in str(caught[-1].message)
    assert not any("columns" in str(warning.message) for warning in caught)
    assert not fit.converged
    assert "Not converged" in repr(fit)


def run(update, start=0.0, **arguments):
    return custom.sample(custom.compose([update], {"x": start}), **arguments)


def flat(prior, data, state):
    return 0.0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(custom.gibbs("x", lambda *_: 0.5), start=0), "0.0 in place of 0"),
        (lambda: run(custom.random_walk("x", flat), start=0), "0.0 in place of 0"),
        (lambda: run(custom.gibbs("x", lambda *_: jnp.zeros(2))), r"shape \(2,\)"),
        (lambda: run(custom.gibbs(["x"], lambda *_: 0.5)), "must return a dict"),
        (lambda: run(custom.gibbs("y", lambda *_: 0.5)), r"start holds \['x'\]"),
        (lambda: run(custom.random_walk("x", lambda *_: jnp.zeros(2))), "Sum it"),
        (lambda: run(custom.random_walk("x", flat, [1, 2])), "2 entries"),
        (lambda: run(custom.random_walk("x", flat), data={"y": "a"}), r"data\['y'\]"),
        (lambda: custom.random_walk("x", flat, scale=0), "positive"),
        (lambda: custom.independence("x", flat, 3), "NumPyro"),
        (lambda: custom.compose([flat], {}), "list of one or more updates"),
        (lambda: custom.sample(flat), "no function `init`"),
        (lambda: geweke(custom.compose([custom.random_walk("x", flat)], {})), "`simulate`"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jg.InputError, match=message):
        call()
