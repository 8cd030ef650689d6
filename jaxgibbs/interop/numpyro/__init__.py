"""Our sampler, and our treatment of missing cells, inside NumPyro.

All three follow JAX's precision setting, as NumPyro does: call `numpyro.enable_x64()` for float64.
"""

from jaxgibbs.errors import import_extra as _import_extra

_import_extra("numpyro", "numpyro")

from jaxgibbs.interop.numpyro._cells import MissingCells  # noqa: E402
from jaxgibbs.interop.numpyro._distribution import IncompleteNormal  # noqa: E402
from jaxgibbs.interop.numpyro._kernel import GibbsKernel  # noqa: E402

__all__ = ["GibbsKernel", "IncompleteNormal", "MissingCells"]
