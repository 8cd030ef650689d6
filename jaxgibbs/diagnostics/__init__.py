"""Convergence diagnostics and intervals for draws of shape (chain, draw, ...).

Every function is batched over the trailing axes and computes in float64. NumPy arrays give NumPy
arrays and compile nothing. JAX arrays give JAX arrays, and the functions can be traced by
`jax.jit` (with options static). A parameter with a NaN draw gets NaN.
"""

from jaxgibbs.diagnostics._public import (
    Summary,
    autocorrelation,
    ess_bulk,
    ess_tail,
    eti,
    hdi,
    mcse,
    nested_rhat,
    rhat,
    rhat_from_moments,
    summarize,
)

__all__ = [
    "Summary",
    "autocorrelation",
    "ess_bulk",
    "ess_tail",
    "eti",
    "hdi",
    "mcse",
    "nested_rhat",
    "rhat",
    "rhat_from_moments",
    "summarize",
]
