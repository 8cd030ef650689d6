"""The prior of a linear regression's coefficients and residual variance."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxgibbs.errors import InputError
from jaxgibbs.priors.normal import _array, _covariance, _floats, _number


@dataclass(frozen=True, eq=False)
class NormalInverseGamma:
    """beta | sigma ~ N(beta0, sigma^2 V0) and sigma^2 ~ inverse-gamma(a0, b0), in the data's units.

    beta0 is one number or one a term. V0 is one variance, one a term, or a matrix. With beta0 = 0
    and V0 = 1 / penalty, the posterior mean of beta is the ridge estimate."""

    beta0: ArrayLike
    V0: ArrayLike
    a0: float
    b0: float


class Penalty(NamedTuple):
    """A NormalInverseGamma prior as the sum of squares |root (beta - mean)|^2 + squares."""

    mean: np.ndarray  # (q,)
    root: np.ndarray  # (q, q): root' root = V0^-1
    df: float  # 2 a0
    squares: float  # 2 b0


def as_penalty(prior: Any, terms: list[Any]) -> Penalty:
    """Check a NormalInverseGamma prior against the names of a regression's terms."""
    if not isinstance(prior, NormalInverseGamma):
        raise InputError(
            f"prior={prior!r} is no prior for a regression. Give None for the default, or a "
            "jaxgibbs.priors.NormalInverseGamma. That of the covariates is `covariate_prior`."
        )
    return _checked(prior, terms)


def _checked(prior: Any, terms: list[Any]) -> Penalty:
    def one_a_term(field: str) -> np.ndarray:
        given = _floats(prior, field)
        return _array(prior, field, terms, 1) if given.ndim else np.full(len(terms), given)

    if _floats(prior, "V0").ndim == 2:
        root = np.linalg.inv(np.linalg.cholesky(_covariance(prior, "V0", terms)))
    elif (variances := one_a_term("V0")).min() > 0:
        root = np.diag(variances**-0.5)
    else:
        raise InputError(
            f"The NormalInverseGamma prior's V0 is {variances.min():g} for the term "
            f"{terms[variances.argmin()]!r}. Give a positive variance."
        )
    return Penalty(one_a_term("beta0"), root, 2 * _number(prior, "a0"), 2 * _number(prior, "b0"))
