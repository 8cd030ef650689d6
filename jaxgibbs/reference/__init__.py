"""The multivariate normal Gibbs sampler in plain NumPy: the oracle and the baseline.

It shares only the priors and errors with the JAX engine, so agreement between the two is
evidence that both are right. To time sweeps alone, call `prepare` and `init` once, then `sweep`.
"""

from jaxgibbs.reference._fit import ReferenceFit, sample
from jaxgibbs.reference._problem import prepare
from jaxgibbs.reference._sweep import init, sweep

__all__ = ["ReferenceFit", "init", "prepare", "sample", "sweep"]
