"""Numbers with margins or covariates. Their normal scale is fixed, so patterns still collapse."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxgibbs.api.archive import stored
from jaxgibbs.api.problem import Description, Draw
from jaxgibbs.api.problems import normal
from jaxgibbs.api.problems.coding import CodedProblem, Coding
from jaxgibbs.api.problems.completion import Noise, Rows, TiledRows, finite_cells
from jaxgibbs.engine.devices import Placement
from jaxgibbs.engine.model import Sampler
from jaxgibbs.options import ModelOptions
from jaxgibbs.plan.patterns import make_plan
from jaxgibbs.plan.standardise import design_rows, standardised_prior
from jaxgibbs.priors import HuangWand
from jaxgibbs.tables import Table


@stored("transformed problem")
@dataclass(frozen=True, eq=False)
class TransformedProblem(CodedProblem):
    coding: Coding
    normal: normal.NormalProblem  # of the columns on their normal scale
    slope_precision: float

    @property
    def has_rows(self) -> bool:
        return self.normal.has_rows

    @property
    def description(self) -> Description:
        return self.normal.description._replace(features=self.coding.features())

    @property
    def mean_spreads(self) -> tuple[float, ...]:
        """A margin is not linear, so average over draws and their mirror images."""
        return (1.0, -1.0) if self.coding.margins else (0.0,)

    def sampler(self, placement: Placement, dtype: np.dtype) -> Sampler:
        sampler = self.normal.sampler(placement, dtype)
        if self.coding.design is None:
            return sampler
        prior = sampler.prior._replace(slope_precision=np.array(self.slope_precision, dtype))
        return sampler._replace(prior=prior, data=sampler.data._replace(basis=self.coding.basis))

    def lay_out(self, rows: Rows) -> TiledRows:
        points, covariates = self.coding.points(rows.matrix), self.coding.covariates(rows.table)
        standardised = design_rows(points, self.coding.units, covariates[:, 1:], "F")
        return self.normal.tile(standardised, rows)

    def complete(self, parameters: Draw, rows: Rows, noise: Noise) -> np.ndarray:
        theta, *beta = self.coding.coefficients(parameters)
        orthonormal = {"theta": theta, "beta": np.array(beta), "Sigma": parameters["Sigma"]}
        values = self.normal.complete(orthonormal, rows, noise)
        for j, margin in self.coding.margins.items():
            values[rows.gaps.spans[j]] = margin.inverse(values[rows.gaps.spans[j]])
        return finite_cells(values)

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
