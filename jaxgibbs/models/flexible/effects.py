"""The draw of each source's effects on all later columns, with the spreads that they share.

A row has one level of a source, so given the other sources the levels' effects are independent.
One block, a source's effects on one column, shares a spread s with a half-Cauchy prior. The spread
moves by Metropolis-Hastings with the effects integrated out, and then they are drawn exactly.

*Numbers.* The effects are N(0, s^2), and the intercept is integrated out and drawn with them.

*Logits.* exp(effect) is Gamma with shape and rate 1 / s^2. With the rates r = exp(logits), a
category's chance is r_x / sum(r). Give each cell an exposure u ~ Exponential(sum(r)), as Caron and
Doucet (2012) do. The likelihood becomes r_x exp(-u sum(r)), that of Poisson counts with the
*expected* values u r, and is conjugate.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgibbs.kernels import forms
from jaxgibbs.kernels.arrays import once, put, rows_at, sums_by_code, take
from jaxgibbs.kernels.variates import gamma_at, log, normal_at, positions, split, uniform_at
from jaxgibbs.models.flexible.records import (
    CLASS,
    CLUSTER,
    CONSTANT,
    Cells,
    Graph,
    Parameters,
    Prior,
    bounded_exp,
)

_PROPOSAL, _ACCEPTANCE, _NOISE, _RECENTRING, _GAMMAS = 0, 2, 3, 5, 6  # streams
_STEP = 1.2  # of a spread's logarithm
_LEAST_RATE = 1e-10
_MANY_CLUSTERS = 4  # times the levels of any other source; worth compiling a draw of their own

_Carry = tuple[Array, Array, Array]  # effects, spreads and the rows' moving evidence


class Evidence(NamedTuple):
    """What rows, or their sums, say of the L logits and then the q numbers. Zero if inactive."""

    fixed: Array  # (n, W): a level's indicator; a number's precision
    moving: Array  # (n, W): a level's expected count; a number's residual times its precision


def expected_counts(key: Array, graph: Graph, cells: Cells, logits: Array) -> Array:
    """Draw each active category's exposure, and return it times its levels' rates, (n, L)."""
    rates, sources = bounded_exp(logits), np.arange(len(graph.levels))
    uniform = uniform_at(key, sources, cells.numbers[:, None], logits.dtype)
    exposures = -log(uniform) / (rates @ graph.members)
    active = cells.stages[:, None] >= graph.source_stages
    return rates * (jnp.where(active, exposures, 0) @ graph.members.T)


def draw_effects(
    key: Array, prior: Prior, graph: Graph, codes: Array, evidence: Evidence,
    parameters: Parameters,
) -> tuple[Parameters, Array]:  # fmt: skip
    """Draw every source's effects in turn. Also returns the rows' `moving` evidence after that."""
    (J, V), U = graph.levels.shape, len(graph.candidates)
    is_logit = np.arange(evidence.fixed.shape[1]) < graph.num_logits

    def draw(key: Array, width: int, source: Array, carry: _Carry) -> _Carry:
        effects, spreads, moving = carry
        own = once(lax.dynamic_index_in_dim(codes, source, 1, False))
        sums = Evidence(*(sums_by_code(x, own, width) for x in (evidence.fixed, moving)))
        old = lax.dynamic_slice_in_dim(effects, source * V, width)
        drawn = _draw_source(
            key, prior, graph, source, sums, old, effects[0], take(spreads, source)
        )
        new, intercepts, spread, change = drawn
        effects = lax.dynamic_update_slice_in_dim(effects.at[0].set(intercepts), new, source * V, 0)
        change = rows_at(once(change), own)
        moving = jnp.where(is_logit, moving * change, moving - evidence.fixed * change)
        return effects, put(spreads, spread, source), moving

    start = parameters.effects, parameters.spreads, evidence.moving
    sources = forms.count(graph.num_sources, J)
    if V < _MANY_CLUSTERS * U:
        effects, spreads, moving = forms.repeat(0, sources, partial(draw, key, V), start)
    else:  # the other sources would be mostly padding at the clusters' width
        own, rest = split(key, 2)
        effects, spreads, moving = forms.repeat(
            0, sources - 1, lambda at, carry: draw(rest, U, at + (at >= CLUSTER), carry),
            draw(own, V, jnp.int32(CLUSTER), start),
        )  # fmt: skip
    return parameters._replace(effects=effects, spreads=spreads), moving


def draw_new_clusters(
    key: Array, graph: Graph, is_new: Array, clusters: Array, evidence: Evidence,
    parameters: Parameters,
) -> Parameters:  # fmt: skip
    """Draw the effects of the clusters that are new (V,), given all else."""
    (J, V), L, dtype = graph.levels.shape, graph.num_logits, evidence.fixed.dtype
    old, spreads = parameters.effects[CLUSTER * V : (CLUSTER + 1) * V], parameters.spreads[CLUSTER]
    fixed, moving = (sums_by_code(x, clusters, V) for x in evidence)
    shape = jnp.exp(-2 * (graph.members @ spreads[:J]))
    gammas = gamma_at(key, _GAMMAS, positions((V, L)), shape + fixed[:, :L])
    rates = jnp.maximum(gammas / (shape + moving[:, :L] * jnp.exp(-old[:, :L])), _LEAST_RATE)
    precision = fixed[:, L:] + jnp.exp(-2 * spreads[J:])
    noise = normal_at(key, _NOISE, positions(precision.shape), dtype) * jnp.sqrt(precision)
    means = (moving[:, L:] + fixed[:, L:] * old[:, L:] + noise) / precision
    new = jnp.where(is_new[:, None] & graph.feeds[CLUSTER], jnp.hstack([log(rates), means]), old)
    return parameters._replace(
        effects=parameters.effects.at[CLUSTER * V : (CLUSTER + 1) * V].set(new)
    )


def intercept_log_prior(prior: Prior, intercepts: Array) -> Array:
    """Return the log density of logits' intercepts, but for a constant."""
    return prior.level_shape * (intercepts - jnp.exp(intercepts))


