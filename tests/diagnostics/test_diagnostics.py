import subprocess
import sys
import tracemalloc

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxgibbs import diagnostics as dg
from jaxgibbs.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:arviz")


def autoregression(rng, shape, rho):
    x = rng.normal(size=shape)
    for t in range(1, shape[1]):
        x[:, t] = rho * x[:, t - 1] + np.sqrt(1 - rho**2) * x[:, t]
    return x


def awkward_draws(chains, draws):
    rng, shape = np.random.default_rng(chains * draws), (chains, draws)
    chain = np.arange(chains)[:, None]
    columns = [
        *(autoregression(rng, shape, rho) for rho in (0, 0.5, 0.99, -0.9)),
        rng.standard_cauchy(shape),
        rng.normal(size=shape) + chain,
        rng.normal(size=shape) * (1 + chain),
        1 + 1e-7 * rng.normal(size=shape),
        autoregression(rng, shape, 0.7).round(),
        rng.poisson(2, shape),
        rng.random(shape) < 0.3,
        rng.permutation(chains * draws).reshape(shape) % 2,
        np.full(shape, 0.1),
    ]
    return np.stack(columns, axis=-1)


def by_column(function, x, **options):
    return np.array([function(x[..., j], **options) for j in range(x.shape[-1])], float)


def everything(x):
    return {
        **dg.summarize(x)._asdict(),
        "hdi": dg.hdi(x, 0.9),
        "nested": dg.nested_rhat(x, 2),
        "autocorrelation": dg.autocorrelation(x, 5),
        "moments": dg.rhat_from_moments(x[:, 0], x[:, 1] ** 2, 30),
    }


@pytest.mark.parametrize("shape", [(4, 500), (3, 201), (2, 4), (2, 5), (5, 11), (2, 14), (40, 130)])
def test_agrees_with_arviz(shape):
    x = awkward_draws(*shape)
    summary = dg.summarize(x)
    for name, expected in {
        "rhat": by_column(az.rhat, x),
        "ess_bulk": by_column(az.ess, x, method="bulk"),
        "ess_tail": by_column(az.ess, x, method="tail", prob=(0.05, 0.95)),
        "mcse": by_column(az.mcse, x, method="mean"),
    }.items():
        assert_allclose(getattr(dg, name)(x), expected, rtol=1e-7, atol=1e-15, err_msg=name)
        assert_allclose(getattr(summary, name), expected, rtol=1e-7, atol=1e-15, err_msg=name)


@pytest.mark.parametrize("shape", [(4, 100), (3, 7), (1, 2)])
def test_moments_and_intervals(shape):
    x = awkward_draws(*shape)
    pooled = x.reshape(-1, x.shape[-1])
    sd = pooled.std(axis=0, ddof=1)
    narrowest = by_column(lambda column: az.hdi(column, 0.8), pooled)
    summary = dg.summarize(x, 0.8, "hdi")
    assert_allclose(dg.eti(x, 0.8), np.quantile(pooled, [0.1, 0.9], axis=0).T, atol=1e-12)
    assert_array_equal(dg.hdi(x, 0.8), narrowest)
    assert_array_equal(np.stack([summary.low, summary.high], axis=-1), narrowest)
    assert_allclose(summary.mean, pooled.mean(axis=0))
    assert_allclose(summary.sd, sd, atol=1e-14)
    assert_allclose(dg.mcse(x, "naive"), sd / np.sqrt(len(pooled)), atol=1e-14)


def test_autocorrelation_is_the_lagged_product():
    x = awkward_draws(3, 50)
    centred = x - x.mean(axis=1, keepdims=True)
    products = np.stack([(centred[:, t:] * centred[:, : 50 - t]).sum(1) for t in range(50)], 1)
    expected = products[..., :-1] / products[:, :1, :-1]
    for max_lag, lags in [(None, 50), (0, 1), (14, 15), (15, 16), (900, 50)]:
        result = dg.autocorrelation(x, max_lag)
        assert_allclose(result[..., :-1], expected[:, :lags], atol=1e-7)
        assert np.isnan(result[..., -1]).all()


def test_values_that_differ_in_their_last_bits_keep_their_ranks():
    steps = np.random.default_rng(0).permutation(800).reshape(4, 200)
    for sign in (1, -1):
        x = sign * (1 + steps * np.finfo(float).eps)
        assert_allclose(dg.ess_bulk(x), dg.ess_bulk(sign * steps), rtol=1e-12)


def test_nested_rhat_by_hand_and_from_one_draw():
    x = np.array([[0, 2], [2, 4], [4, 6], [8, 10]])  # B = 12.5; W = ((2 + 2) + (8 + 2)) / 2
    assert_allclose(dg.nested_rhat(x, 2), np.sqrt(1 + 12.5 / 7))
    rng = np.random.default_rng(0)
    mixed = rng.normal(size=(16 * 64, 1, 400))
    excess = dg.nested_rhat(mixed, 16) ** 2 - 1
    assert abs(excess.mean() - 1 / 64) < 4 * excess.std() / np.sqrt(400)
    stuck = mixed + np.repeat(np.arange(16), 64)[:, None, None]
    assert (dg.nested_rhat(stuck, 16) > 4).all()


