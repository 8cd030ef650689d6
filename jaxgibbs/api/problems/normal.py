"""A table of continuous columns, under the collapsed sampler."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxgibbs import kernels
from jaxgibbs.api.archive import stored
from jaxgibbs.api.problem import Description, Draw, Problem
from jaxgibbs.api.problems.completion import Noise, Rows, TiledRows, finite_cells, normal_rows
from jaxgibbs.engine.devices import Placement
from jaxgibbs.engine.model import Quantity, Sampler
from jaxgibbs.errors import InputError
from jaxgibbs.models import collapsed
from jaxgibbs.options import ModelOptions
from jaxgibbs.plan.layout import choose_layout
from jaxgibbs.plan.patterns import Plan, group_rows, make_plan
from jaxgibbs.plan.standardise import Units, design_rows, observed_units, standardised_prior
from jaxgibbs.priors import Canonical, HuangWand
from jaxgibbs.tables import Schema, Table
from jaxgibbs.tables.encoding import GapPlaces

MODEL_NAME = "multivariate normal model"
AXES = {"theta": ("feature",), "Sigma": ("feature", "feature"), "cells": ("cell",)}

_SLOW_FRACTION = 0.6


@stored("tracked cells")
@dataclass(frozen=True, eq=False)
class TrackedCells:
    """Missing cells whose draws are recorded with the parameters."""

    labels: tuple[str, ...]
    rows: np.ndarray  # (distinct rows, p), in the data's units
    entries: np.ndarray  # (2, cells): each cell's row in `rows`, and its column

    def quantity(self) -> Quantity:
        observed = ~np.isnan(self.rows)
        most = int((~observed).sum(axis=1).max())

        def draw(key: Any, values: Any) -> Any:
            theta, Sigma = values["theta"], values["Sigma"]
            rows = kernels.draw_missing(key, self.rows, observed, theta, Sigma, most)  # type: ignore[arg-type]
            return rows[tuple(self.entries)]

        return draw


@stored("normal problem")
@dataclass(frozen=True, eq=False)
class NormalProblem(Problem):
    schema: Schema
    units: Units
    prior: Canonical
    prior_name: str
    plan: Plan | None
    overrelaxation: float
    cells: TrackedCells | None = None

    data_field = "plan"

    @property
    def description(self) -> Description:
        return Description(MODEL_NAME, self.prior_name)

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        return AXES

    @property
    def labels(self) -> dict[str, Sequence[Any]]:
        return {"feature": self.columns} | ({"cell": self.cells.labels} if self.cells else {})

    @property
    def mean_spreads(self) -> tuple[float, ...]:
        return (0.0,)

    def sampler(self, placement: Placement, dtype: np.dtype) -> Sampler:
        assert self.plan is not None
        shape = self.plan.num_rows, len(self.columns)
        layout = choose_layout(*shape, placement.chains_per_worker, placement.strategy)
        prior = collapsed.Prior(self.prior, 0.0)
        arguments = collapsed.prepare(
            self.plan, prior, *self.units, layout, dtype, self.overrelaxation
        )
        quantities = (("cells", self.cells.quantity()),) if self.cells else ()
        return Sampler(collapsed, *arguments, layout.chains, quantities)

    def without_rows(self) -> "NormalProblem":
        cells = self.cells and replace(self.cells, rows=self.cells.rows[:0])
        return replace(self, plan=None, cells=cells)

    def lay_out(self, rows: Rows) -> TiledRows:
        return self.tile(design_rows(rows.matrix, self.units, None, "F"), rows)

    def tile(self, standardised: np.ndarray, rows: Rows) -> TiledRows:
        """Lay out the rows [1, covariates, standardised columns] that stand for `rows`."""
        p, wanted = len(self.columns), (rows.gaps.rows, rows.gaps.columns)
        r = standardised.shape[1] - p
        return TiledRows(standardised, rows.numbers, r, rows.placement, wanted, p)

    def complete(self, parameters: Draw, rows: Rows, noise: Noise) -> np.ndarray:
        values = self._standardised_gaps(parameters, rows.layout, noise)
        center, scale = (part[rows.gaps.columns] for part in self.units)
        return center + scale * values

    def means(self, draws: Sequence[Draw], rows: Rows, seed: int) -> np.ndarray:
        """A row's means are linear in it, so where patterns repeat, complete their unit rows."""
        order, starts, _ = group_rows(gaps := np.isnan(rows.matrix))
        n, p = gaps.shape
        if len(starts) * (p + 1) >= n / 2 or not gaps.any():
            return super().means(draws, rows, seed)
        patterns = np.pad(gaps[order[starts]], ((0, 0), (1, 0)))
        unit_rows = np.where(patterns[:, None], np.nan, np.eye(p + 1)).reshape(-1, p + 1)
        places, numbers = GapPlaces(unit_rows[:, 1:]), np.zeros(len(unit_rows))
        tiled = TiledRows(unit_rows, numbers, 1, rows.placement, (places.rows, places.columns), p)
        slopes = np.zeros((len(unit_rows), p))
        slopes[places.rows, places.columns] = sum(
            self._standardised_gaps(draw, tiled, Noise(seed, 0, 0.0)) for draw in draws
        ) / len(draws)
        known, means = np.nan_to_num(design_rows(rows.matrix, self.units, None)), np.empty((n, p))
        for members, own in zip(
            np.split(order, starts[1:]), np.split(slopes, len(starts)), strict=True
        ):
            means[members] = self.units.center + self.units.scale * (known[members] @ own)
        return finite_cells(rows.gaps.of(means))

    def _standardised_gaps(self, parameters: Draw, tiled: TiledRows, noise: Noise) -> np.ndarray:
        """With covariates, the draw's beta holds the coefficients of the tiled ones."""
        center, scale = self.units
        omega = np.linalg.inv(parameters["Sigma"] / np.outer(scale, scale))
        coefficients = np.vstack([parameters["theta"] - center, *parameters.get("beta", ())])
        return tiled.run(normal_rows, noise.key_data, omega, coefficients / scale, noise.spread)


