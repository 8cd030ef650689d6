"""A table of continuous columns, as a mixture of multivariate normals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxgibbs import priors
from jaxgibbs.api.archive import stored
from jaxgibbs.api.fit import Fit
from jaxgibbs.api.problem import Draw
from jaxgibbs.api.problems.normal import IMPUTATION_KEYS
from jaxgibbs.api.problems.rows import draws_to_average, finite_cells, rows_to_use
from jaxgibbs.engine.compiling import program, to_device
from jaxgibbs.engine.devices import Placement, find_devices
from jaxgibbs.engine.model import Sampler, key_words
from jaxgibbs.errors import InputError
from jaxgibbs.models import mixture
from jaxgibbs.options import ModelOptions
from jaxgibbs.plan.mixture_modes import Modes, find_modes
from jaxgibbs.plan.row_tiles import tile_rows
from jaxgibbs.plan.standardise import Units, observed_units, standardised_prior
from jaxgibbs.tables import Schema, Table, encode
from jaxgibbs.tables.frames import listing

# The default prior, on standardised columns. Sigma_k has p + 1 + _SHARING degrees of freedom.
_MEAN_SD, _SHARING, _FLOOR = 3.0, 5.0, 1e-4
_UNSUPPORTED = "bounds", "censored", "transforms", "covariates", "cluster", "cells"
_MEMBERSHIP_CELLS = 40_000_000

stored("mixture modes")(Modes)
stored("mixture prior")(mixture.Prior)


class MixtureFit(Fit):
    """A Fit whose draws have a component axis, and which can classify rows."""

    def membership(self, data: Any = None) -> pd.DataFrame:
        """Return each row's posterior probability of each component, given its observed cells.

        `data` holds new rows, which may have gaps anywhere. None: the fitted table.
        """
        problem, table = self._problem, rows_to_use(self, data)
        assert isinstance(problem, MixtureProblem)
        matrix = problem.standardised(encode(problem.schema, table))
        rows = _Rows(matrix, np.arange(len(matrix)), self._options.device)
        draws = draws_to_average(self, np.clip(_MEMBERSHIP_CELLS // rows.size, 40, 1000))
        chances = rows.average(map(problem.parameters, draws), 1)
        labels = pd.Index(problem.labels["component"], name="component")
        return pd.DataFrame(finite_cells(chances), table.index, labels)


@stored("mixture problem")
@dataclass(frozen=True, eq=False)
class MixtureProblem:
    schema: Schema
    units: Units
    prior: mixture.Prior
    prior_name: str
    modes: Modes
    rows: np.ndarray | None  # (n, p), standardised, without the empty ones

    fit_class = MixtureFit

    @property
    def columns(self) -> list[str]:
        return [column.name for column in self.schema.modelled]

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        return {
            "weights": ("component",),
            "theta": ("component", "feature"),
            "Sigma": ("component", "feature", "feature"),
        }

    @property
    def labels(self) -> dict[str, Sequence[Any]]:
        return {"component": list(range(self.modes.weights.shape[1])), "feature": self.columns}

    @property
    def has_rows(self) -> bool:
        return self.rows is not None

    def describe(self) -> str:
        size = len(self.labels["component"])
        return f"{size}-component normal mixture with the {self.prior_name} prior"

    def sampler(self, placement: Placement, dtype: np.dtype) -> Sampler:
        assert self.rows is not None
        prior, on_cpu = self.prior, placement.on_cpu
        arguments = mixture.prepare(self.rows, prior, self.modes, self.units, dtype, on_cpu)
        # Rows fill the vector lanes already, and one chain a call compiles soonest.
        return Sampler(mixture, *arguments, 1 if on_cpu else None)

    def imputer(self, table: Table, device: Any, first_row: int = 0) -> "MixtureImputer":
        return MixtureImputer(self, encode(self.schema, table), device, first_row)

    def without_rows(self) -> "MixtureProblem":
        return replace(self, rows=None)

    def standardised(self, matrix: np.ndarray) -> np.ndarray:
        return (matrix - self.units.center) / self.units.scale

    def parameters(self, draw: Draw) -> tuple[np.ndarray, ...]:
        """Return a draw as the model's standardised weights, theta and root."""
        Sigma = draw["Sigma"] / np.outer(self.units.scale, self.units.scale)
        root = np.linalg.inv(np.linalg.cholesky(Sigma)).T
        return draw["weights"], self.standardised(draw["theta"]).T, root


def set_up(
    table: Table, schema: Schema, matrix: np.ndarray, options: ModelOptions
) -> MixtureProblem:
    """Standardise the encoded table, and search for the mixture's modes."""
    assert options.components is not None
    _refuse_combinations(schema, options)
    names = [column.name for column in schema.modelled]
    each, concentration = _checked_prior(options.prior)
    units = observed_units(matrix, names)
    if each is None:
        prior, name = _default_prior(len(names), concentration), "shared-scale"
    else:
        base = standardised_prior(each, matrix, units, names)
        prior, name = mixture.Prior(base, concentration, 0.0), type(each).__name__
    rows = ((matrix - units.center) / units.scale)[~np.isnan(matrix).all(axis=1)]
    if 2 * options.components > len(rows):
        raise InputError(
            f"`components` is {options.components}, but only {len(rows)} rows have an observed "
            "cell. Each component needs several rows: ask for fewer."
        )
    modes = find_modes(rows, options.components)
    return MixtureProblem(schema, units, prior, name, modes, rows)


