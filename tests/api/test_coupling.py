"""The coupled chains, and the bound that their meeting times give."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxgibbs as jg
from jaxgibbs.api.continuous import read_numbers
from jaxgibbs.engine.compiling import numerics
from jaxgibbs.engine.devices import place
from jaxgibbs.engine.model import Sampler
from jaxgibbs.engine.run import Run, run
from jaxgibbs.models.joint import collapsed, coupled
from jaxgibbs.options import RunOptions
from tests.problems import as_on_a_gpu
from tests.tolerances import assert_same_mean

START = np.array([0.0, 3.0]), np.eye(2)
BOTH_SWEEPS = [0, pytest.param(0.6, marks=pytest.mark.slow)]


def table(rows, seen):
    values = np.random.default_rng(0).normal(size=(rows, 2))
    values[seen:, 1] = np.nan
    return values


@pytest.mark.parametrize("overrelaxation", BOTH_SWEEPS)
def test_the_bound_lies_just_above_a_known_gaussian_distance(overrelaxation):
    """With Sigma pinned to I, theta[1] is an autoregression whose law at each sweep is known."""
    rows, seen, a = 200, 20, overrelaxation
    data, f = table(rows, seen), 1 - seen / rows
    prior = jg.priors.SemiConjugate([0, 0], 1e6 * np.eye(2), 1e7, 1e7 * np.eye(2))
    options = {"num_pairs": 512, "start": START, "overrelaxation": a, "seed": 1}
    result = jg.coupling_bound(data, prior, **options)

    sweeps, mean, sd = result.sweeps[1:], np.nanmean(data[:, 1]), seen**-0.5
    memory, grid = ((1 + a) * f - a) ** sweeps[:, None], np.linspace(-3, 5, 4001)
    chain = stats.norm.pdf(grid, mean + memory * (START[0][1] - mean), sd * np.sqrt(1 - memory**2))
    exact = np.trapezoid(abs(chain - stats.norm.pdf(grid, mean, sd)), grid) / 2
    assert (result.bound[1:] + 3 * result.std_error[1:] + 1 / 512 >= exact).all()
    needed = np.log(0.01 * np.sqrt(2 * np.pi) * sd / (START[0][1] - mean)) / np.log(memory[0, 0])
    assert needed <= result.warmup(0.01) < 1.6 * needed
    assert f"after {result.warmup()} sweeps" in repr(result)
    np.testing.assert_array_equal(result.plot().axes[0].lines[0].get_ydata(), result.bound)
    plt.close("all")


@pytest.mark.parametrize("overrelaxation", BOTH_SWEEPS)
def test_each_chain_of_a_pair_moves_as_the_sampler_does_even_when_they_try_to_meet(overrelaxation):
    """Start a pair about a standard deviation apart, where a wrong density would show most."""
    pairs, placement = 20_000, place(None, 512)
    problem = read_numbers(table(200, 20), ()).problem(None, overrelaxation)
    single = problem.sampler(placement, np.dtype(float))
    points = {
        "leading": {"coefficients": [[0.0, 0.0]], "root": [[1.0, 0.0], [0.0, 1.0]]},
        "lagging": {"coefficients": [[0.03, -0.04]], "root": [[1.04, 0.04], [0.0, 1.08]]},
    }

    def moved(sampler, point, seed):
        states = {name: np.repeat(np.array(part)[None], pairs, 0) for name, part in point.items()}
        options = RunOptions(pairs, 1, 1, seed=seed, keep="moments")
        return run(sampler, placement, options, earlier=Run(0, 0, states=states)).states

    data = coupled.Data(single.data, np.int32(0), START, np.float64(np.inf))
    both = {f"{side}.{name}": part for side in points for name, part in points[side].items()}
    both |= {"sweeps": np.int32(0), "meeting": np.int32(0)}
    after = moved(Sampler(coupled, single.prior, data, single.group // 2), both, seed=1)
    met = after["meeting"] > 0
    assert 0.2 < met.mean() < 0.8
    np.testing.assert_array_equal(after["leading.root"][met], after["lagging.root"][met])
    for side, point in points.items():
        alone = moved(Sampler(collapsed, single.prior, single.data, single.group), point, seed=2)
        for name in point:
            ours, theirs = (
                after[f"{side}.{name}"].reshape(pairs, -1),
                alone[name].reshape(pairs, -1),
            )
            assert stats.ks_2samp(ours, theirs, method="asymp").pvalue.min() > 1e-3


@pytest.mark.parametrize("overrelaxation", [0, 0.6])
def test_the_density_is_that_of_the_draws(overrelaxation):
    """Draws from p, weighted by q / p, must have the mass and the means of draws from q."""
    count, problem = 40_000, read_numbers(table(12, 12), ()).problem(None, overrelaxation)
    _, prior, data, *_ = problem.sampler(place(None, 1), np.dtype(float))
    data = data._replace(buckets=())

    @jax.jit
    def weighted(keys):
        stretch = np.repeat([1.0, 1.1], count)
        old = collapsed.State(
            0.5 * (stretch - 1) * np.ones((1, 2, 1)), np.eye(2)[..., None] / stretch
        )
        given = coupled._conditional(jnp.repeat(keys[:1], 2 * count), prior, data, old)
        given = given._replace(gram=given.gram.at[1:, 1:].multiply(stretch))
        draws = coupled._draw(keys, prior, data, given)
        lanes = (coupled._joined(half, half) for half in coupled._halves(draws))
        return draws, [coupled._log_density(prior, data, given, both) for both in lanes]

    with numerics():
        draws, (at_p, at_q) = jax.device_get(
            weighted(jax.random.split(jax.random.key(1), 2 * count))
        )
    values = np.vstack(
        [np.ones(2 * count), *draws.coefficients, draws.root[0], draws.root[1, 1:]]
    ).T
    with np.errstate(invalid="ignore"):
        weights = np.where(np.isfinite(at_p[:count]), np.exp(at_p[count:] - at_p[:count]), 0)
    from_q = values[count:] * np.isfinite(at_q[count:, None])
    assert_same_mean((values[:count] * weights[:, None])[None], from_q[None])


def test_the_coupled_sweep_lowers_for_cuda():
    layout = as_on_a_gpu(8)
    single = read_numbers(table(200, 20), ()).problem(None, 0.6).sampler(layout, np.dtype(float))
    data = coupled.Data(single.data, np.int32(1), None, np.float64(coupled.REACH))

    def sweep(keys, prior, data):
        return coupled.step(keys, prior, data, coupled.init(keys, prior, data))

    with numerics():
        keys = jax.random.split(jax.random.key(0), 4)
        exported = jax.export.export(jax.jit(sweep), platforms=["cuda"])(keys, single.prior, data)
    assert "callback" not in exported.mlir_module()


def test_pairs_that_have_not_met_give_no_bound():
    options = {"num_pairs": 512, "start": START, "overrelaxation": 0, "lag": 5, "seed": 1}
    with pytest.warns(jg.ConvergenceWarning, match="no bound"):
        result = jg.coupling_bound(table(200, 20), max_sweeps=10, **options)
    assert result.warmup() is None
    assert (result.bound == 1).all()
    with pytest.raises(jg.InputError, match="num_pairs"):
        result.warmup(1e-4)
    with pytest.raises(jg.InputError, match="positive definite"):
        jg.coupling_bound(table(200, 20), start=([0, 0], -np.eye(2)))
