"""Posteriors that need no sampler: the public name of `jaxgibbs.analysis.conjugate`."""

import sys

from jaxgibbs.analysis.conjugate import *  # noqa: F403  (for type checkers)

sys.modules[__name__] = sys.modules["jaxgibbs.analysis.conjugate"]
