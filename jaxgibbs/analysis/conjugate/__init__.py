"""Posteriors that need no sampler, as NumPyro distributions.

Each model function takes data and a prior, and returns an `Update`. The prior may be conjugate,
None (Jeffreys'), a `mixture`, or for a single parameter any distribution or `density`.
"""

from jaxgibbs.errors import import_extra

import_extra("numpyro", "numpyro")

from jaxgibbs.analysis.conjugate._distributions import NormalGamma, mixture  # noqa: E402
from jaxgibbs.analysis.conjugate._intervals import interval  # noqa: E402
from jaxgibbs.analysis.conjugate._models import (  # noqa: E402
    binomial,
    multinomial,
    normal,
    normal_mean,
    normal_variance,
    poisson,
)
from jaxgibbs.analysis.conjugate._quadrature import density  # noqa: E402
from jaxgibbs.analysis.conjugate._update import (  # noqa: E402
    Update,
    bayes_factor,
    compare,
    difference,
)

__all__ = [
    "NormalGamma",
    "Update",
    "bayes_factor",
    "binomial",
    "compare",
    "density",
    "difference",
    "interval",
    "mixture",
    "multinomial",
    "normal",
    "normal_mean",
    "normal_variance",
    "poisson",
]
