"""A table of continuous columns, as a mixture of multivariate normals."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs import priors
from jaxgibbs.api.archive import stored
from jaxgibbs.api.fit import Fit
from jaxgibbs.api.problem import Description, Draw, Problem
from jaxgibbs.api.problems.completion import Noise, Rows, TiledRows
from jaxgibbs.api.problems.rows import draws_to_average, rows_to_use
from jaxgibbs.engine.devices import Placement, place_on_one
from jaxgibbs.engine.model import Sampler
from jaxgibbs.errors import InputError
from jaxgibbs.kernels.conjugate import root_of
from jaxgibbs.models import mixture
from jaxgibbs.options import ModelOptions
from jaxgibbs.plan.layout import rounded_depth
from jaxgibbs.plan.mixture_modes import Modes, find_modes
from jaxgibbs.plan.standardise import Units, design_rows, observed_units, standardised_prior
from jaxgibbs.tables import Schema, Table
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
        rows = problem.rows_of(table, np.arange(table.num_rows), place_on_one(self._options.device))
        draws = draws_to_average(self, np.clip(_MEMBERSHIP_CELLS // rows.matrix.size, 40, 1000))
        labels = pd.Index(problem.labels["component"], name="component")
        return pd.DataFrame(problem.chances(draws, rows), table.index, labels)


@stored("mixture problem")
@dataclass(frozen=True, eq=False)
class MixtureProblem(Problem):
    schema: Schema
    units: Units
    prior: mixture.Prior
    prior_name: str
    modes: Modes
    rows: np.ndarray | None  # (n, p), standardised, without the empty ones

    fit_class = MixtureFit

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
    def description(self) -> Description:
        size = len(self.labels["component"])
        return Description(f"{size}-component normal mixture", self.prior_name)

    @property
    def mean_spreads(self) -> tuple[float, ...]:
        return (0.0,)

    def sampler(self, placement: Placement, dtype: np.dtype) -> Sampler:
        assert self.rows is not None
        strategy = placement.strategy
        arguments = mixture.prepare(self.rows, self.prior, self.modes, self.units, dtype, strategy)
        # In looped tiles rows fill the vector lanes already, and one chain a call compiles soonest.
        return Sampler(mixture, *arguments, 1 if strategy.looped_gaps else None)

    def lay_out(self, rows: Rows) -> TiledRows:
        return self._tile(rows, (rows.gaps.rows, rows.gaps.columns))

    def complete(self, parameters: Draw, rows: Rows, noise: Noise) -> np.ndarray:
        center, scale = (part[rows.gaps.columns] for part in self.units)
        return center + scale * self._run(parameters, rows.layout, noise)

    def chances(self, draws: Sequence[Draw], rows: Rows) -> np.ndarray:
        """Return each row's probability (n, K) of each component, averaged over the draws."""
        (n, p), count = rows.matrix.shape, len(self.labels["component"])
        row, component = np.divmod(np.arange(n * count), count)
        tiled = self._tile(rows, (row, p + component))
        total = sum(self._run(draw, tiled, Noise(0, 0, 0.0)) for draw in draws)
        return np.reshape(total, (n, count)) / len(draws)

    def _tile(self, rows: Rows, wanted: tuple[np.ndarray, np.ndarray]) -> TiledRows:
        values = design_rows(rows.matrix, self.units, None, "F")
        width, depth = sum(self.modes.theta.shape[1:]), rounded_depth(rows.matrix, 8)
        return TiledRows(values, rows.numbers, 1, rows.placement, wanted, width, depth)

    def _run(self, draw: Draw, tiled: TiledRows, noise: Noise) -> np.ndarray:
        center, scale = self.units
        theta = (draw["theta"] - center) / scale
        root = root_of(draw["Sigma"] / np.outer(scale, scale))
        parameters = draw["weights"], theta.T, root.transpose(1, 2, 0)
        return tiled.run(mixture.complete_rows, noise.key_data, *parameters, noise.spread)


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
