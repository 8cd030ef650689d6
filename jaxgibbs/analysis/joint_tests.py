"""Tests of several terms at once, over m completed tables."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgibbs.analysis.estimates import Estimates, find_term, from_results, per_imputation
from jaxgibbs.analysis.pooling import SMALLEST_SHARE, checked_df
from jaxgibbs.errors import InputError
from jaxgibbs.phrases import listing

__all__ = ["JointTest", "pool_d1", "pool_d2"]


class JointTest(NamedTuple):
    """An F statistic with its degrees of freedom, and the mean relative increase in variance."""

    statistic: float
    df1: int
    df2: float
    p_value: float
    riv: float


def pool_d1(
    results: Iterable[Any],
    terms: Any = None,
    *,
    reduced: Iterable[Any] | None = None,
    df_complete: float | None = None,
) -> JointTest:
    """Test that several terms are all zero, by the pooled Wald test D1.

    `results` are as for `pool`, with covariances. Name the `terms` ("g" stands for all
    of "g[T.b]", "g[T.c]"), or give the `reduced` model's results to test what it lacks.
    By default all terms are tested but intercepts, thresholds and dispersions such as alpha."""
    gathered = from_results(results)
    tested = _tested(gathered, terms, reduced)
    if lacking := [term for term in gathered.terms[tested] if term in gathered.undetermined]:
        raise InputError(
            f"The term(s) {listing(lacking)} are not estimable in some fits, so they cannot be "
            "tested: a level has no rows, or terms repeat each other. Merge or remove them."
        )
    m, k = len(gathered.values), len(tested)
    if gathered.spread.ndim == 3:
        within = gathered.spread.mean(axis=0)[np.ix_(tested, tested)]
    elif k == 1:
        within = gathered.spread.mean(axis=0)[tested, None]
    else:
        raise InputError(
            "D1 needs the covariance of the estimates, not only their variances. "
            "Return it from the analysis, or pool test statistics with D2."
        )
    whiten = _whitener(within)
    riv = (1 + 1 / m) * np.sum((gathered.deviations[:, tested] @ whiten) ** 2) / ((m - 1) * k)
    statistic = np.sum((gathered.values.mean(axis=0)[tested] @ whiten) ** 2) / (k * (1 + riv))
    if df_complete is None:
        df_complete = np.broadcast_to(gathered.df_complete, len(gathered.terms))[tested].min()
    df = float(checked_df(df_complete).item())
    return _f_test(statistic, k, _d1_df(riv, k, m, df), riv)


def pool_d2(statistics: Any, df: int) -> JointTest:
    """Pool m chi-square statistics of `df` degrees of freedom each, by D2.

    It needs no covariances, but has less power than D1. For F statistics, pass F times df."""
    values = np.asarray(per_imputation(statistics), dtype=np.float64)
    m = len(values)
    if values.size != m or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("D2 needs one finite chi-square statistic, at least 0, an imputation.")
    if not (df >= 1 and float(df).is_integer()):
        raise InputError(f"`df` is {df!r}. Give the number of terms that each statistic tests.")
    riv = (1 + 1 / m) * np.sqrt(values).var(ddof=1)
    statistic = max(0.0, (values.mean() / df - riv * (m + 1) / (m - 1)) / (1 + riv))
    df2 = df ** (-3 / m) * (m - 1) * (1 + 1 / max(riv, SMALLEST_SHARE)) ** 2
    return _f_test(statistic, int(df), df2, riv)


def _f_test(statistic: float, df1: int, df2: float, riv: float) -> JointTest:
    from scipy.special import fdtrc

    p_value = float(fdtrc(df1, df2, statistic))
    return JointTest(float(statistic), df1, float(df2), p_value, float(riv))


def _tested(gathered: Estimates, terms: Any, reduced: Iterable[Any] | None) -> np.ndarray:
    known = gathered.terms
    if reduced is not None:
        if terms is not None:
            raise InputError("Give `terms` or `reduced`, not both.")
        kept = from_results(reduced).terms
        if isinstance(kept, pd.RangeIndex) or not kept.isin(known).all():
            raise InputError(
                f"The reduced model's terms ({listing(kept)}) are not a named subset of the full "
                f"model's ({listing(known)}). Give nested models, or name the `terms` to test."
            )
        chosen = ~known.isin(kept)
    elif terms is None:
        chosen = gathered.slopes
    else:
        chosen = np.zeros(len(known), dtype=bool)
        for term in terms if pd.api.types.is_list_like(terms) else [terms]:
            chosen |= find_term(known, term)
    if not chosen.any():
        raise InputError(f"No term is left to test. Name some of {listing(known)} in `terms`.")
    return np.flatnonzero(chosen)


def _whitener(covariance: np.ndarray) -> np.ndarray:
    """Return W with W' covariance W = I, working on correlations so that units do not matter."""
    scale = np.sqrt(np.diag(covariance))
    if (scale > 0).all() and np.isfinite(covariance).all():
        eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        if eigenvalues[0] > 1e-12:
            return vectors / np.sqrt(eigenvalues) / scale[:, None]
    raise InputError(
        "The covariance of the tested terms is singular. Remove redundant terms from the model, "
        "or centre a column before taking its powers, as poly(x, 3) does."
    )


def _d1_df(riv: float, k: int, m: int, df_complete: float) -> float:
    """Return Reiter's small-sample df where it is defined, and otherwise Li and others'."""
    t, floored = k * (m - 1), max(riv, SMALLEST_SHARE)
    observed = (1 - 2 / (df_complete + 3)) * df_complete
    if t <= 4:
        return min(t * (1 + 1 / k) * (1 + 1 / floored) ** 2 / 2, observed / (1 + riv))
    a = riv * t / (t - 2)
    less_two, less_four = observed - 2 * (1 + a), observed - 4 * (1 + a)
    if np.isinf(df_complete) or less_four <= 0:
        return min(4 + (t - 4) * (1 + (1 - 2 / t) / floored) ** 2, observed / (1 + riv))
    ratio = less_two / less_four
    correction = (
        ratio / (1 + a) ** 2
        + (8 * ratio + 4) / ((1 + a) * less_four)
        + (4 / ratio + 16 * ratio + 8) / less_four**2
    )
    return 4 + 1 / (1 / less_four + a**2 * correction / (t - 4))
