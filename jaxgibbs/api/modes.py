"""`em`, `optimize` and `log_likelihood`: the peak of a table's likelihood or posterior."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from jaxgibbs import priors
from jaxgibbs.analysis import optimisation
from jaxgibbs.analysis.em import Search, is_singular, run_em
from jaxgibbs.api.continuous import read_numbers
from jaxgibbs.errors import ConvergenceWarning, InputError, NumericalError, warn
from jaxgibbs.options import whole_number
from jaxgibbs.plan.standardise import standardised_prior
from jaxgibbs.results.mode import USE_A_PRIOR, LogLikelihood, Mode, Surface


def log_likelihood(data: Any, *, exclude: Sequence[Hashable] = ()) -> LogLikelihood:
    """Return a table's observed-data log-likelihood, as a differentiable f(theta, Sigma)."""
    numbers = read_numbers(data, exclude)
    return LogLikelihood(Surface(numbers.matrix, numbers.columns))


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
    search = run_em(surface.for_numpy, canonical, tolerance, max_iterations)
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
        surface.for_jax, canonical, optimizer, tolerance, max_iterations
    )
    return _checked(surface, canonical, search)


def _set_up(
    data: Any, prior: Any, exclude: Sequence[Hashable], tolerance: float, max_iterations: int
) -> tuple[Surface, priors.Canonical]:
    whole_number("max_iterations", max_iterations, 1)
    if not (isinstance(tolerance, Real) and tolerance > 0):
        raise InputError(f"`tolerance` is {tolerance!r}. Give a small positive number.")
    numbers = read_numbers(data, exclude)
    surface, p = Surface(numbers.matrix, numbers.columns), len(numbers.columns)
    if prior is not None:
        return surface, standardised_prior(prior, numbers.matrix, surface.units, numbers.columns)
    together = surface.plan.observed_together()
    if not together.all():
        first, second = (numbers.columns[j] for j in np.argwhere(together == 0)[0])
        warn(
            f"Columns {first!r} and {second!r} are never observed together, so the likelihood does "
            f"not determine their covariance. Do not interpret it, or {USE_A_PRIOR}."
        )
    zeros = np.zeros((p, p))
    return surface, priors.Canonical(np.zeros(p), zeros, 0.0, -(p + 1.0), zeros, np.ones(p), 0.0)


def _checked(surface: Surface, prior: priors.Canonical, search: Search) -> Mode:
    if not np.isfinite(search.Sigma).all():
        raise NumericalError(
            "The search for the mode diverged. Lower the optimizer's learning rate, or "
            f"{USE_A_PRIOR}."
        )
    if is_singular(search.Sigma):
        weights = np.abs(np.linalg.eigh(search.Sigma)[1][:, 0])
        involved = [surface.columns[j] for j in np.flatnonzero(weights > 0.05 * weights.max())]
        raise InputError(
            f"There is no mode: Sigma becomes singular, as columns {involved} are exactly "
            "dependent in the rows that have them all, or too few rows do. Exclude one of them, or "
            f"{USE_A_PRIOR}."
        )
    if not search.converged:
        warn(
            f"The search for the mode has not converged after {search.iterations:,} iterations. "
            f"Raise `max_iterations` or `tolerance`; if the data are thin, {USE_A_PRIOR}.",
            ConvergenceWarning,
        )
    return Mode(surface, prior, search)
