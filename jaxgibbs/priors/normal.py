"""Priors for the mean theta and the covariance Sigma of a table's p modelled columns.

IW(nu, S) is the inverse-Wishart with density |Sigma|^-(nu+p+1)/2 exp(-tr(S Sigma^-1) / 2) and
mean S / (nu - p - 1). Vectors and matrices are in the data's units and in the order of the
modelled columns; pandas labels are matched to column names. For one column, scalars will do.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxgibbs.errors import InputError

__all__ = ["HuangWand", "Jeffreys", "NormalInverseWishart", "Ridge", "SemiConjugate", "Uniform"]


@dataclass(frozen=True, eq=False)
class SemiConjugate:
    """theta ~ N(mu0, Lambda0) and, independently, Sigma ~ IW(nu0, S0)."""

    mu0: ArrayLike
    Lambda0: ArrayLike
    nu0: float
    S0: ArrayLike


@dataclass(frozen=True, eq=False)
class NormalInverseWishart:
    """theta | Sigma ~ N(mu0, Sigma / kappa0) and Sigma ~ IW(nu0, S0)."""

    mu0: ArrayLike
    kappa0: float
    nu0: float
    S0: ArrayLike


@dataclass(frozen=True)
class Jeffreys:
    """p(theta, Sigma) = det(Sigma)^-(p+1)/2. Needs more complete rows than columns."""


@dataclass(frozen=True)
class Uniform:
    """Flat in theta and Sigma, so the mode is the maximum-likelihood estimate.

    Needs at least 2p + 2 rows, and p + 3 observed cells in every column."""


@dataclass(frozen=True)
class Ridge:
    """Flat in theta, with Sigma ~ IW(df, df diag(observed variances)).

    It pulls correlations towards zero, as df more rows would. Needs df > columns - rows."""

    df: float


@dataclass(frozen=True)
class HuangWand:
    """The default: Huang and Wand's (2013) prior, on the standardised columns.

    Every correlation is uniform, and every standard deviation is half-t with 2 degrees of
    freedom and the given `scale`. Means are N(0, mean_sd^2). The density is multiplied by
    exp(-floor tr(Sigma^-1) / 2), which keeps exactly dependent columns proper."""

    scale: float = 5.0
    floor: float = 1e-4
    mean_sd: float = 100.0


Prior = SemiConjugate | NormalInverseWishart | Jeffreys | Uniform | Ridge | HuangWand


class Canonical(NamedTuple):
    """Any of the priors, on standardised columns, in the one form that samplers take.

    With Omega = Sigma^-1, w = half_t_weight and g_j ~ Gamma(1/2, rate half_t_rate_j):

        exp(-(theta - mean)' precision (theta - mean) / 2)
        x N(theta | mean, Sigma / kappa)                      only if kappa > 0
        x |Sigma|^-(df+p+1)/2 exp(-tr((scale + 2 w diag(g)) Omega) / 2)
        x prod_j g_j^(df/2)                                   only if w > 0

    So Sigma | theta, g, Y is inverse-Wishart with df + n + [kappa > 0] degrees of freedom, and
    if w > 0, g_j | Sigma ~ Gamma((df + 1) / 2, rate w Omega_jj + half_t_rate_j). If w = 0, g has
    no effect, and df may be negative. At most one of precision and kappa is non-zero.
    """

    mean: np.ndarray  # (p,)
    precision: np.ndarray  # (p, p)
    kappa: float
    df: float
    scale: np.ndarray  # (p, p)
    half_t_rate: np.ndarray  # (p,)
    half_t_weight: float


def canonical(
    prior: Prior | None,
    center: np.ndarray,
    scale: np.ndarray,
    num_rows: int,
    num_observed: np.ndarray,
    names: Sequence[Hashable],
    num_complete: int | None = None,
) -> Canonical:
    """Check a prior against a table, and map it onto the columns (y - center) / scale.

    `scale` (p,) is the observed standard deviation with divisor n - 1, `num_rows` counts rows
    with any observed cell, `num_observed` (p,) each column's observed cells, and `num_complete`
    the rows with no gap. Counts give necessary conditions for a proper posterior, not sufficient
    ones: under a zero scale matrix, exactly dependent columns are improper too.
    """
    names, num_observed = list(names), np.asarray(num_observed)
    p = len(names)
    flat = Canonical(np.zeros(p), np.zeros((p, p)), 0.0, 0.0, np.zeros((p, p)), np.ones(p), 0.0)
    match prior:
        case None:
            return _huang_wand(HuangWand(), flat)
        case HuangWand():
            return _huang_wand(prior, flat)
        case SemiConjugate() | NormalInverseWishart():
            return _informative(prior, flat, np.asarray(center), np.asarray(scale), names)
        case Jeffreys():
            _check_counts(prior, num_rows, p + 1, num_observed, p + 1, names)
            _check_complete_rows(num_complete, p)
            return flat
        case Uniform():
            _check_counts(prior, num_rows, 2 * p + 2, num_observed, p + 3, names)
            return flat._replace(df=-(p + 1.0))
        case Ridge():
            df = _number(prior, "df")
            _check_counts(prior, num_rows, math.floor(p - df) + 1, num_observed, 1, names)
            return flat._replace(df=df, scale=df * np.eye(p))
    raise InputError(
        f"prior={prior!r} is not a prior. Give None for the default, or an instance of a class "
        f"in jaxgibbs.priors ({', '.join(__all__)}), such as jaxgibbs.priors.Jeffreys()."
    )


def _huang_wand(prior: HuangWand, flat: Canonical) -> Canonical:
    p = flat.mean.size
    return flat._replace(
        precision=np.eye(p) / _number(prior, "mean_sd") ** 2,
        df=p + 1.0,
        scale=_number(prior, "floor", allow_zero=True) * np.eye(p),
        half_t_rate=np.full(p, _number(prior, "scale") ** -2),
        half_t_weight=2.0,
    )


def _informative(
    prior: SemiConjugate | NormalInverseWishart,
    flat: Canonical,
    center: np.ndarray,
    scale: np.ndarray,
    names: list[Hashable],
) -> Canonical:
    p, units = len(names), np.outer(scale, scale)
    mean = (_array(prior, "mu0", names, ndim=1) - center) / scale
    df = _number(prior, "nu0")
    if df <= p - 1:
        raise InputError(
            f"{_label(prior, 'nu0')} is {df:g}, but an inverse-Wishart on {p} columns is improper "
            f"unless nu0 > {p - 1}. Use nu0={p + 2} for a weak prior whose mean is S0."
        )
    common = flat._replace(mean=mean, df=df, scale=_covariance(prior, "S0", names) / units)
    if isinstance(prior, NormalInverseWishart):
        return common._replace(kappa=_number(prior, "kappa0"))
    precision = np.linalg.inv(_covariance(prior, "Lambda0", names) / units)
    return common._replace(precision=(precision + precision.T) / 2)


def _label(prior: Prior, field: str) -> str:
    return f"The {type(prior).__name__} prior's {field}"


def _floats(prior: Prior, field: str) -> np.ndarray:
    value = getattr(prior, field)
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{_label(prior, field)} is {value!r}. Give numbers.") from None
    if not np.isfinite(array).all():
        raise InputError(
            f"{_label(prior, field)} is not finite. Replace NaN, None and infinity with numbers."
        )
    return array


def _number(prior: Prior, field: str, allow_zero: bool = False) -> float:
    value = _floats(prior, field)
    if value.ndim or value < 0 or (value == 0 and not allow_zero):
        wanted = "number, zero or more" if allow_zero else "positive number"
        raise InputError(f"{_label(prior, field)} is {value}. Give one {wanted}.")
    return float(value)


def _array(prior: Prior, field: str, names: list[Hashable], ndim: int) -> np.ndarray:
    """Return a (p,) or (p, p) field, in the order of `names`."""
    array, shape = _floats(prior, field), (len(names),) * ndim
    if array.size == len(names) == 1:
        return array.reshape(shape)
    if array.shape != shape:
        shown = ", ".join(map(repr, names[:10])) + (", ..." if len(names) > 10 else "")
        raise InputError(
            f"{_label(prior, field)} has shape {array.shape}, but {len(names)} column(s) are "
            f"modelled ({shown}). Give it shape {shape}."
        )
    for axis, labels in enumerate(getattr(getattr(prior, field), "axes", ())):
        array = array.take(_label_order(list(labels), names, _label(prior, field)), axis)
    return array


def _label_order(labels: list[Hashable], names: list[Hashable], subject: str) -> list[int]:
    """Return where each column lies among a pandas object's labels."""
    positions = list(range(len(names)))
    if labels == names:
        return positions
    if set(labels) == set(names):
        return [labels.index(name) for name in names]
    if labels == positions or set(labels).isdisjoint(names):
        return positions
    absent = next(name for name in names if name not in labels)
    raise InputError(
        f"{subject} has labels, but none for column {absent!r}. Label it with the modelled "
        "columns, or give a plain array in their order."
    )


def _covariance(prior: Prior, field: str, names: list[Hashable]) -> np.ndarray:
    matrix, subject = _array(prior, field, names, ndim=2), _label(prior, field)
    if (bad := np.flatnonzero(np.diag(matrix) <= 0)).size:
        raise InputError(
            f"{subject} is not positive definite: its diagonal entry for column "
            f"{names[bad[0]]!r} is {matrix[bad[0], bad[0]]:g}. Give a positive variance."
        )
    # Judge the correlations, so that columns in very different units are treated alike.
    sd = np.sqrt(np.diag(matrix))
    correlation = matrix / np.outer(sd, sd)
    if (pairs := np.argwhere(abs(correlation - correlation.T) > 1e-6)).size:
        i, j = pairs[0]
        raise InputError(
            f"{subject} is not symmetric: for columns {names[i]!r} and {names[j]!r} it holds both "
            f"{matrix[i, j]:g} and {matrix[j, i]:g}. Give a covariance matrix, not its factor."
        )
    if np.linalg.eigvalsh(correlation)[0] <= len(names) * np.finfo(float).eps:
        raise InputError(
            f"{subject} is not positive definite. Shrink its off-diagonal entries, or add to its "
            "diagonal."
        )
    return (matrix + matrix.T) / 2


def _check_counts(
    prior: Prior,
    num_rows: int,
    rows_needed: int,
    num_observed: np.ndarray,
    cells_needed: int,
    names: list[Hashable],
) -> None:
    """Refuse a table that is too small for a flat-mean prior.

    On complete data Sigma | Y ~ IW(df + n - 1, scale + scatter), which needs df + n > p, and
    n > p if scale = 0. A column's regression on the others rests on its own n_j cells alone: its
    residual variance has df + n_j - 1 degrees of freedom, and if scale = 0 the fit must not be
    exact, so n_j > p.
    """
    p, sparsest = len(names), int(np.argmin(num_observed))
    improper = f"The posterior under {prior!r} is improper for this table"
    if num_rows < rows_needed:
        raise InputError(
            f"{improper}: {p} column(s) need at least {rows_needed} rows, and it has {num_rows}. "
            f"Use the default prior, or a ridge prior such as Ridge({max(p - num_rows + 1, 1)})."
        )
    if num_observed[sparsest] < cells_needed:
        remedy = "or a ridge prior such as Ridge(1)" if num_observed[sparsest] else "or exclude it"
        raise InputError(
            f"{improper}: column {names[sparsest]!r} has {num_observed[sparsest]} observed "
            f"value(s) and needs at least {cells_needed}. Use the default prior, {remedy}."
        )


def _check_complete_rows(num_complete: int | None, p: int) -> None:
    """Refuse Jeffreys' prior if a hyperplane passes through all the complete rows.

    The likelihood then does not vanish as Sigma collapses onto that plane, where the prior has
    infinite mass.
    """
    if num_complete is not None and num_complete <= p:
        raise InputError(
            f"The posterior under Jeffreys() is improper for this table: {p} column(s) need at "
            f"least {p + 1} complete rows, and it has {num_complete}. Use the default prior, or a "
            "ridge prior such as Ridge(1)."
        )
