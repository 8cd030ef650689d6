"""`em`, `optimize` and `log_likelihood`: the peak of a table's likelihood or posterior."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from numbers import Real
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxgibbs import priors
from jaxgibbs.analysis import likelihood, optimisation
from jaxgibbs.analysis.em import Search, is_singular, pack, run_em, worst_fraction
from jaxgibbs.api.continuous import read_numbers
from jaxgibbs.api.derived import Naming
from jaxgibbs.api.entries import flatten
from jaxgibbs.errors import ConvergenceWarning, InputError, NumericalError, warn
from jaxgibbs.options import whole_number
from jaxgibbs.plan.patterns import make_plan
from jaxgibbs.plan.standardise import design_rows, observed_units, standardised_prior

_USE_A_PRIOR = "pass a prior such as jaxgibbs.priors.Ridge(1)"


class LogLikelihood:
    """A table's observed-data log-likelihood, without its 2 pi term: call it with theta and Sigma.

    JAX arguments are computed in their own precision, under `grad`, `jit` and `vmap` too. NumPy
    arguments are computed by NumPy. `columns` gives the order of theta.
    """

    def __init__(self, matrix: np.ndarray, columns: list[str]) -> None:
        self.columns, self._units = columns, observed_units(matrix, columns)
        self._plan = make_plan(design_rows(matrix, self._units, None), 1)
        self._log_jacobian = -float((~np.isnan(matrix)).sum(axis=0) @ np.log(self._units.scale))

    def __call__(self, theta: Any, Sigma: Any) -> Any:
        xp = jnp if isinstance(theta, jax.Array) or isinstance(Sigma, jax.Array) else np
        theta, Sigma, p = xp.asarray(theta) * 1.0, xp.asarray(Sigma) * 1.0, len(self.columns)
        if theta.shape != (p,) or Sigma.shape != (p, p):
            raise InputError(
                f"theta has shape {theta.shape} and Sigma {Sigma.shape}, but the columns "
                f"{self.columns} need {(p,)} and {(p, p)}."
            )
        center, scale = (part.astype(Sigma.dtype) for part in self._units)
        point = (theta - center) / scale, (Sigma + Sigma.T) / 2 / scale[:, None] / scale[None]
        if xp is jnp:
            return _traced_log_likelihood(self._for_jax, *point) + self._log_jacobian
        try:
            return float(_at(self._for_numpy, *point) + self._log_jacobian)
        except np.linalg.LinAlgError:
            raise InputError("Sigma is not positive definite. Give a covariance matrix.") from None

    @cached_property
    def _for_numpy(self) -> likelihood.Evidence:
        return likelihood.gather_evidence(self._plan, few_shapes=False)

    @cached_property
    def _for_jax(self) -> likelihood.Evidence:
        return likelihood.gather_evidence(self._plan, few_shapes=True)


def _at(evidence: likelihood.Evidence, theta: Any, Sigma: Any) -> Any:
    return likelihood.log_likelihood(evidence, theta, *likelihood.invert(Sigma))


@jax.jit
def _traced_log_likelihood(evidence: likelihood.Evidence, theta: Any, Sigma: Any) -> Any:
    def cast(leaf: Any) -> Any:
        return leaf.astype(Sigma.dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    with jax.default_matmul_precision("highest"):
        return _at(jax.tree.map(cast, evidence), theta, Sigma)


class Mode:
    """The maximum-likelihood estimate or the posterior mode of a table's theta and Sigma.

    Attributes:
        columns: The modelled columns.
        theta, Sigma: NumPy arrays, in the data's units.
        loglik: The observed-data log-likelihood there, without the 2 pi term or the prior.
        iterations, converged: How the search ended.
    """

    def __init__(self, surface: LogLikelihood, prior: priors.Canonical, search: Search) -> None:
        self._surface, self._prior, self._point = surface, prior, search[:2]
        center, scale = surface._units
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
        information = optimisation.information(self._surface._for_jax, self._prior, *self._point)
        size = np.sqrt(np.abs(np.diag(information))) + np.finfo(float).tiny
        values, vectors = np.linalg.eigh(information / size[:, None] / size[None])
        if not values[0] > 1e-13:
            raise NumericalError(
                f"There are no standard errors: the surface does not curve down along "
                f"{self._names[np.argmax(np.abs(vectors[:, 0]))]}. Either the search has not "
                f"converged or the data do not determine it; if so, {_USE_A_PRIOR}."
            )
        scale = self._surface._units.scale
        half = vectors / np.sqrt(values) * (pack(scale, np.outer(scale, scale)) / size)[:, None]
        return pd.DataFrame(half @ half.T, self._names, self._names)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Return each parameter's estimate, standard error and normal (Wald) interval."""
        if not (isinstance(prob, Real) and 0 < prob < 1):
            raise InputError(f"`prob` is {prob!r}. Give a number between 0 and 1.")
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
        return worst_fraction(self._surface._for_numpy, self._prior, *self._point)

    @cached_property
    def _names(self) -> list[str]:
        naming = Naming({"theta": ("p",), "Sigma": ("p", "p")}, {"p": self.columns}, {})
        return flatten(naming, {"theta": self.theta, "Sigma": self.Sigma}, leading=0)[1]


