"""Known groups of rows, each with a model of its own: the option `by`."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxgibbs.api.archive import stored
from jaxgibbs.api.fit import Fit
from jaxgibbs.api.problem import Draw, Imputer, Problem
from jaxgibbs.api.problems.group_rows import Groups, GroupTable, find_groups, group_options
from jaxgibbs.engine.devices import Placement
from jaxgibbs.engine.model import Sampler, key_words
from jaxgibbs.errors import InputError
from jaxgibbs.models.grouped import Grouped, Stack
from jaxgibbs.options import ModelOptions
from jaxgibbs.tables import Column, Schema, Table, encode
from jaxgibbs.tables.frames import listing

_MOST_WARNINGS = 10

Chooser = Callable[[Table, ModelOptions], tuple[Problem, tuple[str, ...]]]


class GroupedFit(Fit):
    """A Fit whose draws have a group axis."""

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """The kept draws, each (chain, draw, group, ...); NaN where a group has no such entry."""
        assert isinstance(self._problem, GroupedProblem)
        draws = super().draws
        for name, absent in self._problem.absent.items():
            if name in draws:
                draws[name] = np.where(absent, np.nan, draws[name])
        return draws


@stored("grouped problem")
@dataclass(frozen=True, eq=False)
class GroupedProblem:
    """Each group has its own schema, so a column may be constant or empty in some of them."""

    schema: Schema
    groups: Groups
    parts: tuple[Problem, ...]

    fit_class = GroupedFit

    @property
    def columns(self) -> list[str]:
        return _merged([part.columns for part in self.parts])

    @cached_property
    def axes(self) -> dict[str, tuple[str, ...]]:
        return {name: ("group", *axes) for part in self.parts for name, axes in part.axes.items()}

    @cached_property
    def labels(self) -> dict[str, Sequence[Any]]:
        each = [part.labels for part in self.parts]
        names = dict.fromkeys(axis for labels in each for axis in labels)
        inner = {axis: _merged([labels.get(axis, ()) for labels in each]) for axis in names}
        return {"group": list(self.groups.levels), **inner}

    @cached_property
    def places(self) -> list[dict[str, np.ndarray]]:
        """For each group and value, where its entries lie in the flat value of all groups."""
        at = {axis: {x: i for i, x in enumerate(own)} for axis, own in self.labels.items()}

        def locate(number: int, labels: Mapping, name: str) -> np.ndarray:
            along = [[at[axis][x] for x in labels[axis]] for axis in self.axes[name][1:]]
            grid = np.ix_(np.array([number]), *(np.array(part, int) for part in along))
            return np.ravel_multi_index(grid, self._shapes[name])[0]

        return [
            {name: locate(number, part.labels, name) for name in _values(part)}
            for number, part in enumerate(self.parts)
        ]

    @cached_property
    def absent(self) -> dict[str, np.ndarray]:
        """Masks of the entries that no group models, for the values that have any."""
        masks = {name: np.ones(shape, bool) for name, shape in self._shapes.items()}
        for places in self.places:
            for name, place in places.items():
                masks[name].flat[place] = False
        return {name: mask for name, mask in masks.items() if mask.any()}

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        labels = self.labels
        return {name: tuple(len(labels[a]) for a in self.axes[name]) for name in _values(self)}

    @property
    def has_rows(self) -> bool:
        return self.parts[0].has_rows

    def describe(self) -> str:
        fullest = max(self.parts, key=lambda part: len(part.columns))
        return (
            f"{fullest.describe()}, in each of {len(self.parts):,} groups of {self.groups.name!r}"
        )

    def sampler(self, placement: Placement, dtype: np.dtype) -> Sampler:
        samplers = [part.sampler(placement, dtype) for part in self.parts]
        alike = defaultdict(list)
        for number, (sampler, places) in enumerate(zip(samplers, self.places, strict=True)):
            leaves, structure = jax.tree.flatten((sampler.prior, sampler.data, places))
            shapes = tuple((np.shape(leaf), np.asarray(leaf).dtype) for leaf in leaves)
            own = sampler.prior, Stack(np.uint32(number), sampler.data, places)
            alike[sampler.model, structure, shapes].append(own)
        stacked = [jax.tree.map(lambda *parts: np.stack(parts), *own) for own in alike.values()]
        priors, stacks = zip(*stacked, strict=True)
        model = Grouped(tuple(model for model, *_ in alike), tuple(self._shapes.items()))
        return Sampler(
            model, priors, stacks, min(filter(None, (s.group for s in samplers)), default=None)
        )

    def imputer(self, table: Table, device: Any, first_row: int = 0) -> "GroupedImputer":
        return GroupedImputer(self, table, device, first_row)

    def without_rows(self) -> "GroupedProblem":
        return replace(self, parts=tuple(part.without_rows() for part in self.parts))


def set_up(
    table: Table, schema: Schema, options: ModelOptions, choose: Chooser
) -> tuple[GroupedProblem, tuple[str, ...]]:
    """Split the table, and let `choose` set up each group. The warnings are not issued."""
    groups = find_groups(table, options)
    parts, sources = [], defaultdict(list)
    for number, rows in groups.split(schema, table):
        with _naming(groups, number):
            part, warnings = choose(rows, group_options(options, table, schema, rows))
        parts.append(part)
        for message in warnings:
            if message not in schema.warnings:
                sources[message].append(groups.levels[number])
    own = [f"Where {groups.name!r} is {listing(at, 5)}: {text}" for text, at in sources.items()]
    if len(own) > _MOST_WARNINGS:
        rest = f"There are {len(own) - _MOST_WARNINGS} more warnings about single groups."
        own[_MOST_WARNINGS:] = [f"{rest} For many small groups, `cluster` suits better than `by`."]
    return GroupedProblem(schema, groups, tuple(parts)), (*schema.warnings, *own)


@contextmanager
def _naming(groups: Groups, number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Where {groups.name!r} is {groups.levels[number]!r}: {error}") from None


def _values(problem: Problem) -> list[str]:
    """Return the values that a problem can record: those whose axes all have labels."""
    labels = problem.labels
    return [name for name, axes in problem.axes.items() if all(axis in labels for axis in axes)]


def _merged(lists: Sequence[Sequence[Any]]) -> list[Any]:
    """Unite lists of labels, putting each new one after that which precedes it in its own list."""
    merged: list[Any] = []
    for labels in sorted(dict.fromkeys(map(tuple, lists)), key=len, reverse=True):
        if set(labels).isdisjoint(merged):
            merged += labels
            continue
        at = 0
        for label in labels:
            if label not in merged:
                merged.insert(at, label)
            at = merged.index(label) + 1
    return merged


class GroupedImputer:
    def __init__(self, problem: GroupedProblem, table: Table, device: Any, first_row: int) -> None:
        self.matrix, self._problem = encode(problem.schema, table), problem
        gaps = np.isnan(self.matrix)
        gap_numbers = np.where(gaps, gaps.cumsum().reshape(gaps.shape) - 1, -1)
        self._fixed = np.full(gaps.sum(), np.nan)
        self._parts: list[tuple[int, Imputer, np.ndarray, list]] = []
        for number, rows in problem.groups.split(problem.schema, table):
            if gaps[rows.positions_in_whole].any():
                with _naming(problem.groups, number):
                    imputer = problem.parts[number].imputer(rows, device, first_row)
                self._add(number, imputer, rows, gap_numbers)

    def draw(self, parameters: Draw, seed: int, number: int) -> np.ndarray:
        return self._joined(lambda part, own, seed: part.draw(own(parameters), seed, number), seed)

    def mean(self, draws: Sequence[Draw], seed: int) -> np.ndarray:
        return self._joined(lambda part, own, seed: part.mean(list(map(own, draws)), seed), seed)

    def _add(self, number: int, imputer: Imputer, rows: GroupTable, gap_numbers: Any) -> None:
        """Note where a group's gaps lie among all, and how its level codes become the table's."""
        schema, whole = self._problem.parts[number].schema, self._problem.schema.modelled
        assert schema is not None
        own = [schema.columns[column.position] for column in whole]
        gap_numbers = gap_numbers[rows.positions_in_whole]
        for at, ours, theirs in zip(gap_numbers.T, own, whole, strict=True):
            if ours.type == "constant":
                self._fixed[at[at >= 0]] = _codes(theirs, [ours.value])[0]
        targets = gap_numbers[:, [column.is_modelled for column in own]]
        pairs = [pair for pair in zip(own, whole, strict=True) if pair[0].is_modelled]
        recodings = [
            (at[at >= 0], _codes(theirs, ours.levels))
            for at, (ours, theirs) in zip(targets.T, pairs, strict=True)
            if ours.levels != theirs.levels
        ]
        self._parts.append((number, imputer, targets[targets >= 0], recodings))

    def _joined(self, fill: Callable, seed: int) -> np.ndarray:
        values, seeds = self._fixed.copy(), key_words(seed, len(self._problem.parts))
        for number, imputer, targets, recodings in self._parts:

            def own(draw: Draw, places: Draw = self._problem.places[number]) -> Draw:
                return {name: draw[name].take(at) for name, at in places.items() if name in draw}

            values[targets] = fill(imputer, own, int(seeds[number].view(np.uint64)[0]))
            for at, codes in recodings:
                known = at[~np.isnan(values[at])]
                values[known] = codes[values[known].astype(int)]
        return values


def _codes(column: Column, values: Sequence[Any]) -> np.ndarray:
    """Return values as the whole table's matrix holds them."""
    if column.is_category:
        return pd.Index(column.levels, dtype=object).get_indexer(list(values)).astype(float)
    return np.array(values, float)
