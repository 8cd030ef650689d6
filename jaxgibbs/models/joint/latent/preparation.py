"""Build the latent model's prior and data from a table's columns, on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgibbs.engine.model import in_precision
from jaxgibbs.kernels.parameters import Ties
from jaxgibbs.models.joint.latent import factor_draws
from jaxgibbs.models.joint.latent.ordering import Order, Variable
from jaxgibbs.models.joint.latent.sweep import Clusters, Data, Prior, Report
from jaxgibbs.models.joint.latent.tiling import PlacedLevel, lay_out
from jaxgibbs.plan.standardise import Units
from jaxgibbs.plan.tiles import round_up
from jaxgibbs.priors import Canonical
from jaxgibbs.strategy import Strategy


class Observations(NamedTuple):
    """Rows as the model sees them. `order` and `constant` share out the `variables`."""

    variables: Sequence[Variable]  # in the table's order
    order: Order
    covariates: np.ndarray  # (n, r), beginning with the constant
    numbers: np.ndarray  # (n,), which pick the rows' noise
    clusters: np.ndarray | None = None  # (n,) codes from 0, all in use
    constant: tuple[int, ...] = ()  # the columns that are constant within clusters, in order
    num_shared: int = 1  # the leading covariates that are


class Spreads(NamedTuple):
    """Prior standard deviations. Those of coefficients are in residual standard deviations."""

    coefficient: float = 100.0
    # A category can be predicted perfectly, and then only the prior keeps these finite.
    latent_intercept: float = 10.0
    latent_slope: float = 2.0
    threshold: float = 2.0


class Arrangement(NamedTuple):
    data: Data  # without what only the parameters' updates need
    rows: PlacedLevel
    clusters: PlacedLevel | None


def arrange(seen: Observations, strategy: Strategy, whole: Sequence[int] = ()) -> Arrangement:
    """Tile the rows and the clusters. The rows in `whole` have all their cells drawn."""
    variables = [seen.variables[j] for j in seen.order.columns]
    if seen.clusters is None:
        stages = (0, *seen.order.stages)
        rows = lay_out(variables, stages, seen.covariates, seen.numbers, None, strategy, whole)
        return Arrangement(Data(rows.level, None, None, None), rows, None)
    first = np.unique(seen.clusters, return_index=True)[1]
    shared, upper_variables = seen.covariates[first, : seen.num_shared], cluster_variables(seen)
    stage = [len(upper_variables)]
    upper = lay_out(upper_variables, stage, shared, seen.numbers[first], None, strategy)
    places = upper.tiling.places[seen.clusters]
    rows = lay_out(variables, [len(variables)], seen.covariates, seen.numbers, places, strategy)
    counts = np.bincount(places, minlength=upper.level.start[:, 0].size)
    sizes, size_index = np.unique(counts, return_inverse=True)
    sizes = np.pad(sizes, (0, round_up(len(sizes), least=4) - len(sizes))).astype(float)
    lacking = [(np.bincount(places, v.unknown, len(counts)) == counts) for v in variables]
    unseen = np.repeat(lacking, [v.width for v in variables], axis=0) & (counts > 0)
    clusters = Clusters(upper.level, sizes, size_index, unseen if unseen.any() else None)
    return Arrangement(Data(rows.level, clusters, None, None), rows, upper)


def prepare(
    seen: Observations, arranged: Arrangement, base: Canonical, spreads: Spreads, units: Units,
    basis: np.ndarray, overrelaxation: float, dtype: np.dtype,
) -> tuple[Prior, Data]:  # fmt: skip
    """Complete an arrangement for sampling. `base` is the prior of all P standardised variables."""
    data, order = arranged.data, model_order(seen)
    variables = [seen.variables[j] for j in seen.order.columns]
    r, upper_prior = seen.covariates.shape[1], None
    prior, blocks = _regressions(variables, arranged.rows, r, base, spreads, order)
    data = data._replace(rows=data.rows._replace(blocks=blocks))
    if data.clusters is not None and arranged.clusters is not None:
        upper_prior, blocks = _regressions(
            cluster_variables(seen), arranged.clusters, seen.num_shared, base, spreads, order
        )
        level = data.clusters.level._replace(blocks=blocks)
        data = data._replace(clusters=data.clusters._replace(level=level))
    data = in_precision(data._replace(overrelaxation=overrelaxation), dtype)
    whole = in_precision(Prior(prior, upper_prior, spreads.threshold**-2.0), dtype)
    return whole, data._replace(report=_report(seen, arranged, units, basis))


def model_order(seen: Observations) -> np.ndarray:
    """Return which of the P variables, in the table's order, each of [z, w] is."""
    first = np.cumsum([0, *(variable.width for variable in seen.variables)])
    columns = (*seen.order.columns, *seen.constant)
    return np.concatenate([np.arange(first[j], first[j + 1]) for j in columns])


