"""One chain of the panel model, which `records` describes.

When a subject's line or a trend moves, it carries along each gap by as much as the gap's observed
neighbours leave it free. That is a Gibbs step along a fixed direction, and it nearly integrates the
gaps out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgibbs.kernels import forms, variates
from jaxgibbs.kernels.arrays import long_product, put, rows_at, sums_by_code, take
from jaxgibbs.kernels.linalg import normal_draw
from jaxgibbs.kernels.parameters import sample_factor
from jaxgibbs.kernels.variates import log, positions, uniform_at
from jaxgibbs.models.panel import cells
from jaxgibbs.models.panel.records import (
    NUM_LINEAR,
    Filter,
    Parameters,
    Prior,
    Series,
    Subjects,
    previous,
    row_means,
)

_PROPOSAL_WIDTH = 0.65  # of a logistic variate, in standard deviations of the target
_EFFECT_FLOOR = 10.0  # the effects' least variance, as a multiple of the innovations'
_NEW_ROW_SWEEPS = 40


class Data(NamedTuple):
    series: Series
    known: Any  # (p + q, n): the cells as they are recorded; NaN in the gaps
    reach: Any  # (3, p + q): a recorded gap is multiplied by the first and kept within the others
    units: Any  # (2, p + q): centres and scales, in float64


class State(NamedTuple):
    parameters: Parameters
    subjects: Subjects


def init(key: Array, prior: Prior, data: Data) -> State:
    """Give each chain its own persistence and spreads, with no trend."""
    series, dtype = data.series, data.series.values.dtype
    subjects, p = first_subjects(series), len(series.values)
    uniform, size = variates.uniform(key, (3,), dtype), len(subjects.effects)
    parameters = Parameters(
        jnp.zeros((p, len(series.basis)), dtype),
        jnp.full(p, 100, dtype),
        jnp.full(p, uniform[0] * len(series.log_phis) / 2).astype(np.int32),
        jnp.eye(p, dtype=dtype) * 2 * 10 ** uniform[1],
        jnp.zeros(size, dtype),
        jnp.eye(size, dtype=dtype) * 10 ** uniform[2],
    )
    return State(parameters, subjects)


def step(key: Array, prior: Prior, data: Data, state: State) -> State:
    keys, series, parameters = variates.split(key, 6), data.series, state.parameters
    subjects = draw_subjects(keys[0], series, parameters, state.subjects)
    residuals = subjects.values - row_means(series, parameters.trends, subjects.effects)
    innovations = Filter.of(series, parameters.persistence, subjects.steadiness)(residuals)
    omega = _draw_precision(keys[1], prior, parameters.omega, innovations, prior.least_variance)
    state = State(parameters._replace(omega=omega), subjects)
    parameters, subjects = _draw_variables(keys[2], prior, series, state, True)

    effects, floor = subjects.effects, _EFFECT_FLOOR * prior.least_variance
    (size, count), dtype, precision = effects.shape, effects.dtype, parameters.effect_precision
    of_means = count * precision + jnp.eye(size, dtype=dtype) / prior.mean_sd**2
    means = _one_draw(keys[3], of_means, precision @ effects.sum(axis=1))
    parameters = parameters._replace(
        wave_precisions=_draw_wave_precisions(keys[4], prior, parameters),
        effect_means=means,
        effect_precision=_draw_precision(
            keys[5], prior, precision, effects - means[:, None], floor
        ),
    )
    return State(parameters, subjects)


def observe(prior: Prior, data: Data, state: State) -> dict[str, Array]:
    """Return the completed table's means, correlations, and correlations with the previous row.

    The parameters trade off against each other slowly, in ways that no imputation shows.
    """
    series, (values, effects, _) = data.series, state.subjects
    gain, least, most = data.reach[:, :, None]
    drawn = jnp.vstack([values, rows_at(effects[2 * len(values) :].T, series.subjects).T])
    table = jnp.where(jnp.isnan(data.known), jnp.clip(gain * drawn, least, most), data.known)
    means = table.mean(axis=1)
    centred = table - means[:, None]
    products = long_product(centred, centred.T)
    squares = jnp.diagonal(products)
    return {
        "mean": data.units[0] + data.units[1] * means,
        "correlation": jnp.where(
            jnp.eye(len(table), dtype=bool), 1, products / jnp.sqrt(squares[:, None] * squares)
        ),
        "autocorrelation": _autocorrelation(centred, series.steps > 0),
    }


def first_subjects(series: Series) -> Subjects:
    ones = jnp.ones((len(series.values), series.baseline.shape[2]), series.values.dtype)
    return Subjects(
        jnp.asarray(series.values), jnp.vstack([0 * ones, 0 * ones, series.baseline[0]]), ones
    )


def draw_subjects(
    key: Array, series: Series, parameters: Parameters, subjects: Subjects
) -> Subjects:
    """Draw the gaps, the latents and the effects."""
    keys, (values, effects, steadiness) = variates.split(key, 4), subjects
    whiten, omega = Filter.of(series, parameters.persistence, steadiness), parameters.omega
    means = row_means(series, parameters.trends, effects)
    if series.runs is not None:
        values += cells.gap_changes(keys[0], series.runs, omega, whiten, values - means)
    values = cells.draw_latents(keys[1], series, omega, whiten, values, means)

    carried, (p, _), count = (
        _carried(series, parameters.persistence, series.distances),
        values.shape,
        effects.shape[1],
    )
    design = whiten((1 - carried) * series.basis[:NUM_LINEAR, None]).reshape(2 * p, -1)
    linear = design * jnp.tile(omega @ whiten(values - means), (2, 1))
    chunks = rows_at(jnp.pad(design.T, ((0, 1), (0, 0))), series.chunks)
    grams = jnp.einsum("csa,csb->cab", chunks, chunks).reshape(len(chunks), -1)
    grams = sums_by_code(grams, rows_at(series.subjects, series.chunks[:, 0]), count)
    own = parameters.effect_precision[: 2 * p]
    precision = grams.T.reshape(2 * p, 2 * p, count) * jnp.tile(omega, (2, 2))[..., None]
    linear = sums_by_code(linear.T, series.subjects, count).T
    linear -= own @ (effects - parameters.effect_means[:, None])
    noise = variates.normal(keys[2], linear.shape, linear.dtype)
    change = normal_draw(precision + own[:, : 2 * p, None], linear, noise)
    values += carried * row_means(series, 0 * parameters.trends, change)
    effects = cells.draw_baseline(keys[3], series, parameters, effects.at[: 2 * p].add(change))
    return Subjects(values, effects, steadiness)


def draw_new_subjects(key: Array, prior: Prior, series: Series, parameters: Parameters) -> Subjects:
    """Complete the rows of new subjects under one draw of the parameters."""

    def sweep(number: Array, subjects: Subjects) -> Subjects:
        keys = variates.split(variates.fold_in(key, number))
        state = State(parameters, draw_subjects(keys[0], series, parameters, subjects))
        return _draw_variables(keys[1], prior, series, state, False).subjects

    return forms.repeat(0, _NEW_ROW_SWEEPS, sweep, first_subjects(series))


def _draw_variables(key: Array, prior: Prior, series: Series, state: State, learns: bool) -> State:
    """For each variable, draw the steadiness and, if the model `learns`, the trend and phi."""
    parameters, subjects = state
    residuals = subjects.values - row_means(series, parameters.trends, subjects.effects)
    innovations = Filter.of(series, parameters.persistence, subjects.steadiness)(residuals)

    def draw(j: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        (parameters, subjects), innovations = carry
        keys, weights = variates.split(variates.fold_in(key, j), 3), take(parameters.omega, j)
        e, eta, weight = take(residuals, j), take(innovations, j), take(weights, j)
        others = jnp.where(np.arange(len(weights)) == j, 0, weights) @ innovations
        phi, g = take(parameters.persistence, j), take(subjects.steadiness, j)
        g = _draw_steadiness(keys[0], prior, series, g, weight, eta, others)
        whiten = Filter.of(series, phi, g)
        if learns:
            carried = _carried(series, phi, jnp.take(series.distances, j, axis=1, mode="clip"))
            design, old = whiten((1 - carried) * series.basis), take(parameters.trends, j)
            is_linear = np.arange(len(old)) < NUM_LINEAR
            shrinkage = jnp.where(is_linear, prior.mean_sd**-2, take(parameters.wave_precisions, j))
            is_free = is_linear | take(series.has_waves, j)
            design = jnp.where(is_free[:, None], design, 0)
            linear = design @ (weight * whiten(e) + others) - shrinkage * old
            change = _one_draw(keys[1], weight * design @ design.T + jnp.diag(shrinkage), linear)
            change = jnp.where(is_free, change, 0)
            e -= (1 - carried) * (change @ series.basis)
            values = take(subjects.values, j) + carried * (change @ series.basis)
            phi = _draw_persistence(
                keys[2], series, e * rows_at(g, series.subjects), weight, others
            )
            whiten, subjects = (
                Filter.of(series, phi, g),
                subjects._replace(values=put(subjects.values, values, j)),
            )
            parameters = parameters._replace(
                trends=put(parameters.trends, old + change, j),
                persistence=put(parameters.persistence, phi, j),
            )
        subjects = subjects._replace(steadiness=put(subjects.steadiness, g, j))
        return State(parameters, subjects), put(innovations, whiten(e), j)

    return forms.repeat(0, len(residuals), draw, (state, innovations))[0]


def _carried(series: Series, persistence: Array, distances: Array) -> Array:
    """Return the share of a shift of the mean that each gap would follow, given its neighbours."""
    before, after = jnp.exp(rows_at(series.log_phis, persistence)[..., None] * distances)
    return (1 - before) * (1 - after) / (1 + before * after)


def _draw_steadiness(
    key: Array, prior: Prior, series: Series, old: Array, weight: Array, eta: Array, others: Array
) -> Array:
    """Move g (N,) by Metropolis-Hastings. log g has the density k log g - A g^2 / 2 - C g."""
    parts = jnp.stack([jnp.ones_like(eta), eta**2, eta * others], axis=1)
    counts, squares, cross = sums_by_code(parts, series.subjects, len(old)).T
    k, A = counts + prior.steadiness_df, weight * squares / old**2 + prior.steadiness_df
    C = cross / old
    root = jnp.sqrt(C**2 + 4 * A * k)
    mode = jnp.where(C > 0, 2 * k / (root + C), (root - C) / (2 * A))
    width = _PROPOSAL_WIDTH / jnp.sqrt(A * mode**2 + k)
    first, second = (uniform_at(key, stream, positions(old.shape), old.dtype) for stream in (0, 1))
    new = mode * jnp.exp(width * log(first / (1 - first)))

    def weight_of(g: Array) -> Array:
        z, excess = jnp.abs(log(g / mode)) / width, g - mode
        target = k * log(g / mode) - excess * (A * (g + mode) / 2 + C)
        return target + z + 2 * jnp.log1p(jnp.exp(-z))

    return jnp.where(log(second) < weight_of(new) - weight_of(old), new, old)


def _draw_persistence(key: Array, series: Series, x: Array, weight: Array, others: Array) -> Array:
    """Draw phi's place in its grid exactly, from sums over each kind of step; x is g e."""
    before = previous(x)
    rise = x - before  # which keeps the digits that matter where phi is near 1
    parts = [jnp.ones_like(x), rise**2, rise * before, before**2, rise * others, before * others]
    sums = sums_by_code(jnp.stack(parts, axis=1), series.steps, series.lost.shape[1]).T
    lost, widths = series.lost, series.widths
    squares = (sums[1] + lost * (2 * sums[2] + lost * sums[3])) / widths**2
    density = -weight * squares / 2 - (sums[4] + lost * sums[5]) / widths - sums[0] * log(widths)
    gumbel = -log(-log(variates.uniform(key, lost.shape[:1], x.dtype)))
    return jnp.argmax(density.sum(axis=1) + gumbel).astype(np.int32)


