import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from jaxgibbs.analysis import montecarlo
from jaxgibbs.errors import InputError

KEY, SIZE, FLAT = jax.random.key(0), 4000, dist.Uniform(0.0, 1.0)
EXACT = stats.beta(27, 75)
LOG_PEAK = 26 * np.log(0.26) + 74 * np.log(0.74)


def log_kernel(p):
    return 26 * jnp.log(p) + 74 * jnp.log1p(-p)


def test_rejection_draws_are_exact():
    result = montecarlo.rejection(KEY, log_kernel, FLAT, SIZE, log_bound=LOG_PEAK)
    assert stats.kstest(result.draws, EXACT.cdf).pvalue > 1e-3
    rate = np.exp(special.betaln(27, 75) - LOG_PEAK)
    assert result.acceptance_rate == pytest.approx(rate, rel=4 / SIZE**0.5)


def test_importance_and_sir_correct_a_skewed_proposal():
    def run(key):
        proposal = dist.Kumaraswamy(2.0, 4.0)
        pool = montecarlo.importance(key, log_kernel, proposal, SIZE)
        picks = montecarlo.sir(key, log_kernel, proposal, 200).draws
        square = pool.mean(jnp.square)
        return pool.mean(), square, pool.log_normalizer, picks.mean(), jnp.mean(picks**2)

    estimates = np.array(jax.jit(jax.vmap(run))(jax.random.split(KEY, 50)), dtype=float)
    first, second = EXACT.mean(), EXACT.moment(2)
    exact = [first, second, special.betaln(27, 75), first, second]
    np.testing.assert_array_less(abs(estimates.mean(axis=1) - exact), 4 * stats.sem(estimates, 1))


def test_points_may_be_vectors_and_failure_under_jit_is_flagged():
    @jax.jit
    def disc(log_bound):
        def inside(x):
            return jnp.where(x @ x < 1, 0.0, -jnp.inf)

        square = dist.Uniform(-np.ones(2), np.ones(2))
        return montecarlo.rejection(KEY, inside, square, SIZE, log_bound=log_bound)

    result = disc(np.log(4))
    assert result.ok
    assert stats.kstest(np.square(result.draws).sum(axis=1), "uniform").pvalue > 1e-3
    assert not disc(np.log(3)).ok


def test_points_of_no_weight_do_not_count():
    pool = montecarlo.importance(KEY, lambda p: jnp.where(p > 0.5, 0.0, -jnp.inf), FLAT, SIZE)
    assert pool.ess == pytest.approx(int(np.sum(pool.draws > 0.5)), rel=1e-3)
    assert pool.mean(lambda p: jnp.sqrt(p - 0.5) ** 2) == pytest.approx(
        float(pool.mean()) - 0.5, 1e-3
    )


@pytest.mark.parametrize(("shift", "message"), [(-1, "Raise the bound"), (9, "Only .* accepted")])
def test_a_wrong_bound_raises(shift, message):
    with pytest.raises(InputError, match=message):
        montecarlo.rejection(KEY, log_kernel, FLAT, SIZE, log_bound=LOG_PEAK + shift, max_rounds=9)


@pytest.mark.parametrize(
    ("log_density", "size", "message"),
    [
        (lambda p: jnp.log(p - 0.5), SIZE, "NaN"),
        (lambda p: p - jnp.inf, SIZE, "zero at every proposal"),
        (lambda p: p[None], SIZE, "one number"),
        (log_kernel, 0, "num_samples"),
    ],
)
def test_a_bad_target_raises(log_density, size, message):
    with pytest.raises(InputError, match=message):
        montecarlo.importance(KEY, log_density, FLAT, size)
