"""Choose the model of a table from its columns and the options."""

from jaxgibbs.api.problem import Problem
from jaxgibbs.api.problems import normal
from jaxgibbs.errors import warn
from jaxgibbs.options import ModelOptions
from jaxgibbs.tables import Table, encode, infer_schema, table_warnings


def set_up(table: Table, options: ModelOptions) -> tuple[Problem, tuple[str, ...]]:
    """Return the table's problem, and the warnings about it, which have been issued."""
    schema = infer_schema(table, types=options.types, exclude=options.exclude)
    if categories := [table.labels[c.position] for c in schema.modelled if c.is_category]:
        schema = infer_schema(table, types=options.types, exclude=[*options.exclude, *categories])
    matrix = encode(schema, table)
    warnings = (*schema.warnings, *table_warnings(matrix, [c.name for c in schema.modelled]))
    for message in warnings:
        warn(message)
    return normal.set_up(table, schema, matrix, options), warnings
