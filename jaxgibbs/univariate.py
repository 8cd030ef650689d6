"""Samplers for one column of numbers: the public name of `jaxgibbs.api.univariate`."""

import sys

from jaxgibbs.api.univariate import *  # noqa: F403  (for type checkers)

sys.modules[__name__] = sys.modules["jaxgibbs.api.univariate"]