def log_likelihood(data: Any, *, exclude: Sequence[Hashable] = ()) -> LogLikelihood:
    """Return a table's observed-data log-likelihood, as a differentiable f(theta, Sigma)."""
    numbers = read_numbers(data, exclude)
    return LogLikelihood(numbers.matrix, numbers.columns)


def em(
    data: Any,
    prior: priors.Prior | None = None,
    *,
    exclude: Sequence[Hashable] = (),
    tolerance: float = 1e-9,
    max_iterations: int = 10_000,
) -> Mode:
    """Find the maximum-likelihood theta and Sigma or, given a prior, their posterior mode, by EM.

    It stops when no parameter of the standardised columns moves by `tolerance`.
    """
    surface, canonical = _set_up(data, prior, exclude, tolerance, max_iterations)
    search = run_em(surface._for_numpy, canonical, tolerance, max_iterations)
    return _checked(surface, canonical, search)


def optimize(
    data: Any,
    prior: priors.Prior | None = None,
    *,
    optimizer: Any = None,
    exclude: Sequence[Hashable] = (),
    tolerance: float = 1e-6,
    max_iterations: int = 10_000,
) -> Mode:
    """Find the mode that `em` finds, with an optax `optimizer`: L-BFGS by default.

    It stops when no entry of the gradient of the log density, per row, reaches `tolerance`.
    """
    surface, canonical = _set_up(data, prior, exclude, tolerance, max_iterations)
    search = optimisation.run_optimizer(
        surface._for_jax, canonical, optimizer, tolerance, max_iterations
    )
    return _checked(surface, canonical, search)


def _set_up(
    data: Any, prior: Any, exclude: Sequence[Hashable], tolerance: float, max_iterations: int
) -> tuple[LogLikelihood, priors.Canonical]:
    whole_number("max_iterations", max_iterations, 1)
    if not (isinstance(tolerance, Real) and tolerance > 0):
        raise InputError(f"`tolerance` is {tolerance!r}. Give a small positive number.")
    numbers = read_numbers(data, exclude)
    surface, p = LogLikelihood(numbers.matrix, numbers.columns), len(numbers.columns)
    if prior is not None:
        return surface, standardised_prior(prior, numbers.matrix, surface._units, numbers.columns)
    together = surface._plan.observed_together()
    if not together.all():
        first, second = (numbers.columns[j] for j in np.argwhere(together == 0)[0])
        warn(
            f"Columns {first!r} and {second!r} are never observed together, so the likelihood does "
            f"not determine their covariance. Do not interpret it, or {_USE_A_PRIOR}."
        )
    zeros = np.zeros((p, p))
    return surface, priors.Canonical(np.zeros(p), zeros, 0.0, -(p + 1.0), zeros, np.ones(p), 0.0)


def _checked(surface: LogLikelihood, prior: priors.Canonical, search: Search) -> Mode:
    if not np.isfinite(search.Sigma).all():
        raise NumericalError(
            "The search for the mode diverged. Lower the optimizer's learning rate, or "
            f"{_USE_A_PRIOR}."
        )
    if is_singular(search.Sigma):
        weights = np.abs(np.linalg.eigh(search.Sigma)[1][:, 0])
        involved = [surface.columns[j] for j in np.flatnonzero(weights > 0.05 * weights.max())]
        raise InputError(
            f"There is no mode: Sigma becomes singular, as columns {involved} are exactly "
            "dependent in the rows that have them all, or too few rows do. Exclude one of them, or "
            f"{_USE_A_PRIOR}."
        )
    if not search.converged:
        warn(
            f"The search for the mode has not converged after {search.iterations:,} iterations. "
            f"Raise `max_iterations` or `tolerance`; if the data are thin, {_USE_A_PRIOR}.",
            ConvergenceWarning,
        )
    return Mode(surface, prior, search)
