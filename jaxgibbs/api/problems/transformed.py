"""Numbers with margins or covariates. Their normal scale is fixed, so patterns still collapse."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxgibbs.api.archive import stored
from jaxgibbs.api.problem import Draw
from jaxgibbs.api.problems import normal
from jaxgibbs.api.problems.coding import Coded, Coding
from jaxgibbs.api.problems.equal_rows import content_numbers
from jaxgibbs.api.problems.rows import finite_cells
from jaxgibbs.engine.devices import Placement
from jaxgibbs.engine.model import Sampler
from jaxgibbs.models import with_covariates
from jaxgibbs.options import ModelOptions
from jaxgibbs.plan.patterns import make_plan
from jaxgibbs.plan.standardise import design_rows, standardised_prior
from jaxgibbs.priors import HuangWand
from jaxgibbs.tables import Table


@stored("transformed problem")
@dataclass(frozen=True, eq=False)
class TransformedProblem(Coded):
    coding: Coding
    normal: normal.NormalProblem  # of the columns on their normal scale
    slope_precision: float

    @property
    def has_rows(self) -> bool:
        return self.normal.has_rows

    def describe(self) -> str:
        features = ", ".join(self.coding.features())
        return f"multivariate normal model with {features} and the {self.normal.prior_name} prior"

    def sampler(self, placement: Placement, dtype: np.dtype) -> Sampler:
        sampler = self.normal.sampler(placement, dtype)
        if self.coding.design is None:
            return sampler
        prior = sampler.prior._replace(slope_precision=np.array(self.slope_precision, dtype))
        data = with_covariates.Data(sampler.data, self.coding.basis)
        return sampler._replace(model=with_covariates, prior=prior, data=data)

    def imputer(self, table: Table, device: Any, first_row: int = 0) -> "TransformedImputer":
        return TransformedImputer(self.coding, table, device, first_row)

    def without_rows(self) -> "TransformedProblem":
        return replace(self, normal=self.normal.without_rows())


def set_up(
    table: Table, coding: Coding, matrix: np.ndarray, options: ModelOptions
) -> TransformedProblem:
    points, covariates = coding.points(matrix), coding.covariates(table)
    prior = standardised_prior(options.prior, points, coding.units, coding.names)
    plan = make_plan(design_rows(points, coding.units, covariates[:, 1:]), covariates.shape[1])
    amount = normal.choose_overrelaxation(plan, options.overrelaxation)
    name = normal.prior_name(options.prior)
    plain = normal.NormalProblem(coding.schema, coding.units, prior, name, plan, amount)
    return TransformedProblem(coding, plain, slope_sd(options.prior) ** -2.0)


def slope_sd(prior: Any) -> float:
    return float((prior if isinstance(prior, HuangWand) else HuangWand()).mean_sd)


class TransformedImputer:
    def __init__(self, coding: Coding, table: Table, device: Any, first_row: int) -> None:
        self.matrix, self._coding = coding.encode(table), coding
        points, covariates = coding.points(self.matrix), coding.covariates(table)[:, 1:]
        self._normal = normal.NormalImputer(points, coding.units, device, first_row, covariates)
        self._points, self._covariates, self._device = points, covariates, device
        columns = np.nonzero(np.isnan(self.matrix))[1]
        self._gaps = {j: np.flatnonzero(columns == j) for j in coding.margins}

    def draw(self, parameters: Draw, seed: int, number: int) -> np.ndarray:
        return self._in_units(self._normal.draw(self._orthonormal(parameters), seed, number))

    def mean(self, draws: Sequence[Draw], seed: int) -> np.ndarray:
        """A margin is not linear, so average over draws and their mirror images."""
        draws = [self._orthonormal(parameters) for parameters in draws]
        if not self._gaps:
            return self._normal.mean(draws, seed)
        total: Any = 0.0
        imputer = self._free_of_batch()
        for number, parameters in enumerate(draws):
            drawn = imputer.draw(parameters, seed, number)
            mirrored = 2 * self._normal.mean([parameters], seed) - drawn
            total += self._in_units(drawn) + self._in_units(mirrored)
        return total / (2 * len(draws))

    def _free_of_batch(self) -> normal.NormalImputer:
        """Return an imputer in which a row's contents pick its noise, not its position."""
        rows = np.isnan(self.matrix).any(axis=1)
        points, covariates = self._points[rows], self._covariates[rows]
        offsets: Any = content_numbers(self.matrix[rows], covariates) - np.arange(len(points))
        return normal.NormalImputer(points, self._coding.units, self._device, offsets, covariates)

    def _orthonormal(self, parameters: Draw) -> Draw:
        coefficients = self._coding.coefficients(parameters)
        return {"theta": coefficients[0], "beta": coefficients[1:], "Sigma": parameters["Sigma"]}

    def _in_units(self, values: np.ndarray) -> np.ndarray:
        for j, gaps in self._gaps.items():
            values[gaps] = self._coding.margins[j].inverse(values[gaps])
        return finite_cells(values)
