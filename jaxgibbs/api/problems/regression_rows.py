"""Predict and impute single rows from the draws of a regression."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxgibbs.api.problem import Draw
from jaxgibbs.api.problems.normal import IMPUTATION_KEYS
from jaxgibbs.api.problems.rows import finite_cells
from jaxgibbs.engine.compiling import program, to_device
from jaxgibbs.engine.devices import find_devices
from jaxgibbs.engine.model import key_words
from jaxgibbs.kernels.regression import Linear, features, joint_normal
from jaxgibbs.models import regression, row_imputer
from jaxgibbs.plan.patterns import group_rows
from jaxgibbs.plan.terms import Terms
from jaxgibbs.tables import Schema, Table, encode

_BLOCK_VALUES = 2**22
_BLOCK_ROWS = 256
_MOST_METROPOLIS_DRAWS = 50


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
        factor = np.linalg.cholesky(draw["Sigma"] / np.outer(scale[:-1], scale[:-1]))
        root = np.linalg.inv(factor).swapaxes(-1, -2)
    sigma = np.asarray(draw["sigma"] / scale[-1])
    return Linear(coefficients / scale[:-1], root), slopes / scale[-1], sigma


def predict(
    terms: Terms, z: np.ndarray, draws: Sequence[Draw], prob: float, seed: int
) -> np.ndarray:
    """Return the predictive mean, sd, low and high (n, 4) of the outcomes of rows z (n, r + p).

    Each draw fills a row's gaps twice, with opposite noise, which cancels in the mean of what is
    linear. The outcome's own noise is stratified, and is the same for every row.
    """
    from scipy.special import ndtri

    stacked = {name: np.stack([draw[name] for draw in draws]) for name in draws[0]}
    covariates, slopes, sigma = standardised(terms, stacked)
    generator, count, r = np.random.default_rng(seed), 2 * len(sigma), terms.num_fixed
    errors = generator.permutation(ndtri((np.arange(count) + 0.5) / count)) * np.tile(sigma, 2)
    noise = generator.standard_normal((len(sigma), z.shape[1] - r, 1))
    omega, summary = covariates.root @ covariates.root.swapaxes(1, 2), np.empty((len(z), 4))
    order, starts, _ = group_rows(np.isnan(z))
    for members in np.split(order, starts[1:]):
        gaps = np.isnan(z[members[0], r:])
        weights, offsets = _filling(covariates.coefficients, omega, gaps, noise)
        for block in np.array_split(members, 1 + len(members) * slopes.size // _BLOCK_VALUES):
            known = np.nan_to_num(z[block].T)
            means = np.tile(slopes @ features(known, terms.factors), (2, 1))
            if gaps.any():
                rows = np.repeat(known[:, None], len(sigma), axis=1)
                for half, sign in zip(np.split(means, 2), (1, -1), strict=True):
                    rows[r:][gaps] = (weights @ known + sign * offsets).swapaxes(0, 1)
                    half[:] = np.einsum("df,fdn->dn", slopes, features(rows, terms.factors))
            ends = np.quantile(means + errors[:, None], [(1 - prob) / 2, (1 + prob) / 2], axis=0)
            sd = np.sqrt(means.var(axis=0) + np.mean(sigma**2))
            summary[block] = np.column_stack([means.mean(axis=0), sd, *ends])
    center, scale = (part[-1] for part in terms.units)
    return finite_cells(summary * scale + center * np.array([1, 0, 1, 1]))


def _filling(
    coefficients: np.ndarray, omega: np.ndarray, gaps: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return W (D, k, r + p) and e (D, k, 1): a pattern's gaps are W z + e, z being 0 in them."""
    pull = omega[:, gaps]
    covariance = np.linalg.inv(pull[:, :, gaps])
    weights = covariance @ np.concatenate([pull @ coefficients.swapaxes(1, 2), -pull], axis=2)
    return weights, np.linalg.cholesky(covariance) @ noise[:, gaps]


