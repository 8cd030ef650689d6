"""Advance many chains in step: groups of them run on their own threads and devices.

Groups never communicate. All chains stand at the same sweep after each round, and a round is
short, which is where a run can show progress, stop, or be saved.
"""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxgibbs.engine import chunk
from jaxgibbs.engine.compiling import program, to_device
from jaxgibbs.engine.devices import Placement
from jaxgibbs.engine.model import Sampler, key_words
from jaxgibbs.errors import NumericalError

ROUND_SECONDS = 0.25
_CPU_GROUP_VALUES = 2**15
_MOST_CPU_GROUP = 64
_CHAIN_KEYS = 0

Sink = Callable[[slice, int, dict[str, np.ndarray]], None]
"""Takes which chains, how many draws came before these, and their values (chain, draw, ...)."""


class Chains:
    """The live chains of a run. Making one traces the programs; `start` allocates the chains."""

    def __init__(self, sampler: Sampler, placement: Placement, num_chains: int, seed: int) -> None:
        self.num_chains, self.sweeps = num_chains, 0
        self._sampler, self._placement, self._seed = sampler, placement, seed
        self._axis = chunk.chain_axis(sampler.model)
        self.group = sampler.group or self._default_group()
        self._programs = [self._trace(device) for device in placement.devices]
        self._state_shapes, buffers = self._programs[0][1].outputs
        buffers = _merged(buffers)
        self._capacity = next(iter(buffers.values())).shape[0]
        self.shapes = {
            name: buffer.shape[1:-1] if self._axis else buffer.shape[2:]
            for name, buffer in buffers.items()
        }
        self._sweeps_a_round = 1

    @property
    def state_bytes(self) -> int:
        """The size of one chain's state."""
        leaves = jax.tree.leaves(self._state_shapes)
        return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves) // self.group

    def working_bytes(self) -> int:
        """The size of the arguments, temporaries and buffers of all the calls in flight."""
        starter, advancer = self._programs[0]
        with ThreadPoolExecutor(2) as pool:
            pool.submit(starter.compile)
            sizes = pool.submit(advancer.compile).result().memory_analysis()
        if sizes is None:
            return 0
        each = sizes.temp_size_in_bytes + sizes.output_size_in_bytes
        return sizes.argument_size_in_bytes + self._placement.workers * each

    def start(self, states: dict[str, np.ndarray] | None = None, sweeps: int = 0) -> None:
        """Start afresh, or from the `states` that chains had after `sweeps` sweeps."""
        count = -(-self.num_chains // self.group)
        self._words = key_words(self._seed, count * self.group, _CHAIN_KEYS).reshape(count, -1, 2)
        self._arguments = [
            to_device((self._sampler.prior, self._sampler.data), device)
            for device in self._placement.devices
        ]
        for _, advancer in self._programs:
            advancer.compile()
        self.sweeps = sweeps
        self._states = [self._first_state(number, states) for number in range(count)]

    def states(self) -> dict[str, np.ndarray]:
        """Return the state's arrays (chain, ...), by their names in it."""
        names = _leaf_names(self._state_shapes)
        parts = zip(*(jax.tree.leaves(state) for state in self._states), strict=True)
        return {
            name: np.concatenate([self._chains_first(part) for part in leaf])[: self.num_chains]
            for name, leaf in zip(names, parts, strict=True)
        }

    def advance(self, sweeps: int, thinning: int = 0, sink: Sink | None = None) -> Iterator[int]:
        """Make `sweeps` more sweeps, and pass every `thinning`-th to `sink`.

        Draws are counted back from the last sweep. Yields the number made after each round.
        """
        end, made = self.sweeps + sweeps, 0
        alone = self._programs[0][1].runs_alone
        with ThreadPoolExecutor(1 if alone else self._placement.workers) as pool:
            while self.sweeps < end:
                left, began = end - self.sweeps, time.perf_counter()
                calls = self._plan_round(left, thinning if sink else 0)
                tasks = [
                    pool.submit(self._run_group, number, calls, made, sink)
                    for number in range(len(self._states))
                ]
                self._states = [task.result() for task in tasks]
                length = sum(count * step for count, step, _ in calls)
                self.sweeps += length
                made += sum(count for count, _, kept in calls if kept)
                pace = ROUND_SECONDS * length / (time.perf_counter() - began)
                self._sweeps_a_round = max(1, min(int(pace), 32 * self._sweeps_a_round))
                yield made

    def _plan_round(self, left: int, thinning: int) -> list[tuple[int, int, bool]]:
        """Return a round's calls, each as (draws, sweeps a draw, whether they are kept)."""
        budget = self._sweeps_a_round
        to_next_draw = (left - 1) % thinning + 1 if thinning else left
        if not thinning or to_next_draw < thinning or budget < thinning:
            length = min(to_next_draw, budget)
            return [(1, length, bool(thinning) and length == to_next_draw)]
        draws = min(budget, left) // thinning
        return [
            (min(self._capacity, draws - done), thinning, True)
            for done in range(0, draws, self._capacity)
        ]

    def _run_group(
        self, number: int, calls: list[tuple[int, int, bool]], made: int, sink: Sink | None
    ) -> Any:
        device = number % len(self._programs)
        chains = slice(number * self.group, min((number + 1) * self.group, self.num_chains))
        state, sweep = self._states[number], self.sweeps
        for count, step, kept in calls:
            plan = np.array([sweep, count, step], np.int32)
            state, buffers = self._programs[device][1](
                self._words[number], *self._arguments[device], state, plan
            )
            sweep += count * step
            values = {
                name: np.moveaxis(np.asarray(buffer)[:count], self._axis or 1, 0)
                for name, buffer in _merged(buffers).items()
            }
            values = {name: value[: chains.stop - chains.start] for name, value in values.items()}
            self._check_finite(values, chains.start, sweep)
            if kept and sink:
                sink(chains, made, values)
                made += count
        return state

    def _check_finite(self, values: dict[str, np.ndarray], first_chain: int, sweep: int) -> None:
        for name, value in values.items():
            if np.isfinite(value).all():
                continue
            chain = first_chain + np.argwhere(~np.isfinite(value))[0, 0]
            remedy = (
                "Make its function finite for every draw."
                if name in dict(self._sampler.quantities)
                else "A covariance matrix may have become singular, as when columns are exactly "
                "dependent, or a value overflowed. Use the default prior and dtype='float64', "
                "exclude a dependent column, or rescale a huge one."
            )
            raise NumericalError(
                f"Chain {chain} gave {name} a value that is not finite, by sweep {sweep}. {remedy}"
            )

    def _first_state(self, number: int, states: dict[str, np.ndarray] | None) -> Any:
        device = number % len(self._programs)
        if states is None:
            return self._programs[device][0](self._words[number], *self._arguments[device])
        # Chains that only pad the last group repeat its last real one.
        chains = np.minimum(number * self.group + np.arange(self.group), self.num_chains - 1)
        leaves = [
            np.moveaxis(states[name][chains], 0, self._axis)
            for name in _leaf_names(self._state_shapes)
        ]
        state = jax.tree.unflatten(jax.tree.structure(self._state_shapes), leaves)
        return to_device(state, self._placement.devices[device])

    def _chains_first(self, leaf: Any) -> np.ndarray:
        return np.moveaxis(np.asarray(leaf), self._axis, 0)

    def _trace(self, device: Any) -> tuple[Any, Any]:
        model, prior, data, _, quantities = self._sampler
        arguments = np.zeros((self.group, 2), np.uint32), prior, data
        starter = program(chunk.start, model, device, *arguments)
        functions, plan = chunk.Functions(model, quantities), np.zeros(3, np.int32)
        return starter, program(chunk.advance, functions, device, *arguments, starter.outputs, plan)

    def _default_group(self) -> int:
        """On a CPU, batch chains only while their working set stays in cache."""
        if not self._placement.on_cpu:
            return self._placement.chains_per_worker
        size = sum(np.size(leaf) for leaf in jax.tree.leaves(self._sampler.data))
        fitting = min(_CPU_GROUP_VALUES // max(size, 1), _MOST_CPU_GROUP)
        return min(fitting, self._placement.chains_per_worker) if fitting >= 4 else 1


def _merged(buffers: tuple[dict[str, Any], ...]) -> dict[str, Any]:
    return {name: buffer for single in buffers for name, buffer in single.items()}


def _leaf_names(tree: Any) -> list[str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
