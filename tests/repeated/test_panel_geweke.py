"""The panel model's sweep against a simulation in NumPy, and its gaps against an exact answer."""

import jax
import numpy as np
import pytest
from jax import lax
from scipy import stats

from jaxgibbs.engine.compiling import numerics
from jaxgibbs.engine.model import seeded_keys
from jaxgibbs.kernels.variates import fold_in, wrap_keys
from jaxgibbs.models.panel import cells, sweep
from jaxgibbs.models.panel.layout import series_of
from jaxgibbs.models.panel.records import Filter, Parameters, Prior, Subjects
from jaxgibbs.studies.geweke import compare_pairs

COUNT, SWEEPS, P, N = 5000, 4, 2, 3
PRIOR, PHIS = Prior(0.7, 0.4, 5.0, 0.8, 8.0, 0.0), np.array([0.05, 0.4, 0.7, 0.9])
SUBJECTS = np.repeat(range(N), [5, 2, 4])
TIMES = np.array([0, 1, 2, 4, 4.5, 1, 3, 0, 1, 2, 3])
BASIS = np.stack([TIMES**0, TIMES / 2 - 1, np.cos(TIMES), np.sin(2 * TIMES)])
IS_GAP = np.array([[0, 1, 1, 0, 1, 1, 1, 0, 0, 1, 0], [0, 0, 1, 1, 0, 0, 0, 1, 0, 1, 0]], bool)
EDGES = np.array([-np.inf, -0.5, 0.5, np.inf])  # the second variable is only seen between these
IS_FIRST = np.append(True, np.diff(SUBJECTS) > 0)


def huang_wand(rng, size):
    inverse_scales = rng.gamma(0.5, PRIOR.spread**2, (COUNT, size)) * 2 * PRIOR.df
    unit = stats.wishart(PRIOR.df + size - 1, np.eye(size)).rvs(COUNT, rng)
    return unit / np.sqrt(inverse_scales[:, :, None] * inverse_scales[:, None])


def normal_columns(rng, precision, count):
    roots = np.linalg.cholesky(np.linalg.inv(precision))
    return roots @ rng.normal(size=(*precision.shape[:2], count))


def autoregression(persistence, steadiness):
    """Return each row's share a of the previous residual, and its innovation's multiple."""
    phi = PHIS[persistence][..., None]
    a = np.where(IS_FIRST, 0, phi ** np.abs(np.diff(TIMES, prepend=0)))
    return a, np.sqrt((1 - a**2) / (1 - phi**2)) / steadiness[..., SUBJECTS]


def residuals_of(innovations, a, widths):
    e = innovations * widths
    for row in range(1, len(TIMES)):
        e[..., row] += a[..., row] * e[..., row - 1]
    return e


def means_of(trends, effects):
    own = effects[..., SUBJECTS]
    return trends @ BASIS + own[:, :P] + own[:, P : 2 * P] * BASIS[1]


def simulated(rng):
    spreads = PRIOR.wave_spread * np.abs(rng.standard_cauchy((COUNT, P)))
    sds = np.where(np.arange(len(BASIS)) < 2, PRIOR.mean_sd, spreads[..., None])
    own = Parameters(
        sds * rng.normal(size=sds.shape), spreads**-2.0,
        rng.integers(len(PHIS), size=(COUNT, P), dtype=np.int32), huang_wand(rng, P),
        PRIOR.mean_sd * rng.normal(size=(COUNT, 2 * P + 1)), huang_wand(rng, 2 * P + 1),
    )  # fmt: skip
    effects = own.effect_means[..., None] + normal_columns(rng, own.effect_precision, N)
    half_df = PRIOR.steadiness_df / 2
    steadiness = np.sqrt(rng.gamma(half_df, 1 / half_df, (COUNT, P, N)))
    innovations = normal_columns(rng, own.omega, len(TIMES))
    e = residuals_of(innovations, *autoregression(own.persistence, steadiness))
    return sweep.State(own, Subjects(means_of(own.trends, effects) + e, effects, steadiness))


