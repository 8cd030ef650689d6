"""What `log_likelihood`, `em` and `optimize` return."""

from functools import cached_property
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgibbs import priors
from jaxgibbs.analysis import likelihood, optimisation
from jaxgibbs.analysis.em import Search, pack, worst_fraction
from jaxgibbs.engine.model import in_precision
from jaxgibbs.errors import InputError, NumericalError
from jaxgibbs.options import share
from jaxgibbs.plan.patterns import make_plan
from jaxgibbs.plan.standardise import design_rows, observed_units
from jaxgibbs.results.entries import Naming, flatten

USE_A_PRIOR = "pass a prior such as jaxgibbs.priors.Ridge(1)"


class Surface:
    """The observed-data log-likelihood of a matrix, planned on standardised columns."""

    def __init__(self, matrix: np.ndarray, columns: list[str]) -> None:
        self.columns, self.units = columns, observed_units(matrix, columns)
        self.plan = make_plan(design_rows(matrix, self.units, None), 1)
        self._log_jacobian = -float((~np.isnan(matrix)).sum(axis=0) @ np.log(self.units.scale))

    def __call__(self, theta: Any, Sigma: Any) -> Any:
        xp = jnp if isinstance(theta, jax.Array) or isinstance(Sigma, jax.Array) else np
        theta, Sigma, p = xp.asarray(theta) * 1.0, xp.asarray(Sigma) * 1.0, len(self.columns)
        if theta.shape != (p,) or Sigma.shape != (p, p):
            raise InputError(
                f"theta has shape {theta.shape} and Sigma {Sigma.shape}, but the columns "
                f"{self.columns} need {(p,)} and {(p, p)}."
            )
        center, scale = (part.astype(Sigma.dtype) for part in self.units)
        point = (theta - center) / scale, (Sigma + Sigma.T) / 2 / scale[:, None] / scale[None]
        if xp is jnp:
            return _traced_log_likelihood(self.for_jax, *point) + self._log_jacobian
        try:
            return float(_at(self.for_numpy, *point) + self._log_jacobian)
        except np.linalg.LinAlgError:
            raise InputError("Sigma is not positive definite. Give a covariance matrix.") from None

    @cached_property
    def for_numpy(self) -> likelihood.Evidence:
        return likelihood.gather_evidence(self.plan, few_shapes=False)

    @cached_property
    def for_jax(self) -> likelihood.Evidence:
        return likelihood.gather_evidence(self.plan, few_shapes=True)


class LogLikelihood:
    """A table's observed-data log-likelihood, without its 2 pi term: call it with theta and Sigma.

    JAX arguments are computed in their own precision, under `grad`, `jit` and `vmap` too. NumPy
    arguments are computed by NumPy. `columns` gives the order of theta.
    """

    def __init__(self, surface: Surface) -> None:
        self.columns, self._surface = surface.columns, surface

    def __call__(self, theta: Any, Sigma: Any) -> Any:
        return self._surface(theta, Sigma)


def _at(evidence: likelihood.Evidence, theta: Any, Sigma: Any) -> Any:
    return likelihood.log_likelihood(evidence, theta, *likelihood.invert(Sigma))


@jax.jit
def _traced_log_likelihood(evidence: likelihood.Evidence, theta: Any, Sigma: Any) -> Any:
    with jax.default_matmul_precision("highest"):
        return _at(in_precision(evidence, Sigma.dtype), theta, Sigma)


class Mode:
    """The maximum-likelihood estimate or the posterior mode of a table's theta and Sigma.

    Attributes:
        columns: The modelled columns.
        theta, Sigma: NumPy arrays, in the data's units.
        loglik: The observed-data log-likelihood there, without the 2 pi term or the prior.
        iterations, converged: How the search ended.
    """

    def __init__(self, surface: Surface, prior: priors.Canonical, search: Search) -> None:
        self._surface, self._prior, self._point = surface, prior, search[:2]
        center, scale = surface.units
        self.columns, self.iterations, self.converged = surface.columns, *search[2:]
        self.theta, self.Sigma = (
            center + scale * search.theta,
            search.Sigma * np.outer(scale, scale),
        )
        self.loglik = surface(self.theta, self.Sigma)

    @property
    def worst_fraction(self) -> float:
        """The largest fraction of missing information, which is also EM's rate of convergence."""
        return self._worst[0]

    @property
    def worst_direction(self) -> pd.Series:
        """The unit vector along which most is missing, in standardised columns; or else zeros."""
        return pd.Series(self._worst[1], self._names, name="worst_direction")

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates: the inverse of minus the Hessian."""
        information = optimisation.information(self._surface.for_jax, self._prior, *self._point)
        size = np.sqrt(np.abs(np.diag(information))) + np.finfo(float).tiny
        values, vectors = np.linalg.eigh(information / size[:, None] / size[None])
        if not values[0] > 1e-13:
            raise NumericalError(
                f"There are no standard errors: the surface does not curve down along "
                f"{self._names[np.argmax(np.abs(vectors[:, 0]))]}. Either the search has not "
                f"converged or the data do not determine it; if so, {USE_A_PRIOR}."
            )
        scale = self._surface.units.scale
        half = vectors / np.sqrt(values) * (pack(scale, np.outer(scale, scale)) / size)[:, None]
        return pd.DataFrame(half @ half.T, self._names, self._names)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Return each parameter's estimate, standard error and normal (Wald) interval."""
        share("prob", prob)
        estimate, error = pack(self.theta, self.Sigma), np.sqrt(np.diag(self.covariance))
        margin = NormalDist().inv_cdf((1 + prob) / 2) * error
        ends = {"conf_low": estimate - margin, "conf_high": estimate + margin}
        return pd.DataFrame({"estimate": estimate, "std_error": error, **ends}, self._names)

    def __repr__(self) -> str:
        table = pd.DataFrame({"mean": self.theta, "sd": np.diag(self.Sigma) ** 0.5}, self.columns)
        return (
            f"Mode, {'' if self.converged else 'not '}converged after {self.iterations:,} "
            f"iterations: log-likelihood {self.loglik:.4f}.\n{table.to_string(max_rows=20)}"
        )

    @cached_property
    def _worst(self) -> tuple[float, np.ndarray]:
        return worst_fraction(self._surface.for_numpy, self._prior, *self._point)

    @cached_property
    def _names(self) -> list[str]:
        naming = Naming({"theta": ("p",), "Sigma": ("p", "p")}, {"p": self.columns}, {})
        return flatten(naming, {"theta": self.theta, "Sigma": self.Sigma}, leading=0)[1]
