"""Draws from the flexible model's prior and likelihood, written from its maths in NumPy."""

import jax
import numpy as np

from jaxgibbs.models.flexible.layout import Known, Layout, in_order, padded, spread_out
from jaxgibbs.models.flexible.records import CLASS, NEVER, Completed, Parameters, Prior
from jaxgibbs.models.flexible.structure import Structure
from jaxgibbs.strategy import CPU

# Lighter tails than the default's, so that no floor or ceiling of the arithmetic is reached.
PRIOR = Prior(
    level_shape=1.5,
    intercept_sd=1.0,
    logit_spread=0.6,
    mean_spread=0.5,
    slope_spread=0.3,
    class_df=6.0,
    variance_shape=3.0,
    least_variance=0.0,
    logit_spread_limits=(0.1, 1.2),
    late_class_spread=0.7,
    mean_spread_limits=(0.05, 2.0),
    logit_slope_spread_limits=(0.2, 1.5),
)
ROWS, CUTS = 14, np.array([-np.inf, -1.0, 0.5, np.inf])


def make_layout(staged, clusters=3):
    """A cluster and two categories; three numbers, and with stages a covariate before them."""
    stages, bases = np.array([0, 1, 0, 0, 1]) * staged, None
    if staged:
        bases = np.zeros((2, 4, 4))
        bases[0, 0, 0], bases[1, :3, :3] = 0.9, [[1, 0.3, -0.2], [0, 0.7, 0.4], [0, 0, 0.5]]
    structure = Structure((0, 1), (2, 3, 4), stages, 3, bases)
    return Layout(structure, [3, 2], int(staged), clusters, 10**6)


def half_cauchy(rng, scale, least, most, shape):
    low, high = np.arctan(least / scale), np.arctan(most / scale)
    return scale * np.tan(low + (high - low) * rng.random(shape))


def draw_parameters(rng, layout, count, prior=PRIOR):
    """Return `count` draws, padded as a sweep holds them."""
    graph, J, L, q, V, K = layout.graph(), layout.J, layout.L, layout.q, layout.V, layout.K
    most = np.full((J, J), prior.logit_spread_limits[1])
    most[CLASS, graph.source_stages > 0] = prior.late_class_spread
    of_logits = half_cauchy(
        rng, prior.logit_spread, prior.logit_spread_limits[0], most, (count, J, J)
    )
    of_means = half_cauchy(rng, prior.mean_spread, *prior.mean_spread_limits, (count, J, q))
    shapes = np.where(graph.level_codes < 0, 1, of_logits**-2 @ graph.members.T)
    shapes[:, 0] = prior.level_shape
    shapes = np.broadcast_to(shapes[:, :, None], (count, J, V, L))
    means = of_means[:, :, None] * rng.standard_normal((count, J, V, q))
    effects = np.concatenate([np.log(rng.gamma(shapes) / shapes), means], axis=-1)
    effects *= graph.levels[:, :, None] & graph.feeds[:, None]
    is_target = graph.target_stages[L:] < NEVER
    effects[:, 0, 0, L:] = prior.intercept_sd * rng.standard_normal((count, q)) * is_target

    slope_spreads = half_cauchy(rng, prior.slope_spread, 0, np.inf, (count, q, q))
    sds = np.where(graph.is_shrunk[:, None], slope_spreads, prior.intercept_sd)
    limits = prior.logit_slope_spread_limits
    of_slopes = half_cauchy(rng, prior.logit_slope_spread, *limits, (count, q, J))
    logit_slopes = (of_slopes @ graph.members.T) * rng.standard_normal((count, q, L))
    variances = rng.gamma(prior.variance_shape, 1 / prior.variance_shape, (count, q))
    half_df = prior.class_df / 2
    precisions = rng.gamma(half_df, 1 / (half_df * variances[:, None]), (count, K, q))
    return Parameters(
        effects.reshape(count, J * V, -1),
        sds * rng.standard_normal((count, q, q)) * graph.links,
        logit_slopes * (np.einsum("lii->il", level_bases(layout)) != 0),
        np.log(precisions),
        np.log(variances),
        np.log(np.concatenate([of_logits, of_means], axis=-1)),
        np.log(slope_spreads),
        np.log(of_slopes),
    )


def level_bases(layout):
    bases = np.zeros((layout.L, layout.q, layout.q))
    if layout.structure.bases is not None:
        bases[: len(layout.owners)] = layout.structure.bases[layout.source_stages[layout.owners]]
    return bases