def threshold_places(seen: Observations, arranged: Arrangement) -> dict[int, np.ndarray]:
    """Return where each ordinal column's thresholds lie in the two levels' flattened edges."""
    places, start = {}, 0
    for columns, rows in ((seen.order.columns, arranged.rows), (seen.constant, arranged.clusters)):
        for j in columns:
            if rows is not None and seen.variables[j].kind == "ordinal":
                places[j] = start + np.arange(1, seen.variables[j].num_levels)
                start += rows.level.edges.shape[1]
    return dict(sorted(places.items()))


def cluster_variables(seen: Observations) -> list[Variable]:
    """Return [w, u]: each constant column as a cluster's most telling row shows it, then zeros."""
    assert seen.clusters is not None
    first = np.cumsum(sizes := np.bincount(seen.clusters)) - sizes
    columns = [seen.variables[j] for j in seen.constant]
    told = [
        v.take(np.lexsort((v.unknown, np.isnan(v.values), seen.clusters))[first]) for v in columns
    ]
    width = sum(seen.variables[j].width for j in seen.order.columns)
    return told + [Variable("number", 0, np.zeros(len(first)))] * width


def _regressions(
    variables: Sequence[Variable], rows: PlacedLevel, r: int, base: Canonical, spreads: Spreads,
    order: np.ndarray,
) -> tuple[factor_draws.Prior, factor_draws.Blocks]:  # fmt: skip
    widths = [variable.width for variable in variables]
    p, depths = sum(widths), rows.level.roles.depths
    first = np.repeat(np.cumsum(widths) - widths, widths)
    same = first[:, None] == first[None]
    # Differences of exchangeable utilities from the first have variance 1 and correlation 1/2.
    shape = np.linalg.inv(np.linalg.cholesky((same + np.eye(p)) / 2)).T * np.triu(same)
    is_latent = np.repeat([variable.kind != "number" for variable in variables], widths)
    if r == 1:  # an intercept's prior hardly matters to a number, and each group costs a factor
        is_latent = np.full(p, is_latent.any())
    stage = np.searchsorted(depths, np.arange(p), "right")
    kinds, group = np.unique(2 * stage + is_latent, return_inverse=True)
    informs = np.arange(len(depths))[:, None] >= kinds // 2
    counts = np.count_nonzero(rows.depths[:, None] >= depths, axis=0)[stage]
    blocks = factor_draws.Blocks(Ties(first, shape), group, informs * 1.0, counts * 1.0)

    latent = np.append(spreads.latent_intercept, np.full(r - 1, spreads.latent_slope))
    scale = np.zeros((r + p, r + p, len(kinds)))
    scale[range(r), range(r)] = np.where(kinds % 2, latent[:, None], spreads.coefficient) ** -2.0
    if base.half_t_weight:
        scale[r:, r:] = base.scale[0, 0] * np.eye(p)[..., None]
        return factor_draws.Prior(scale, p + 1.0, base.half_t_weight, base.half_t_rate[0]), blocks
    # theta | Sigma ~ N(mean, Sigma / kappa) is a row of prior data; a flat theta costs one df.
    row = np.concatenate([np.eye(r)[0], base.mean[order]])
    scale[0, 0], scale[r:, r:] = 0, base.scale[np.ix_(order, order)][..., None]
    scale += base.kappa * np.outer(row, row)[..., None]
    return factor_draws.Prior(scale, base.df - (base.kappa == 0), 0.0, 1.0), blocks


def _report(seen: Observations, arranged: Arrangement, units: Units, basis: np.ndarray) -> Report:
    widths = np.array([variable.width for variable in seen.variables])
    column, first = np.repeat(np.arange(len(widths)), widths), np.cumsum(widths) - widths
    is_latent = np.array([variable.kind != "number" for variable in seen.variables])
    origins, pairs = np.full(len(column), -1), [np.empty((2, 0), int)]
    for j, places in threshold_places(seen, arranged).items():
        origins[first[j]] = places[0]
        pairs.append(np.stack([places, np.full(len(places), first[j])]))
    return Report(
        order=np.argsort(model_order(seen)),
        center=units.center[column],
        scale=units.scale[column],
        unit_blocks=(column[:, None] == column) * (is_latent / widths)[column],
        origins=origins,
        thresholds=np.hstack(pairs),
        basis=basis,
        clusters=None if arranged.clusters is None else arranged.clusters.tiling.places,
    )


def cell_index(seen: Observations, arranged: Arrangement, j: int, rows: np.ndarray) -> tuple:
    """Return the index (width, k) of column j's variables in its level's tiles, for some rows."""
    level, columns, first = arranged.rows, seen.order.columns, seen.covariates.shape[1]
    if j in seen.constant and arranged.clusters and seen.clusters is not None:
        level, columns, first = arranged.clusters, seen.constant, seen.num_shared
        rows = seen.clusters[rows]
    first += sum(seen.variables[k].width for k in columns[: columns.index(j)])
    tile, lane = np.divmod(level.tiling.places[rows], level.tiling.size)
    return tile, first + np.arange(seen.variables[j].width)[:, None], lane
