"""What a sweep records: the population's means, shares and correlations, given a completed table.

The parameters cannot be judged, as the classes swap labels. A completed table's statistic can. It
gets the noise of its own standard error, which makes it a draw from the posterior of what an
analysis would estimate. So chains must agree to a small part of a pooled standard error.

Cells in a column's blind spot are left out. The data say nothing of them, so chains may not agree.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgibbs.kernels.arrays import long_product, once
from jaxgibbs.kernels.variates import normal_at, positions
from jaxgibbs.models.flexible.records import Completed, Graph, indicators

KNOTS, REACH = 2048, 8.0  # each number's scale is tabulated within this many standard deviations
# The least noise, of a correlation and in standard deviations. Chains with hidden classes always
# differ a little, and a large enough table would show any difference.
_RESOLUTION = 0.02
_RARE_SHARE = 0.03  # a rarer level gets the noise of this one, as a few cells make its share
_OF_CORRELATIONS, _OF_MEANS = 1, 3  # streams; the sweep splits the same key on stream 0


class Readout(NamedTuple):
    """From the model's variables to the table's columns."""

    seen: Any  # (n, q): the numbers as they were observed, standardised; NaN in the gaps
    counted: Any  # (n, J + q): false in padding rows and in blind spots
    curves: Any  # (q, KNOTS): the same for each value on the model's scale
    commonest: Any  # (J,): the level whose indicator stands for a category in correlations
    mean_places: Any  # (W,): which target each recorded mean is
    mean_units: Any  # (2, W): its centre and scale
    column_places: Any  # (J + q,): which source or number each recorded column is


class Estimands(NamedTuple):
    means: Any  # (W,): the levels' shares, and the numbers' standardised means
    correlations: Any  # (J + q, J + q)


def draw_estimands(key: Array, graph: Graph, readout: Readout, rows: Completed) -> Estimands:
    dtype, (J, q) = rows.values.dtype, (rows.codes.shape[1], rows.values.shape[1])
    knots = jnp.clip((rows.values + REACH) * (KNOTS / (2 * REACH)), 0, KNOTS - 1).astype(np.uint32)
    imputed = jnp.ravel(readout.curves).at[knots + KNOTS * np.arange(q, dtype=np.uint32)]
    numbers = jnp.where(
        jnp.isnan(readout.seen), imputed.get(mode="promise_in_bounds"), readout.seen
    )
    numbers = once(numbers)
    counted = readout.counted.astype(dtype)
    table = once(jnp.hstack([rows.codes == readout.commonest, numbers]) * counted)
    # Entry (i, j) is over the rows in which both are counted. The constant source always is.
    columns = once(jnp.hstack([counted, table, table**2]).T)
    counts, means, squares = jnp.split(long_product(columns, counted), 3)
    counts = jnp.maximum(counts, 1)
    means, products = means / counts, long_product(columns[J + q : -J - q], table) / counts
    sds = jnp.sqrt(jnp.maximum(squares / counts - means**2, 1e-6))
    correlations = (products - means * means.T) / (sds * sds.T)
    chosen = indicators(graph, jnp.where(readout.counted[:, :J], rows.codes, -2)).astype(dtype)
    sizes = jnp.append(jnp.maximum(graph.members @ counts[:J, 0], 1), counts[J:, 0])
    shares = counted[:, 0] @ chosen / sizes[:-q]

    at = positions(products.shape)
    noise = normal_at(key, _OF_CORRELATIONS, jnp.minimum(at, at.T), dtype)
    errors = _correlation_errors(counted * (table - means[:, 0]) / sds[:, 0], counts, correlations)
    noise *= jnp.maximum(errors / jnp.sqrt(counts), _RESOLUTION)
    correlations = jnp.where(at == at.T, 1, jnp.clip(correlations + noise, -1, 1))
    noise = normal_at(key, _OF_MEANS, positions(sizes.shape), dtype)
    noise *= jnp.maximum(1 / jnp.sqrt(sizes), _RESOLUTION)
    spreads = jnp.sqrt(jnp.maximum(shares * (1 - shares), _RARE_SHARE))
    shares = jnp.clip(shares + spreads * noise[:-q], 0, 1)
    return Estimands(jnp.append(shares, means[J:, 0] + sds[J:, 0] * noise[-q:]), correlations)


def _correlation_errors(z: Array, counts: Array, r: Array) -> Array:
    """Return root n times the standard errors of the correlations r of standardised columns z.

    Normal columns give 1 - r^2. A rare level or a long tail gives more, by the fourth moments, and
    at least what a single row could change.
    """
    z, width = once(z), len(r)
    powers = once(jnp.hstack([z**2, z**3]).T)
    even = long_product(powers[:width], powers[:width].T) / counts
    odd = long_product(powers[width:], z) / counts
    own = jnp.diag(even)
    variances = even * (1 + r**2 / 2) - r * (odd + odd.T) + r**2 * (own[:, None] + own) / 4
    least = jnp.maximum((1 - r**2) ** 2, own[:, None] * own / counts)
    return jnp.sqrt(jnp.maximum(variances, least))


def in_table_order(readout: Readout, estimands: Estimands) -> dict[str, Array]:
    (center, scale), places = readout.mean_units, readout.column_places
    return {
        "mean": center + scale * estimands.means[readout.mean_places],
        "correlation": estimands.correlations[places][:, places],
    }