def _refuse_combinations(schema: Schema, options: ModelOptions) -> None:
    given = [name for name in _UNSUPPORTED if not _is_unset(getattr(options, name))]
    if given or options.overrelaxation:
        raise InputError(
            f"`components` cannot be combined with `{[*given, 'overrelaxation'][0]}`: a mixture "
            "models continuous columns as they are. Leave one of the two out."
        )
    if others := [column for column in schema.modelled if column.type != "continuous"]:
        raise InputError(
            f"`components` cannot be combined with {others[0].type} columns, such as "
            f"{listing(c.name for c in others if c.type == others[0].type)}. Name them in "
            "`exclude`, make numbers 'continuous' in `types`, or give known groups as `by`."
        )


def _is_unset(option: Any) -> bool:
    return option is None or (isinstance(option, dict | list | tuple) and not option)


def _default_prior(p: int, concentration: float) -> mixture.Prior:
    precision, floor = np.eye(p) / _MEAN_SD**2, _FLOOR * np.eye(p)
    base = priors.Canonical(np.zeros(p), precision, 0.0, p + 1 + _SHARING, floor, np.ones(p), 0.0)
    return mixture.Prior(base, concentration, _SHARING)


def _checked_prior(prior: Any) -> tuple[Any, float]:
    if not isinstance(prior, priors.Mixture):
        prior = priors.Mixture(prior)
    each, concentration = prior.each, prior.concentration
    if not isinstance(each, priors.SemiConjugate | priors.NormalInverseWishart | None):
        raise InputError(
            f"A mixture cannot take the prior {each!r}: a component can be empty, so its prior "
            "must be informative. Give None, SemiConjugate or NormalInverseWishart."
        )
    if not (isinstance(concentration, Real) and 0 < float(concentration) < np.inf):
        raise InputError(
            f"The Mixture prior's concentration is {concentration!r}. Give one positive number: "
            "components are exchangeable, so they share it."
        )
    return each, float(concentration)


def _complete_rows(_: None, words: Any, *arguments: Any) -> Any:
    return mixture.complete_rows(jax.random.wrap_key_data(words, impl="threefry2x32"), *arguments)


class _Rows:
    """Standardised rows on a device, to be completed and classified under many draws."""

    def __init__(self, rows: np.ndarray, numbers: Any, device: Any) -> None:
        self.size, self._device = rows.size, find_devices(device)[0]
        tiles, self._places = tile_rows(rows, numbers, np.float64, self._device.platform == "cpu")
        self._tiles = to_device(tiles, self._device)

    def draw(self, parameters: tuple[np.ndarray, ...], words: np.ndarray) -> np.ndarray:
        return self._in_order(self._call(parameters, words, 1.0)[0])

    def average(self, draws: Iterable[tuple[np.ndarray, ...]], output: int) -> np.ndarray:
        """Average the rows' means (output 0) or chances of each component (output 1)."""
        total, count = 0.0, 0
        for parameters in draws:
            total += np.asarray(self._call(parameters, np.zeros(2, np.uint32), 0.0)[output])
            count += 1
        return self._in_order(total) / count

    def _call(self, parameters: tuple[np.ndarray, ...], words: np.ndarray, spread: float) -> Any:
        arguments = words, self._tiles, *parameters, np.array(spread)
        return program(_complete_rows, None, self._device, *arguments)(*arguments)

    def _in_order(self, tiled: Any) -> np.ndarray:
        return np.asarray(tiled).reshape(-1, tiled.shape[2])[self._places]


class MixtureImputer:
    def __init__(
        self, problem: MixtureProblem, matrix: np.ndarray, device: Any, first_row: int
    ) -> None:
        self.matrix, self._problem = matrix, problem
        incomplete = np.flatnonzero(np.isnan(matrix).any(axis=1))
        self._gaps = np.isnan(matrix[incomplete])
        self._rows = _Rows(problem.standardised(matrix[incomplete]), first_row + incomplete, device)

    def draw(self, parameters: Draw, seed: int, number: int) -> np.ndarray:
        words = key_words(seed, 1, IMPUTATION_KEYS, number)[0]
        return self._cells(self._rows.draw(self._problem.parameters(parameters), words))

    def mean(self, draws: Sequence[Draw], seed: int) -> np.ndarray:
        return self._cells(self._rows.average(map(self._problem.parameters, draws), 0))

    def _cells(self, rows: np.ndarray) -> np.ndarray:
        center, scale = self._problem.units
        return finite_cells((center + scale * rows)[self._gaps])
