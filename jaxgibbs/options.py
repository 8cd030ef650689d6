"""The options of a run and of a table's model, each checked once and carried as one record."""

import difflib
import os
import secrets
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from jaxgibbs.errors import InputError

SEED_FILE = "seed.txt"  # in a checkpoint's folder

_MOST_SWEEPS = 2**31 - 1


@dataclass(frozen=True, eq=False)
class RunOptions:
    """How any model is run. `jaxgibbs.sample` describes the fields."""

    num_chains: int = 4
    num_warmup: int | None = None
    num_samples: int | None = None
    thinning: int = 1
    seed: int | None = None
    dtype: Any = "float64"
    progress: bool | None = None
    device: Any = None
    max_sweeps: int = 10_000
    keep: Sequence[str] | str | None = None
    quantities: Mapping[str, Callable] | None = None
    num_superchains: int | None = None
    shard: str | None = None
    checkpoint: Any = None  # a folder
    checkpoint_every: float = 30.0  # seconds
    resume: bool = False
    start: str | None = None

    def __post_init__(self) -> None:
        self._check_scaling()
        if self.start not in (None, "mode"):
            raise InputError(
                f"`start` is {self.start!r}. Give 'mode', or None for scattered starts."
            )
        checked = {
            "num_chains": whole_number("num_chains", self.num_chains, 1),
            "thinning": whole_number("thinning", self.thinning, 1),
            "max_sweeps": whole_number("max_sweeps", self.max_sweeps, 8),
            "seed": resolve_seed(self.seed),
            "dtype": _float_type(self.dtype),
        }
        for name, least in (("num_warmup", 0), ("num_samples", 1), ("num_superchains", 2)):
            if getattr(self, name) is not None:
                checked[name] = whole_number(name, getattr(self, name), least)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        groups = self.num_superchains
        if groups and (self.num_chains % groups or self.num_chains == groups):
            raise InputError(
                f"{self.num_chains} chains do not form {groups} equal superchains of two or more. "
                "Make `num_chains` a multiple of `num_superchains`, as in 256 and 8."
            )
        sweeps = (self.num_warmup or 0) + (self.num_samples or 1) * self.thinning
        if max(sweeps, self.max_sweeps) > _MOST_SWEEPS:
            raise InputError(f"A chain can make {_MOST_SWEEPS:,} sweeps at most. Ask for fewer.")
        if self.quantities is not None and not (
            isinstance(self.quantities, Mapping) and all(map(callable, self.quantities.values()))
        ):
            raise InputError(
                "`quantities` must map names to JAX functions of one draw, such as "
                "{'gap': lambda draw: draw['theta'][1] - draw['theta'][0]}."
            )

    def _check_scaling(self) -> None:
        if self.shard not in (None, "chains", "rows"):
            raise InputError(f"`shard` is {self.shard!r}. Give 'chains', 'rows' or None.")
        if not (isinstance(self.checkpoint_every, Real) and self.checkpoint_every >= 0):
            raise InputError(f"`checkpoint_every` is {self.checkpoint_every!r}. Give seconds.")
        if self.checkpoint is None:
            if self.resume:
                raise InputError("`resume` needs `checkpoint`, the folder that the run saved to.")
            return
        if not isinstance(self.checkpoint, str | os.PathLike):
            raise InputError(f"`checkpoint` is {self.checkpoint!r}. Give the path of a folder.")
        object.__setattr__(self, "checkpoint", os.path.expanduser(self.checkpoint))
        if self.resume and self.seed is None:  # go on with the seed that the run drew
            with suppress(OSError, ValueError):
                object.__setattr__(self, "seed", int(Path(self.checkpoint, SEED_FILE).read_text()))


@dataclass(frozen=True, eq=False)
class ModelOptions:
    """How a table is modelled and filled. `jaxgibbs.sample` describes the fields."""

    prior: Any = None
    types: Mapping[Any, Any] | str | None = None
    exclude: Sequence[Hashable] = ()
    bounds: Mapping[Any, Any] | None = None
    censored: Mapping[Any, Any] | None = None
    transforms: Mapping[Any, str] | None = None
    covariates: Sequence[Hashable] | str | None = None
    cluster: Hashable | None = None
    by: Hashable | None = None
    components: int | None = None
    derived: Mapping[Any, Callable] | None = None
    keep_missing: Any = None
    delta: Mapping[Any, Any] | None = None
    cells: Sequence[tuple[Any, Any]] | None = None
    overrelaxation: float | None = None

    def __post_init__(self) -> None:
        if self.components is not None:
            object.__setattr__(self, "components", whole_number("components", self.components, 1))
        amount = self.overrelaxation
        if amount is not None and not (isinstance(amount, Real) and 0 <= amount < 1):
            raise InputError(
                f"`overrelaxation` is {amount!r}. Give a number from 0 (the textbook sweep) up to "
                "but not including 1, or None to have it chosen."
            )


def split_options(given: Mapping[str, Any], *records: type) -> tuple[Any, ...]:
    """Build each record from its keywords, and refuse a keyword that belongs to none."""
    names = [[field.name for field in fields(record)] for record in records]
    known = [name for group in names for name in group]
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(known)}."
            raise TypeError(f"There is no option {name!r}. {hint}")
    return tuple(
        record(**{name: given[name] for name in group if name in given})
        for record, group in zip(records, names, strict=True)
    )


def whole_number(name: str, value: Any, least: int) -> int:
    """Return an option that must be an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"`{name}` is {value!r}. Give a whole number, {least} or more.")
    return int(value)


def resolve_seed(seed: Any) -> int:
    """Return the seed that was given, or else a fresh one."""
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)


def _float_type(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = None
    if name not in ("float32", "float64"):
        raise InputError(f"`dtype` is {dtype!r}. Give 'float64' or 'float32'.")
    return name
