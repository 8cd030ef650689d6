"""A table of continuous columns, under the collapsed sampler."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxgibbs import kernels
from jaxgibbs.api.archive import stored
from jaxgibbs.api.problem import Draw
from jaxgibbs.engine.compiling import program, to_device
from jaxgibbs.engine.devices import Placement, find_devices
from jaxgibbs.engine.model import Quantity, Sampler, key_words
from jaxgibbs.errors import InputError, NumericalError
from jaxgibbs.models import collapsed, row_imputer
from jaxgibbs.options import ModelOptions
from jaxgibbs.plan.layout import choose_layout
from jaxgibbs.plan.patterns import Plan, make_plan
from jaxgibbs.plan.standardise import Units, design_rows, observed_units, standardised_prior
from jaxgibbs.priors import Canonical, HuangWand
from jaxgibbs.tables import Schema, Table, encode

IMPUTATION_KEYS = 1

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
class NormalProblem:
    schema: Schema
    units: Units
    prior: Canonical
    prior_name: str
    plan: Plan | None
    overrelaxation: float
    cells: TrackedCells | None = None

    @property
    def columns(self) -> list[str]:
        return [column.name for column in self.schema.modelled]

    @property
    def axes(self) -> dict[str, tuple[str, ...]]:
        return {"theta": ("feature",), "Sigma": ("feature", "feature"), "cells": ("cell",)}

    @property
    def labels(self) -> dict[str, Sequence[Any]]:
        return {"feature": self.columns} | ({"cell": self.cells.labels} if self.cells else {})

    @property
    def has_rows(self) -> bool:
        return self.plan is not None

    def describe(self) -> str:
        return f"multivariate normal model with the {self.prior_name} prior"

    def sampler(self, placement: Placement, dtype: np.dtype) -> Sampler:
        assert self.plan is not None
        shape = self.plan.num_rows, len(self.columns)
        layout = choose_layout(*shape, placement.chains_per_worker, placement.on_cpu)
        prior = collapsed.Prior(self.prior, 0.0)
        arguments = collapsed.prepare(
            self.plan, prior, *self.units, layout, dtype, self.overrelaxation
        )
        quantities = (("cells", self.cells.quantity()),) if self.cells else ()
        return Sampler(collapsed, *arguments, layout.chains, quantities)

    def imputer(self, table: Table, device: Any, first_row: int = 0) -> "NormalImputer":
        return NormalImputer(encode(self.schema, table), self.units, device, first_row)

    def without_rows(self) -> "NormalProblem":
        cells = self.cells and replace(self.cells, rows=self.cells.rows[:0])
        return replace(self, plan=None, cells=cells)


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


class NormalImputer:
    """With `covariates` (n, r - 1), it takes draws that hold their coefficients as beta."""

    def __init__(
        self, matrix: np.ndarray, units: Units, device: Any, first_row: int,
        covariates: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        self.matrix, self._units, self._device = matrix, units, find_devices(device)[0]
        gaps = np.isnan(matrix)
        incomplete, self._columns = np.flatnonzero(gaps.any(axis=1)), np.nonzero(gaps)[1]
        given = None if covariates is None else covariates[incomplete]
        rows = design_rows(matrix[incomplete], units, given)
        r, on_cpu = rows.shape[1] - matrix.shape[1], self._device.platform == "cpu"
        blocks = row_imputer.make_blocks(rows, first_row + incomplete, r, on_cpu)
        self._blocks: list[tuple] = [
            (batched, to_device(tiles, self._device), *places) for batched, tiles, *places in blocks
        ]

    def draw(self, parameters: Draw, seed: int, number: int) -> np.ndarray:
        words = key_words(seed, 1, IMPUTATION_KEYS, number)[0]
        return self._in_units(self._standardised(parameters, words, 1.0))

    def mean(self, draws: Sequence[Draw], seed: int) -> np.ndarray:
        total = np.zeros(len(self._columns))
        for parameters in draws:
            total += self._standardised(parameters, np.zeros(2, np.uint32), 0.0)
        return self._in_units(total / len(draws))

    def _standardised(self, parameters: Draw, words: np.ndarray, spread: float) -> np.ndarray:
        center, scale = self._units
        omega = np.linalg.inv(parameters["Sigma"] / np.outer(scale, scale))
        coefficients = (
            np.vstack([parameters["theta"] - center, *parameters.get("beta", ())]) / scale
        )
        values = np.empty(len(self._columns))
        for batched, tiles, live, gaps in self._blocks:
            arguments = words, tiles, omega, coefficients, np.array(spread)
            slots = program(row_imputer.draw_block, batched, self._device, *arguments)(*arguments)
            values[gaps] = np.asarray(slots).ravel()[live]
        return values

    def _in_units(self, values: np.ndarray) -> np.ndarray:
        if not np.isfinite(values).all():
            raise NumericalError(
                "An imputed value is not finite: a draw of Sigma is singular, or a new row holds "
                "a huge value. Use the default prior and dtype='float64', and check the rows."
            )
        return self._units.center[self._columns] + self._units.scale[self._columns] * values
