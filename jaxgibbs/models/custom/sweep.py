"""A model made of updates, which are applied in turn to a dict of values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxgibbs.errors import InputError
from jaxgibbs.kernels import variates
from jaxgibbs.models.custom import tuning
from jaxgibbs.models.custom.updates import Move, Update, Values, conformed
from jaxgibbs.options import whole_number

_MOST_TUNED = 100
_Tuning = tuple[Values, dict[int, tuning.Tuner]]


class State(NamedTuple):
    values: Values
    factors: tuple[Array, ...]  # of each update: a tuned random walk's (d, d), or else empty
    accepted: Array  # (Metropolis-Hastings updates,): the proposals accepted so far


@dataclass(frozen=True, eq=False)
class Sweep:
    """A model with the common anatomy. `compose` makes one."""

    updates: tuple[Update, ...]
    start: Callable[[Array, Any, Any], Any] | Mapping[str, Any]
    num_tuning: int | None
    simulate_values: Callable | None
    redraw_values: Callable | None

    def init(self, key: Array, prior: Any, data: Any) -> State:
        """Start, and tune the random walks. They are fixed from then on, so the chain is exact."""
        key_start, key_tune = variates.split(key)
        state = self._state(
            self.start(key_start, prior, data) if callable(self.start) else self.start
        )
        if self.num_tuning == 0 or not any(update.tuned for update in self.updates):
            return state
        return self._tuned(key_tune, prior, data, state)

    def step(self, key: Array, prior: Any, data: Any, state: State) -> State:
        """Apply each update once, in order."""
        values, moves = self._sweep(key, prior, data, state)
        accepted = jnp.array([move.accepted for move in moves.values()], np.int32)
        return State(values, state.factors, state.accepted + accepted)

    def observe(self, prior: Any, data: Any, state: State) -> Values:
        """Return every value, in the order of the updates."""
        names = [name for update in self.updates for name in update.names]
        return {name: state.values[name] for name in names}

    def simulate(self, key: Array, prior: Any, design: Any) -> tuple[State, Any]:
        """Draw the values from their prior, and data from the model."""
        if self.simulate_values is None:
            raise InputError("This sweep cannot draw from its prior. Give `compose` a `simulate`.")
        values, data = self.simulate_values(key, prior, design)
        return self._state(values), data

    def redraw(self, key: Array, prior: Any, data: Any, state: State) -> tuple[State, Any]:
        """Draw the data afresh given the values, or keep them if there is no function for it."""
        if self.redraw_values is None:
            return state, data
        values, data = self.redraw_values(key, prior, data, dict(state.values))
        values = {name: conformed(name, values[name], old) for name, old in state.values.items()}
        return state._replace(values=values), data

    def _tuned(self, key: Array, prior: Any, data: Any, state: State) -> State:
        largest = max(map(len, state.factors))
        if largest > _MOST_TUNED:
            raise InputError(
                f"A random walk on {largest} entries is too large to tune; the limit is "
                f"{_MOST_TUNED}. Split it into blocks, or give it a `scale`."
            )
        length = -(-(self.num_tuning or 500 * max(largest, 2)) // tuning.NUM_WINDOWS)

        def with_factors(values: Values, factors: dict[int, Array]) -> State:
            every = tuple(factors.get(at, empty) for at, empty in enumerate(state.factors))
            return State(values, every, state.accepted)

        def sweep(number: Array, carry: _Tuning) -> _Tuning:
            values, tuners = carry[0], dict(carry[1])
            used = {
                at: tuner.factor * tuning.columns_in_use(tuner, number, length)
                for at, tuner in tuners.items()
            }
            own_key = variates.fold_in(key, number)
            values, moves = self._sweep(own_key, prior, data, with_factors(values, used))
            for at, tuner in tuners.items():
                point, _ = ravel_pytree([values[name] for name in self.updates[at].names])
                tuners[at] = tuning.after_step(tuner, point, moves[at].probability, number, length)
            return values, tuners

        def window(index: Array, carry: _Tuning) -> _Tuning:
            values, tuners = lax.fori_loop(index * length, (index + 1) * length, sweep, carry)
            return values, {at: tuning.after_window(t, index, length) for at, t in tuners.items()}

        tuners = {
            at: tuning.start(factor) for at, factor in enumerate(state.factors) if factor.size
        }
        values, tuners = lax.fori_loop(0, tuning.NUM_WINDOWS, window, (state.values, tuners))
        return with_factors(values, {at: tuner.factor for at, tuner in tuners.items()})

    def _sweep(
        self, key: Array, prior: Any, data: Any, state: State
    ) -> tuple[Values, dict[int, Move]]:
        """Return the new values, and the Metropolis-Hastings moves by their updates' places."""
        values, moves, keys = state.values, {}, variates.split(key, len(self.updates))
        for at, update in enumerate(self.updates):
            values, move = update.move(keys[at], prior, data, values, state.factors[at])
            if move is not None:
                moves[at] = move
        return values, moves

    def _state(self, given: Any) -> State:
        updated = sorted({name for update in self.updates for name in update.names})
        if not isinstance(given, Mapping) or set(given) != set(updated):
            found = list(given) if isinstance(given, Mapping) else f"a {type(given).__name__}"
            raise InputError(
                f"The updates are of {updated}, but the start holds {found}. Give a dict with a "
                "value for each updated name, and put what stays fixed in `data` or `prior`."
            )
        values = {name: jnp.asarray(value) for name, value in given.items()}
        values = {name: value.astype(value.dtype) for name, value in values.items()}  # not weak
        factors = tuple(
            jnp.eye(sum(values[name].size for name in update.names) * update.tuned)
            for update in self.updates
        )
        count = sum(update.metropolis for update in self.updates)
        return State(values, factors, jnp.zeros(count, np.int32))


def compose(
    updates: Sequence[Update],
    init: Callable[[Array, Any, Any], Mapping[str, Any]] | Mapping[str, Any],
    *,
    num_tuning: int | None = None,
    simulate: Callable | None = None,
    redraw: Callable | None = None,
) -> Sweep:
    """Join updates into a model, for `jaxgibbs.custom.sample` and `jaxgibbs.studies.geweke`.

    Args:
        updates: Made by `gibbs`, `random_walk` and `independence`. A sweep applies them in order.
        init: `(key, prior, data) -> dict` of starting values, or the dict itself. R-hat says more
            when chains start apart.
        num_tuning: Sweeps, ahead of the warm-up, in which random walks with no scale find one.
            None: 500 for each entry of the largest, and at least 1,000.
        simulate: `(key, prior, design) -> (values, data)`, drawn from the model. For a Geweke test.
        redraw: `(key, prior, data, values) -> (values, data)`, with fresh data. Likewise.
    """
    listed = tuple(updates) if isinstance(updates, list | tuple) else ()
    if not listed or not all(isinstance(update, Update) for update in listed):
        raise InputError(
            "`updates` must be a list of one or more updates, such as "
            "[custom.gibbs('x', draw_x), custom.random_walk('y', log_density)]."
        )
    start = dict(init) if isinstance(init, Mapping) else init
    sweeps = None if num_tuning is None else whole_number("num_tuning", num_tuning, 0)
    return Sweep(listed, start, sweeps, simulate, redraw)
