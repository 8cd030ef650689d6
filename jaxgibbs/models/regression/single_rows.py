"""Predict and impute single rows from the draws of a regression."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxgibbs.engine.devices import Placement
from jaxgibbs.engine.model import seeded_keys
from jaxgibbs.kernels.parameters import root_of
from jaxgibbs.models.problem import Draw
from jaxgibbs.models.regression import linear, sweep
from jaxgibbs.models.regression.linear import Linear, features, joint_normal
from jaxgibbs.models.regression.terms import Terms
from jaxgibbs.models.rows import Noise, Rows, TiledRows, finite_cells, normal_rows
from jaxgibbs.plan.layout import rounded_depth

_BLOCK_VALUES = 2**22
_DRAWS_A_CALL = 16
_PREDICTION_KEYS = 2


def standardised(terms: Terms, draw: Draw) -> tuple[Linear, np.ndarray, np.ndarray]:
    """Return the covariates' model, the slopes on the features, and sigma, of a draw or a stack."""
    (center, scale), leading = terms.units, np.shape(draw["sigma"])
    slopes = draw["beta"] @ terms.expansion.T
    slopes[..., 0] -= center[-1]
    coefficients = np.zeros((*leading, terms.num_fixed, len(center) - 1))
    root = np.zeros((*leading, 0, 0))
    if "theta" in draw:
        coefficients[..., 0, :] = draw["theta"] - center[:-1]
        coefficients[..., 1:, :] = draw.get("Gamma", 0) * terms.weight_scales[:, None]
        root = root_of(draw["Sigma"] / np.outer(scale[:-1], scale[:-1]))
    sigma = np.asarray(draw["sigma"] / scale[-1])
    return Linear(coefficients / scale[:-1], root), slopes / scale[-1], sigma


def tile(terms: Terms, rows: Rows, variables: np.ndarray) -> TiledRows:
    """Lay out rows whose gaps lie in these of the model's variables [u, y]."""
    values, r, wanted = terms.rows(rows.table), terms.num_fixed, (rows.gaps.rows, variables)
    width, depth = values.shape[1] - r, None
    if not terms.is_linear:
        values, r, depth = linear.Rows.for_tiling(values), r + 2, rounded_depth(values[:, r:-1])
    return TiledRows(values, rows.numbers, r, rows.placement, wanted, width, depth)


def complete(
    terms: Terms, parameters: Draw, tiled: TiledRows, variables: np.ndarray, noise: Noise
) -> np.ndarray:
    """Fill covariates given the outcome, and outcomes given the covariates.

    Where the two are jointly normal that is exact; otherwise each row runs a short chain.
    """
    model = standardised(terms, parameters)
    if terms.is_linear:
        values = tiled.run(normal_rows, noise.key_data, *joint_normal(*model), noise.spread)
    else:
        arguments = terms.factors, model, noise.spread
        values = tiled.run(sweep.complete_rows, noise.key_data, *arguments)
    values = terms.units.center[variables] + terms.units.scale[variables] * values
    logged = terms.inputs.logged & (variables == len(terms.units.center) - 1)
    return finite_cells(np.exp(values, where=logged, out=values))


def predict(
    terms: Terms, z: np.ndarray, draws: Sequence[Draw], prob: float, seed: int, placement: Placement
) -> np.ndarray:
    """Return the predictive mean, sd, low and high (n, 4) of the outcomes of rows z (n, r + p).

    Each draw fills a row's gaps twice, with opposite noise, which cancels in the mean of what is
    linear. The outcome's own noise is stratified. All noise is the same for every row.
    """
    from scipy.special import ndtri

    stacked = {name: np.stack([draw[name] for draw in draws]) for name in draws[0]}
    covariates, slopes, sigma = standardised(terms, stacked)
    quantiles = ndtri((np.arange(2 * len(draws)) + 0.5) / (2 * len(draws)))
    errors = np.random.default_rng(seed).permutation(quantiles) * np.tile(sigma, 2)
    summaries = []
    for block in np.array_split(z, min(1 + len(z) * slopes.size // _BLOCK_VALUES, len(z))):
        means = np.tile(slopes @ features(np.nan_to_num(block.T), terms.factors), (2, 1))
        if (gappy := np.isnan(block).any(axis=1)).any():
            filled = _filled(block[gappy], covariates, seed, placement)
            outcomes = np.einsum("df,fnsd->sdn", slopes, features(filled, terms.factors))
            means[:, gappy] = np.concatenate(outcomes)
        ends = np.quantile(means + errors[:, None], [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        sd = np.sqrt(means.var(axis=0) + np.mean(sigma**2))
        summaries.append(np.column_stack([means.mean(axis=0), sd, *ends]))
    center, scale = (part[-1] for part in terms.units)
    return finite_cells(np.concatenate(summaries) * scale + center * np.array([1, 0, 1, 1]))


def _filled(z: np.ndarray, covariates: Linear, seed: int, placement: Placement) -> np.ndarray:
    """Complete rows z (n, d) with both signs of the noise under D draws: (d, n, 2, D)."""
    (count, r, p), (row, column) = covariates.coefficients.shape, np.nonzero(np.isnan(z))
    tiled = TiledRows(z, np.zeros(len(z)), r, placement, (row, column - r), p)
    parameters = covariates.root @ covariates.root.swapaxes(1, 2), covariates.coefficients
    filled = np.tile(z.T[..., None, None], (2, count))
    for start in range(0, count, _DRAWS_A_CALL):
        chosen = np.arange(start, start + _DRAWS_A_CALL) % count
        own = jax.tree.map(lambda part, at=chosen: np.moveaxis(part[at], 0, -1), parameters)
        key_data = seeded_keys(seed, _DRAWS_A_CALL, _PREDICTION_KEYS, start)
        for side, spread in enumerate((1.0, -1.0)):
            filled[column[:, None], row[:, None], side, chosen] = tiled.run(
                normal_rows, key_data, *own, spread
            )
    return filled
