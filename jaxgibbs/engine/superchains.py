"""R-hat and ESS from running moments, for chains that may form superchains."""

import numpy as np

from jaxgibbs.engine.moments import MANY_CHAINS, Moments, chance_closeness

ENOUGH_SUPERCHAINS = 8
_MIXED_RHAT = 1.05
_CLEAR_DRIFT = 5  # standard errors


def agreement(moments: Moments, num_superchains: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return R-hat and ESS. With superchains, R-hat is nested, and the ESS is a cautious one.

    Nested R-hat alone passes a few superchains that lie close by chance, and any that drift as one.
    """
    plain_rhat, plain_ess = moments.agreement()
    if not num_superchains:
        return plain_rhat, plain_ess
    chains = len(moments.mean)
    rhat, ess = moments.nested_agreement(num_superchains)
    if num_superchains < ENOUGH_SUPERCHAINS:
        ess = ess * chance_closeness(num_superchains) / chance_closeness(ENOUGH_SUPERCHAINS)
        ess = np.where(plain_rhat <= _MIXED_RHAT, plain_ess, ess)  # such chains need no groups
    ess = np.minimum(ess, chains * moments.count)
    if chains < MANY_CHAINS:
        return rhat, np.minimum(ess, np.nan_to_num(plain_ess, nan=chains))
    return rhat, np.fmin(np.fmin(ess, plain_ess), _ess_under_drift(moments))


def _ess_under_drift(moments: Moments) -> np.ndarray | float:
    """Where the chains clearly move one way, count half that move as the error of their mean."""
    if (halves := moments.halves()) is None:
        return np.inf
    moves = halves[0][1] - halves[0][0]
    squared = moves.mean(axis=0) ** 2
    clear = squared > _CLEAR_DRIFT**2 * moves.var(axis=0, ddof=1) / len(moves)
    with np.errstate(all="ignore"):
        return np.where(clear, 4 * moments.pooled_variance() / squared, np.inf)
