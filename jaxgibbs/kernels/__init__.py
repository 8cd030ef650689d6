"""Pure JAX kernels: the conditionals of the multivariate normal model with missing cells.

`jaxgibbs.models.normal` makes their prior from a table, and composes them into a sweep.
"""

from jaxgibbs.kernels.conditionals import (
    draw_half_t,
    draw_inverse_wishart,
    draw_missing,
    draw_sigma,
    draw_theta,
)

__all__ = ["draw_half_t", "draw_inverse_wishart", "draw_missing", "draw_sigma", "draw_theta"]
