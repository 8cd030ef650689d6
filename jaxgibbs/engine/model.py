"""What the engine asks of a model."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array


class Model(Protocol):
    """Three pure functions for one chain; a module will do. It must be hashable.

    A model that sets `CHAINS_LAST = True` is not vmapped: it gets keys (C,), and its state and
    its observed values carry the chains on their last axis.

    Its rows can be sharded if it has `shard(data, index, count)`, which returns one device's
    share, and passes its sums over rows through `kernels.shards.total`. If its state then differs
    between shards, it sets `ROW_STATE = True`.
    """

    def init(self, key: Array, prior: Any, data: Any, /) -> Any:
        """Return a starting state, more widely spread than the posterior."""

    def step(self, key: Array, prior: Any, data: Any, state: Any, /) -> Any:
        """Make one sweep."""

    def observe(self, prior: Any, data: Any, state: Any, /) -> dict[str, Array]:
        """Return the values that a draw records."""


Quantity = Callable[[Array, dict[str, Array]], Array]
"""A further value to record: a function of a key and of one chain's observed values."""


class Sampler(NamedTuple):
    """A model with its arguments: pytrees of NumPy arrays, already in the run's precision."""

    model: Model
    prior: Any
    data: Any
    group: int | None = None  # chains that one call advances; None leaves it to the engine
    quantities: tuple[tuple[str, Quantity], ...] = ()


def key_words(seed: int, count: int, *purpose: int) -> np.ndarray:
    """Return the data (count, 2) of independent keys. Asking for more only adds to them."""
    words = np.random.SeedSequence(seed, spawn_key=purpose).generate_state(2 * count)
    return words.reshape(count, 2)
