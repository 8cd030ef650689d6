"""Priors of the two-group and hierarchical models, in the data's units.

A pair such as (nu0, sigma0) is a guess sigma0 at a standard deviation, worth nu0 observations:
1 / sigma^2 ~ Gamma(nu0 / 2, rate nu0 sigma0^2 / 2).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgibbs.errors import InputError

__all__ = ["Hierarchical", "TwoGroups"]

_SIGNED = ("mu0", "delta0")


@dataclass(frozen=True)
class TwoGroups:
    """For group means mu + delta and mu - delta: mu ~ N(mu0, mu_sd^2), delta ~ N(delta0,
    delta_sd^2), and the guess sigma0 at their common standard deviation, all independent."""

    mu0: float
    mu_sd: float
    delta0: float
    delta_sd: float
    nu0: float
    sigma0: float

    def __post_init__(self) -> None:
        vars(self).update(checked_numbers(self))


@dataclass(frozen=True)
class Hierarchical:
    """For group means theta_j ~ N(mu, tau^2): mu ~ N(mu0, mu_sd^2), the guess sigma0 at the spread
    within groups, and the guess tau0, worth eta0 groups, at the spread between them."""

    mu0: float
    mu_sd: float
    nu0: float
    sigma0: float
    eta0: float
    tau0: float

    def __post_init__(self) -> None:
        vars(self).update(checked_numbers(self))


def checked_numbers(prior: Any) -> dict[str, float]:
    """Return a prior's fields, each of which must be one number, and positive unless a mean."""
    numbers = {}
    for name, value in vars(prior).items():
        try:
            numbers[name] = np.asarray(value, dtype=np.float64).item()
        except (TypeError, ValueError):
            numbers[name] = math.nan
        if not (-math.inf if name in _SIGNED else 0) < numbers[name] < math.inf:
            raise InputError(
                f"The {type(prior).__name__} prior's {name} is {value!r}. Give one "
                f"{'finite' if name in _SIGNED else 'positive, finite'} number."
            )
    return numbers
