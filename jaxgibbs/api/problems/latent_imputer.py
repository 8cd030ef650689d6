"""Fill the gaps of fitted or new rows under the latent model."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxgibbs.api.problem import Draw
from jaxgibbs.api.problems.coding import Coding
from jaxgibbs.api.problems.equal_rows import LoneRows, content_numbers
from jaxgibbs.api.problems.normal import IMPUTATION_KEYS
from jaxgibbs.api.problems.rows import finite_cells
from jaxgibbs.engine.compiling import program, to_device
from jaxgibbs.engine.devices import find_devices
from jaxgibbs.engine.model import key_words
from jaxgibbs.errors import InputError
from jaxgibbs.kernels.conjugate import factor_of
from jaxgibbs.models import latent_rows, latent_setup
from jaxgibbs.models.latent import State
from jaxgibbs.models.latent_level import LevelState
from jaxgibbs.models.latent_setup import Observations
from jaxgibbs.plan.latent_order import Variable
from jaxgibbs.tables.clusters import Clustering, cluster_ranges

# A successive draw's sweeps go on from the last one's, and so can be fewer.
_WARM_SHARE, _MOST_WARM_SWEEPS = 4, 60


class LatentImputer:
    def __init__(
        self, coding: Coding, clustering: Clustering | None, matrix: np.ndarray,
        censored: Mapping[int, np.ndarray], seen: Observations, device: Any,
        whole: Sequence[int] = (),
    ) -> None:  # fmt: skip
        self._clustering, self._censored, self._given = clustering, censored, seen
        self.matrix, self._coding, self._device = matrix, coding, find_devices(device)[0]
        rows, self._columns = np.nonzero(np.isnan(matrix))
        self._gaps = {j: np.flatnonzero(self._columns == j) for j in set(self._columns.tolist())}
        if not self._gaps:
            return
        self._limits = {j: censored[j][:, rows[self._gaps[j]]] for j in censored}
        self._settled = np.full(len(rows), np.nan)
        needed = np.isnan(matrix).any(axis=1)
        if clustering and seen.clusters is not None:
            self._settle(clustering, seen.clusters, rows)
            needed |= seen.clusters >= len(clustering.labels)  # they inform their intercepts
        self._needed = np.flatnonzero(needed)
        self._arrange(seen, self._needed, len(clustering.labels) if clustering else 0, whole)
        places = np.cumsum(needed)[rows] - 1
        self._index = {
            j: latent_setup.cell_index(self._seen, self._arranged, j, places[gaps])
            for j, gaps in self._gaps.items()
        }

    def draw(self, parameters: Draw, seed: int, number: int) -> np.ndarray:
        return self._draw(parameters, seed, number, None)[0] if self._gaps else np.empty(0)

    def successive_draws(self, draws: Sequence[Draw], seed: int) -> Iterator[np.ndarray]:
        """Yield cheaper but dependent imputations, which suit summaries of single cells."""
        values, state = np.empty(0), None
        for number, parameters in enumerate(draws):
            if self._gaps:
                values, state = self._draw(parameters, seed, number, state)
            yield values

    def mean(self, draws: Sequence[Draw], seed: int) -> np.ndarray:
        """Equal rows get equal means, except where rows of one cluster inform each other."""
        means = np.zeros(len(self._columns))
        if not self._gaps:
            return means
        rows, gap_rows = self._needed, np.nonzero(np.isnan(self.matrix))[0]
        is_new = np.zeros(len(rows), bool)
        if self._clustering and self._given.clusters is not None:
            is_new = self._given.clusters[rows] >= len(self._clustering.labels)
        for part in filter(len, (rows[~is_new], rows[is_new])):  # new clusters take more sweeps
            own = np.isin(gap_rows, part)
            means[own] = self._free_of_batch(part)._average(draws, seed)[: own.sum()]
        return means

    def _free_of_batch(self, rows: np.ndarray) -> "LatentImputer":
        """Return an imputer of some rows, whose contents pick their noise, and of one blank row.

        How a column is drawn, and how many sweeps it takes, depends on whether any row has a gap
        or a tie there. The blank row has all that any row can.
        """
        seen, clustering, rows = self._given, self._clustering, np.append(rows, rows[0])
        matrix, covariates, codes = self.matrix[rows], seen.covariates[rows], None
        matrix[-1] = np.nan
        numbers = content_numbers(matrix, covariates)
        if clustering and seen.clusters is not None:
            codes = seen.clusters[rows]
            if codes[0] < len(clustering.labels):
                numbers += codes
            else:  # rows that inform one intercept need independent noise
                codes[-1] = codes.max() + 1
                numbers = np.where(np.bincount(codes)[codes] > 1, seen.numbers[rows], numbers)
        margins = self._coding.margins
        variables = [
            _last_blank(variable.take(rows), j in margins and margins[j].tied)
            for j, variable in enumerate(seen.variables)
        ]
        seen = seen._replace(
            variables=variables, covariates=covariates, numbers=numbers, clusters=codes
        )
        censored = {j: limits[:, rows] for j, limits in self._censored.items()}
        return LatentImputer(self._coding, clustering, matrix, censored, seen, self._device, [-1])

    def _average(self, draws: Sequence[Draw], seed: int) -> np.ndarray:
        total = np.zeros(len(self._columns))
        modelled = self._coding.schema.modelled
        votes = {
            j: np.zeros((len(gaps), len(modelled[j].levels)), np.int32)
            for j, gaps in self._gaps.items()
            if modelled[j].is_category
        }
        for values in self.successive_draws(draws, seed):
            total += values
            for j, counts in votes.items():
                counts[np.arange(len(counts)), values[self._gaps[j]].astype(np.intp)] += 1
        total /= len(draws)
        for j, counts in votes.items():
            total[self._gaps[j]] = counts.argmax(axis=1)
        return np.where(np.isnan(self._settled), total, self._settled)

    def _settle(self, clustering: Clustering, codes: np.ndarray, rows: np.ndarray) -> None:
        """Give a constant column's gaps the value that their cluster has, here or at fitting."""
        count = max(codes.max() + 1, len(clustering.labels))
        low, high = cluster_ranges(self.matrix[:, clustering.constant], codes, count)
        lone = isinstance(clustering, LoneRows)
        for k, j in enumerate(clustering.constant):
            if (varies := (low < high)[codes, k]).any():
                raise InputError(
                    f"Column {self._coding.schema.modelled[j].name!r} was constant within clusters "
                    f"at fitting, but varies in the cluster of row {varies.argmax()} (counting "
                    "from 0). Correct it, or fit again on these rows too."
                )
            fitted = low[: len(clustering.labels), k]
            np.copyto(fitted, clustering.values[:, k], where=np.isnan(fitted) | lone)
            if j in self._gaps:
                self._settled[self._gaps[j]] = low[codes[rows[self._gaps[j]]], k]

    def _arrange(
        self, seen: Observations, rows: np.ndarray, num_fitted: int, whole: Sequence[int]
    ) -> None:
        codes = None
        if seen.clusters is not None:
            self._labels, codes = np.unique(seen.clusters[rows], return_inverse=True)
            self._is_fitted = self._labels < num_fitted
            self._largest_new = np.bincount(codes)[~self._is_fitted].max(initial=0)
        self._seen = seen._replace(
            variables=[variable.take(rows) for variable in seen.variables],
            covariates=seen.covariates[rows],
            numbers=seen.numbers[rows],
            clusters=codes,
        )
        self._arranged = latent_setup.arrange(self._seen, self._device.platform == "cpu", whole)
        data, self._known = self._arranged.data, None
        if data.clusters and self._arranged.clusters:
            self._known = np.zeros(len(data.clusters.size_index), bool)
            self._known[self._arranged.clusters.places] = self._is_fitted
            unseen = None if data.clusters.unseen is None else data.clusters.unseen & ~self._known
            data = data._replace(clusters=data.clusters._replace(unseen=unseen))
        self._data = to_device(data, self._device)
        self._thresholds = latent_setup.threshold_places(self._seen, self._arranged)

    def _draw(
        self, parameters: Draw, seed: int, number: int, last: State | None
    ) -> tuple[np.ndarray, State]:
        state, sweeps, edges = self._start(parameters)
        if last is not None and not (self._known is not None and self._largest_new):
            state = state._replace(rows=state.rows._replace(rows=last.rows.rows))
            sweeps = min(sweeps // _WARM_SHARE, _MOST_WARM_SWEEPS)
        words = key_words(seed, 1, IMPUTATION_KEYS, number)[0]
        arguments = words, self._data, state, self._known, np.int32(sweeps)
        state, tiles = program(latent_rows.complete, None, self._device, *arguments)(*arguments)
        values, tiles = np.empty(len(self._columns)), np.asarray(tiles)
        for j, gaps in self._gaps.items():
            source = np.asarray(state.upper.rows) if j in self._seen.constant else tiles
            own = edges[self._thresholds[j]] if j in self._thresholds else None
            values[gaps] = self._coding.cell_values(j, finite_cells(source[self._index[j]]), own)
            if j in self._limits:  # rounding must not take a value out of its interval
                lower, upper = self._limits[j]
                values[gaps] = np.fmin(np.fmax(values[gaps], lower), upper)
        return np.where(np.isnan(self._settled), finite_cells(values), self._settled), state

    def _start(self, parameters: Draw) -> tuple[State, int, np.ndarray]:
        """Return the model's state for a draw, the sweeps it needs, and its flattened edges."""
        seen, (data, rows, upper) = self._seen, self._arranged
        order, widths = latent_setup.model_order(seen), [v.width for v in seen.variables]
        center, scale = (np.repeat(part, widths)[order] for part in self._coding.units)
        coefficients = self._coding.coefficients(parameters)[:, order]
        coefficients[0] -= center
        coefficients /= scale
        p = rows.start.shape[1] - seen.covariates.shape[1]

        def standardised(name: str) -> np.ndarray:
            return parameters[name][np.ix_(order, order)] / np.outer(scale, scale)

        edges = np.concatenate([level.edges.ravel() for level in (rows, upper) if level])
        if self._thresholds:
            edges[np.concatenate(list(self._thresholds.values()))] = parameters["thresholds"]
        own_edges, upper_edges = np.split(edges, [rows.edges.size])
        within = standardised("Sigma")[:p, :p]
        factor = factor_of(coefficients[:, :p], within)
        level = LevelState(factor, None, own_edges.reshape(rows.edges.shape), rows.start)  # type: ignore[arg-type]
        time = latent_rows.relaxation_time(within, data.rows)
        if upper is None or data.clusters is None:
            return State(level, None), latent_rows.sweeps_for(time), edges

        # The clusters' variables are [w, u], and u has mean zero.
        means = np.pad(coefficients[: seen.num_shared, p:], ((0, 0), (0, p)))
        between = np.roll(standardised("Psi"), -p, (0, 1))
        effects = parameters["effects"][self._labels[self._is_fitted]][:, order] / scale
        tiles, (tile, lane) = upper.start.copy(), np.divmod(upper.places, upper.start.shape[2])
        tile, lane = tile[self._is_fitted], lane[self._is_fitted]
        shared = tiles[tile, : seen.num_shared, lane]
        tiles[tile, seen.num_shared :, lane] = shared @ means + np.roll(effects, -p, 1)
        if self._largest_new:
            ratio = np.linalg.eigvals(np.linalg.solve(within, between[-p:, -p:])).real.max()
            time += min(self._largest_new * ratio, 50) * max(time, 1)
            time += latent_rows.relaxation_time(between, data.clusters.level)
        factor = factor_of(means, between)
        clusters = LevelState(factor, None, upper_edges.reshape(upper.edges.shape), tiles)  # type: ignore[arg-type]
        return State(level, clusters), latent_rows.sweeps_for(time), edges


def _last_blank(variable: Variable, may_tie: bool) -> Variable:
    """Make the last cell a gap, or an interval if the column can have ties."""
    values, limits = np.append(variable.values[:-1], np.nan), variable.limits
    if may_tie or limits is not None:
        limits = np.stack([values, values]) if limits is None else limits.copy()
        limits[:, -1] = 0, np.inf
    return variable._replace(values=values, limits=limits)
