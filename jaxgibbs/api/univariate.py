"""Gibbs samplers for one column of numbers: one normal group, or the difference between two.

The cases that need no sampler are in `jaxgibbs.conjugate`: `normal_mean` for a known variance,
`normal_variance` for a known mean, and `normal` for the normal-gamma prior.
"""

import math
from typing import Any, Unpack

import numpy as np

from jaxgibbs.api.fitting import fit_problem
from jaxgibbs.api.keywords import RunKeywords, lists_keywords
from jaxgibbs.errors import InputError
from jaxgibbs.models.small import one_group as univariate_model
from jaxgibbs.models.small import two_groups as two_groups_model
from jaxgibbs.models.small.problem import (
    OneColumnProblem,
    check_prior,
    default_location,
    default_spread,
    location,
    spread,
    summarise,
)
from jaxgibbs.options import RunOptions, split_options
from jaxgibbs.priors import SemiConjugate
from jaxgibbs.priors.groups import TwoGroups, checked_numbers
from jaxgibbs.results.fit import Fit
from jaxgibbs.tables import as_table, column_numbers

__all__ = ["sample", "two_groups"]


@lists_keywords
def sample(y: Any, prior: SemiConjugate | None = None, **options: Unpack[RunKeywords]) -> Fit:
    """Draw the mean `theta` and the standard deviation `sigma` of y ~ N(theta, sigma^2).

    Args:
        y: One column of numbers. Missing values are left out.
        prior: `SemiConjugate(mu0, Lambda0, nu0, S0)`, for theta ~ N(mu0, Lambda0) and
            sigma^2 ~ InverseGamma(nu0 / 2, S0 / 2). None: weak, and scaled to the data.
    """
    (run_options,) = split_options(options, RunOptions)
    prior_name = check_prior(prior, SemiConjugate, "univariate")
    name, values = _one_column(y, "y")
    groups = np.zeros(len(values), int)
    if prior is None:
        data = summarise(name, values, groups, 1, None)
        theta, sigma = default_location(), default_spread()
    else:
        mu0, Lambda0, nu0, S0 = checked_numbers(prior).values()
        data = summarise(name, values, groups, 1, guess := math.sqrt(S0 / nu0))
        theta = location(data, mu0, math.sqrt(Lambda0))
        sigma = spread(data, nu0, guess)
    belief = univariate_model.Prior(theta, sigma)
    problem = OneColumnProblem("univariate", (name,), belief, prior_name, data)
    return fit_problem(problem, run_options)


@lists_keywords
def two_groups(
    first: Any, second: Any, prior: TwoGroups | None = None, **options: Unpack[RunKeywords]
) -> Fit:
    """Compare first ~ N(mu + delta, sigma^2) with second ~ N(mu - delta, sigma^2).

    The draws are `mu`, `delta`, `sigma`, and `difference`: the first mean less the second.

    Args:
        first: One column of numbers. Missing values are left out.
        second: Another, of any length.
        prior: A `jaxgibbs.priors.TwoGroups`. None: weak, and scaled to the data.
    """
    (run_options,) = split_options(options, RunOptions)
    prior_name = check_prior(prior, TwoGroups, "two-group")
    (y_name, y), (z_name, z) = _one_column(first, "first"), _one_column(second, "second")
    groups = np.repeat([0, 1], [len(y), len(z)])
    guess = None if prior is None else prior.sigma0
    data = summarise(y_name, np.concatenate([y, z]), groups, 2, guess)
    if prior is None:
        vague = default_location()
        belief = two_groups_model.Prior(vague, vague, default_spread())
    else:
        belief = two_groups_model.Prior(
            location(data, prior.mu0, prior.mu_sd),
            # A difference has no origin, so it is scaled but not centred.
            location(data._replace(center=0 * data.center), prior.delta0, prior.delta_sd),
            spread(data, prior.nu0, prior.sigma0),
        )
    problem = OneColumnProblem("two-group", (y_name, z_name), belief, prior_name, data)
    return fit_problem(problem, run_options)


def _one_column(data: Any, argument: str) -> tuple[str, np.ndarray]:
    """Return a column's name, or else the argument's, and its numbers."""
    table = as_table(data)
    if table.num_columns != 1:
        raise InputError(
            f"`{argument}` has {table.num_columns} columns. Give one, or model them together with "
            "jaxgibbs.sample."
        )
    values = column_numbers(table, 0)
    if np.isnan(values).all():
        raise InputError(f"`{argument}` has no observed value. Give at least one number.")
    return (table.names[0] if table.labelled else argument), values
