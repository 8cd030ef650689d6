"""Running moments give the verdict that the draws would."""

import numpy as np
import pytest
from scipy.signal import lfilter

from jaxgibbs.engine.convergence import CONVERGED, PRECISE, judge
from jaxgibbs.engine.moments import Moments


def autoregression(seed, chains, count, ess):
    time = chains * count / ess
    rate, noise = (time - 1) / (time + 1), np.random.default_rng(seed).normal(size=(chains, count))
    noise[:, 1:] *= np.sqrt(1 - rate**2)
    return lfilter([1], [1, -rate], noise)


def passes(draws, superchains=None, standard=CONVERGED):
    return judge({}, {"x": Moments.of(draws)}, 1, superchains).meets(standard)


@pytest.mark.parametrize(("chains", "superchains"), [(2, None), (3, None), (4, None), (4, 2)])
def test_few_chains_pass_only_when_they_have_mixed(chains, superchains):
    slow, quick = ([autoregression(s, chains, 1000, ess) for s in range(40)] for ess in (20, 1500))
    assert sum(passes(draws, superchains) for draws in slow) == 0
    assert sum(passes(draws, superchains, PRECISE) for draws in quick) >= 36


@pytest.mark.parametrize(("chains", "superchains"), [(2, None), (512, None), (512, 8)])
def test_chains_that_drift_together_do_not_pass(chains, superchains):
    noise = np.random.default_rng(0).normal(size=(chains, 200))
    assert passes(noise, superchains)
    assert not passes(noise + np.linspace(0, 3, 200), superchains)


def test_one_slow_or_undefined_entry_among_many_is_found():
    draws = np.random.default_rng(0).normal(size=(4, 500, 40))
    assert passes(draws)
    assert not passes(draws[:1])
    assert not passes(np.random.default_rng(0).normal(size=(1000, 3)))
    for scale in (1, 1e-170):
        draws[..., 17] = scale * autoregression(0, 4, 500, 10)
        assert not passes(draws)


@pytest.mark.parametrize("chains", [2, 64])
def test_batches_do_not_depend_on_how_the_draws_arrive(chains):
    draws = np.random.default_rng(0).normal(size=(chains, 777, 2))
    running = Moments.empty((chains, 2)).with_batches()
    for start in range(0, 777, 50):
        for own in (slice(0, 1), slice(1, None)):
            running.add(own, start, draws[own, start : start + 50])
    np.testing.assert_allclose(running.batches, Moments.of(draws).batches, atol=1e-10)


@pytest.mark.parametrize(("ess", "converged"), [(20, False), (1500, True)])
def test_moments_saved_without_batches_go_on(ess, converged):
    draws = autoregression(0, 2, 2000, ess)
    running = Moments(*Moments.of(draws[:, :1000])[:3]).with_batches()
    running.add(slice(None), 1000, draws[:, 1000:])
    assert judge({}, {"x": running._replace(count=2000)}, 1).meets(CONVERGED) == converged
