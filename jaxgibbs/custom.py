"""Build your own sampler: the public name of `jaxgibbs.api.custom`."""

import sys

from jaxgibbs.api.custom import *  # noqa: F403  (for type checkers)

sys.modules[__name__] = sys.modules["jaxgibbs.api.custom"]
