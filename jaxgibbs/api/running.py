"""Hand a problem to the engine."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgibbs.api.archive import is_stored
from jaxgibbs.api.fingerprints import differing, fingerprints
from jaxgibbs.api.problem import Problem
from jaxgibbs.engine.convergence import Standard
from jaxgibbs.engine.devices import Placement, place, place_rows
from jaxgibbs.engine.model import Sampler
from jaxgibbs.engine.run import Run, run
from jaxgibbs.errors import InputError
from jaxgibbs.options import RunOptions

# With less data than this, an all-reduce a sweep costs more than sharing the rows saves.
_SHARDED_BYTES = 2**25
_SHAPING_OPTIONS = (
    "seed", "num_chains", "num_superchains", "num_warmup", "num_samples", "thinning", "max_sweeps",
    "dtype", "keep", "quantities", "start",
)  # fmt: skip


@dataclass(frozen=True)
class _OfDraw:
    """A user's function as the engine's Quantity. Equal functions share one compiled program."""

    function: Callable

    def __call__(self, key: Any, values: Any) -> Any:
        self._check_indices(values)
        return jnp.asarray(self.function(values), float)

    def _check_indices(self, values: Any) -> None:
        """JAX lets an index that is out of range pass, and NumPy does not."""
        try:
            with np.errstate(all="ignore"):
                self.function({name: np.ones(value.shape) for name, value in values.items()})
        except IndexError as error:
            raise InputError(f"A function in `quantities` failed on a draw: {error}.") from error
        except Exception:  # it need not work on NumPy's arrays
            return


def run_problem(problem: Problem, options: RunOptions, goal: Standard, earlier: Run | None) -> Run:
    """Run a problem's chains, from the start, from a checkpoint, or from `earlier`."""
    placement, sampler = _lay_out(problem, options)
    own = tuple((name, _OfDraw(function)) for name, function in (options.quantities or {}).items())
    sampler = sampler._replace(quantities=sampler.quantities + own)

    def origin() -> dict[str, Any]:
        # A problem, unlike its layout, is the same on any devices.
        model = (
            problem
            if is_stored(problem)
            else (str(problem.description), sampler.prior, sampler.data)
        )
        return {"the table or its model": model, "the stopping rule": goal} | shaping(options)

    if placement.hosts.size > 1:
        _check_hosts_agree(placement, origin() | {"the layout": (sampler.group, options.shard)})
    if options.checkpoint is None or earlier is not None:
        return run(sampler, placement, options, goal, earlier or _first_record(problem, options))
    from jaxgibbs.api import format1
    from jaxgibbs.api.checkpoints import Checkpoint

    checkpoint = Checkpoint(options, "chains", origin)
    saved = checkpoint.load(partial(format1.upgraded_run, problem=problem))
    if len(set(placement.hosts.gather(saved and saved.sweeps))) > 1:
        raise InputError("The hosts see different checkpoints. Put `checkpoint` on a shared disk.")
    record = saved or _first_record(problem, options)
    return run(sampler, placement, options, goal, record, checkpoint.save)


def shaping(options: RunOptions) -> dict[str, Any]:
    """Return the options that change the draws, by their names in messages."""
    return {f"`{name}`": getattr(options, name) for name in _SHAPING_OPTIONS}


def _first_record(problem: Problem, options: RunOptions) -> Run | None:
    if options.start is None:
        return None
    from jaxgibbs.api.starts import around_the_mode

    return around_the_mode(problem, options)


def _lay_out(problem: Problem, options: RunOptions) -> tuple[Placement, Sampler]:
    """Shard chains, which needs no communication, unless the rows are the larger burden."""
    dtype, by_rows = np.dtype(options.dtype), place_rows(options.device, options.num_chains)
    devices = len(by_rows.row_devices)
    if options.shard != "rows" or devices == 1:
        placement = place(options.device, options.num_chains)
        sampler = problem.sampler(placement, dtype)
        # The devices of one CPU share its memory, so there only idle ones are a reason.
        own_memory = not placement.strategy.shares_host or placement.hosts.size > 1
        gain = own_memory or devices > options.num_chains
        wanted = options.shard is None and devices > 1 and gain and hasattr(sampler.model, "shard")
        if not wanted or _size(sampler.data) < _SHARDED_BYTES:
            return placement, sampler
    sampler = problem.sampler(by_rows, dtype)
    if not hasattr(sampler.model, "shard"):
        raise InputError(
            f"The rows of a {problem.description} cannot be sharded. Leave `shard` out, and its "
            "chains will be spread over the devices."
        )
    return by_rows, sampler


def _size(data: Any) -> int:
    return sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(data))


def _check_hosts_agree(placement: Placement, origin: dict[str, Any]) -> None:
    first, *others = placement.hosts.gather(fingerprints(origin))
    if changed := dict.fromkeys(name for other in others for name in differing(first, other)):
        raise InputError(
            f"The hosts of this run differ in {', '.join(changed)}. Give each the same table, "
            "options and `seed`; or, for separate runs, name each host's own `device`."
        )
