"""Our sampler inside NumPyro: the public name of `jaxgibbs.interop.numpyro`."""

import sys

from jaxgibbs.interop.numpyro import *  # noqa: F403  (for type checkers)

sys.modules[__name__] = sys.modules["jaxgibbs.interop.numpyro"]
