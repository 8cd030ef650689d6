"""Rejection and importance sampling: the public name of `jaxgibbs.analysis.montecarlo`."""

import sys

from jaxgibbs.analysis.montecarlo import *  # noqa: F403  (for type checkers)

sys.modules[__name__] = sys.modules["jaxgibbs.analysis.montecarlo"]