class Imputer(ABC):
    """Fills covariates given the outcome, and outcomes given the covariates."""

    def __init__(
        self, schema: Schema, terms: Terms, table: Table, device: Any, first_row: int
    ) -> None:
        self.matrix, self._terms, self._device = (
            encode(schema, table),
            terms,
            find_devices(device)[0],
        )
        incomplete = np.flatnonzero(np.isnan(self.matrix).any(axis=1))
        rows = terms.rows(table)[incomplete]
        self._gaps = np.isnan(rows[:, terms.num_fixed :])
        self._in_table = [terms.inputs.modelled.index(column.name) for column in schema.modelled]
        self._blocks = self._lay_out(rows, first_row + incomplete)

    def draw(self, parameters: Draw, seed: int, number: int) -> np.ndarray:
        return self._cells(parameters, key_words(seed, 1, IMPUTATION_KEYS, number)[0], True)

    def mean(self, draws: Sequence[Draw], seed: int) -> np.ndarray:
        if not self._terms.is_linear:
            draws = draws[:: -(-len(draws) // _MOST_METROPOLIS_DRAWS)]
        # The mean of a logged outcome is not the exponential of a mean, so it is simulated.
        drawn, words = self._terms.inputs.logged, key_words(seed, len(draws), IMPUTATION_KEYS)
        total = sum(self._cells(*each, drawn) for each in zip(draws, words, strict=True))
        return np.asarray(total) / len(draws)

    def _cells(self, parameters: Draw, words: np.ndarray, drawn: bool) -> np.ndarray:
        center, scale = self._terms.units
        values = center + scale * self._fill(standardised(self._terms, parameters), words, drawn)
        if self._terms.inputs.logged:
            values[:, -1] = np.exp(values[:, -1], where=self._gaps[:, -1], out=values[:, -1])
        return finite_cells(values[:, self._in_table][self._gaps[:, self._in_table]])

    @abstractmethod
    def _lay_out(self, rows: np.ndarray, numbers: np.ndarray) -> list[Any]: ...

    @abstractmethod
    def _fill(self, model: tuple, words: np.ndarray, drawn: bool) -> np.ndarray:
        """Return [u, y] (n, p + 1), with draws or means in the gaps."""


class JointImputer(Imputer):
    """Exact draws, where covariates and outcome are jointly normal."""

    def _lay_out(self, rows: np.ndarray, numbers: np.ndarray) -> list[Any]:
        on_cpu = self._device.platform == "cpu"
        blocks = row_imputer.make_blocks(rows, numbers, self._terms.num_fixed, on_cpu)
        return [(kind, to_device(tiles, self._device), *rest) for kind, tiles, *rest in blocks]

    def _fill(self, model: tuple, words: np.ndarray, drawn: bool) -> np.ndarray:
        cells, joint = np.flatnonzero(self._gaps), joint_normal(*model)
        values = np.zeros(self._gaps.shape)
        for batched, tiles, live, gaps in self._blocks:
            arguments = words, tiles, *joint, np.array(float(drawn))
            compiled = program(row_imputer.draw_block, batched, self._device, *arguments)
            values.flat[cells[gaps]] = np.asarray(compiled(*arguments)).ravel()[live]
        return values


class RowImputer(Imputer):
    """A short Metropolis-Hastings chain for each row."""

    def _lay_out(self, rows: np.ndarray, numbers: np.ndarray) -> list[Any]:
        size = _BLOCK_ROWS if self._device.platform == "cpu" else _BLOCK_ROWS**2
        chosen = np.resize(np.arange(len(rows)), -(-len(rows) // size) * size)
        z, y, r = rows[chosen, :-1], rows[chosen, -1], self._terms.num_fixed
        laid = regression.make_rows(z, y, numbers[chosen], r, np.float64)
        return [
            to_device(
                jax.tree.map(lambda part, at=at: part[..., at : at + size], laid), self._device
            )
            for at in range(0, len(chosen), size)
        ]

    def _fill(self, model: tuple, words: np.ndarray, drawn: bool) -> np.ndarray:
        parts = [np.zeros((0, self._gaps.shape[1]))]
        for rows in self._blocks:
            arguments = words, rows, self._terms.factors, *model
            both = program(_complete_rows, None, self._device, *arguments)(*arguments)
            parts.append(np.asarray(both)[0 if drawn else 1].T)
        return np.concatenate(parts)[: len(self._gaps)]


def _complete_rows(_: None, words: Any, *arguments: Any) -> Any:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return regression.complete_rows(key, *arguments)
