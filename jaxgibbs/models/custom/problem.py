"""A user's own model, made fit for the engine."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgibbs.engine.convergence import Convergence
from jaxgibbs.engine.devices import Placement
from jaxgibbs.engine.model import Sampler, in_precision
from jaxgibbs.engine.run import Run
from jaxgibbs.errors import InputError
from jaxgibbs.models.custom.sweep import Sweep
from jaxgibbs.models.custom.updates import conformed
from jaxgibbs.models.problem import Description, Problem
from jaxgibbs.models.stored import stored


# It is equal to itself alone, so each run traces the user's functions anew: they may read globals
# that have changed since the last.
class CheckedModel:
    """A user's model, with its state held to one precision and its mistakes named."""

    def __init__(self, model: Any, dtype: np.dtype) -> None:
        self.model, self.dtype = model, dtype

    def __repr__(self) -> str:
        """Name the model alike in every process, which is how a checkpoint recognises it."""
        if isinstance(self.model, Sweep):
            return f"Sweep of {[update.names for update in self.model.updates]}"
        return str(getattr(self.model.step, "__qualname__", type(self.model).__qualname__))

    def init(self, key: Array, prior: Any, data: Any) -> Any:
        state = jax.tree.map(jnp.asarray, self.model.init(key, prior, data))
        return in_precision(state, self.dtype)

    def step(self, key: Array, prior: Any, data: Any, state: Any) -> Any:
        # A copy, so that a step may assign to the dict that it is given.
        new = self.model.step(key, prior, data, jax.tree.map(lambda leaf: leaf, state))
        before, after = map(jax.tree.structure, (state, new))
        if before != after:  # type: ignore[operator]
            raise InputError(
                f"`init` returns {before}, but `step` returns {after}. Return the same kind of "
                "state from both."
            )

        def checked(path: Any, new: Any, old: Array) -> Array:
            return conformed(jax.tree_util.keystr(path, simple=True) or "state", new, old)

        return jax.tree.map_with_path(checked, new, state)

    def observe(self, prior: Any, data: Any, state: Any) -> dict[str, Array]:
        return observed_values(self.model, prior, data, state)


@stored("custom problem")
@dataclass(frozen=True, eq=False)
class CustomProblem(Problem):
    # A file holds no code, so only these fields are stored.
    _fields: ClassVar = ("metropolis",)

    metropolis: tuple[str, ...]  # the labels of the updates that count their acceptances
    model: CheckedModel | None = None
    prior: Any = None
    data: Any = None

    family = "custom"
    data_field = "model"
    schema = None
    columns = ()
    axes: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    description = Description("custom model")

    def sampler(self, placement: Placement, dtype: np.dtype) -> Sampler:
        assert self.model is not None
        return Sampler(self.model, *in_precision((self.prior, self.data), dtype))

    def stuck_updates(self, run: Run) -> list[str]:
        """Name the updates of which some chain has accepted no proposal."""
        if run.states is None or not self.metropolis:
            return []
        return list(compress(self.metropolis, (run.states["accepted"] == 0).any(axis=0)))

    def verdict(self, run: Run) -> Convergence | None:
        """Chains that sit at one start agree perfectly, so R-hat alone would pass them."""
        if (found := run.convergence) is None or not self.stuck_updates(run) or not run.states:
            return found
        return found._replace(rhat=np.inf, ess=min(found.ess, len(run.states["accepted"])))

    def without_rows(self) -> "CustomProblem":
        return replace(self, model=None, prior=None, data=None)


def set_up(model: Any, prior: Any, data: Any, dtype: np.dtype) -> CustomProblem:
    require_functions(model, "init", "step")
    updates = model.updates if isinstance(model, Sweep) else ()
    labels = tuple(update.label for update in updates if update.metropolis)
    arguments = as_arrays(prior, "prior"), as_arrays(data, "data")
    return CustomProblem(labels, CheckedModel(model, dtype), *arguments)


def require_functions(model: Any, *names: str) -> None:
    if absent := [name for name in names if not callable(getattr(model, name, None))]:
        raise InputError(
            f"The model has no function `{absent[0]}`. Give a module or an object with "
            f"{' and '.join(names)}, or the result of jaxgibbs.custom.compose."
        )


def observed_values(model: Any, prior: Any, data: Any, state: Any) -> dict[str, Array]:
    """Return the model's `observe`, or else the fields of its state."""
    values = model.observe(prior, data, state) if hasattr(model, "observe") else state
    values = values._asdict() if hasattr(values, "_asdict") else values
    if not isinstance(values, Mapping) or not values:
        raise InputError(
            f"A draw would record a {type(values).__name__}. Give the model an "
            "`observe(prior, data, state)` that returns a dict of arrays, with at least one."
        )
    return {name: jnp.asarray(value) for name, value in values.items()}


def as_arrays(tree: Any, argument: str) -> Any:
    """Copy a pytree's leaves into NumPy arrays. A list of numbers is one array, as is a frame."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(map(np.isscalar, jax.tree.leaves(node)))

    def array(path: Any, leaf: Any) -> np.ndarray:
        try:
            values = np.array(leaf)
            return values if values.dtype.kind in "biuf" else np.array(leaf, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{argument}{jax.tree_util.keystr(path)} is not an array of numbers ({error}). "
                "Give arrays, or dicts and tuples of them; code text as integers."
            ) from None

    return jax.tree.map_with_path(array, tree, is_leaf=is_numbers)
