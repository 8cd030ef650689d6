"""A survey's structure: what `applies` and `one_hot` mean for the columns."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxgibbs.errors import InputError
from jaxgibbs.options import ModelOptions
from jaxgibbs.phrases import listing
from jaxgibbs.spec.columns import ColumnSpec, by_position
from jaxgibbs.tables import Schema, Table
from jaxgibbs.tables.column_values import column_values
from jaxgibbs.tables.conditions import Condition
from jaxgibbs.tables.one_hot import find_blocks
from jaxgibbs.tables.skip_rules import SkipRules

_MOST_GATE_LEVELS = 12


def with_structure(
    table: Table, columns: tuple[ColumnSpec, ...], options: ModelOptions
) -> tuple[ColumnSpec, ...]:
    """Mark the blocks and the questions, and make a gate with few values a category."""
    own, firsts = list(columns), {}
    for block in _blocks(table, options.one_hot):
        if taken := [at for at in block if own[at].remark() or own[at].role != "model"]:
            raise InputError(
                f"Column {table.names[taken[0]]!r} is in a `one_hot` block, so no other block or "
                "option can change how it is modelled. Keep it in one place."
            )
        for at in block:
            own[at], firsts[at] = ColumnSpec("one_hot"), block[0]
        own[block[0]] = ColumnSpec(block=tuple(table.names[at] for at in block))
    shifted, derived = (by_position(table, getattr(options, x), x) for x in ("delta", "derived"))
    for at, text in by_position(table, options.applies, "applies").items():
        condition, at = Condition.read(text, table, "applies"), firsts.get(at, at)
        if own[at].role != "model" and at not in derived:
            raise InputError(
                f"Column {table.names[at]!r} is in both `applies` and `{own[at].role}`, so it is "
                "not imputed. Keep it in one of them."
            )
        own[at] = replace(own[at], applies=condition)
        for gate in map(table.names.index, condition.columns):
            asked, found = own[gate], column_values(table, gate)
            is_free = asked.type is None and not (
                asked.bounds or asked.transform or gate in shifted
            )
            is_few = len(found.values) <= min(_MOST_GATE_LEVELS, found.counts.sum() / 2)
            if is_free and is_few and asked.role == "model" and (found.codes < 0).any():
                own[gate] = replace(asked, type="nominal")
    return tuple(own)


def read_rules(
    table: Table, schema: Schema, matrix: np.ndarray, columns: tuple[ColumnSpec, ...]
) -> SkipRules | None:
    """Return the rules, once the table is known to obey them; None if it has no structure."""
    conditions = {
        name: x.applies for name, x in zip(table.names, columns, strict=True) if x.applies
    }
    if not (conditions or any(column.block for column in columns)):
        return None
    for gate in {name for condition in conditions.values() for name in condition.columns}:
        column = schema.columns[table.names.index(gate)]
        is_filled = column.is_modelled or column.type == "constant"
        if column.clock or (
            column.num_missing and not is_filled and columns[column.position].role != "one_hot"
        ):
            raise InputError(
                f"`applies` uses {gate!r}, whose gaps are not imputed as numbers or levels "
                f"({column.reason}). Use a column that is complete or is modelled."
            )
    rules = SkipRules.fitted(conditions, schema, matrix)
    rules.limits(schema, table, matrix)
    return rules


def one_hot_warnings(schema: Schema, matrix: np.ndarray) -> list[str]:
    modelled = schema.modelled
    flags = [j for j, column in enumerate(modelled) if column.levels == (0, 1)]
    blocks = ([modelled[flags[at]].name for at in block] for block in find_blocks(matrix[:, flags]))
    return [
        f"Columns {listing(names)} look like one category, with a single 1 in each row. Imputed "
        f"one by one, a row may get none or two. Give one_hot=[{names}]."
        for names in blocks
    ]


def _blocks(table: Table, given: Any) -> list[list[int]]:
    blocks = list(given or ())
    if blocks and not any(
        map(pd.api.types.is_list_like, blocks)
    ):  # one block, without its brackets
        blocks = [blocks]
    found = [
        table.all_positions(list(x), "one_hot") if pd.api.types.is_list_like(x) else []
        for x in blocks
    ]
    if any(len(set(block)) < max(len(block), 2) for block in found):
        raise InputError(
            f"`one_hot` is {given!r}. Give lists of two or more different columns, as in "
            "[['red', 'green', 'blue']]."
        )
    return found