def set_up(
    table: Table, schema: Schema, matrix: np.ndarray, options: ModelOptions
) -> NormalProblem:
    """Standardise and plan the encoded table."""
    names = [column.name for column in schema.modelled]
    units = observed_units(matrix, names)
    prior = standardised_prior(options.prior, matrix, units, names)
    plan = make_plan(design_rows(matrix, units, None), 1)
    amount = choose_overrelaxation(plan, options.overrelaxation)
    cells = _tracked_cells(table, schema, matrix, options.cells) if options.cells else None
    return NormalProblem(schema, units, prior, prior_name(options.prior), plan, amount, cells)


def prior_name(prior: Any) -> str:
    return type(prior or HuangWand()).__name__


def choose_overrelaxation(plan: Plan, given: float | None) -> float:
    """Overrelax only where some pair of columns is mostly unseen, which is what slows a chain.

    Elsewhere draws are nearly independent already, and it would worsen the tails' ESS.
    """
    if given is not None:
        return float(given)
    unseen = 1 - plan.observed_together().min() / plan.num_rows
    return float(0.85 * unseen) if unseen > _SLOW_FRACTION else 0.0


def _tracked_cells(table: Table, schema: Schema, matrix: np.ndarray, cells: Any) -> TrackedCells:
    labels, (rows, columns) = locate_cells(table, schema, matrix, cells)
    distinct, where = np.unique(rows, return_inverse=True)
    return TrackedCells(labels, matrix[distinct], np.stack([where, columns]))


def locate_cells(
    table: Table, schema: Schema, matrix: np.ndarray, cells: Any
) -> tuple[tuple[str, ...], np.ndarray]:
    """Check the option `cells`. Returns their labels, and their rows and columns in the matrix."""
    place = {column.position: j for j, column in enumerate(schema.modelled)}
    entries, labels = [], []
    for cell in cells:
        if not isinstance(cell, tuple | list) or len(cell) != 2:
            raise InputError(f"`cells` holds {cell!r}. Give pairs (row position, column).")
        row, position = cell[0], table.positions(cell[1], "cells")[0]
        inside = isinstance(row, int | np.integer) and 0 <= row < len(matrix)
        if not (inside and position in place and np.isnan(matrix[row, place[position]])):
            raise InputError(
                f"`cells` names row {row!r} of column {cell[1]!r}, which is not a missing cell of "
                "a modelled column. Rows are positions, counted from 0."
            )
        entries.append((row, place[position]))
        labels.append(f"{row}, {table.names[position]}")
    return tuple(labels), np.array(entries).T