def _draw_precision(key: Array, prior: Prior, old: Array, rows: Array, floor: Array) -> Array:
    """Draw the precision of `rows` (d, count), after the gammas of Huang and Wand's prior."""
    (d, count), keys = rows.shape, variates.split(key)
    gammas = variates.gamma(keys[0], jnp.full(d, (prior.df + d) / 2, rows.dtype))
    spreads = 2 * prior.df * gammas / (prior.df * jnp.diagonal(old) + prior.spread**-2)
    scale = long_product(rows, rows.T) + jnp.diag(spreads + count * floor)
    root = sample_factor(keys[1], scale, jnp.asarray(prior.df + d - 1 + count, rows.dtype), d)
    return root[..., 0] @ root[..., 0].T


def _draw_wave_precisions(key: Array, prior: Prior, parameters: Parameters) -> Array:
    """Draw them by the auxiliary variables of Makalic and Schmidt (2016)."""
    waves, old = parameters.trends[:, NUM_LINEAR:], parameters.wave_precisions
    shapes = jnp.array([[1], [(waves.shape[1] + 1) / 2]], old.dtype) * jnp.ones_like(old)
    first, second = variates.gamma(key, shapes)
    auxiliary = first / (prior.wave_spread**-2 + old)
    return second / (auxiliary + jnp.sum(waves**2, axis=1) / 2 + prior.least_variance)


def _one_draw(key: Array, precision: Array, linear: Array) -> Array:
    noise = variates.normal(key, (len(linear), 1), linear.dtype)
    return normal_draw(precision[..., None], linear[:, None], noise)[:, 0]


def _autocorrelation(centred: Array, has_previous: Array) -> Array:
    now, before = centred * has_previous, previous(centred) * has_previous
    return jnp.sum(now * before, axis=1) / jnp.sqrt(
        jnp.sum(now**2, axis=1) * jnp.sum(before**2, axis=1) + 1e-30
    )