def draw_rows(rng, layout, parameters, clusters, covariate, after_first_stage=None):
    """Return codes (draw, n, sources) and values (draw, n, numbers), column after column."""
    count, n, L = len(parameters.effects), len(clusters), layout.L
    codes, values = np.zeros((count, n, len(layout.sizes)), int), np.zeros((count, n, layout.q))
    codes[..., 2], values[..., : layout.num_covariates] = clusters, covariate[:, None]
    of_logits = np.einsum("lij,rjl->ril", level_bases(layout), parameters.logit_slopes)
    slopes, draws = np.concatenate([of_logits, parameters.slopes], -1), np.arange(count)[:, None]

    def predictors():
        places = np.arange(len(layout.sizes)) * layout.V + codes
        return parameters.effects[draws[..., None], places].sum(axis=2) + values @ slopes

    for stage in range(layout.structure.num_stages):
        for source in np.flatnonzero(layout.source_stages == stage):
            logits = predictors()[..., np.flatnonzero(layout.owners == source)]
            codes[..., source] = (logits + rng.gumbel(size=logits.shape)).argmax(axis=-1)
        for j in np.flatnonzero(layout.number_stages == stage):
            sd = np.exp(-parameters.precisions[draws, codes[..., CLASS], j] / 2)
            values[..., j] = predictors()[..., L + j] + sd * rng.standard_normal((count, n))
        if after_first_stage and not stage:
            after_first_stage(codes, values)
    return codes, values[..., : len(layout.number_stages)]


class Replicates:
    """Parameters and tables from the model, with fixed gaps. One number is known by its bin."""

    def __init__(self, layout, count, seed, strategy=CPU, prior=PRIOR):
        rng, self.layout = np.random.default_rng(seed), layout
        self.parameters = draw_parameters(rng, layout, count, prior)
        given = np.arange(ROWS) % 3, np.linspace(-1.5, 1.5, ROWS)
        codes, values = draw_rows(rng, layout, self.parameters, *given)
        hidden = rng.random((ROWS, 5)) < 0.35
        hidden[:3, [1, 4]], hidden[3], hidden[4] = True, True, False
        self.hidden, r = hidden, layout.num_covariates
        shown = np.where(np.c_[np.tile([False, True, False], (ROWS, 1)), hidden[:, :2]], -1, codes)
        ends = np.stack([values, values], axis=1)
        bins = np.searchsorted(CUTS, values[..., r])
        ends[:, 0, :, r], ends[:, 1, :, r] = CUTS[bins - 1], CUTS[bins]
        ends[..., r:] = np.where(hidden[:, 2:], np.nan, ends[..., r:])
        stages, strategy = layout.structure.row_stages(~hidden), strategy._replace(tile_rows=16)
        laid = [
            layout.cells(Known(*own, stages), np.arange(ROWS), 0, strategy)
            for own in zip(shown, ends, values, strict=True)
        ]
        (self.cells, self.tiling), self.is_static = laid[0], strategy.is_static
        self.intervals = np.stack([cells.intervals for cells, _ in laid])
        self.rows = Completed(self.in_lanes(codes, layout.J), self.in_lanes(values, layout.q))

    def in_lanes(self, part, width):
        wide = padded(part, (*part.shape[:2], width))
        return in_order(self.tiling, wide.swapaxes(0, 1)).swapaxes(0, 1)

    def statistics(self, parameters, rows):
        """Return what should keep its law: parameters, unknown cells, and the two together."""
        layout, L = self.layout, self.layout.L
        parameters, (codes, values) = jax.tree.map(np.asarray, (parameters, rows))
        graph, count = layout.graph(), len(codes)
        codes, values = codes[:, self.tiling.places], values[:, self.tiling.places]
        is_target, first = graph.target_stages[L:] < NEVER, layout.first_category
        blocks = np.c_[graph.feeds[:, :L] @ graph.members > 0, graph.feeds[:, L:]]
        blocks[0] = False
        free = np.einsum("lii->il", level_bases(layout)) != 0
        places = np.arange(len(layout.sizes)) * layout.V + codes[..., : len(layout.sizes)]
        draws = np.arange(count)[:, None]
        sums = parameters.effects[draws[..., None], places].sum(axis=2)
        residuals = values - sums[..., L:] - values @ parameters.slopes
        whitened = residuals * np.exp(parameters.precisions[draws, codes[..., CLASS]] / 2)
        logits = sums[..., :L] + values @ np.einsum(
            "lij,rjl->ril", level_bases(layout), parameters.logit_slopes
        )
        chosen = codes @ graph.members.T == graph.level_codes
        totals = np.exp(np.clip(logits, -300, 300)) @ graph.members + (graph.source_stages == NEVER)
        effects = spread_out(
            np.ones([len(x) for x, _ in layout.places["effects"]]), layout.places["effects"]
        )
        return {
            "effects": parameters.effects[:, effects > 0],
            "slopes": parameters.slopes[:, graph.links],
            "logit slopes": parameters.logit_slopes[:, free],
            "precisions": parameters.precisions[:, :3][..., is_target],
            "variances": parameters.variances[:, is_target],
            "spreads": parameters.spreads[:, blocks],
            "slope spreads": parameters.slope_spreads[:, graph.links & graph.is_shrunk[:, None]],
            "logit slope spreads": parameters.logit_slope_spreads[:, free @ graph.members > 0],
            "codes": codes[..., [CLASS, first, first + 1]],
            "values": values,
            "residuals": np.abs(whitened[..., is_target]),
            "squares": (whitened[..., is_target] ** 2).sum(axis=1),
            "log chances": ((logits * chosen) @ graph.members - np.log(totals)).sum(axis=1),
        }