def test_rhat_from_moments_is_the_classic_rhat():
    x = awkward_draws(4, 60)[..., :-1]
    means, variances = x.mean(axis=1), x.var(axis=1, ddof=1)
    expected = by_column(az.rhat, x, method="identity")
    assert_allclose(dg.rhat_from_moments(means, variances, 60), expected)
    assert np.isnan(dg.rhat_from_moments(means[:1], variances[:1], 60)).all()
    assert np.isnan(dg.rhat_from_moments(means, variances, 1)).all()


def test_one_chain_is_judged_by_its_halves():
    x = np.random.default_rng(0).normal(size=(1, 1000))
    assert dg.rhat(x) < 1.01 < 1.5 < dg.rhat(x + np.linspace(0, 10, 1000))
    assert_allclose(dg.ess_bulk(x), az.ess(x))


def test_nan_spoils_only_its_own_parameter():
    x = awkward_draws(4, 21)[..., :3]
    clean = everything(x)
    x[1, 10, 0] = np.nan  # the middle draw, which splitting leaves out
    for name, value in dg.summarize(x)._asdict().items():
        assert np.isnan(value[0])
        assert_allclose(value[1:], clean[name][1:])


def test_infinite_draws_have_ranks():
    x = awkward_draws(4, 50)[..., 1]
    x[0, 0], x[1, 7] = 1e9, -2e9
    infinite = np.where(abs(x) > 1e8, x * np.inf, x)
    assert_allclose(dg.ess_bulk(infinite), dg.ess_bulk(x))
    assert np.isnan(dg.mcse(infinite))


def test_true_still_counts_as_one():
    assert dg.autocorrelation(np.arange(8.0)[None], max_lag=True).shape == (1, 2)


def test_shapes():
    x = np.random.default_rng(0).normal(size=(2, 9, 3, 4))
    assert_allclose(dg.rhat(x)[1, 2], dg.rhat(x[:, :, 1, 2].tolist()))
    assert isinstance(dg.rhat(x[..., 0, 0]), float)
    assert dg.hdi(x).shape == (3, 4, 2)
    assert dg.autocorrelation(x, 4).shape == (2, 5, 3, 4)
    assert dg.summarize(x[..., :0]).rhat.shape == (3, 0)
    short = dg.summarize(x[:, :3])
    assert np.isnan(short.rhat).all()
    assert np.isfinite(short.sd).all()


def test_many_parameters_go_in_blocks_of_bounded_memory(monkeypatch):
    monkeypatch.setattr("jaxgibbs.diagnostics._dispatch.usable_cores", lambda: 2)
    x = np.random.default_rng(0).normal(size=(4, 100, 20_000))
    tracemalloc.start()
    result = dg.rhat(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 2
    assert_allclose(result[::997], dg.rhat(x[..., ::997]))


@pytest.mark.parametrize("x64", [False, True])
def test_traced_results_match_the_host(x64, monkeypatch):
    if x64:  # and in several blocks
        monkeypatch.setattr("jaxgibbs.diagnostics._dispatch._DEVICE_BLOCK_VALUES", 1)
    x = awkward_draws(4, 150 + x64).astype(float if x64 else np.float32)
    x[0, 0, 4] = np.nan
    expected = everything(x)
    with jax.enable_x64(x64):
        for function in (jax.jit(everything), everything):
            for name, value in function(jnp.asarray(x)).items():
                assert isinstance(value, jax.Array)
                assert value.dtype == x.dtype
                assert_allclose(value, expected[name], rtol=2e-7, atol=1e-9, err_msg=name)
        assert jax.config.jax_enable_x64 == x64


def test_lowers_for_cuda_in_float64():
    draws = jax.ShapeDtypeStruct((256, 1000, 200), np.float32)
    module = jax.export.export(jax.jit(everything), platforms=["cuda"])(draws).mlir_module()
    assert "xf64>" in module
    assert "callback" not in module


def test_numpy_input_starts_no_backend_and_imports_no_scipy():
    script = """
import sys, jax._src.xla_bridge as bridge, numpy as np
from jaxgibbs import diagnostics as dg
x = np.random.default_rng(0).normal(size=(4, 51, 3))
for function in (dg.rhat, dg.ess_bulk, dg.ess_tail, dg.autocorrelation, dg.summarize):
    function(x)
dg.nested_rhat(x, 2), dg.rhat_from_moments(x.mean(1), x.var(1), 51)
print(bridge.backends_are_initialized(), {"scipy.stats", "scipy.special"} & set(sys.modules))
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.strip() == "False set()"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: dg.rhat(x[0]), "single chain"),
        (lambda x: dg.rhat(x[:, :0]), "at least one"),
        (lambda x: dg.rhat([[1, 2], [3]]), "ragged"),
        (lambda x: dg.rhat(x.astype(str)), "real numbers"),
        (lambda x: dg.hdi(x, 95), "between 0 and 1"),
        (lambda x: dg.mcse(x, "batch"), "'time-series', 'naive'"),
        (lambda x: dg.summarize(x, interval="hpd"), "'eti', 'hdi'"),
        (lambda x: dg.autocorrelation(x, -1), "max_lag"),
        (lambda x: dg.nested_rhat(x, 3), "divides"),
        (lambda x: dg.nested_rhat(x, 1), "2 or more"),
        (lambda x: dg.nested_rhat(x[:, :1], 4), "no variance"),
        (lambda x: dg.rhat_from_moments(x, x[0], 5), "same shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call(np.zeros((4, 10)))
