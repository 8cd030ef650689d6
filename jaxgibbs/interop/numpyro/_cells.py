"""The missing cells of a table as one site of a NumPyro model, drawn by our Y_miss kernel."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers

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

    def observe(self, mean: Any, Sigma: Any) -> Array:
        """In a model, observe the rows under N(mean, Sigma), and return them completed (n, p).

        `mean` is (p,), or (n, p) for one a row. The rest of the model's density must not depend on
        the completed cells, or the Gibbs step would not be their conditional.
        """
        n, p = self._matrix.shape
        if np.shape(mean) not in ((p,), (n, p)) or np.shape(Sigma) != (p, p):
            raise InputError(
                f"The mean has shape {np.shape(mean)} and Sigma {np.shape(Sigma)}, but the columns "
                f"{self.columns} need {(p,)} or {(n, p)}, and {(p, p)}."
            )
        # Masked, this distribution gives starting values and adds nothing to the density.
        start = (moment(self._matrix, axis=0)[self.cells[1]] for moment in (np.nanmean, np.nanstd))
        values = numpyro.sample(self.site, dist.Normal(*start).to_event(1).mask(False))
        rows = jnp.asarray(np.nan_to_num(self._matrix)).at[self.cells].set(values)
        law = dist.MultivariateNormal(jnp.broadcast_to(mean, (n, p)), Sigma).to_event(1)
        numpyro.sample(f"{self.site}_rows", law, obs=rows)
        return rows

    def gibbs_fn(self, model: Callable, *args: Any, **kwargs: Any) -> Callable:
        """Return the `gibbs_fn` of `HMCGibbs`, whose `gibbs_sites` is then `[self.site]`.

        It replays `model(*args, **kwargs)` to find the mean and Sigma that `observe` was given.
        """
        observed = ~np.isnan(self._matrix)
        most, p = int((~observed).sum(axis=1).max()), len(self.columns)

        def draw(rng_key: Array, gibbs_sites: Any, hmc_sites: Any) -> dict[str, Array]:
            replayed = handlers.substitute(model, {**hmc_sites, **gibbs_sites})
            site = handlers.trace(replayed).get_trace(*args, **kwargs)[f"{self.site}_rows"]
            law, mask = site["fn"].base_dist, jnp.asarray(observed)
            Sigma = law.covariance_matrix.reshape(p, p)
            rows = kernels.draw_missing(rng_key, site["value"], mask, law.loc, Sigma, most)
            return {self.site: rows[self.cells]}

        return draw