def laid_out(values, baseline):
    """The first subject's baseline is observed, the second's is a gap, and the third's a sign."""
    level = np.searchsorted(EDGES, values[1])
    seen = np.array([values, [values[0], EDGES[level - 1]], [values[0], EDGES[level]]])
    sign = np.sort([0, np.inf * baseline[2]])
    known = np.array([[baseline[0]] * 3, [np.nan] * 3, [baseline[2], *sign]]).T[:, None]
    given = np.where(IS_GAP, np.nan, seen), np.array([1]), known, np.ones(P, bool), PHIS
    return series_of(BASIS, SUBJECTS, TIMES, *given)


def statistics(state):
    own, (values, effects, steadiness) = jax.tree.map(np.asarray, state)
    a, widths = autoregression(own.persistence, steadiness)
    e = values - means_of(own.trends, effects)
    innovations = (e - a * np.roll(e, 1, axis=-1)) / widths
    centred = effects - own.effect_means[..., None]
    return own._asdict() | {
        "values": values,
        "effects": effects,
        "steadiness": steadiness,
        "innovations": innovations,
        "fit": np.einsum("rjn,rjk,rkn->rn", innovations, own.omega, innovations),
        "effects' fit": np.einsum("rjn,rjk,rkn->rn", centred, own.effect_precision, centred),
    }


@pytest.mark.slow
def test_a_sweep_keeps_the_joint_law_and_a_wrong_prior_would_not(strategy):
    start = simulated(np.random.default_rng(0))
    each = [laid_out(y, z[-1]) for y, z in zip(*start.subjects[:2], strict=True)]
    varying = [np.array([getattr(x, name) for x in each]) for name in ("intervals", "baseline")]

    def advance(prior, key_data, state, intervals, baseline):
        series = each[0]._replace(intervals=intervals, baseline=baseline)
        data = sweep.Data(jax.tree.map(jax.numpy.asarray, series), None, None, None)

        def step(number, state):
            return sweep.step(fold_in(wrap_keys(key_data), number), prior, data, state)

        return lax.fori_loop(0, SWEEPS, step, state)

    every = jax.jit(lambda prior, *parts: lax.map(lambda own: advance(prior, *own), parts))

    def result(prior):
        with numerics():
            after = every(prior, seeded_keys(1, COUNT), start, *varying)
            before, after = statistics(start), statistics(after)
        assert all((before[name] != after[name]).any() for name in before)
        return compare_pairs({name: np.stack([before[name], after[name]], 1) for name in before})

    assert (found := result(PRIOR)).passed, found
    for wrong in ({"mean_sd": 1.0}, {"wave_spread": 0.8}, {"spread": 1.4}, {"steadiness_df": 12.0}):
        assert not result(PRIOR._replace(**wrong)).passed, wrong


def test_the_gaps_have_the_conditional_law_of_the_whole_covariance_matrix():
    rng, omega, persistence = np.random.default_rng(1), np.array([[2, -1.2], [-1.2, 1]]), [3, 1]
    steadiness, e = rng.uniform(0.5, 2, (P, N)), rng.normal(size=IS_GAP.shape)
    unit = np.eye(e.size).reshape(-1, *e.shape)
    spread = residuals_of(unit, *autoregression(persistence, steadiness)).reshape(e.size, -1)
    Sigma = spread.T @ np.kron(np.linalg.inv(omega), np.eye(len(TIMES))) @ spread
    gap = IS_GAP.ravel()
    slopes = np.linalg.solve(Sigma[~gap][:, ~gap], Sigma[~gap][:, gap])
    root = np.linalg.cholesky(Sigma[gap][:, gap] - Sigma[gap][:, ~gap] @ slopes)

    with numerics(static=False):
        series = jax.tree.map(jax.numpy.asarray, laid_out(e, np.ones(N)))
        whiten = Filter.of(series, jax.numpy.array(persistence), steadiness)
        draw = jax.jit(jax.vmap(lambda key: cells.gap_changes(key, series.runs, omega, whiten, e)))
        drawn = (e + np.asarray(draw(wrap_keys(seeded_keys(2, COUNT))))).reshape(COUNT, -1)
    assert (drawn[:, ~gap] == e.ravel()[~gap]).all()
    z = np.linalg.solve(root, (drawn[:, gap] - e.ravel()[~gap] @ slopes).T)
    assert np.abs(z.mean(axis=1)).max() < 4 / np.sqrt(COUNT)
    assert np.abs(np.cov(z) - np.eye(len(z))).max() < 4 * np.sqrt(2 / COUNT)