def _draw_source(
    key: Array, prior: Prior, graph: Graph, source: Array, sums: Evidence, old: Array,
    intercepts: Array, spreads: Array,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """Return the new effects (V, W), intercepts (W,) and spreads (J + q,), and the rows' change.

    That is the factor of a logit's expected counts, and the shift of a number's mean, (V, W).
    """
    J, L, dtype = len(graph.levels), graph.num_logits, old.dtype
    live = take(graph.levels, source)[: len(old), None] & take(graph.feeds, source)
    counts, precisions = jnp.split(jnp.where(live, sums.fixed, 0), [L], axis=1)
    exposures = jnp.where(live[:, :L], sums.moving[:, :L] * jnp.exp(-old[:, :L]), 0)
    totals = jnp.where(live[:, L:], sums.moving[:, L:] + precisions * old[:, L:], 0)

    def counters(shape: tuple[int, ...]) -> Array:
        return positions(shape) + source.astype(np.uint32) * np.uint32(np.prod(shape))

    def shapes(spreads: Array) -> Array:
        return jnp.where(source == CONSTANT, prior.level_shape, jnp.exp(-2 * spreads[..., :J]))

    at = counters(spreads.shape)
    pair = once(jnp.stack([spreads, spreads + _STEP * normal_at(key, _PROPOSAL, at, dtype)]))
    of_levels = (shapes(pair) @ graph.members.T + (graph.level_codes < 0))[:, None]
    logit_evidence = _log_gamma_evidence(of_levels, counts, exposures).sum(axis=1) @ graph.members
    normal = _NormalBlock.of(prior, pair[:, None, J:], precisions, totals, intercepts[L:])
    density = jnp.hstack([logit_evidence, normal.evidence]) + _spread_log_prior(
        prior, graph, source, pair
    )
    accepted = once(log(uniform_at(key, _ACCEPTANCE, at, dtype)) < density[1] - density[0])
    spreads = jnp.where(accepted, pair[1], pair[0])

    normal = _NormalBlock(*(jnp.where(accepted[J:], part[1], part[0]) for part in normal))
    noise = once(normal_at(key, _NOISE, counters((len(old) + 1, len(totals[0]))), dtype))
    shift = (normal.linear + noise[-1] * jnp.sqrt(normal.precision)) / normal.precision
    shift = jnp.where(live[0, L:], shift, 0)
    means = (
        normal.variances * (totals - precisions * shift) + jnp.sqrt(normal.variances) * noise[:-1]
    )
    means = jnp.where(live[:, L:], means, old[:, L:])

    shape = jnp.where(accepted[:J] @ graph.members.T > 0, of_levels[1, 0], of_levels[0, 0])
    sizes = graph.members @ graph.members.sum(axis=0), live.sum(axis=0, dtype=dtype)[:L]
    wanted = jnp.vstack(
        [shape + counts, jnp.broadcast_to(sizes[0] * shape, counts.shape), sizes[1] * shape]
    )
    gammas = once(
        gamma_at(key, _GAMMAS, counters(wanted.shape), once(jnp.where(wanted > 0, wanted, 1)))
    )
    fresh, across, down = jnp.split(jnp.maximum(gammas, _LEAST_RATE), [len(old), 2 * len(old)])
    rates = fresh / (shape + exposures)
    uniform = uniform_at(key, _RECENTRING, counters((L,)), dtype)
    logits, moved = _recentred(
        prior, graph, source, live[:, :L], rates, across / shape, down[0] / shape, intercepts[:L],
        uniform,
    )  # fmt: skip
    factors = jnp.where(live[:, :L], rates * jnp.exp(-old[:, :L]), 1)
    change = jnp.hstack([factors, means - old[:, L:] + shift])
    return jnp.hstack([logits, means]), intercepts + jnp.append(moved, shift), spreads, change


def _recentred(
    prior: Prior, graph: Graph, source: Array, live: Array, rates: Array, across: Array,
    down: Array, intercepts: Array, uniform: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Move a source's `rates` (V, L) in the two ways that no chance depends on.

    Their sums over a category's levels, and then over the source's, are drawn afresh from the
    prior: `across` and `down`. The intercepts make up for the second, if their own prior accepts.
    Returns the effects, and the change in the intercepts.
    """
    same = graph.members @ graph.members.T
    across = jnp.where(graph.level_codes == 0, across, 0) @ same
    rates = jnp.where(live, jnp.maximum(rates * across / (rates @ same), _LEAST_RATE), 0)
    step = once(jnp.where(live[0], log(down / rates.sum(axis=0)), 0))
    gain = intercept_log_prior(prior, intercepts - step) - intercept_log_prior(prior, intercepts)
    step = once(jnp.where((log(uniform) < gain) & (source != CONSTANT), step, 0))
    return jnp.where(live, log(rates) + step, 0), -step


class _NormalBlock(NamedTuple):
    """Numbers' effects under each of two spreads, which is the first axis."""

    variances: Array  # (2, V, q): of the effects, given the intercept's shift
    precision: Array  # (2, q): of that shift, with the effects integrated out
    linear: Array  # (2, q): its mean times its precision
    evidence: Array  # (2, q): the log likelihood, with both integrated out

    @classmethod
    def of(
        cls, prior: Prior, spreads: Array, precisions: Array, totals: Array, intercepts: Array
    ) -> "_NormalBlock":
        variance = jnp.exp(2 * spreads)
        left = 1 / (1 + variance * precisions)
        precision = jnp.sum(left * precisions, axis=1) + prior.intercept_sd**-2
        linear = jnp.sum(left * totals, axis=1) - intercepts * prior.intercept_sd**-2
        squares = totals**2 / jnp.where(precisions > 0, precisions, 1)
        twice = jnp.sum(log(left) - left * squares, axis=1) + linear**2 / precision - log(precision)
        return cls(variance * left, precision, linear, twice / 2)


def _spread_log_prior(prior: Prior, graph: Graph, source: Array, logs: Array) -> Array:
    """Return the density of the logarithms (2, J + q) of half-Cauchy spreads within limits."""
    in_logit = np.arange(logs.shape[1]) < len(graph.levels)
    scale, least, most = (
        jnp.where(in_logit, *both)
        for both in zip(
            (prior.logit_spread, *prior.logit_spread_limits),
            (prior.mean_spread, *prior.mean_spread_limits),
            strict=True,
        )
    )
    # A class may have no row in a later stage. Its effects there must not drown the slopes.
    is_late = jnp.pad(graph.source_stages > 0, (0, len(graph.links))) & (source == CLASS)
    spreads, most = jnp.exp(logs), jnp.where(is_late, prior.late_class_spread, most)
    inside = (spreads >= least) & (spreads <= most)
    return jnp.where(inside, logs - log(1 + (spreads / scale) ** 2), -np.inf)


def _log_gamma_evidence(shape: Array, counts: Array, exposures: Array) -> Array:
    """Return log E[r^counts exp(-r exposures)] + counts, for r ~ Gamma(shape, rate shape).

    Stirling's leading terms are cancelled by hand, so that large shapes keep their digits.
    """
    after = shape + counts
    leading = after * _log_ratio(after, shape + exposures, counts - exposures)
    return leading - log(after / shape) / 2 + _stirling_rest(after) - _stirling_rest(shape)


def _stirling_rest(x: Array) -> Array:
    """Return log Gamma(x) - (x - 1/2) log x + x, but for a constant, by the series at x + 4."""
    y = x + 4
    series = (1 / 12 - (1 / 360 - 1 / (1260 * y * y)) / (y * y)) / y
    rising = (x / y) * ((x + 1) / y) * ((x + 2) / y) * ((x + 3) / y)
    return series + (x - 0.5) * _log_ratio(y, x, 4) - log(rising)


def _log_ratio(top: Array, bottom: Array, difference: Array | int) -> Array:
    """In float32 a ratio near 1 has lost the digits that a large factor would need."""
    if top.dtype == np.float64:
        return log(top / bottom)
    return jnp.where(2 * top > bottom, jnp.log1p(difference / bottom), log(top / bottom))
