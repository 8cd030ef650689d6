"""What cannot be streamed, with what to do instead."""

from collections.abc import Mapping, Sequence
from dataclasses import fields

import numpy as np

from jaxgibbs.api.finishing import Finishing
from jaxgibbs.api.problem import Problem
from jaxgibbs.engine.memory import format_bytes
from jaxgibbs.errors import InputError
from jaxgibbs.options import ModelOptions
from jaxgibbs.plan.merging import Reduction, merge
from jaxgibbs.tables import Column
from jaxgibbs.tables.frames import listing

_STREAMED_OPTIONS = ("prior", "types", "exclude", "transforms", "overrelaxation", "delta")
# Merging a plan, and laying it out in padded tiles, hold about this many times its size.
_PLAN_COPIES = 10


class NotStreamable(InputError):
    """The table or its model needs all rows in memory."""


def check_options(options: ModelOptions) -> None:
    given = [
        f"`{field.name}`"
        for field in fields(options)
        if field.name not in _STREAMED_OPTIONS and getattr(options, field.name) is not None
    ]
    if isinstance(options.delta, Mapping) and any(map(_is_per_row, options.delta.values())):
        given.append("`delta` with a value for each row")
    if given:
        raise NotStreamable(
            f"A streamed table gets the normal model, which does not take {', '.join(given)}."
            " Leave that out."
        )


def check_columns(columns: Sequence[Column]) -> None:
    if odd := [column for column in columns if column.type != "continuous"]:
        kinds = " or ".join(dict.fromkeys(column.type for column in odd))
        raise NotStreamable(
            f"Column(s) {listing(column.name for column in odd)} are {kinds}, which takes a latent "
            "value for each row, so they cannot be modelled in a streamed table. Name them in "
            "`exclude` to pass them through unfilled, or make those that hold numbers 'continuous' "
            "in `types`."
        )


def check_no_tied_zeros(name: str, transform: str, values: np.ndarray) -> None:
    if transform == "sqrt" and (values == 0).any():
        raise NotStreamable(
            f"Column {name!r} has zeros, which under 'sqrt' in `transforms` may each take a latent "
            "value, so it cannot be streamed. Leave it untransformed."
        )


def check_new_rows(problem: Problem, finishing: Finishing) -> None:
    """Refuse a fit under which a row's imputations depend on the rows around it."""
    if finishing.derived:
        raise InputError(
            "A `derived` column's function may look at the whole table, so it cannot be applied "
            "to streamed rows. Fit without it, and compute the column afterwards."
        )
    if problem.rows_interact:
        raise InputError(
            "The rows of a cluster are imputed together, so they cannot be streamed. Pass tables "
            "in memory that hold whole clusters."
        )


def check_plan_fits(parts: Sequence[Reduction], share_read: float, budget: int) -> None:
    """Refuse a table whose rows do not collapse, once what is kept of them outgrows the budget."""
    if _PLAN_COPIES * sum(part.num_bytes for part in parts) <= budget:
        return
    whole = merge(parts)
    if _PLAN_COPIES * whole.num_bytes <= budget:
        return
    plan = whole.plan
    needed = _PLAN_COPIES * whole.num_bytes / share_read
    raise InputError(
        f"This table neither collapses nor fits in {format_bytes(budget)}: its first "
        f"{plan.num_rows:,} rows have {len(plan.counts):,} common patterns of gaps, and "
        f"{len(plan.loose):,} of them have rare ones and must be kept. Sampling needs up to about "
        f"{format_bytes(needed)}. Raise `memory` to that; or `exclude` some incomplete columns, "
        "which leaves fewer patterns; or, where the host has that memory and a device does not, "
        "set `shard` to 'rows' to share them out over several devices or hosts."
    )


def _is_per_row(amount: object) -> bool:
    pair = isinstance(amount, tuple | list) and len(amount) == 2
    return any(np.ndim(part) for part in (amount if pair else [amount]))  # type: ignore[attr-defined]
