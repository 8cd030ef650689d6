"""The missing cells of a table as one site of a NumPyro model, drawn by our Y_miss kernel."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from jaxgibbs import kernels
from jaxgibbs.api.continuous import read_numbers
from jaxgibbs.errors import InputError


class MissingCells:
    """Completes a table inside a model, and gives `HMCGibbs` the step that redraws its gaps.

    Attributes:
        columns: The modelled columns.
        site: The name of the site, a vector.
        cells: Its entries' row positions and their positions in `columns`, as from `np.nonzero`.
    """

    def __init__(self, data: Any, site: str = "missing", *, exclude: Sequence[Hashable] = ()):
        numbers = read_numbers(data, exclude)
        self.columns, self.site, self._matrix = numbers.columns, site, numbers.matrix
        self.cells = np.nonzero(np.isnan(self._matrix))
        if not len(self.cells[0]):
            raise InputError("The table has no missing cell. Observe it as it is, and use NUTS.")

    def complete(self) -> Array:
        """In a model, declare the site and return the rows (n, p) with their gaps filled.

        The site adds nothing to the density; observe the rows under a multivariate normal.
        """
        columns = self.cells[1]
        start = (moment(self._matrix, axis=0)[columns] for moment in (np.nanmean, np.nanstd))
        values = numpyro.sample(self.site, dist.Normal(*start).to_event(1).mask(False))
        return jnp.asarray(np.nan_to_num(self._matrix)).at[self.cells].set(values)

    def gibbs_fn(
        self, parameters: Callable[[Mapping[str, Array]], tuple[Array, Array]]
    ) -> Callable:
        """Return the `gibbs_fn` of `HMCGibbs`, whose `gibbs_sites` is then `[self.site]`.

        `parameters` maps the other sites' values to the rows' mean, (p,) or (n, p), and Sigma.
        The draw is the right conditional if the rows enter the model only through that normal.
        """
        observed = ~np.isnan(self._matrix)
        most, (n, p) = int((~observed).sum(axis=1).max()), observed.shape

        def draw(rng_key: Array, gibbs_sites: Any, hmc_sites: Any) -> dict[str, Array]:
            mean, Sigma = map(jnp.asarray, parameters(hmc_sites))
            if mean.shape not in ((p,), (n, p)) or Sigma.shape != (p, p):
                raise InputError(
                    f"The mean has shape {mean.shape} and Sigma {Sigma.shape}, but the columns "
                    f"{self.columns} need {(p,)} or {(n, p)}, and {(p, p)}."
                )
            rows = jnp.asarray(self._matrix, Sigma.dtype)
            filled = kernels.draw_missing(rng_key, rows, jnp.asarray(observed), mean, Sigma, most)
            return {self.site: filled[self.cells]}

        return draw
